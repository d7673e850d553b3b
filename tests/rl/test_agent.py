import copy
import gc

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import distributions as td
from torch import nn

from tests.contract.others import agent as saved_agent
from tests.events import read_curves
from tests.jobs import assert_same, through_a_file
from tests.rl.tasks import Bandit, copies
from tests.scripts import ROOT
from torchsa.rl import Agent
from torchsa.rl.actions import ActionSpace
from torchsa.rl.default_networks import DefaultPolicy, Features
from torchsa.rl.observations import ObservationSpace
from torchsa.saving.saved_state import migration, rename

pytestmark = pytest.mark.slow


def trained(env, steps=1000, **options):
    return Agent(env, seed=0, **options).learn(steps, progress=False)


def test_it_balances_a_pole_and_keeps_it_up():
    agent, returns = Agent("CartPole-v1", seed=0), []
    for steps in (6000, 9000):
        returns.append(agent.learn(steps, progress=False).evaluate(4)[0])
        assert steps <= agent.total_steps < steps + 4
    assert min(returns) > 300  # Chance gives 22.


@pytest.mark.parametrize(
    ("space", "best"),
    [
        (spaces.Discrete(3, start=-5), -4),
        (spaces.MultiDiscrete([[2, 4]], start=[[1, 0]]), [[1, 2]]),
        (spaces.MultiBinary([2, 1]), [[1], [0]]),
        (spaces.Box(100, 300, (2, 1)), [[160], [250]]),
        (spaces.Box(-1e-3, 1e-3, (), np.float64), 5e-4),
        (spaces.Box(0, 4, (1,), np.int64), [3]),
        (spaces.Box(-np.inf, np.array([np.inf, 5], np.float32)), [0.7, 3.5]),
    ],
    ids=str,
)
def test_it_finds_the_best_action_in_every_space(space, best):
    env = Bandit(action_space=space, reward=lambda _, action: -np.abs(action - best).sum())
    action = trained(copies(action_space=space, reward=env.reward)).predict(env.reset(seed=0)[0])
    assert space.contains(action)
    np.testing.assert_allclose(action, best, rtol=0.15)


