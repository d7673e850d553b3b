"""`find_root` beside the best possible error, J⁻¹ Σ J⁻ᵀ / n, and how often its intervals cover."""

from functools import partial
from typing import NamedTuple

import numpy as np

import torchsa as sa
from benchmarks.measure import in_parallel, print_table


class Linear(NamedTuple):
    """J (x - root) plus standard normal noise, with x in `units` and the values times `size`."""

    matrix: np.ndarray
    units: np.ndarray | float = 1.0
    size: float = 1.0

    @property
    def root(self):
        return np.linspace(3, 5, len(self.matrix)) * self.units

    @property
    def start(self):
        return np.zeros(len(self.matrix))

    @property
    def variance(self):
        """n times the best variance."""
        return (np.linalg.inv(self.matrix) ** 2).sum(axis=1) * self.units**2

    def fun(self, x, rng):
        mean = self.matrix @ ((x - self.root) / self.units)
        return self.size * (mean + rng.standard_normal(len(x)))


class Median:
    """A step function, from 100 standard deviations away."""

    root, start, variance = 0.0, 100.0, np.pi / 2

    def fun(self, x, rng):
        return (rng.standard_normal() < x) - 0.5


class Saturating:
    """A rotating system that is flat at its start."""

    matrix = np.array([[1.0, 1.0], [-1.0, 1.0]])
    root, start, variance = 10.0, np.zeros(2), 0.5 * 0.3**2

    def fun(self, x, rng):
        return self.matrix @ np.tanh(x - self.root) + 0.3 * rng.standard_normal(2)


def random_matrix(dimension):
    return np.random.default_rng(1).standard_normal((dimension, dimension))


ROTATION = np.array([[1.0, 3.0], [-3.0, 1.0]])
SYSTEMS = {
    "[[1, 3], [-3, 1]]": Linear(ROTATION),
    "[[1, 4], [0, 1]]": Linear(np.array([[1.0, 4.0], [0.0, 1.0]])),
    "Condition number 100": Linear(np.array([[0.505, 0.495], [0.495, 0.505]])),
    "Negative definite": Linear(-np.array([[2.0, 1.0], [1.0, 2.0]])),
    "[[1, 3], [-3, 1]], x by 1e-3": Linear(ROTATION, 1e-3),
    "[[1, 3], [-3, 1]], x by 1e3, values by 1e6": Linear(ROTATION, 1e3, 1e6),
    "Random, 5 variables": Linear(random_matrix(5)),
    "Random, 5 variables, x by 1e-3 to 1e3": Linear(random_matrix(5), np.logspace(-3, 3, 5)),
    "Random, 10 variables": Linear(random_matrix(10)),
}
COVERED = {"[[1, 3], [-3, 1]]": Linear(ROTATION), "Median": Median(), "Saturating": Saturating()}
BUDGET, COVERAGE_BUDGET, RUNS = 4000, 2000, 40


def _without_rng(problem, rng, x):
    return problem.fun(x, rng)


def solve(problem, runs, *, common=True, **options):
    """The errors, half-widths and calls of independent runs."""
    results = []
    for seed in range(runs):
        own = np.random.default_rng(seed)
        fun = problem.fun if common else partial(_without_rng, problem, own)
        results.append(sa.find_root(fun, problem.start, seed=seed, progress=False, **options))
    errors = np.array([result.x - problem.root for result in results])
    half_widths = np.array([result.interval[1] - result.x for result in results])
    return errors, half_widths, np.array([result.nfev for result in results])


def efficiency(problem, runs, common):
    errors, _, _ = solve(problem, runs, common=common, budget=BUDGET)
    return f"{np.mean(errors**2 / problem.variance) * BUDGET:.2f}"


def coverage(problem, method, runs):
    """Of the finite intervals, at a fixed budget and when stopped by a tolerance."""
    ideal = 1.96 * np.sqrt(problem.variance / COVERAGE_BUDGET)
    errors, widths, _ = solve(problem, runs, method=method, budget=COVERAGE_BUDGET)
    finite = np.isfinite(widths)
    early, limits, calls = solve(
        problem, runs, method=method, budget=5 * COVERAGE_BUDGET, tolerance=2 * ideal
    )
    return (
        f"{finite.mean():.0%}",
        f"{(abs(errors) <= widths)[finite].mean():.1%}",
        f"{np.median(widths / ideal):.2f}",
        f"{(abs(early) <= limits)[np.isfinite(limits)].mean():.1%}",
        f"{np.median(calls):,.0f}",
    )


def main():
    jobs = [(system, RUNS, common) for system in SYSTEMS.values() for common in (True, False)]
    ratios = iter(in_parallel(efficiency, jobs))
    print_table(
        f"Mean squared error over its limit, at {BUDGET:,} calls, over {RUNS} runs",
        ["J", "`fun(x, rng)`", "`fun(x)`"],
        ([name, next(ratios), next(ratios)] for name in SYSTEMS),
    )
    cases = [(name, "auto", 300) for name in COVERED]
    cases += [("[[1, 3], [-3, 1]]", method, 100) for method in ("averaged", "retrospective")]
    rows = in_parallel(coverage, [(COVERED[name], *rest) for name, *rest in cases])
    print_table(
        f"95% intervals at {COVERAGE_BUDGET:,} calls, and stopped at twice that ideal width",
        ["", "Method", "Runs", "Finite", "Coverage", "Width / ideal", "Stopped: coverage", "Calls"],
        ([*case, *row] for case, row in zip(cases, rows)),
    )


if __name__ == "__main__":
    main()
