"""Solve problems of the SimOpt library with `minimize`, at their own starts and budgets.

SimOpt is by Eckman, Henderson and Shashaani, "SimOpt: a testbed for simulation-optimization
experiments". It comes with the `bench` extra.
"""

import argparse
import os

import numpy as np

import torchsa as sa

os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # SimOpt's faster generator; the same numbers.

from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.directory import problem_directory

PROBLEMS = ["CNTNEWS-1", "MM1-1", "SSCONT-1", "AMBULANCE-1", "DYNAMNEWS-1", "SAN-1"]


class SimOptProblem:
    """A SimOpt problem as a cost `fun(x, rng)`, with its start, bounds and budget."""

    def __init__(self, name):
        self.problem = problem_directory[name]()
        self.start = np.array(self.problem.factors["initial_solution"], dtype=float)
        self.bounds = list(zip(self.problem.lower_bounds, self.problem.upper_bounds))
        self.budget = self.problem.factors["budget"]

    def __call__(self, x, rng):
        problem, x = self.problem, tuple(x.tolist())
        seeds = rng.integers(1, 2**31, (problem.model.n_rngs, 6)).tolist()
        streams = [MRG32k3a(tuple(seed)) for seed in seeds]
        problem.model.factors.update(problem.vector_to_factor_dict(x))
        problem.model.before_replicate(streams)
        problem.before_replicate(streams)
        # `minmax` is 1 where SimOpt maximises.
        return -problem.minmax[0] * float(problem.replicate(x).objectives[0].value())

    def mean_cost(self, x, replications):
        """On seeds that are the same for every `x`, and that no search has seen."""
        return np.mean([self(x, np.random.default_rng(seed)) for seed in range(replications)])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=PROBLEMS, help="any with box constraints")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    results = {}
    for name in args.problems:
        cost = SimOptProblem(name)
        results[name] = result = sa.minimize(
            cost, cost.start, budget=cost.budget, bounds=cost.bounds, seed=args.seed
        )
        print(
            f"{name}: from {cost.mean_cost(cost.start, 100):.4g} to {result.fun:.4g} "
            f"± {result.fun_stderr:.2g} in {result.nfev:,} calls, at {result.x.round(2)}"
        )
    return results


if __name__ == "__main__":
    main()
