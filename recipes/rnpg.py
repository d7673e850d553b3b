"""The natural policy gradient with reuse (RNPG), on a Gymnasium task. `--reuse 1` is plain NPG.

It shows the loop inside `rl.Agent`, which needs no flags and is the better way to solve a task.
"""

import math
from dataclasses import dataclass

import gymnasium as gym
import torch
from torch import distributions as td
from torch import nn

import torchsa as sa
from torchsa.rl import Collector, NaturalPolicyGradient

try:
    from recipes import training
except ImportError:  # Run as a script, with this folder on the path.
    import training


@dataclass
class Args(training.Args):
    steps: int = training.flag(50_000, "of the environment, in all")
    batch: int = training.flag(128, "the least steps in a rollout")
    reuse: int = training.flag(5, "the rollouts that a gradient uses")
    max_kl: float = training.flag(0.02, "the cap on a step's KL divergence")
    critic_steps: int = training.flag(12, "for each rollout")
    critic_lr: float = training.flag(3e-3, "Adam's rate for the critic")
    standardize: int = training.flag(0, "1 gives observations a mean of 0 and a variance of 1")


class Units(nn.Module):
    """Running moments, which keep large observations and rewards within the networks' range.

    Full standardising helps where observations differ much in scale, as in locomotion. On small
    balancing tasks it hurts, since each shift of the mean moves the policy outside its KL cap.
    """

    def __init__(self, size, standardize):
        super().__init__()
        self.standardize = standardize
        self.register_buffer("count", torch.zeros(()))
        self.register_buffer("reward_square", torch.zeros(()))
        for name in ("mean", "variance", "origin"):
            self.register_buffer(name, torch.zeros(size))
        self.register_buffer("spread", torch.ones(size))

    def forward(self, observations):
        return (observations - self.origin) / self.spread

    def update(self, rollout):
        self.count += len(rollout)
        share = len(rollout) / self.count
        variance, mean = torch.var_mean(rollout.observations.float(), 0, correction=0)
        self.variance.lerp_(variance + (1 - share) * (mean - self.mean) ** 2, share)
        self.mean.lerp_(mean, share)
        self.reward_square.lerp_(rollout.rewards.float().square().mean(), share)
        if self.standardize:
            self.origin.copy_(self.mean)
            self.spread.copy_(self.variance.sqrt().clamp(min=0.01))
        else:
            self.spread.copy_((self.variance + self.mean**2).sqrt().clamp(min=1))


def network(inputs, outputs, last_gain):
    layers = [nn.Linear(inputs, 64), nn.Linear(64, 64), nn.Linear(64, outputs)]
    for layer, gain in zip(layers, [2**0.5, 2**0.5, last_gain]):
        nn.init.orthogonal_(layer.weight, gain)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])


class Policy(nn.Module):
    """A normal law for each entry of a box, and a choice for each entry of any other space."""

    def __init__(self, units, space):
        super().__init__()
        self.units, self.shape, self.log_std = units, space.shape, None
        if isinstance(space, gym.spaces.Box):
            self.log_std = nn.Parameter(torch.zeros(space.shape))
        else:
            choices = (
                space.n if isinstance(space, gym.spaces.Discrete) else getattr(space, "nvec", 2)
            )
            counts = torch.tensor(choices).expand(space.shape)
            self.absent = torch.arange(counts.max()) >= counts[..., None]
            self.shape = self.absent.shape
        self.net = network(len(units.mean), math.prod(self.shape), 0.01)

    def forward(self, observations):
        output = self.net(self.units(observations)).view(-1, *self.shape)
        if self.log_std is None:
            logits = output.masked_fill(self.absent, -math.inf)
            law = td.Categorical(logits=logits, validate_args=False)
        else:
            law = td.Normal(output, self.log_std.exp(), validate_args=False)
        return td.Independent(law, len(law.batch_shape) - 1, validate_args=False)


class Critic(nn.Module):
    def __init__(self, units):
        super().__init__()
        self.units, self.net = units, network(len(units.mean), 1, 1.0)

    def forward(self, observations):
        return self.net(self.units(observations)) * (10 * self.units.reward_square.sqrt())


def make_envs(name):
    env = gym.make(name)
    if not (
        isinstance(env.observation_space, gym.spaces.Box) and len(env.observation_space.shape) == 1
    ):
        env = gym.wrappers.FlattenObservation(env)
    return gym.vector.SyncVectorEnv([lambda: env], copy=False)


class Learner:
    def __init__(self, args):
        torch.manual_seed(args.seed)
        envs = make_envs(args.env)
        self.args = args
        self.units = Units(envs.single_observation_space.shape, args.standardize)
        self.policy, critic = Policy(self.units, envs.single_action_space), Critic(self.units)
        self.collector = Collector(envs, self.policy, steps=args.batch)
        self.estimator = NaturalPolicyGradient(
            self.policy, critic, reuse=args.reuse, max_kl=args.max_kl
        )
        self.optimizer = sa.RobbinsMonro(self.policy.parameters(), lr=1, power=0, average=None)
        self.critic_optimizer = torch.optim.Adam(critic.parameters(), args.critic_lr, fused=True)
        modules = nn.ModuleList([self.policy, critic, self.estimator])
        self.saved_parts = modules, self.collector, self.optimizer, self.critic_optimizer

    def learn(self):
        """Learn from one rollout, and return the episodes that ended in it."""
        # Later gains are smaller against the noise, so the batch grows in a long run.
        self.collector.steps = min(max(self.args.batch, self.collector.total_steps // 200), 4096)
        rollout = next(self.collector)
        self.units.update(rollout)
        for _ in range(self.args.critic_steps):
            self.critic_optimizer.zero_grad()
            self.estimator.critic_loss(rollout, batch_size=256).backward()
            self.critic_optimizer.step()
        self.optimizer.zero_grad()
        self.estimator(rollout).backward()
        self.optimizer.step()
        return self.collector.episodes


def main(argv=None):
    args = training.parser_of(Args, __doc__).parse_args(argv)
    run = training.Run("rnpg", args)
    learner = Learner(args)
    run.train(
        learner.learn, learner.collector, learner.estimator, learner.optimizer, learner.saved_parts
    )
    return training.evaluate(Collector(make_envs(args.env), learner.policy, steps=200))


if __name__ == "__main__":
    main()
