"""`minimize` in 200 dimensions, and its own time for each evaluation."""

import numpy as np

import torchsa as sa
from benchmarks.measure import median_seconds, print_table

DIMENSION, BUDGET, SIZES = 200, 2000, (2, 5, 10)
# (condition number, the noise on the optimum, whether the added noise is shared)
QUADRATICS = {
    "Round": (1, 0.0, True),
    "Condition 10, a noisy optimum": (10, 0.2, True),
    "Condition 100, a noisy optimum": (100, 0.2, True),
    "Condition 10, no shared numbers": (10, 0.0, False),
}


def closed_share(name, seed):
    """The gap starts near 1, and each value has an added noise of 0.1."""
    condition, jitter, shared = QUADRATICS[name]
    own = np.random.default_rng(seed)
    rotation = np.linalg.qr(own.normal(size=(DIMENSION, DIMENSION)))[0]
    curvatures, optimum = np.geomspace(1, condition, DIMENSION), own.normal(size=DIMENSION)

    def gap(x):
        return curvatures @ (rotation @ (x - optimum)) ** 2 / curvatures.sum()

    def fun(x, rng):
        return (
            gap(x + jitter * rng.normal(size=DIMENSION)) + 0.1 * (rng if shared else own).normal()
        )

    start = np.zeros(DIMENSION)
    return 1 - gap(sa.minimize(fun, start, budget=BUDGET, seed=seed, progress=False).x) / gap(start)


def overhead(size):
    import cma

    def fun(x, rng):
        return x @ x + rng.random()

    def ours():
        sa.minimize(fun, np.ones(size), budget=BUDGET, seed=0, progress=False)

    def peer():
        search = cma.CMAEvolutionStrategy(np.ones(size), 0.3, {"seed": 1, "verbose": -9})
        for generation in range(BUDGET // search.popsize):
            points = search.ask()
            search.tell(points, [fun(x, np.random.default_rng(generation)) for x in points])

    times = median_seconds({"`minimize`": ours, "CMA-ES": peer}, rounds=9)
    return [f"{1e6 * seconds / BUDGET:.0f}" for seconds in times.values()]


def main():
    shares = {name: [closed_share(name, seed) for seed in range(10)] for name in QUADRATICS}
    print_table(
        f"The share of the gap that {BUDGET:,} calls close in {DIMENSION} dimensions, over 10 runs",
        ["", "Mean", "Worst"],
        ([name, f"{np.mean(runs):.1%}", f"{min(runs):.1%}"] for name, runs in shares.items()),
    )
    print_table(
        "Microseconds for each evaluation of a trivial function, its generator included",
        ["", *(f"{size} variables" for size in SIZES)],
        zip(["`minimize`", "CMA-ES"], *map(overhead, SIZES)),
    )


if __name__ == "__main__":
    main()
