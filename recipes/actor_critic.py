"""Two-timescale actor–critic on a Gymnasium task: the critic is the fast one.

Run it again with the same `--log-dir` and more `--steps` to resume.
"""

import argparse
import statistics
from dataclasses import dataclass, fields
from pathlib import Path

import gymnasium as gym
import torch
from torch import distributions as td
from torch import nn
from tqdm import tqdm

import torchsa as sa
from torchsa.rl import Collector, PolicyGradient


@dataclass
class Args:
    env: str = "CartPole-v1"
    seed: int = 0
    steps: int = 150_000
    log_dir: str = ""  # The default is runs/actor_critic/<env>/<seed>.
    environments: int = 8
    batch: int = 16
    actor_lr: float = 0.005
    critic_lr: float = 0.02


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


def make_envs(name, count):
    flatten = [gym.wrappers.FlattenObservation]
    return gym.make_vec(name, count, vectorization_mode="sync", wrappers=flatten)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    for field in fields(Args):
        parser.add_argument(
            "--" + field.name.replace("_", "-"), type=field.type, default=field.default
        )
    args = Args(**vars(parser.parse_args(argv)))
    log_dir = Path(args.log_dir or f"runs/actor_critic/{args.env}/{args.seed}")
    torch.manual_seed(args.seed)
    torch.set_num_threads(1)  # The tensors are too small to gain from more.

    envs = make_envs(args.env, args.environments)
    inputs = envs.single_observation_space.shape[0]
    policy, critic = Policy(inputs, envs.single_action_space), network(inputs, 1)
    collector = Collector(envs, policy, steps=args.batch)
    estimator = PolicyGradient(policy, critic)
    optimizer = sa.TwoTimescale(
        policy.parameters(),
        critic.parameters(),
        lr=(args.actor_lr, args.critic_lr),
        offset=500,
        scaling="rms",
        momentum=(0.0, 0.5),
        average=None,
    )
    parts = policy, critic, collector, estimator, optimizer
    checkpoint = log_dir / "checkpoint.pt"
    if checkpoint.exists():
        for part, state in zip(parts, torch.load(checkpoint)):
            part.load_state_dict(state)
        print(f"Resuming {checkpoint} at step {collector.total_steps}")

    with (
        sa.Monitor(log_dir, optimizer, estimator),
        tqdm(total=args.steps, initial=collector.total_steps, unit="step") as progress,
    ):
        while collector.total_steps < args.steps:
            rollout = next(collector)
            optimizer.zero_grad()
            (estimator.critic_loss(rollout) + estimator(rollout)).backward()
            optimizer.step()
            for episode in collector.episodes:
                progress.set_postfix(episode_return=episode.total_reward, refresh=False)
            progress.update(min(collector.total_steps, args.steps) - progress.n)
            if estimator.calls % 50 == 0 or collector.total_steps >= args.steps:
                torch.save([part.state_dict() for part in parts], log_dir / "new.pt")
                (log_dir / "new.pt").replace(checkpoint)

    evaluation = Collector(make_envs(args.env, 1), policy, steps=1, whole_episodes=True)
    returns = []
    for _ in range(10):
        next(evaluation)
        returns.append(evaluation.episodes[0].total_reward)
    print(f"Mean return of 10 new episodes: {statistics.fmean(returns):.1f}")
    return statistics.fmean(returns)


if __name__ == "__main__":
    main()
