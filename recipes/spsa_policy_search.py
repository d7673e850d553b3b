"""Policy search by SPSA: a deterministic linear policy, judged only by its episodes' returns.

Run it again with the same `--log-dir` and more `--steps` to resume.
"""

import argparse
import statistics
from dataclasses import dataclass, fields
from pathlib import Path

import gymnasium as gym
import torch
from torch import nn
from tqdm import tqdm

import torchsa as sa


@dataclass
class Args:
    env: str = "CartPole-v1"
    seed: int = 0
    steps: int = 100_000
    log_dir: str = ""  # The default is runs/spsa_policy_search/<env>/<seed>.
    directions: int = 4
    perturbation: float = 0.1
    lr: float = 0.05


def episode(env, weights, seed):
    """The return and the length of one episode."""
    observation, _ = env.reset(seed=seed)
    space, total = env.action_space, 0.0
    for length in range(1, 10_001):  # Some tasks have no time limit.
        output = weights @ observation
        if isinstance(space, gym.spaces.Discrete):
            action = space.start + output.argmax()
        else:
            action = output.clip(space.low, space.high)
        observation, reward, terminated, truncated, _ = env.step(action)
        total += float(reward)
        if terminated or truncated:
            return total, length
    return total, length


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    for field in fields(Args):
        parser.add_argument(
            "--" + field.name.replace("_", "-"), type=field.type, default=field.default
        )
    args = Args(**vars(parser.parse_args(argv)))
    log_dir = Path(args.log_dir or f"runs/spsa_policy_search/{args.env}/{args.seed}")
    torch.manual_seed(args.seed)
    torch.set_num_threads(1)  # The tensors are too small to gain from more.

    env = gym.wrappers.FlattenObservation(gym.make(args.env))
    space = env.action_space
    outputs = space.n if isinstance(space, gym.spaces.Discrete) else space.shape[0]
    policy = nn.Linear(env.observation_space.shape[0], outputs, bias=False)
    nn.init.zeros_(policy.weight)
    estimator = sa.SPSA(policy, args.perturbation, directions=args.directions)
    optimizer = sa.RobbinsMonro(policy.parameters(), lr=args.lr, scaling="rms", maximize=True)
    parts, steps = (policy, estimator, optimizer), 0
    checkpoint = log_dir / "checkpoint.pt"
    if checkpoint.exists():
        steps, states = torch.load(checkpoint)
        for part, state in zip(parts, states):
            part.load_state_dict(state)
        print(f"Resuming {checkpoint} at step {steps}")

    def episode_return(sim):
        nonlocal steps
        # All the runs of a call get the same seed, and so the same starting state.
        total, length = episode(env, policy.weight.numpy(), sim.seed)
        steps += length
        monitor.writer.add_scalar("episode/return", total, steps)
        return total

    with (
        sa.Monitor(log_dir, optimizer, estimator, every=1) as monitor,
        tqdm(total=args.steps, initial=steps, unit="step") as progress,
    ):
        while steps < args.steps:
            optimizer.zero_grad()
            estimator(episode_return).backward()
            optimizer.step()
            progress.set_postfix(episode_return=estimator.stats["objective"], refresh=False)
            progress.update(min(steps, args.steps) - progress.n)
            torch.save((steps, [part.state_dict() for part in parts]), log_dir / "new.pt")
            (log_dir / "new.pt").replace(checkpoint)

    with optimizer.averaged():
        weights = policy.weight.detach().numpy()
        score = statistics.fmean(episode(env, weights, seed)[0] for seed in range(10))
    print(f"Mean return of 10 new episodes: {score:.1f}")
    return score


if __name__ == "__main__":
    main()
