"""How often `optimize` claims a success that is none, and how well it reports its cost."""

from functools import cache

import numpy as np
import torch

import torchsa as sa
from benchmarks.awkward_problems import AWKWARD
from benchmarks.measure import in_parallel, print_table

RUNS, FALSE_PAST = 10, 0.05
HEADER = ["", "Successes", "False successes", "Gap left, median", "`fun_interval` covers"]


@cache
def problem_of(name):
    return AWKWARD[name]()


def solve(problem, seed):
    x = torch.tensor(problem.start, dtype=torch.float32, requires_grad=True)
    options = {"budget": problem.budget, "seed": seed, "progress": False, **problem.options}
    return sa.optimize(lambda sim: problem.cost(sim, x), [x], **options)


def judged(problem, result):
    left, cost = problem.share_left(result.x), problem.mean(result.x)
    low, high = result.fun_interval
    rounding = 1e-6 * abs(cost)
    covers = low - rounding <= cost <= high + rounding
    return result.success, result.success and left > FALSE_PAST, left, covers


def run(name, seed):
    return judged(problem_of(name), solve(problem_of(name), seed))


def row(name, runs):
    successes, false, _, covers = runs.mean(0)
    left = max(np.median(runs[:, 2]), 0)
    return [name, f"{successes:.0%}", f"{false:.1%}", f"{left:.2%}", f"{covers:.1%}"]


def main():
    runs = np.array(in_parallel(run, [(name, seed) for name in AWKWARD for seed in range(RUNS)]))
    rows = [*map(row, AWKWARD, runs.reshape(len(AWKWARD), RUNS, -1)), row("All", runs)]
    print_table(f"Awkward problems, {RUNS} runs each", HEADER, rows)


if __name__ == "__main__":
    main()
