"""Tabular Q-learning, or SARSA, with a step count for each state and action.

It shows `AsynchronousSA`. For a task that is too large for a table, use `rl.Agent`.
"""

import statistics
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import torch

import torchsa as sa

try:
    from recipes import training
except ImportError:  # Run as a script, with this folder on the path.
    import training


@dataclass
class Args(training.Args):
    env: str = training.flag("FrozenLake-v1", "with Discrete states and actions")
    steps: int = training.flag(320_000, "of the environment, in all")
    method: str = training.flag("q_learning", "or sarsa")
    discount: float = training.flag(0.95, "of the next step's value")
    exploration: float = training.flag(0.5, "the chance of a random action")
    lr: float = training.flag(0.5, "each entry's first gain")
    environments: int = training.flag(32, "copies that run side by side")


def choose(values, exploration, rng):
    """For each row, a random action with the chance `exploration`, else one of the best."""
    allowed = (values == values.max(1, keepdims=True)) | (
        rng.random((len(values), 1)) < exploration
    )
    return (allowed * rng.random(values.shape)).argmax(1)


def mean_by_entry(states, actions, errors, shape):
    """A sparse gradient. Summing would overshoot where several environments share an entry."""
    entries, places, counts = np.unique(states * shape[1] + actions, False, True, True)
    means = torch.from_numpy(np.bincount(places, errors) / counts).float()
    indices = torch.from_numpy(np.stack(np.divmod(entries, shape[1])))
    return torch.sparse_coo_tensor(indices, means, shape, check_invariants=False)


def evaluate(env, table, rng):
    state, _ = env.reset(seed=int(rng.integers(2**62)))
    total = 0.0
    for _ in range(1000):  # Some tasks have no time limit.
        state, reward, terminated, truncated, _ = env.step(choose(table[[state]], 0.0, rng)[0])
        total += reward
        if terminated or truncated:
            break
    return total


def main(argv=None):
    parser = training.parser_of(Args, __doc__)
    args = parser.parse_args(argv)
    run = training.Run("q_learning", args)

    env = gym.make(args.env)
    spaces = env.observation_space, env.action_space
    if not all(isinstance(space, gym.spaces.Discrete) and space.start == 0 for space in spaces):
        parser.error(
            f"--env {args.env} needs Discrete states and actions, as Taxi and FrozenLake have"
        )
    if args.method not in ("q_learning", "sarsa"):
        parser.error(f"--method {args.method} must be q_learning or sarsa")
    q = torch.zeros(spaces[0].n, spaces[1].n, requires_grad=True)
    optimizer = sa.AsynchronousSA([q], lr=args.lr, offset=10, average="weighted")
    steps = 0
    if saved := run.load():
        steps, q.data, state = saved
        optimizer.load_state_dict(state)
    table, rng = q.detach().numpy(), np.random.default_rng([args.seed, steps])

    manual_reset = {"autoreset_mode": gym.vector.AutoresetMode.DISABLED}
    envs = gym.make_vec(args.env, args.environments, "sync", manual_reset)
    states, _ = envs.reset(seed=int(rng.integers(2**62)))
    totals = np.zeros(args.environments)
    with (
        sa.Monitor(run.log_dir, optimizer, every=100) as monitor,
        run.progress(steps) as progress,
    ):
        actions = choose(table[states], args.exploration, rng)
        while steps < args.steps:
            after, rewards, terminated, truncated, _ = envs.step(actions)
            following = choose(table[after], args.exploration, rng)
            future = table[after, following] if args.method == "sarsa" else table[after].max(1)
            # A truncated episode still has a future; only a terminated one has none.
            errors = table[states, actions] - rewards - args.discount * future * ~terminated
            q.grad = mean_by_entry(states, actions, errors, q.shape)
            optimizer.step()

            states, actions, totals = after, following, totals + rewards
            steps += args.environments
            training.advance(progress, steps)
            if (ended := terminated | truncated).any():
                for total in totals[ended]:
                    monitor.writer.add_scalar("episode/return", total, steps)
                states, _ = envs.reset(options={"reset_mask": ended})
                actions[ended], totals[ended] = (
                    choose(table[states[ended]], args.exploration, rng),
                    0,
                )
            if optimizer.param_groups[0]["step"] % 1000 == 0 or steps >= args.steps:
                run.save((steps, q.detach(), optimizer.state_dict()))

    with optimizer.averaged():
        score = statistics.fmean(evaluate(env, table, rng) for _ in range(200))
        values = table.copy()
    print(f"Mean return of 200 greedy episodes: {score:.2f}")
    return values


if __name__ == "__main__":
    main()
