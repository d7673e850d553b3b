import copy

import gymnasium
import numpy as np
import pytest
import torch
from torch import distributions as td
from torch import nn

from tests.devices.on_device.checks import assert_as_on_the_cpu, assert_close
from tests.jobs import through_a_file
from tests.matrix import POLICY_ESTIMATORS
from torchsa import rl

pytestmark = pytest.mark.slow


class Policy(nn.Linear):
    def forward(self, observations):
        return td.Independent(td.Normal(super().forward(observations), 1.0), 1)


class Choice(nn.Linear):
    def forward(self, observations):
        return td.Categorical(logits=super().forward(observations))


def transitions(seed):
    """In float64, as NumPy and most environments give them."""
    rng = np.random.default_rng(seed)
    observations, actions = rng.normal(size=(9, 2)), rng.normal(size=(8, 1))
    return {
        "observations": observations[:-1],
        "next_observations": observations[1:],
        "actions": actions,
        "log_probs": -(actions[:, 0] ** 2) / 2 - 0.92,
        "rewards": rng.normal(size=8),
        "terminated": np.arange(8) == 3,
        "truncated": np.zeros(8, bool),
    }


@pytest.mark.parametrize("name", POLICY_ESTIMATORS)
@pytest.mark.parametrize("rewards_on_device", [False, True])
def test_a_policy_gradient_is_the_cpus(name, rewards_on_device, device):
    networks = nn.ModuleList([Policy(2, 1), nn.Linear(2, 1)])

    def run(device):
        own = copy.deepcopy(networks).to(device)
        estimator = POLICY_ESTIMATORS[name](*own, seed=0)
        for seed in range(2):
            fields = transitions(seed)
            if rewards_on_device:
                fields["rewards"] = torch.tensor(fields["rewards"]).float().to(device)
            rollout = rl.Rollout(**fields)
            (estimator.critic_loss(rollout) + estimator(rollout)).backward()
            estimator.load_state_dict(estimator.state_dict())
        return [param.grad for param in own.parameters()]

    assert_as_on_the_cpu(run, device, 0.01)


def test_a_collector_scores_what_the_device_drew(device):
    policy = Choice(4, 2)
    envs = gymnasium.make_vec("CartPole-v1", 2, vectorization_mode="sync")
    collectors = (
        rl.Collector(envs, copy.deepcopy(policy).to(device), steps=8, seed=0) for _ in "ab"
    )
    first, second = map(next, collectors)
    assert torch.equal(first.actions, second.actions)
    assert_close(first.log_probs, policy(first.observations).log_prob(first.actions))


class Bandit(gymnasium.Env):
    """Each episode is one step, and a higher action earns more."""

    observation_space = gymnasium.spaces.Box(-1, 1, (2,), np.float64)

    def __init__(self, action_space):
        self.action_space = action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.uniform(-1, 1, 2), {}

    def step(self, action):
        return np.zeros(2), float(np.sum(action)), True, False, {}


@pytest.mark.parametrize(
    "space", [gymnasium.spaces.Discrete(2), gymnasium.spaces.Box(-1, 1, (1,), np.float64)], ids=str
)
def test_an_agent_learns_and_its_file_opens_on_the_cpu(space, device):
    agent = rl.Agent(Bandit(space), seed=0, device=device).learn(256, progress=False)
    assert {param.device for param in agent.policy.parameters()} == {device}
    observations = np.random.default_rng(0).uniform(-1, 1, (20, 2))
    actions = agent.predict(observations)
    assert (actions > 0).all()
    loaded = rl.Agent(Bandit(space), seed=1, device="cpu")
    loaded.load_state_dict(through_a_file(agent.state_dict()))
    assert_close(loaded.predict(observations), actions)
