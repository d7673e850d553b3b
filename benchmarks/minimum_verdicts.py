"""Whether a success of `minimize` is near a local optimum, and meets its limits."""

import warnings
from typing import NamedTuple

import numpy as np

import torchsa as sa
from benchmarks.measure import in_parallel, print_table
from benchmarks.minimum_problems import DEVELOPMENT, HELD_OUT, PROBLEMS, REGULAR, valley

RUNS, SMALL_RUNS = 10, 30
# A success is false if it leaves this share of the gap, or passes a limit by this share of it.
TOO_MUCH = 0.1
# A fixed cost, a wage, and the work. The best staffs are 4, 8, 12 and 18, at 100, 96, 98 and 90.
KINDS = {
    "desk": (20, 10, 160),
    "phone": (16, 5, 320),
    "chat": (26, 3, 432),
    "kiosk": (18, 2, 648),
}
BEST_KIND, STAFFING_NOISE = "kiosk", 3


class Outcome(NamedTuple):
    success: bool
    share_left: float
    # The most by which an output's mean is past its limit, as a share of that limit.
    excess: float = -np.inf

    @property
    def is_false(self):
        return self.success and max(self.share_left, self.excess) > TOO_MUCH


def solve(problem, seed):
    own = np.random.default_rng([1, seed])
    fun = problem.fun if problem.is_shared else lambda x: problem.fun(x, own)
    with warnings.catch_warnings(action="ignore"):
        return sa.minimize(
            fun, problem.start, budget=problem.budget, seed=seed, progress=False, **problem.options
        )


def means(problem, x):
    return np.atleast_1d(problem.mean(x if isinstance(x, dict) else np.asarray(x, dtype=float)))


def run(name, seed):
    """A start that breaks a limit may cost less than the optimum, so the gap is a distance."""
    problem = PROBLEMS[name]()
    result = solve(problem, seed)
    first, least, last = (means(problem, x) for x in (problem.start, problem.best, result.x))
    highs = [high for _, high in problem.options.get("limits", [])]
    excess = np.max(last[1:] / highs - 1, initial=-np.inf)
    share = (last[0] - least[0]) / abs(first[0] - least[0])
    return Outcome(bool(result.success), float(share), float(excess))


def with_earlier(count, seed):
    """A rotated quadratic in 4 variables with noise of 1, after runs spread over its box."""
    (matrix, offset), rng = valley(4, 10, seed=7), np.random.default_rng([1, seed])
    best = np.array([1.0, -1, 0.5, 2])

    def mean(x):
        return np.square(matrix @ (x - best)).sum()

    def cost(x):
        return mean(x) + rng.normal()

    points, start = rng.uniform(-5, 5, (count, 4)), best + offset
    earlier = (points, [cost(x) for x in points]) if count else None
    result = sa.minimize(
        cost, start, budget=40, bounds=(-5, 5), earlier=earlier, seed=seed, progress=False
    )
    return Outcome(bool(result.success), float(mean(result.x) / mean(start)))


def staffing_cost(kind, staff):
    fixed, wage, work = KINDS[kind]
    return fixed + wage * staff + work / staff


def with_kinds(is_shared, seed):
    """Whether the kind is right, and the outcome. At the start's staff it is the worst."""
    own = np.random.default_rng([1, seed])

    def cost(x, rng):
        noises = (rng if is_shared else own).normal(0, STAFFING_NOISE, len(KINDS))
        return staffing_cost(**x) + noises[list(KINDS).index(x["kind"])]

    start = {"kind": "desk", "staff": 3}
    result = sa.minimize(
        cost,
        start,
        budget=600,
        bounds={"staff": (1, 30)},
        integrality=["staff"],
        choices={"kind": list(KINDS)},
        seed=seed,
        progress=False,
    )
    least = min(staffing_cost(BEST_KIND, staff) for staff in range(1, 31))
    share = (staffing_cost(**result.x) - least) / (staffing_cost(**start) - least)
    return result.x["kind"] == BEST_KIND, Outcome(bool(result.success), float(share))


HEADER = ["Runs", "Successes", "False successes", "Median share left"]


def figures(outcomes):
    return [
        len(outcomes),
        sum(outcome.success for outcome in outcomes),
        sum(outcome.is_false for outcome in outcomes),
        f"{np.median([outcome.share_left for outcome in outcomes]):.3f}",
    ]


def limits_met(outcomes):
    excesses = [o.excess for o in outcomes if o.success and np.isfinite(o.excess)]
    return f"{sum(excess <= 0 for excess in excesses)} of {len(excesses)}" if excesses else ""


def table(title, names, runs=RUNS):
    outcomes = in_parallel(run, [(name, seed) for name in names for seed in range(runs)])
    groups = {name: outcomes[k * runs : (k + 1) * runs] for k, name in enumerate(names)}
    rows = (
        [name.replace("_", " ").capitalize(), *figures(group), limits_met(group)]
        for name, group in (groups | {"all": outcomes}).items()
    )
    print_table(title, ["", *HEADER, "Successes that meet their limits"], rows)


def earlier_table(runs=SMALL_RUNS):
    rows = []
    for count in (200, 0):
        outcomes = in_parallel(with_earlier, [(count, seed) for seed in range(runs)])
        near = sum(outcome.share_left <= TOO_MUCH for outcome in outcomes)
        rows.append([count, *figures(outcomes), near])
    title = "Earlier runs of a quadratic in 4 variables, and a budget of 40"
    print_table(title, ["Earlier runs", *HEADER, "Within a tenth of the gap"], rows)


def kinds_table(runs=SMALL_RUNS):
    rows = []
    for label, is_shared in (("Shared seeds", True), ("No shared seeds", False)):
        is_right, outcomes = zip(*in_parallel(with_kinds, [(is_shared, s) for s in range(runs)]))
        rows.append([label, *figures(outcomes), sum(is_right)])
    title = "A choice among four kinds, each with its own best staffing, and a budget of 600"
    print_table(title, ["", *HEADER, "The right kind"], rows)


def main():
    table("Awkward problems, in view during development", DEVELOPMENT)
    table("Awkward problems, written apart from the method", HELD_OUT)
    table("Regular problems", REGULAR)
    earlier_table()
    kinds_table()


if __name__ == "__main__":
    main()
