"""Problems on which a search is apt to stop short, each with its exact mean cost."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy import optimize, stats
from torch import distributions as td

from benchmarks.efficiency_problems import DEVELOPMENT, normal, regression, tensor


@dataclass
class Awkward:
    """`least` is the mean cost at the local optimum. Under limits, `mean` adds no price."""

    cost: Callable
    mean: Callable
    start: list
    least: float
    budget: int
    options: dict = field(default_factory=dict)

    def share_left(self, x):
        """Of the gap between the start and the optimum. Below a limited optimum it counts too."""
        left = self.mean(x) - self.least
        left = abs(left) if "limits" in self.options else left
        return left / abs(self.mean(np.array(self.start, dtype=float)) - self.least)


def _shortfall(z):
    """E(Z - z)⁺ for a standard normal Z."""
    return stats.norm.pdf(z) - z * stats.norm.sf(z)


def _least(mean, start):
    return optimize.minimize(mean, start, method="Nelder-Mead", tol=1e-9).fun


def poisson_stockout():
    def cost(sim, x):
        return x[0] + 150 * (sim.sample(td.Poisson(25.0), (sim.n,)) > x[0])

    def mean(x):
        return x[0] + 150 * stats.poisson.sf(x[0], 25)

    least = min(mean([k]) for k in range(25, 60))
    return Awkward(cost, mean, [27.0], least, 30_000, {"bounds": (0, None)})


def resampled_price():
    bids = tensor(np.random.default_rng(1).lognormal(3, 0.3, 200))

    def cost(sim, x):
        return -x[0] * (bids[torch.randint(200, (sim.n,))] >= x[0])

    def mean(x):
        return -x[0] * (bids.numpy() >= x[0]).mean()

    least = min(mean([bid]) for bid in bids.tolist())
    return Awkward(cost, mean, [5.0], least, 50_000, {"bounds": (0, 100)})


def pallets():
    """Orders are paid for by the pallet of 12."""

    def cost(sim, x):
        return 30 * (x[0] / 12).ceil() + 9 * (100 + 15 * normal(sim) - x[0]).relu()

    def mean(x):
        return 30 * math.ceil(x[0] / 12) + 135 * _shortfall((x[0] - 100) / 15)

    least = min(mean([12.0 * k]) for k in range(20))
    return Awkward(cost, mean, [40.0], least, 30_000, {"bounds": (0, 240)})


def whole_staff():
    rates = np.array([3.0, 8, 14, 6, 20, 1.5])
    counts = np.arange(80)[:, None]

    def cost(sim, x):
        return (x + 4 * (sim.sample(td.Poisson(tensor(rates)), (sim.n,)) - x).relu()).sum(1)

    def mean(x):
        return (x + 4 * (stats.poisson.pmf(counts, rates) * (counts - x).clip(0)).sum(0)).sum()

    options = {"bounds": (0, None), "integrality": True}
    return Awkward(cost, mean, [9.0] * 6, mean(stats.poisson.ppf(0.75, rates)), 30_000, options)


def _well(start):
    def cost(sim, x):
        return -torch.exp(-(x - normal(sim, 2) / 2).square().sum(1) / 2)

    def mean(x):
        return -np.exp(-np.square(x).sum() / 2.5) / 1.25

    return Awkward(cost, mean, start, -0.8, 20_000)


def dead_start():
    """No slope at all shows at the start."""

    def cost(sim, x):
        return ((x[0] - 30 + normal(sim)).abs() - 8).clamp(max=0)

    def mean(x):
        z = x[0] - 30
        return -(_shortfall(z - 8) - 2 * _shortfall(z) + _shortfall(z + 8))

    return Awkward(cost, mean, [12.0], mean([30.0]), 20_000)


def flat_shelf():
    """The first coordinate settles, while the second sits where it has no slope."""

    def cost(sim, x):
        return (x[0] - 1 + normal(sim)) ** 2 + 4 * (x[1] - 6).square().clamp(max=4)

    def mean(x):
        return (x[0] - 1) ** 2 + 1 + 4 * min((x[1] - 6) ** 2, 4)

    return Awkward(cost, mean, [4.0, 3.7], 1.0, 20_000)


def saddle():
    def cost(sim, x):
        return (x[0] * x[1] - 2 + normal(sim)) ** 2 + 0.1 * x.square().sum()

    def mean(x):
        return (x[0] * x[1] - 2) ** 2 + 1 + 0.1 * np.square(x).sum()

    return Awkward(cost, mean, [0.0, 0.0], _least(mean, [1, 1]), 20_000)


def ridge():
    """It starts on a ridge, along which the cost falls to a saddle."""

    def cost(sim, x):
        return (x[0] - 2 + normal(sim)) ** 2 + (x[1] ** 2 - 2) ** 2

    def mean(x):
        return (x[0] - 2) ** 2 + 1 + (x[1] ** 2 - 2) ** 2

    return Awkward(cost, mean, [-1.0, 0.0], 1.0, 20_000)


def _rare(chance, budget, **options):
    def cost(sim, x):
        rare = sim.sample(td.Bernoulli(chance), (sim.n,))
        return (x[0] - 0.1 * normal(sim)) ** 2 + (x[0] - 6) ** 2 * rare / chance

    def mean(x):
        return x[0] ** 2 + 0.01 + (x[0] - 6) ** 2

    return Awkward(cost, mean, [-1.0], 18.01, budget, options)


def heavy_tail():
    def cost(sim, x):
        return x[0] + 50 * ((1.5 * normal(sim)).exp() - x[0]).relu()

    def mean(x):
        z = math.log(max(x[0], 1e-9)) / 1.5
        return x[0] + 50 * (math.exp(1.125) * stats.norm.sf(z - 1.5) - x[0] * stats.norm.sf(z))

    least = mean([math.exp(1.5 * stats.norm.isf(0.02))])
    return Awkward(cost, mean, [1.0], least, 50_000, {"bounds": (0, None)})


def cliff():
    """Below the valley the cost is flat but for a slope that leads away."""

    def cost(sim, x):
        return x[0] + 200 * (100 + 4 * normal(sim) > x[0])

    def mean(x):
        return x[0] + 200 * stats.norm.sf(x[0], 100, 4)

    return Awkward(cost, mean, [160.0], _least(mean, [110]), 30_000)


def rare_limit():
    def cost(sim, x):
        return torch.stack([x[0].expand(sim.n), (normal(sim) > x[0]).float()], 1)

    options = {"limits": [(None, 0.002)]}
    return Awkward(cost, lambda x: x[0], [6.0], stats.norm.isf(0.002), 100_000, options)


def tight_fill():
    """Five products share a fill rate of 99.5%, from far outside it."""
    holding = np.array([1.0, 2, 0.5, 3, 1.5])

    def cost(sim, x):
        lost = (20 + 5 * normal(sim, 5) - x).relu().sum(1)
        return torch.stack([(x @ tensor(holding)).expand(sim.n), 1 - lost / 100], 1)

    def slack(price):
        return 5 * _shortfall(stats.norm.isf(holding / price)).sum() - 0.5

    best = 20 + 5 * stats.norm.isf(holding / optimize.brentq(slack, 4, 1e4))
    options = {"limits": [(0.995, None)], "bounds": (0, None)}
    return Awkward(cost, lambda x: x @ holding, [10.0] * 5, best @ holding, 50_000, options)


def curved_valley():
    def cost(sim, x):
        return (1 - x[0] + normal(sim)) ** 2 + 100 * (x[1] - x[0] ** 2 + normal(sim) / 10) ** 2

    def mean(x):
        return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2 + 2

    return Awkward(cost, mean, [-1.2, 1.44], 2.0, 5_000)


def _small(problem, budget, start=None):
    start = problem.start if start is None else start
    options = {"bounds": problem.bounds}
    return Awkward(
        problem.cost, problem.mean, start, problem.mean(problem.optimum), budget, options
    )


def _near_newsvendors():
    problem = DEVELOPMENT["newsvendor"]()
    return _small(problem, 1_000, list(1.03 * problem.optimum))


def _weak_regression():
    """It starts right in every direction but the flattest ones."""
    problem = regression(30)
    flattest = np.linalg.eigh(problem.hessian)[1][:, :3].sum(1)
    problem = replace(problem, mean=lambda x, excess=problem.mean: excess(x) + 0.5)
    return _small(problem, 2_000, list(problem.optimum + 20 * flattest))


AWKWARD = {
    "Steps: a stock-out on Poisson demand": poisson_stockout,
    "Steps: a price on 200 resampled bids": resampled_price,
    "Steps: orders by the pallet": pallets,
    "Steps: six whole staffing levels": whole_staff,
    "Plateau: a well, from 5 widths away": lambda: _well([4.0, -3.0]),
    "Plateau: a well, from 10 widths away": lambda: _well([8.0, -6.0]),
    "Plateau: no slope at the start": dead_start,
    "Plateau: one coordinate on a shelf": flat_shelf,
    "Saddle: from the saddle itself": saddle,
    "Saddle: from a ridge": ridge,
    "Rare cost: one run in 2,000": lambda: _rare(5e-4, 100_000),
    "Rare cost: the same, with a tolerance": lambda: _rare(5e-4, 200_000, tolerance=0.6),
    "Rare cost: a heavy tail": heavy_tail,
    "Cliff: a narrow valley": cliff,
    "Tight limit: a chance of 0.2%": rare_limit,
    "Tight limit: a fill rate of 99.5%": tight_fill,
    "Small budget: a curved valley": curved_valley,
    "Small budget: newsvendors, from nearby": _near_newsvendors,
    "Small budget: 30 weak coordinates": _weak_regression,
    "Small budget: a gamma fit": lambda: _small(DEVELOPMENT["gamma fit"](), 600),
}
