"""`minimize` beside its peers on COCO's noisy suite: valleys, plateaus and very heavy noise."""

import itertools
import logging
import statistics
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import cocoex
import numpy as np

import torchsa as sa
from benchmarks.measure import in_parallel, print_table

FUNCTIONS, DIMENSIONS = range(101, 122), (2, 5, 10)
MANY_CALLS, FEW_CALLS = 500, 60  # for each variable
BOX, PLAUSIBLE = (-5, 5), (-4, 4)  # The suite's bounds, and where it puts its optima.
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


def bads(problem, start, budget, seed):
    """Told that there is noise, with every call for the search. The answer is its own `x`."""
    from pybads import BADS

    options = {
        "uncertainty_handling": True,
        "max_fun_evals": budget,
        "noise_final_samples": 0,
        "random_seed": seed,
        "display": "off",
    }
    ends = (np.full(len(start), float(end)) for end in (*BOX, *PLAUSIBLE))
    return BADS(lambda x: problem(x), start, *ends, options=options).optimize().x


def optuna_sampler(name, **options):
    """In the box of the optima, from the start. The answer is the study's best trial."""

    def solve(problem, start, budget, seed):
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        keys = [f"x{i}" for i in range(len(start))]
        study = optuna.create_study(sampler=getattr(optuna.samplers, name)(seed=seed, **options))
        study.enqueue_trial(dict(zip(keys, start.tolist())))
        study.optimize(lambda t: problem([t.suggest_float(k, *PLAUSIBLE) for k in keys]), budget)
        return np.array([study.best_params[key] for key in keys])

    return solve


SOLVERS = {
    "`minimize`": ours(),
    "`minimize`, robust": ours(robust=True),
    "`minimize`, given the box": ours(bounds=BOX),
    "CMA-ES": cma_es(1),
    "CMA-ES, 4× population": cma_es(4),
    "PyBADS": bads,
    "Optuna's TPE": optuna_sampler("TPESampler", multivariate=True),
    "Optuna's GP": optuna_sampler("GPSampler"),
}
OURS = ["`minimize`", "`minimize`, robust", "`minimize`, given the box"]
CMA_ES = ["CMA-ES", "CMA-ES, 4× population"]


class Table(NamedTuple):
    title: str
    solvers: list[str]
    calls_each: int
    functions: Sequence[int] = FUNCTIONS
    dimensions: Sequence[int] = DIMENSIONS
    instances: Sequence[int] = INSTANCES

    def jobs(self, solver):
        """The arguments of `run` for one solver's row."""
        cases = itertools.product(self.dimensions, self.functions, self.instances)
        return [(solver, f, d, i, self.calls_each) for d, f, i in cases]


TABLES = {
    "many": Table("500 calls a variable", [*OURS[:2], *CMA_ES], MANY_CALLS),
    "few": Table("60 calls a variable", [*OURS, *CMA_ES], FEW_CALLS),
    # The other peers take seconds for a run, and the Gaussian process far longer.
    "peers": Table(
        "60 calls a variable, on instances 1 and 2",
        [*OURS, *CMA_ES, "PyBADS", "Optuna's TPE"],
        FEW_CALLS,
        instances=[1, 2],
    ),
    # Each shape once, with the three noises in turn.
    "gp": Table(
        "60 calls a variable, on seven functions of instance 1",
        list(SOLVERS),
        FEW_CALLS,
        functions=[101, 105, 109, 110, 114, 118, 119],
        dimensions=[2],
        instances=[1],
    ),
}


def run(solver, function, dimension, instance, calls_each=MANY_CALLS):
    """The logarithm of the excess cost, and whether it is above the start's."""
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    start, (_suite, problem) = np.zeros(dimension), noisy(function, dimension, instance)
    answer = SOLVERS[solver](problem, start, calls_each * dimension, 1000 * instance + function)
    first, last = (excess(function, dimension, instance, x) for x in (start, answer))
    return np.log10(max(last, FLOOR)), last > first


def row(table, solver):
    scores, is_worse = np.transpose(in_parallel(run, table.jobs(solver)))
    each = scores.reshape(len(table.dimensions), -1).mean(1)
    return [solver, *(f"{score:.2f}" for score in (scores.mean(), *each)), f"{is_worse.mean():.1%}"]


def main():
    for table in TABLES.values():
        sizes = (f"{d} variables" for d in table.dimensions)
        print_table(
            f"The mean of log₁₀ of the excess cost, with {table.title}",
            ["", "Score", *sizes, "Worse than the start"],
            (row(table, solver) for solver in table.solvers),
        )


if __name__ == "__main__":
    main()
