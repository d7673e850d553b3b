"""How often `optimize`'s intervals hold the optimum of the true demand, when that was fitted."""

import numpy as np
import torch
from scipy import optimize, stats
from torch.distributions import Normal

import torchsa as sa
from benchmarks.measure import in_parallel, print_table

OBSERVATIONS, DATA_SETS, BUDGET = 100, 300, 40_000
MEANS, SPREADS, HOLDING, UNFILLED = (
    np.array([100.0, 60, 30]),
    np.array([20.0, 25, 5]),
    [1.0, 2, 4],
    5,
)


def newsvendor(stock, demand):
    return (stock + 4 * (demand - stock).relu())[:, 0]


def under_a_limit(stock, demand):
    """Three products, of which five units may go unfilled in all."""
    held = (stock - demand).relu() @ torch.tensor(HOLDING)
    return torch.stack([held, (demand - stock).relu().sum(1)], dim=1)


def newsvendor_optimum():
    z = stats.norm.ppf(0.75)
    return MEANS[:1] + z * SPREADS[:1], MEANS[0] + 4 * SPREADS[0] * stats.norm.pdf(z)


def limited_optimum():
    def at(price):
        z = stats.norm.ppf(price / (price + np.array(HOLDING)))
        return z, SPREADS * (stats.norm.pdf(z) - z * stats.norm.sf(z))

    z, short = at(optimize.brentq(lambda price: at(price)[1].sum() - UNFILLED, 0.1, 1e3))
    return MEANS + z * SPREADS, (SPREADS * z + short) @ HOLDING


JOBS = {
    "Newsvendor": (newsvendor, newsvendor_optimum, None),
    "Three products under a limit": (under_a_limit, limited_optimum, [(None, UNFILLED)]),
}


def run(name, seed, with_inputs):
    cost, optimum, limits = JOBS[name]
    best, least = optimum()
    size = len(best)
    seen = np.random.default_rng(seed).normal(MEANS[:size], SPREADS[:size], (OBSERVATIONS, size))
    mean, spread = (
        torch.tensor(each, dtype=torch.float32, requires_grad=with_inputs)
        for each in (seen.mean(0), seen.std(0, ddof=1))
    )
    variances = np.append(seen.var(0, ddof=1), seen.var(0, ddof=1) / 2) / OBSERVATIONS
    stock = mean.detach().clone().requires_grad_()
    result = sa.optimize(
        lambda sim: cost(stock, sim.sample(Normal(mean, spread), (sim.n,))),
        [stock],
        budget=BUDGET,
        limits=limits,
        inputs=([mean, spread], variances) if with_inputs else None,
        seed=seed,
        progress=False,
    )
    (low, high), (lowest, highest) = result.interval, result.optimum_interval
    is_valid = np.isfinite(high - low).all()
    return np.mean((low <= best) & (best <= high)), lowest <= least <= highest, is_valid


def main():
    rows = []
    for name in JOBS:
        for with_inputs, count in ((True, DATA_SETS), (False, DATA_SETS // 10)):
            found = in_parallel(run, [(name, seed, with_inputs) for seed in range(count)])
            held = np.mean([row[:2] for row in found if row[2]], 0)
            shares = (f"{share:.1%}" for share in (*held, np.mean(found, 0)[2]))
            rows.append([name, "With inputs=" if with_inputs else "Without", count, *shares])
    header = ["", "", "Data sets", "Optimum held", "Least cost held", "Finite intervals"]
    print_table("95% intervals", header, rows)


if __name__ == "__main__":
    main()
