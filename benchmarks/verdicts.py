"""Whether `minimize` and `select` can be believed: rare costs, intervals and successes."""

import numpy as np

import torchsa as sa
from benchmarks.measure import in_parallel, print_table

RARE_RUNS, INTERVAL_RUNS, SELECT_RUNS = 16, 150, 200
# The chance of the cost, its size, the variables and the budget. The mean is |x|² + |x - 1|².
RARE = {
    "One call in 10": (0.1, 3, 3000),
    "One in 25": (0.04, 2, 2000),
    "One in 50": (0.02, 1, 10_000),
}
# Each has a mean of 0.
NOISES = {
    "Normal": lambda rng: rng.normal(),
    "Exponential": lambda rng: rng.exponential() - 1,
    "Lognormal": lambda rng: rng.lognormal() - np.exp(0.5),
}
TOLERANCE = 0.1


def rare_excess(name, is_shared, seed):
    chance, size, budget = RARE[name]
    own = np.random.default_rng([1, seed])

    def cost(x, rng):
        return x @ x + np.square(x - 1).sum() / chance * (
            (rng if is_shared else own).random() < chance
        )

    result = sa.minimize(cost, np.full(size, 3.0), budget=budget, seed=seed, progress=False)
    return 2 * np.square(result.x - 0.5).sum()


def covers(noise, budget, seed):
    def cost(x, rng):
        return x @ x + (1 + abs(x[0])) * NOISES[noise](rng)

    result = sa.minimize(cost, [2.0, -1], budget=budget, seed=seed, progress=False)
    truths = result.x @ result.x, 5 - result.x @ result.x
    intervals = result.fun_interval, result.improvement_interval
    return [low <= truth <= high for truth, (low, high) in zip(truths, intervals)]


def selects(noise, budget, seed):
    """The hardest case: four plans are just past the tolerance, and share none of their noise."""

    def cost(x, rng):
        return 1.01 * TOLERANCE * (x[0] > 0) + NOISES[noise](rng.spawn(5)[int(x[0])])

    result = sa.select(
        cost, range(5), budget=budget, tolerance=TOLERANCE, seed=seed, progress=False
    )
    return result.success, result.success and result.best == 0


def runs(function, count, *case):
    return np.array(in_parallel(function, [(*case, seed) for seed in range(count)]))


def main():
    rows = [
        [
            name,
            *(f"{runs(rare_excess, RARE_RUNS, name, flag).mean():.3f}" for flag in (True, False)),
        ]
        for name in RARE
    ]
    print_table("The mean excess under a rare cost", ["", "Shared seeds", "None shared"], rows)
    rows = [
        [noise, budget, *(f"{x:.1%}" for x in runs(covers, INTERVAL_RUNS, noise, budget).mean(0))]
        for noise in NOISES
        for budget in (200, 1000)
    ]
    print_table("Coverage", ["", "Budget", "`fun_interval`", "`improvement_interval`"], rows)
    rows = []
    for noise in ("Normal", "Lognormal"):
        for budget in (1000, 5000):
            successes, right = runs(selects, SELECT_RUNS, noise, budget).sum(0)
            rows.append([noise, budget, successes, right])
    print_table(
        f"`select`, in {SELECT_RUNS} runs", ["", "Budget", "Successes", "Of those, right"], rows
    )


if __name__ == "__main__":
    main()
