"""How often `compare` and `minimize` mislead under skewed noise, on small budgets."""

import numpy as np
import torch
from torch.distributions import Exponential

import torchsa as sa
from benchmarks.measure import print_table

RUNS = 150


def false_alarms(runs=RUNS):
    """The share of comparisons of three unbiased estimators in which one is flagged."""
    theta, alarms = torch.tensor(0.5, requires_grad=True), 0

    def skewed(sim):
        return sim.sample(Exponential(1 / theta), (sim.n,)) ** 2

    for seed in range(runs):
        kinds = sa.Pathwise, sa.ScoreFunction, sa.MeasureValued
        estimators = [cls(replications=32, seed=3 * seed + i) for i, cls in enumerate(kinds)]
        alarms += bool(sa.compare(skewed, [theta], estimators, calls=40).flagged)
    return alarms / runs


def coverage(runs=RUNS):
    """The shares of runs whose `fun_interval` and `improvement_interval` are finite and cover."""

    def cost(x, rng):
        return x @ x + (2 + x[0]) * (rng.lognormal() - np.exp(0.5))

    covered = []
    for seed in range(runs):
        result = sa.minimize(cost, [2.0], budget=200, seed=seed, progress=False)
        truths = result.x @ result.x, 4 - result.x @ result.x
        pairs = zip(truths, (result.fun_interval, result.improvement_interval))
        covered.append([-np.inf < low <= truth <= high < np.inf for truth, (low, high) in pairs])
    return np.mean(covered, axis=0)


def main():
    torch.set_num_threads(1)
    names = [
        "`compare` flags an unbiased estimator",
        "`minimize`'s `fun_interval` covers",
        "Its `improvement_interval` covers",
    ]
    shares = false_alarms(), *coverage()
    print_table(
        f"Over {RUNS} runs", ["", "Share"], ([n, f"{s:.0%}"] for n, s in zip(names, shares))
    )


if __name__ == "__main__":
    main()
