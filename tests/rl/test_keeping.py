"""The kept policy, and where it plays."""

import threading

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from tests.events import read_curves
from tests.jobs import assert_same
from tests.rl.tasks import Bandit, copies
from torchsa.rl import Agent, constants

pytestmark = pytest.mark.slow


def matches(seen, action):
    return action == (seen[0] > 0)


@pytest.mark.parametrize("goes_back", [True, False])
def test_a_ruined_policy_is_never_used(goes_back, monkeypatch):
    if not goes_back:
        monkeypatch.setattr(constants, "COLLAPSE", 2)
    agent = Agent(copies(reward=matches), seed=0).learn(1500)
    kept, seen = agent.kept_policy.state_dict(), np.random.default_rng(0).uniform(-1, 1, (99, 2))
    kept = {name: values.clone() for name, values in kept.items()}
    with torch.no_grad():
        for policy in (agent.policy, agent.averaged_policy):
            policy.last.weight.mul_(-100)
    agent.learn(1900)
    assert_same(agent.kept_policy.state_dict(), kept)
    assert matches(seen.T, agent.predict(seen)).mean() > 0.9
    assert torch.equal(agent.policy.last.weight, kept["last.weight"]) == goes_back


def test_trials_count_in_the_budget_and_are_shown(tmp_path):
    calls = []

    def reward(seen, action):
        calls.append(1)
        return -abs(action[0] - 3 * seen[0])

    agent = Agent(Bandit(action_space=spaces.Box(-1, 1, (1,)), reward=reward), seed=0)
    agent.learn(2000, log_dir=tmp_path)
    assert agent.total_steps == 2000
    assert 0 <= len(calls) - 2000 <= 6  # Those that show whether copies are apart.
    assert 100 < agent.trial_steps < 300
    last = {tag: curve[max(curve)] for tag, curve in read_curves(tmp_path).items()}
    assert last["kept/trial_steps"] == agent.trial_steps
    assert last["kept/return"] == pytest.approx(-2 / 3, abs=0.3)  # That of the best policy.
    assert 0.4 < last["actions/share_at_bound"] < 0.9  # The best policy has two thirds there.
    assert last["estimator/explained_variance"] > 0.5
    assert np.isfinite(last["estimator/entropy"])


class Walk(gym.Env):
    """It reuses its array, draws from NumPy's own generator, and notes where it is reset."""

    observation_space, action_space = spaces.Box(-99, 99, (1,)), spaces.Discrete(2)

    def __init__(self):
        self.place, self.time, self.cut_at = np.zeros(1, np.float32), 0, []

    def reset(self, *, seed=None, options=None):
        if seed is not None:
            np.random.seed(seed)
        self.cut_at.append(self.time)
        self.place[:], self.time = 0, 0
        return self.place, {}

    def step(self, action):
        self.place += action + np.random.random()
        self.time += 1
        return self.place, float(action), False, self.time == 7, {}


def test_evaluating_a_single_instance_changes_nothing():
    plain = Agent(Walk(), seed=0).learn(400).learn(600).state_dict()
    watched = Agent(Walk(), seed=0).learn(400, callback=lambda agent: agent.evaluate(2))
    watched.evaluate(3, deterministic=False)
    assert_same(watched.learn(600).state_dict(), plain)


def locked():
    env = Walk()
    env.lock = threading.Lock()
    return env


def sharing():
    class Shared(Walk):
        place = np.zeros(1, np.float32)  # A copy would move the same point.

    env = Shared()
    del env.place
    return env


@pytest.mark.parametrize("build", [locked, sharing])
def test_without_a_copy_training_finishes_its_episode_first(build):
    env = build()
    agent = Agent(env, seed=0).learn(500, callback=lambda agent: agent.evaluate(1))
    assert agent.evaluate(2) == (7, 0)
    assert set(env.cut_at[:-9]) == {0, 7}


@pytest.mark.parametrize(
    "wrap", [lambda make: make(), lambda make: gym.vector.SyncVectorEnv([make])]
)
def test_a_reused_array_keeps_its_last_value(wrap):
    class Copying(Walk):
        def step(self, action):
            place, *rest = super().step(action)
            return place.copy(), *rest

    reused, copied = (Agent(wrap(make), seed=0).learn(200).state_dict() for make in (Walk, Copying))
    assert_same(reused, copied)


@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
def test_it_learns_a_masked_choice_with_a_quantity(mode):
    class Masked(Bandit):
        def action_masks(self):
            return [True, True, self.seen[0] > 0]

    def reward(seen, action):
        assert action["way"] < 2 or seen[0] > 0
        return action["way"] - abs(action["size"][0] - 7) / 3

    space = spaces.Dict(way=spaces.Discrete(3), size=spaces.Box(0, 10, (1,)))
    envs = gym.vector.SyncVectorEnv([lambda: Masked(None, space, reward)] * 4, autoreset_mode=mode)
    agent = Agent(envs, seed=0).learn(2000)
    for seen, way in ((0.5, 2), (-0.5, 1)):
        action = agent.predict([seen, 0], action_mask=[True, True, seen > 0])
        assert space.contains(action)
        assert (action["way"], action["size"][0]) == (way, pytest.approx(7, abs=0.7))


def test_it_seeks_a_goal_that_chance_never_reaches():
    assert Agent("MountainCar-v0", seed=0).learn(20_000).evaluate(4)[0] > -190  # Chance: -200.
