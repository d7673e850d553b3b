from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from torch import distributions as td
from torch import nn

from tests.jobs import through_a_file
from tests.rl.tasks import copies
from tests.scripts import ROOT
from torchsa.rl import Collector, PolicyGradient


class Counter(gym.Env):
    """Counts 0, 1, 2, 3 and ends. The reward is the action that arrived."""

    observation_space = gym.spaces.Box(-9, 9, (2,))

    def __init__(self, action_space=None, terminates=False, reward=None):
        self.action_space = action_space or gym.spaces.Discrete(2)
        self.terminates, self.reward = terminates, reward

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count = 0
        return self.observe(), {}

    def observe(self):
        return np.array([self.count, self.np_random.random()], dtype=np.float32)

    def step(self, action):
        assert self.action_space.contains(action)
        self.count += 1
        ended = self.count == 3
        reward = float(np.sum(action)) if self.reward is None else self.reward
        return self.observe(), reward, ended and self.terminates, ended, {}


class Fixed(nn.Module):
    def __init__(self, law=lambda zeros: td.Categorical(logits=zeros)):
        super().__init__()
        self.law, self.zeros = law, nn.Parameter(torch.zeros(2))

    def forward(self, observations):
        return self.law(self.zeros.expand(len(observations), 2))


class CountAsValue(nn.Module):
    def forward(self, observations):
        return 10 * observations[:, 0]


def gaussian(zeros):
    return td.Independent(td.Normal(zeros, 3.0), 1)


def counters(count=2, vector=SyncVectorEnv, mode=AutoresetMode.NEXT_STEP, **options):
    return vector([lambda: Counter(**options)] * count, autoreset_mode=mode, copy=False)


