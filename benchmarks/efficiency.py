"""How near `optimize` and `Newton` come to the least possible error, and their coverage."""

from functools import cache

import numpy as np
import torch

import torchsa as sa
from benchmarks.efficiency_problems import DEVELOPMENT, HELD_OUT
from benchmarks.measure import in_parallel, print_table

BUDGET, RUNS, STOPPED_RUNS, LOOP_RUNS = 25_600, 200, 10, 3
CALLS, REPLICATIONS = 1000, 64
HEADER = [
    "",
    "Excess / bound",
    "Coverage",
    "Width / ideal",
    "Stopped: coverage",
    "`Newton` in a loop",
]


@cache
def problem_of(name):
    return (DEVELOPMENT | HELD_OUT)[name]()


def start_of(problem):
    return torch.tensor(problem.start, dtype=torch.float32, requires_grad=True)


def solve(problem, seed, **options):
    x = start_of(problem)
    options |= {"estimator": problem.estimator(), "bounds": problem.bounds, "progress": False}
    return sa.optimize(lambda sim: problem.cost(sim, x), [x], seed=seed, **options)


def in_a_loop(problem, seed):
    x, estimator = start_of(problem), problem.kind(replications=REPLICATIONS)
    optimizer = sa.Newton([x], constraint=problem.bounds and sa.Box(*problem.bounds), seed=seed)

    def closure():
        loss = estimator(lambda sim: problem.cost(sim, x))
        loss.backward()
        return loss

    while optimizer.evaluations < CALLS:
        optimizer.step(closure)
    with optimizer.averaged():
        return problem.excess(x.tolist()) / problem.bound(CALLS * REPLICATIONS)


def run(name, seed):
    problem = problem_of(name)
    ideal = 1.96 * problem.ideal_errors(BUDGET)

    def coverage(result):
        """An interval that is not finite counts as a miss."""
        low, high = result.interval
        return np.mean((low < problem.optimum) & (problem.optimum < high) & np.isfinite(high - low))

    result = solve(problem, seed, budget=BUDGET)
    stopping = {"budget": 100 * BUDGET, "tolerance": 2 * ideal.max()}
    return [
        problem.excess(result.x) / problem.bound(BUDGET),
        coverage(result),
        np.mean(np.diff(result.interval, axis=0) / 2 / ideal),
        coverage(solve(problem, RUNS + seed, **stopping)) if seed < STOPPED_RUNS else np.nan,
        in_a_loop(problem, seed) if seed < LOOP_RUNS else np.nan,
    ]


def rows(names, runs):
    for name, figures in zip(names, runs):
        excess, covered, width, stopped, loop = figures.T
        yield [
            name.capitalize(),
            f"{excess.mean():.2f} ± {excess.std() / RUNS**0.5:.2f}",
            f"{covered.mean():.1%}",
            f"{np.median(width):.2f}",
            f"{np.nanmean(stopped):.1%}",
            f"{np.nanmean(loop):.2f}",
        ]


def main():
    every = []
    for title, names in (("In view during development", DEVELOPMENT), ("Held out", HELD_OUT)):
        runs = in_parallel(run, [(name, seed) for name in names for seed in range(RUNS)])
        print_table(title, HEADER, rows(names, np.reshape(runs, (len(names), RUNS, -1))))
        every += runs
    _, covered, _, stopped, _ = np.nanmean(every, axis=0)
    print(f"\nOver all, the intervals cover {covered:.1%}, and {stopped:.1%} when stopped.")


if __name__ == "__main__":
    main()
