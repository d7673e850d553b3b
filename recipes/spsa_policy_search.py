"""Policy search by SPSA: a deterministic linear policy, judged only by its episodes' returns.

It shows `SPSA` on a module. To solve a task, use `rl.Agent`, which needs no tuning.
"""

import statistics
from dataclasses import dataclass

import gymnasium as gym
from torch import nn

import torchsa as sa

try:
    from recipes import training
except ImportError:  # Run as a script, with this folder on the path.
    import training


@dataclass
class Args(training.Args):
    directions: int = training.flag(4, "pairs of episodes in a gradient")
    perturbation: float = training.flag(0.1, "of each weight")
    lr: float = training.flag(0.05, "the first step's gain")


def episode(env, weights, seed):
    """The return and the length of one episode."""
    observation, _ = env.reset(seed=seed)
    space, total = env.action_space, 0.0
    for length in range(1, 10_001):  # Some tasks have no time limit.
        output = weights @ observation
        if isinstance(space, gym.spaces.Discrete):
            action = space.start + output.argmax()
        else:
            action = output.clip(space.low, space.high).astype(space.dtype)
        observation, reward, terminated, truncated, _ = env.step(action)
        total += float(reward)
        if terminated or truncated:
            return total, length
    return total, length


def main(argv=None):
    args = training.parser_of(Args, __doc__).parse_args(argv)
    run = training.Run("spsa_policy_search", args)

    env = gym.wrappers.FlattenObservation(gym.make(args.env))
    space = env.action_space
    outputs = space.n if isinstance(space, gym.spaces.Discrete) else space.shape[0]
    policy = nn.Linear(env.observation_space.shape[0], outputs, bias=False)
    nn.init.zeros_(policy.weight)
    estimator = sa.SPSA(policy, args.perturbation, directions=args.directions)
    optimizer = sa.RobbinsMonro(policy.parameters(), lr=args.lr, scaling="rms", maximize=True)
    parts = policy, estimator, optimizer
    steps, states = run.load() or (0, ())
    for part, state in zip(parts, states):
        part.load_state_dict(state)

    def episode_return(sim):
        nonlocal steps
        # All the runs of a call get the same seed, and so the same starting state.
        total, length = episode(env, policy.weight.numpy(), sim.seed)
        steps += length
        monitor.writer.add_scalar("episode/return", total, steps)
        return total

    with (
        sa.Monitor(run.log_dir, optimizer, estimator, every=1) as monitor,
        run.progress(steps) as progress,
    ):
        while steps < args.steps:
            optimizer.zero_grad()
            estimator(episode_return).backward()
            optimizer.step()
            progress.set_postfix(episode_return=estimator.stats["objective"], refresh=False)
            training.advance(progress, steps)
            run.save((steps, [part.state_dict() for part in parts]))

    with optimizer.averaged():
        weights = policy.weight.detach().numpy()
        score = statistics.fmean(episode(env, weights, seed)[0] for seed in range(10))
    print(f"Mean return of 10 new episodes: {score:.1f}")
    return score


if __name__ == "__main__":
    main()
