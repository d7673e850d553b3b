"""`minimize` beside CMA-ES on COCO's noisy suite: valleys, plateaus and very heavy noise."""

import statistics

import cocoex
import numpy as np

import torchsa as sa
from benchmarks.measure import in_parallel, print_table

FUNCTIONS, DIMENSIONS, CALLS_EACH = range(101, 122), (2, 5, 10), 500
# The method was developed on instances 6 to 10.
INSTANCES = range(1, 6)
# Each three functions are one shape under Gaussian, uniform and Cauchy noise. These are the shapes'
# numbers in the suite without noise.
SHAPES = (1, 8, 1, 8, 7, 10, 14)
ELLIPSOID, ITS_CAUCHY_VERSION, CAUCHY_OFFSET = 10, 118, 1000
FLOOR = 1e-8


def noisy(function, dimension, instance):
    options = f"dimensions:{dimension} function_indices:{function - 100}"
    suite = cocoex.Suite("bbob-noisy", f"instances:{instance}", options)
    return suite, suite[0]  # A problem lives only as long as its suite.


def excess(function, dimension, instance, x):
    shape = SHAPES[(function - 101) // 3]
    exact = cocoex.BareProblem("bbob", shape, dimension, instance)
    if shape != ELLIPSOID:
        return exact(x) - exact.best_value()
    # The noisy suite's ellipsoid is another one. Four in five of its Cauchy values have no noise.
    _suite, problem = noisy(ITS_CAUCHY_VERSION, dimension, instance)
    return statistics.mode(problem(x) for _ in range(25)) - CAUCHY_OFFSET - exact.best_value()


def ours(**options):
    def solve(problem, start, budget, seed):
        return sa.minimize(
            lambda x: problem(x), start, budget=budget, seed=seed, progress=False, **options
        ).x

    return solve


def cma_es(factor):
    """With the step of 2 that suits the suite's box, and its mean as the answer."""

    def solve(problem, start, budget, seed):
        import cma

        population = factor * (4 + int(3 * np.log(len(start))))
        search = cma.CMAEvolutionStrategy(
            start, 2, {"seed": seed, "popsize": population, "verbose": -9}
        )
        for _ in range(budget // population):
            points = search.ask()
            search.tell(points, [problem(x) for x in points])
        return search.result.xfavorite

    return solve


SOLVERS = {
    "`minimize`": ours(),
    "`minimize`, robust": ours(robust=True),
    "CMA-ES": cma_es(1),
    "CMA-ES, 4× population": cma_es(4),
}


def run(solver, function, dimension, instance):
    """The logarithm of the excess cost, and whether it is above the start's."""
    start, (_suite, problem) = np.zeros(dimension), noisy(function, dimension, instance)
    answer = SOLVERS[solver](problem, start, CALLS_EACH * dimension, 1000 * instance + function)
    first, last = (excess(function, dimension, instance, x) for x in (start, answer))
    return np.log10(max(last, FLOOR)), last > first


def main():
    rows = []
    for solver in SOLVERS:
        jobs = [(solver, f, d, i) for d in DIMENSIONS for f in FUNCTIONS for i in INSTANCES]
        scores, is_worse = np.transpose(in_parallel(run, jobs))
        each = scores.reshape(len(DIMENSIONS), -1).mean(1)
        figures = [f"{score:.2f}" for score in (scores.mean(), *each)]
        rows.append([solver, *figures, f"{is_worse.mean():.1%}"])
    header = ["", "Score", *(f"{d} variables" for d in DIMENSIONS), "Worse than the start"]
    print_table("The mean of log₁₀ of the excess cost", header, rows)


if __name__ == "__main__":
    main()
