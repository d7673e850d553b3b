"""Small environments whose best policies are known."""

import copy

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Bandit(gym.Env):
    """Episodes of one step. `reward(observation, action)` scores it, and `mask` limits it."""

    def __init__(self, observation_space=None, action_space=None, reward=None, mask=None):
        self.observation_space = observation_space or spaces.Box(-1, 1, (2,))
        self.action_space = spaces.Discrete(2) if action_space is None else action_space
        self.reward, self.mask = reward or (lambda seen, action: np.sum(action)), mask

    def reset(self, *, seed=None, options=None):
        if seed is not None:
            np.random.RandomState(seed)  # As Atari, it takes 32 bits at most.
            self.observation_space.seed(seed)
        self.seen = self.observation_space.sample()
        return self.seen, {"action_mask": self.mask(self.seen)} if self.mask else {}

    def step(self, action):
        assert self.action_space.contains(action), action
        reward = float(self.reward(self.seen, action))
        # No action is legal in the final state.
        info = {"action_mask": 0 * self.mask(self.seen)} if self.mask else {}
        return copy.deepcopy(self.seen), reward, True, False, info


def copies(count=8, mode="SameStep", **options):
    return gym.vector.SyncVectorEnv(
        [lambda: Bandit(**copy.deepcopy(options))] * count, autoreset_mode=mode
    )
