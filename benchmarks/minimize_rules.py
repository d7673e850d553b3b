"""What each rule of `minimize` is worth: the same runs, with that rule switched off."""

import math
from unittest import mock

import numpy as np
from scipy.optimize import rosen

import torchsa as sa
from benchmarks import bbob_noisy, minimize_scaling, minimum_verdicts
from benchmarks.measure import in_parallel, print_table
from torchsa.solve.minimize import constants

FLOOR = 1e-8


def coco(function, dimension, calls_each=60):
    return bbob_noisy.run("`minimize`", function, dimension, 6, calls_each)[0]


def awkward(name, seed):
    return math.log10(max(abs(minimum_verdicts.run(name, seed).share_left), 1e-4))


def many(name, seed):
    return math.log10(1 - minimize_scaling.closed_share(name, seed))


def plain(cost, start, noise, seed, **options):
    """`cost` has a least value of 0."""
    own = np.random.default_rng(seed)
    result = sa.minimize(
        lambda x: cost(x) + noise * own.normal(),
        start,
        budget=1000,
        seed=seed,
        progress=False,
        **options,
    )
    return math.log10(np.clip(cost(result.x), FLOOR, 1 / FLOOR))


def targets(seed):
    def cost(x, rng):
        return bowl(x + rng.normal(size=12))

    return math.log10(bowl(sa.minimize(cost, [-2] * 12, budget=1500, seed=seed, progress=False).x))


def bowl(x):
    return np.square(x - 1).sum()


def penalised(x):
    return 1e4 if x @ [1, 2] > 0.5 else bowl(x) - 1.25


def cliffs(x):
    return np.where(x > 2, x, 9 - x).sum() - 10


def ridge(x):
    return np.abs(x - 1).max()


def tiny(x):
    return bowl(1e8 * x)


def huge(x):
    return bowl(1e-7 * x)


def named(*names, runs=4):
    return [(awkward, name, seed) for name in names for seed in range(runs)]


def each(*cases):
    return [(plain, *case, seed) for case in cases for seed in range(4)]


SUITES = {
    "Smooth": [(coco, f, d) for f in bbob_noisy.FUNCTIONS for d in (2, 5, 10)]
    + named("banana", "dyke", "worst_of_six", "service_rates", "newsvendor", "portfolio"),
    "Plans": named("generous_stocks", "speeds", runs=10),
    "Scales": each((tiny, [0, 0], 0.05), (huge, [0, 0], 0.05)) + named("mixed_units"),
    "Wild values": [(coco, f, d, 500) for f in (103, 109, 118, 121) for d in (2, 5)],
    "Shared noise": [(targets, seed) for seed in range(8)],
    "Singular bounds": named("service_rates", "speeds", "order_sizes"),
    "Walls": each((penalised, [-2, 0], 0.01)),
    "No noise": each((rosen, [-1.2, 1, 0, 0], 0), (cliffs, [3.0] * 5, 0), (ridge, [0.0] * 6, 0)),
    "200 variables": [(many, name, s) for name in minimize_scaling.QUADRATICS for s in range(2)],
}
# The constants at which each rule does nothing.
RULES = {
    "Smooth": {
        "Noise that grows with the cost": {"MOST_RISE": 0},
        "Pooled errors of the slope": {"POOLED_NOISE": 0},
        "The frame's shape": {"SHAPE_RATE": 0},
        "Narrowing towards the end": {"LAST_BEND": constants.BEND},
        "Growth with long steps": {"STRIDE_RATE": 1e-9},
    },
    "Plans": {
        "Wider probes across a limit": {"ACROSS": 1},
    },
    "Scales": {"First widths": {"WIDTHS_SHARE": 0}},
    "Wild values": {"Telling costs from faults": {"WILD": math.inf}},
    "Shared noise": {"Pooling in the last fit": {"POOLINGS": 0}},
    "Singular bounds": {"Probes short of a face": {"MIRROR": 1}},
    "Walls": {"Penalties as walls": {"PENALTY": math.inf}},
    "No noise": {"The polish": {"LEAST_SWEEPS": math.inf}},
    "200 variables": {
        "One-sided directions": {"STEADY_FROM": math.inf},
        "Uneven directions": {"SHORTEST": 1},
    },
}


def scores(suite, changes):
    with mock.patch.dict(vars(constants), changes):
        return np.array([function(*case) for function, *case in SUITES[suite]])


def rows():
    for suite, rules in RULES.items():
        usual, *others = in_parallel(scores, [(suite, off) for off in ({}, *rules.values())])
        for rule, losses in zip(rules, others - usual):
            error = losses.std(ddof=1) / len(losses) ** 0.5
            yield [rule, suite, len(losses), f"{losses.mean():+.2f} ± {error:.2f}"]


def main():
    title = "The rise in log₁₀ of the excess cost without each rule"
    print_table(title, ["", "Problems", "Runs", "Rise"], rows())


if __name__ == "__main__":
    main()
