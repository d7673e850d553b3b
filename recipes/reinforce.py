"""REINFORCE on a Gymnasium task: the score function of whole episodes, with no critic.

It shows `PolicyGradient` at its plainest. To solve a task, use `rl.Agent`, which needs no tuning.
"""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import torch
from torch import distributions as td
from torch import nn

import torchsa as sa
from torchsa.rl import Collector, PolicyGradient

try:
    from recipes import training
except ImportError:  # Run as a script, with this folder on the path.
    import training


@dataclass
class Args(training.Args):
    batch: int = training.flag(200, "the least steps in a rollout of whole episodes")
    lr: float = training.flag(0.01, "the first step's gain")
    reuse: int = training.flag(1, "the rollouts that a gradient uses")


def network(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, outputs))


class Policy(nn.Module):
    def __init__(self, inputs, space):
        super().__init__()
        discrete = isinstance(space, gym.spaces.Discrete)
        self.net = network(inputs, space.n if discrete else space.shape[0])
        self.log_std = None if discrete else nn.Parameter(torch.zeros(space.shape))

    def forward(self, observations):
        if self.log_std is None:
            return td.Categorical(logits=self.net(observations))
        return td.Independent(td.Normal(self.net(observations), self.log_std.exp()), 1)


def as_float_vector(env):
    env = gym.wrappers.FlattenObservation(env)
    is_whole = env.observation_space.dtype.kind != "f"  # As a Discrete state's one-hot vector is.
    return gym.wrappers.DtypeObservation(env, np.float32) if is_whole else env


def make_envs(name, count):
    return gym.make_vec(name, count, vectorization_mode="sync", wrappers=[as_float_vector])


def main(argv=None):
    args = training.parser_of(Args, __doc__).parse_args(argv)
    run = training.Run("reinforce", args)

    envs = make_envs(args.env, 1)
    policy = Policy(envs.single_observation_space.shape[0], envs.single_action_space)
    collector = Collector(envs, policy, steps=args.batch, whole_episodes=True)
    estimator = PolicyGradient(policy, reuse=args.reuse)
    optimizer = sa.RobbinsMonro(policy.parameters(), lr=args.lr, scaling="rms", average=None)

    def learn():
        optimizer.zero_grad()
        estimator(next(collector)).backward()
        optimizer.step()

    parts = policy, collector, estimator, optimizer
    run.train(learn, collector, estimator, optimizer, parts)
    return training.evaluate(Collector(make_envs(args.env, 1), policy, steps=200))


if __name__ == "__main__":
    main()
