"""`partition` beside POT's semidiscrete solver, at scale, and on a million listed points."""

import time

import numpy as np
import ot.semidiscrete
from scipy.spatial.distance import cdist

import torchsa as sa
from benchmarks.measure import in_fresh_process, peak_megabytes, print_table

METRICS = {"euclidean": "euclidean", "squared": "sqeuclidean"}
LAYOUTS = ("uniform", "lognormal weights", "30 towns")
# POT's tuned row is the best of these first gains, as multiples of the costs' scale.
GAINS = (1, 4, 16, 64)
TUNED = {"batch_size": 512, "max_iter": 4000, "decreasing_reg": False}


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def worst_error(assign, sites, unit=1, draws_a_site=40_000):
    """On fresh points, whose own noise in each share is 1 / √draws_a_site."""
    rng, counts = np.random.default_rng(99), 0
    for _ in range(len(sites) * draws_a_site // 500_000):
        counts += np.bincount(assign(unit * rng.random((500_000, 2))), minlength=len(sites))
    return np.abs(counts / counts.mean() - 1).max()


def ours(sites, cost, unit=1):
    def demand(n, rng):
        return unit * rng.random((n, 2))

    return sa.partition(sites, demand, cost=cost, seed=0, progress=False)


def beside_pot(cost, unit):
    sites, metric = unit * np.random.default_rng(0).random((100, 2)), METRICS[cost]

    def judged(solve, draws_a_site=10_000):
        potentials, seconds = timed(solve)

        def assign(points):
            parts = np.array_split(points, 500)
            return np.concatenate([(cdist(p, sites, metric) - potentials).argmin(1) for p in parts])

        return worst_error(assign, sites, unit, draws_a_site), seconds

    def pot(**options):
        rng = np.random.default_rng(0)
        return lambda: ot.semidiscrete.solve_semidiscrete(
            sites, lambda n: unit * rng.random((n, 2)), metric=metric, **options
        )

    mine, default = judged(lambda: ours(sites, cost, unit).potentials, 40_000), judged(pot())
    scale = unit ** (2 if cost == "squared" else 1)
    tuned = min(judged(pot(lr0=gain * scale, **TUNED)) for gain in GAINS)
    cells = (f"{error:.1%}, {seconds:.2f} s" for error, seconds in (mine, default, tuned))
    return f"{cost}, units × {unit:,}", *cells, f"{mine[1] / default[1]:.2f}"


def at_scale(count, cost):
    sites, found = np.random.default_rng(0).random((count, 2)), []
    ours(sites[:2], cost)  # Imports are not counted.
    before = peak_megabytes(lambda: None)
    peak = peak_megabytes(lambda: found.extend(timed(lambda: ours(sites, cost))))
    result, seconds = found
    error = worst_error(result.assign, sites, draws_a_site=max(5000, 4_000_000 // count))
    row = [f"{count:,}", cost, f"{seconds:.1f}", f"{peak - before:.0f}", f"{error:.1%}"]
    points = np.random.default_rng(1).random((10_000_000, 2))
    before = peak_megabytes(lambda: None)
    peak = peak_megabytes(lambda: found.append(timed(lambda: result.assign(points).nbytes)))
    output, seconds = found[-1]
    return [*row, f"{seconds:.1f}", f"{max(peak - before - output / 1e6, 0):.0f}"]


def on_a_million_points(layout, cost):
    """Every point is counted, so the shares' errors are exact."""
    rng, count = np.random.default_rng(0), 1_000_000
    sites, points = rng.random((1000, 2)), rng.random((count, 2))
    weights = rng.lognormal(size=count) if layout == "lognormal weights" else None
    if layout == "30 towns":
        points = points[rng.integers(30, size=count)] + 0.03 * rng.normal(size=(count, 2))
    start = time.process_time()
    result = sa.partition(sites, points, weights=weights, cost=cost, seed=0, progress=False)
    seconds, error = time.process_time() - start, np.abs(len(sites) * result.shares - 1).max()
    return layout, cost, f"{seconds:.1f}", f"{error:.2%}", "yes" if result.success else "no"


def main():
    ours([[0, 0], [1, 1]], "squared")  # Imports are not counted.
    print_table(
        "100 sites: the worst share's error, and the time",
        ["", "`partition`", "POT, defaults", "POT, tuned", "Our time / POT's with defaults"],
        (beside_pot(cost, unit) for unit in (1, 1000) for cost in METRICS),
    )
    print_table(
        "At scale, and `assign` on 10 million points",
        ["Sites", "Cost", "Seconds", "Peak MB", "Worst share", "`assign`: seconds", "Peak MB"],
        (in_fresh_process(at_scale, n, cost) for n in (100, 1000, 5000) for cost in METRICS),
    )
    print_table(
        "1,000 sites on a million points, at the default tolerance of 3.96%",
        ["Demand", "Cost", "CPU seconds", "Worst share", "`success`"],
        (on_a_million_points(layout, cost) for layout in LAYOUTS for cost in METRICS),
    )


if __name__ == "__main__":
    main()