@pytest.mark.slow
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("vector", [SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize("terminates", [False, True])
def test_episodes_end_rightly_in_every_autoreset_mode(mode, vector, terminates):
    with closing(counters(2, vector, mode, terminates=terminates, reward=1.0)) as envs:
        counters()  # Overwrites the mode in the metadata that the class shares.
        policy = Fixed()
        collector = Collector(envs, policy, steps=7, seed=0)
        rollouts = [next(collector) for _ in range(3)]
    assert collector.total_steps == sum(map(len, rollouts))
    assert {episode[1:] for episode in collector.episodes} == {(3.0, 3)}
    for rollout in rollouts:
        counts = rollout.observations[:, 0]
        assert torch.equal(rollout.next_observations[:, 0], counts + 1)
        assert torch.equal(rollout.truncated, counts == 2)
        assert rollout.cut.sum() == 2
        # One-step targets: the last step bootstraps from the value of 3, unless it terminated.
        estimator = PolicyGradient(policy, CountAsValue(), discount=1.0, gae_lambda=0.0)
        targets = 1 + 10 * (counts + 1) * ~(terminates & (counts == 2))
        torch.testing.assert_close(estimator(rollout), -targets.mean())


def test_whole_episodes_are_never_cut_and_never_lost():
    collector = Collector(counters(), Fixed(), steps=2, whole_episodes=True)
    rollouts = [next(collector) for _ in range(4)]
    for rollout in rollouts:
        assert len(rollout) >= 4
        assert rollout.observations[:, 0].tolist() == [0, 1, 2] * (len(rollout) // 3)
    assert 0 <= collector.total_steps - sum(map(len, rollouts)) <= 4


def test_no_two_environments_share_a_stream_and_a_seed_repeats():
    def noise(seed):
        rollout = next(Collector(counters(4), Fixed(), steps=1, seed=seed))
        return rollout.observations[:, 1].tolist()

    state = torch.get_rng_state()
    assert len({*noise(0), *noise(1)}) == 8
    assert noise(0) == noise(0)
    assert torch.equal(state, torch.get_rng_state())


def test_an_action_outside_the_box_is_clipped_for_the_environment_alone():
    policy = Fixed(gaussian)
    rollout = next(Collector(counters(action_space=gym.spaces.Box(-1, 1, (2,))), policy, steps=9))
    assert rollout.actions.abs().max() > 1
    torch.testing.assert_close(rollout.rewards.float(), rollout.actions.clamp(-1, 1).sum(1))
    torch.testing.assert_close(rollout.log_probs, td.Normal(0, 3).log_prob(rollout.actions).sum(1))


@pytest.mark.parametrize(
    ("space", "law", "shift"),
    [
        (gym.spaces.Discrete(2, start=5), lambda z: td.Categorical(logits=z), 5),
        (gym.spaces.Discrete(2), lambda z: td.Bernoulli(logits=z[:, 0]), 0),
        (gym.spaces.MultiBinary(2), lambda z: td.Independent(td.Bernoulli(logits=z), 1), 0),
        (
            gym.spaces.MultiDiscrete([3, 3]),
            lambda z: td.Independent(td.Categorical(logits=z[..., None].expand(-1, 2, 3)), 1),
            0,
        ),
    ],
)
def test_discrete_spaces(space, law, shift):
    rollout = next(Collector(counters(action_space=space), Fixed(law), steps=5))
    assert (rollout.rewards == rollout.actions.reshape(len(rollout), -1).sum(1) + shift).all()


@pytest.mark.parametrize(
    ("options", "law", "message"),
    [
        ({"action_space": gym.spaces.Discrete(3)}, None, r"2 choices.*Discrete\(3\)"),
        ({"action_space": gym.spaces.Box(-1, 1, (3,))}, gaussian, r"has shape \(2,\)"),
        ({}, lambda z: td.Normal(z[:, 0], 1.0), "drawn from Normal"),
        ({}, lambda z: td.Poisson(z[:, 0] + 50), "does not fit"),
        ({"action_space": gym.spaces.Box(-1, 1, (2,))}, lambda z: td.Normal(z, 1.0), "Independent"),
        ({"reward": float("nan")}, None, "non-finite rewards"),
    ],
)
def test_misfits_are_named(options, law, message):
    with pytest.raises(ValueError, match=message):
        next(Collector(counters(**options), Fixed(law) if law else Fixed(), steps=2))


def test_a_resumed_collector_keeps_its_count_and_draws_new_episodes():
    collector, resumed = (Collector(counters(), Fixed(), steps=3, seed=0) for _ in range(2))
    first = next(collector)
    resumed.load_state_dict(through_a_file(collector.state_dict()))
    assert not torch.equal(next(resumed).observations, first.observations)
    assert resumed.total_steps == 12
    with pytest.raises(TypeError, match="make_vec"):
        Collector(Counter(), Fixed(), steps=1)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/checkpoints/*/others/Collector.pt")))
def test_the_committed_checkpoint_opens_whole(path):
    collector = Collector(counters(), Fixed(), steps=3)
    collector.load_state_dict(torch.load(path))
    assert (collector.seed, collector.total_steps) == (7, 6)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_policy_never_sees_a_final_state(mode):
    class Picky(Fixed):
        def forward(self, observations):
            assert (observations[:, 0] < 3).all()
            return super().forward(observations)

    rollout = next(Collector(counters(mode=mode), Picky(), steps=9))
    assert rollout.next_observations[:, 0].max() == 3


def test_masks_are_followed_only_on_request_and_reach_the_estimator():
    envs, policy = copies(mask=lambda seen: np.array([seen[0] > 0, 1], np.int8)), Fixed()
    assert next(Collector(envs, policy, steps=4, seed=0)).action_masks is None
    rollout = next(Collector(envs, policy, steps=4, masked=True, seed=0))
    is_forced = rollout.observations[:, 0] <= 0
    assert rollout.actions[is_forced].all() and not rollout.actions.all()
    torch.testing.assert_close(rollout.log_probs.exp(), 0.5 + 0.5 * is_forced)
    estimator = PolicyGradient(policy, reuse=2)
    estimator(next(Collector(envs, policy, steps=4)))
    estimator(rollout)
    assert estimator.stats["window_kl"] == pytest.approx(0, abs=1e-6)
