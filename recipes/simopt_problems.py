"""Solve problems of the SimOpt library with `minimize`, at their own starts and budgets.

SimOpt is by Eckman, Henderson and Shashaani, "SimOpt: a testbed for simulation-optimization
experiments". It comes with the `bench` extra.
"""

import argparse
import os

import numpy as np
from scipy.optimize import LinearConstraint

import torchsa as sa

os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # SimOpt's faster generator; the same numbers.

from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.directory import problem_directory

PROBLEMS = ["CNTNEWS-1", "MM1-1", "SSCONT-1", "AMBULANCE-1", "DYNAMNEWS-1", "SAN-1"]


def linear_constraints(name, problem):
    """SimOpt states these as Python tests, so they are restated here."""
    model, ones = problem.model.factors, np.ones(problem.dim)
    match name:
        case "TABLEALLOCATION-1":
            return LinearConstraint(model["table_cap"], ub=model["capacity"])
        case "RMITD-1":
            return LinearConstraint(np.diff(np.eye(problem.dim), axis=0), ub=0)
        case "FACSIZE-2":
            costs, most = (problem.factors[f"installation_{key}"] for key in ("costs", "budget"))
            return LinearConstraint(costs, ub=most)
        case "AMUSEMENTPARK-1":
            return LinearConstraint(ones, ub=model["park_capacity"])
        case "NETWORK-1":
            return LinearConstraint(ones, 1, 1)


class SimOptProblem:
    """A SimOpt problem as a cost `fun(x, rng)`, with its start, budget and other arguments."""

    def __init__(self, name):
        self.problem = problem = problem_directory[name]()
        self.start = np.array(problem.factors["initial_solution"], dtype=float)
        self.bounds = list(zip(problem.lower_bounds, problem.upper_bounds))
        # HOTEL-1 has 100 calls for 56 variables, which is fewer than `minimize` takes.
        self.budget = max(problem.factors["budget"], 30 + 2 * problem.dim)
        problem.factors["budget"] = self.budget
        is_whole = [False, True, False, False] if name == "IRONORE-1" else None
        self.plan = {
            "bounds": self.bounds,
            "integrality": is_whole or problem.variable_type.name == "DISCRETE",
            "constraints": linear_constraints(name, problem),
            "limits": [(None, 0)] * problem.n_stochastic_constraints,
        }

    def __call__(self, x, rng):
        """The cost, or with limits the cost and the outputs."""
        is_whole = np.broadcast_to(self.plan["integrality"], x.shape)
        problem = self.problem
        x = tuple(int(value) if flag else value for value, flag in zip(x.tolist(), is_whole))
        seeds = rng.integers(1, 2**31, (problem.model.n_rngs, 6)).tolist()
        streams = [MRG32k3a(tuple(seed)) for seed in seeds]
        problem.model.factors.update(problem.vector_to_factor_dict(x))
        problem.model.before_replicate(streams)
        problem.before_replicate(streams)
        run = problem.replicate(x)
        # `minmax` is 1 where SimOpt maximises.
        cost = -problem.minmax[0] * float(run.objectives[0].value())
        outputs = [float(limit.value()) for limit in run.stochastic_constraints or ()]
        return [cost, *outputs] if outputs else cost

    def runs(self, x, replications):
        """On seeds that are the same for every `x`, and that no search has seen."""
        values = [self(x, np.random.default_rng(seed)) for seed in range(replications)]
        return np.reshape(values, (replications, -1))

    def mean_cost(self, x, replications):
        return self.runs(x, replications)[:, 0].mean()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=PROBLEMS, help="SimOpt's names")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    results = {}
    for name in args.problems:
        cost = SimOptProblem(name)
        results[name] = result = sa.minimize(
            cost, cost.start, budget=cost.budget, seed=args.seed, **cost.plan
        )
        print(
            f"{name}: from {cost.mean_cost(cost.start, 100):.4g} to {result.fun:.4g} "
            f"± {result.fun_stderr:.2g} in {result.nfev:,} calls, at {result.x.round(2)}"
        )
    return results


if __name__ == "__main__":
    main()
