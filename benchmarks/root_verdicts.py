"""How often `find_root` claims a root that its interval misses, and which systems it solves."""

import numpy as np
from scipy.optimize import root

import torchsa as sa
from benchmarks.measure import in_parallel, print_table
from benchmarks.root_systems import HARD, HELD_OUT, QUANTILE, REGULAR, SQUARE

SYSTEMS = REGULAR | HARD | QUANTILE | HELD_OUT
RUNS, SQUARE_RUNS = 400, 3
CALLS_EACH, NOISE, SOLVED = 2000, 1e-3, 1e-3


def verdicts(name):
    system = SYSTEMS[name]
    options = {"budget": system.budget, "progress": False} | (system.options or {})
    results = [sa.find_root(system.fun, system.start, seed=s, **options) for s in range(RUNS)]
    succeeds = np.array([result.success for result in results])[:, None]
    low, high = np.array([result.interval for result in results]).swapaxes(0, 1)
    holds = (low <= system.root) & (system.root <= high) & np.isfinite(system.root)
    covers = succeeds & holds & np.isfinite(low)
    half_width = np.median(high - low) / 2
    return (
        name,
        f"{system.budget:,}",
        f"{succeeds.mean():.1%}",
        f"{(succeeds & ~holds).mean(axis=0).max():.1%}",
        f"{covers.mean(axis=0).min():.1%}",
        f"{half_width:.2g}" if np.isfinite(half_width) else "",
    )


def residuals(name, noise):
    """The median true residuals of `find_root` and of `hybr`, which may set its own differences."""
    exact, start = SQUARE[name]
    start, budget = np.array(start, dtype=float), CALLS_EACH * len(start)

    def fun(x, rng):
        return exact(x) + noise * rng.standard_normal(len(x))

    def size(x):
        return np.linalg.norm(exact(x))

    def hybr(seed, error):
        options = {"maxfev": budget, "eps": error}
        return root(fun, start, (np.random.default_rng(seed),), options=options).x

    seeds = range(SQUARE_RUNS)
    ours = [sa.find_root(fun, start, budget=budget, seed=s, progress=False).x for s in seeds]
    theirs = [[hybr(seed, error) for seed in seeds] for error in (None, 1e-5, 1e-3, 1e-1)]
    medians = [np.median([size(x) for x in points]) for points in (ours, *theirs)]
    return medians[0], min(medians[1:])


def main():
    header = ["", "Budget", "Succeed", "Succeed and miss", "Cover", "Median half-width"]
    rows = in_parallel(verdicts, [(name,) for name in SYSTEMS])
    print_table(f"Over {RUNS} runs", header, [row for row in rows if row[0] not in HELD_OUT])
    print_table("Held out", header, [row for row in rows if row[0] in HELD_OUT])
    jobs = [(name, noise) for name in SQUARE for noise in (0, NOISE)]
    sizes = np.reshape(in_parallel(residuals, jobs), (len(SQUARE), -1))
    rows = [[name, *(f"{size:.0e}" for size in row)] for name, row in zip(SQUARE, sizes)]
    print_table(
        "The true residual",
        ["", "`find_root`", "`hybr`", "With noise: `find_root`", "`hybr`"],
        [*rows, [f"Under {SOLVED:g}", *(sizes < SOLVED).sum(axis=0)]],
    )


if __name__ == "__main__":
    main()