@pytest.mark.parametrize(
    ("space", "bit"),
    [
        (spaces.Discrete(4, start=3), lambda seen: seen in (4, 5)),
        (spaces.MultiDiscrete([3, 2], start=[0, -1]), lambda seen: seen[1] == 0),
        (spaces.MultiBinary(3), lambda seen: seen[2]),
        (spaces.Box(0, 255, (2, 2, 1), np.uint8), lambda seen: seen[1, 0, 0] > 127),
        (spaces.Dict(b=spaces.Discrete(2), a=spaces.Box(0, 9, (2,))), lambda seen: seen["b"]),
        (
            spaces.Tuple([spaces.MultiBinary(1), spaces.Dict(x=spaces.Box(5e3, 6e3, ()))]),
            lambda seen: seen[1]["x"] > 5500,
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_it_reads_every_kind_of_observation(space, bit):
    envs = copies(observation_space=space, reward=lambda seen, action: action == bit(seen))
    agent = trained(envs)
    space.seed(0)
    assert np.mean([agent.predict(s) == bit(s) for s in (space.sample() for _ in range(99))]) > 0.85
    assert envs.step(agent.predict(envs.reset(seed=1)[0]))[1].mean() > 0.7


@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
def test_a_masked_action_is_never_taken(mode):
    def reward(seen, action):
        assert action != seen
        return action

    def mask(seen):
        return (np.arange(3) != seen).astype(np.int8)

    three = {"observation_space": spaces.Discrete(3), "action_space": spaces.Discrete(3)}
    agent = trained(copies(mode=mode, reward=reward, mask=mask, **three), 600)
    assert [agent.predict(seen, action_mask=mask(seen)) for seen in range(3)] == [2, 2, 1]
    assert agent.evaluate(40)[0] == pytest.approx(5 / 3, abs=0.27)  # Chance gives 1.
    with pytest.raises(ValueError, match="forbids every action"):
        agent.predict(0, action_mask=[0, 0, 0])


@pytest.mark.parametrize(
    ("space", "mask", "allowed"),
    [
        (spaces.MultiDiscrete([2, 3]), (np.array([0, 1]), np.array([1, 0, 0])), {(1, 0)}),
        (spaces.MultiDiscrete([2, 3]), [1, 0, 0, 1, 1], {(0, 1), (0, 2)}),
        (spaces.MultiBinary(3), [0, 1, 2], {(0, 1, 0), (0, 1, 1)}),
    ],
)
def test_masks_take_gymnasiums_forms(space, mask, allowed):
    agent = Agent(Bandit(action_space=space), seed=0)
    drawn = (agent.predict([0, 0], deterministic=False, action_mask=mask) for _ in range(40))
    assert set(map(tuple, drawn)) == allowed


def test_no_unit_matters():
    def run(reward_unit, seen_unit, origin, action_unit):
        def reward(seen, action):
            return -reward_unit * abs(action[0] / action_unit - (seen[0] - origin) / seen_unit)

        seen = spaces.Box(origin - seen_unit, origin + seen_unit, (1,), np.float64)
        box = spaces.Box(-action_unit, action_unit, (1,))
        agent = trained(copies(observation_space=seen, action_space=box, reward=reward), 400)
        return agent.predict(origin + seen_unit * np.array([[-0.5], [0.5]])) / action_unit

    plain = run(1, 1, 0, 1)
    assert plain[0] < -0.2 < 0.2 < plain[1]
    for units in ((1e3, 1e3, 5e3, 1e-3), (1e-6, 1e-6, 0, 1e3)):
        np.testing.assert_allclose(run(*units), plain, atol=0.02)


def test_the_first_moves_of_the_moments_leave_the_policy_as_it_was():
    features, rows = Features(ObservationSpace(spaces.Box(-9, 9, (2,)))), torch.randn(2, 50, 2)
    policy = DefaultPolicy(features, ActionSpace(spaces.Discrete(2)))
    features.update(rows[0], [policy.first])
    before = policy.first(features(rows[0]))
    features.update(1.5 * rows[1] + 1, [policy.first])
    both = torch.cat([rows[0], 1.5 * rows[1] + 1])
    torch.testing.assert_close(features(both).std(0, correction=0), torch.ones(2))
    torch.testing.assert_close(policy.first(features(rows[0])), before)


class Linear(nn.Linear):
    def forward(self, observations):
        return td.Categorical(logits=super().forward(observations))


@pytest.mark.parametrize("given", ["policy", "critic", "policy critic"])
def test_it_trains_the_users_networks(given):
    networks = {"policy": Linear(2, 2), "critic": nn.Sequential(nn.Dropout(0.1), nn.Linear(2, 1))}
    networks = {name: networks[name] for name in given.split()}
    state = torch.get_rng_state()
    agent = trained(copies(reward=lambda seen, a: 1e4 * (a == (seen[0] > 0))), 1500, **networks)
    assert agent.evaluate(80)[0] > 8500
    assert all(getattr(agent, name) is network for name, network in networks.items())
    assert torch.equal(state, torch.get_rng_state())


def test_the_answer_is_the_weighted_average_of_the_policies():
    policy, weights = Linear(2, 2), []
    agent = Agent(copies(), policy=policy, seed=0)
    agent.learn(640, callback=lambda _: weights.append(policy.bias.detach().clone()))
    average = weights[0]
    for count, latest in enumerate(weights[1:], 2):
        average = average + 17 / (count + 16) * (latest - average)
    torch.testing.assert_close(agent.averaged_policy.bias, average)
    assert not torch.equal(average, weights[-1])


def test_evaluation_does_not_favour_short_episodes_or_change_training():
    class Lasting(Bandit):
        def __init__(self, length):
            super().__init__()
            self.length = length

        def reset(self, **options):
            self.left = self.length
            return super().reset(**options)

        def step(self, action):
            self.left -= 1
            return self.seen, 1.0, not self.left, False, {}

    agent = Agent(gym.vector.SyncVectorEnv([lambda: Lasting(1), lambda: Lasting(9)]))
    assert agent.evaluate(4) == pytest.approx((5, 4 / 3**0.5))
    with pytest.warns(UserWarning, match="2 of the 2 episodes were stopped after max_steps=7"):
        assert Agent(Lasting(-1)).evaluate(2, max_steps=7) == (7, 0)
    watched = Agent("CartPole-v1", seed=0)
    watched.learn(200, callback=lambda agent: agent.evaluate(1, deterministic=False))
    assert_same(watched.state_dict(), trained("CartPole-v1", 200).state_dict())


def fail(error):
    raise error


@pytest.mark.parametrize(
    ("place", "fault", "outcome"),
    [
        ("env", lambda: np.nan, pytest.raises(ValueError, match="non-finite rewards")),
        ("env", lambda: fail(OSError("lost")), pytest.raises(OSError, match="lost")),
        ("env", lambda: fail(KeyboardInterrupt()), pytest.warns(UserWarning, match="after 140")),
        ("critic", lambda: fail(KeyboardInterrupt()), pytest.warns(UserWarning, match="after 140")),
        ("critic", lambda: fail(MemoryError()), pytest.raises(MemoryError)),
    ],
)
def test_a_failure_leaves_the_last_whole_update(place, fault, outcome, tmp_path):
    countdown, states = {"env": -1, "critic": -1}, []

    def tick(name):
        countdown[name] -= 1
        return fault() if countdown[name] == 0 else 0

    def after_update(agent):
        states.append(agent.state_dict())
        countdown[place] = 20 if len(states) == 2 else -1

    critic = nn.Linear(2, 1)
    critic.register_forward_pre_hook(lambda *_: tick("critic") or None)
    agent = Agent(Bandit(reward=lambda _, action: action + tick("env")), critic=critic, seed=0)
    with outcome:
        agent.learn(1000, callback=after_update, checkpoint=tmp_path / "agent.pt")
    assert_same(agent.state_dict(), states[1])
    assert_same(torch.load(tmp_path / "agent.pt"), states[1])
    assert agent.learn(300).total_steps == 300


def test_the_same_call_finishes_a_stopped_run(tmp_path, capsys):
    options = {"checkpoint": tmp_path / "agent.pt", "log_dir": tmp_path}
    stopped = Agent("CartPole-v1", seed=3)
    stopped.learn(600, callback=lambda agent: agent.total_steps > 200, **options)
    twin = Agent("CartPole-v1", seed=9)
    twin.load_state_dict(through_a_file(stopped.state_dict()))
    resumed = Agent("CartPole-v1").learn(600, **options)
    assert "after 256 steps" in capsys.readouterr().err
    assert_same(resumed.state_dict(), twin.learn(600).state_dict())
    curves = read_curves(tmp_path)
    assert max(curves["estimator/kl"]) == 600
    assert curves["episode/return"] == curves["episode/length"]
    with pytest.warns(UserWarning, match="is complete"):
        Agent("CartPole-v1").learn(600, **options)
    with pytest.warns(UserWarning, match="600 steps already"):
        resumed.learn(100)
    with pytest.raises(ValueError, match="seed=3 and not 4"):
        Agent("CartPole-v1", seed=4).learn(900, **options)


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        ({"action_space": spaces.Box(-2, 2, (1,))}, {}, "for the action space"),
        ({"observation_space": spaces.Discrete(2)}, {}, "for the observation space"),
        ({}, {"critic": nn.Linear(2, 1)}, "critic does not fit"),
    ],
)
def test_another_agents_checkpoint_is_refused_and_changes_nothing(env, options, message):
    box = {"action_space": spaces.Box(-1, 1, (1,))}
    saved, agent = trained(Bandit(**box), 128), trained(Bandit(**box | env), 64, **options)
    before = agent.state_dict()
    with pytest.raises(ValueError, match=message):
        agent.load_state_dict(saved.state_dict())
    assert_same(agent.state_dict(), before)


def test_a_migration_reaches_an_agents_fields_and_its_parts():
    class Newer(Agent):
        checkpointed = ("epochs",)
        epochs = 0

        @migration(from_format=1)
        def _add_epochs(self, fields):
            fields["epochs"] = 3
            rename(fields, actor="policy")

    saved, agent = Agent("CartPole-v1", seed=0).state_dict(), Newer("CartPole-v1", seed=1)
    saved["actor"] = saved.pop("policy")
    with pytest.raises(ValueError, match=r"lack \['epochs', 'policy'\]"):
        agent.load_state_dict(saved)
    agent.load_state_dict(saved | {"format_version": 1})
    assert agent.state_dict()["epochs"] == 3
    assert_same(agent.policy.state_dict(), saved["actor"])


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/checkpoints/*/others/Agent.pt")))
def test_the_committed_checkpoint_opens_whole(path):
    saved, agent = torch.load(path), saved_agent()
    agent.load_state_dict(saved["checkpoint"])
    np.testing.assert_allclose(agent.predict([1, 0, 0.5]), saved["action"], rtol=1e-4)
    assert agent.learn(192).total_steps == 192


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Agent(Bandit(observation_space=spaces.Text(3))), "observation space Text"),
        (lambda: Agent(Bandit(spaces.Tuple([spaces.Text(3)]))), "observation space Tuple"),
        (lambda: Agent(Bandit(spaces.Discrete(10**12))), "1,000,000,000,000 inputs"),
        (lambda: Agent(Bandit(None, spaces.Dict(a=spaces.Text(2)))), "action space Text"),
        (lambda: Agent(Bandit), "Invalid env=.*an instance"),
        (lambda: Agent(Bandit(), discount=1.5), "discount=1.5"),
        (lambda: Agent(Bandit(), device="abacus"), "device='abacus'"),
        (lambda: Agent(Bandit(), policy=len), "policy of type"),
        (lambda: Agent(Bandit(), policy=(net := Linear(2, 2)), critic=net), "shares trainable"),
        (lambda: Agent(Bandit()).learn(0), "steps=0"),
        (lambda: Agent(Bandit()).evaluate(0), "episodes=0"),
        (lambda: Agent(Bandit()).predict(Bandit().reset()), "without the info"),
        (lambda: Agent(Bandit()).predict([0, np.nan]), "finite"),
        (lambda: Agent(Bandit(spaces.Discrete(2))).predict(2), "observation=2"),
        (lambda: Agent(Bandit()).predict([0, 0], action_mask=[1]), "Give 2 whole numbers"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_a_loaded_agent_goes_on_as_the_one_that_saved():
    agent, loaded = trained(copies(), 128), Agent(copies(), seed=1)
    loaded.load_state_dict(agent.state_dict())
    agent.load_state_dict(agent.state_dict())  # So that it too starts new episodes.
    assert_same(agent.learn(192).state_dict(), loaded.learn(192).state_dict())


def test_a_copy_goes_on_as_the_original():
    agent = trained("CartPole-v1", 128)
    twin = copy.deepcopy(agent)
    assert_same(agent.learn(256).state_dict(), twin.learn(256).state_dict())


def test_the_users_environment_stays_open():
    env = Bandit()
    env.metadata = {}  # Under Gymnasium 1.1, other tests' vector environments edit the class's.
    env.close = lambda: pytest.fail("closed")
    Agent(env)._training.collector.envs.close()
    gc.collect()
    assert "autoreset_mode" not in env.metadata
