"""More jobs for `optimize`, written and given their targets after its method was developed."""

from types import MappingProxyType

import numpy as np
import torch
from scipy import linalg, optimize, stats

from benchmarks.efficiency_problems import normal, tensor
from benchmarks.real_jobs import Job, Neural, Plain


class Unmixing(Job):
    """120 shares of overlapping spectra, each between 0 and 1. About half end on a bound."""

    budget, target, x0 = 102_400, 3, np.full(120, 0.5)
    options = MappingProxyType({"bounds": (0, 1)})

    def __init__(self):
        rng = np.random.default_rng(7)
        overlap = 0.8 ** np.abs(np.subtract.outer(np.arange(120), np.arange(120)))
        self.mix = np.linalg.cholesky(overlap).T * 10 ** rng.uniform(-0.7, 0.7, 120)
        self.truth = rng.uniform(-0.5, 1.5, 120)
        fit = optimize.lsq_linear(self.mix, self.mix @ self.truth, (0, 1), method="bvls")
        self.best = fit.x.clip(0, 1).round(12)
        # On the free coordinates the gradient's covariance is the Hessian times the residual's.
        self.limit = np.count_nonzero(fit.active_mask == 0) * self.value(self.best)

    def costs(self, sim, x):
        return (
            normal(sim, 120) @ (tensor(self.mix) @ (x - tensor(self.truth))) - normal(sim)
        ) ** 2 / 2

    def value(self, x):
        return (np.square(self.mix @ (x - self.truth)).sum() + 1) / 2


class Tenders(Job):
    """A bid for each of 8 contracts. Above the rival's narrow range of bids, the profit is flat."""

    budget, target, has_jumps = 200_000, 0.5, True
    options = MappingProxyType({"bounds": (0, None), "maximize": True})
    rival = np.array([12.0, 45, 80, 150, 400, 900, 2500, 7000])
    spread, own, x0 = rival * np.linspace(0.02, 0.08, 8), 0.6 * rival, 0.7 * rival

    def __init__(self):
        grid = self.rival * np.linspace(0.6, 1.1, 50_001)[:, None]
        self.best = grid[self.profits(grid).argmax(0), range(8)]

    def costs(self, sim, x):
        wins = x < tensor(self.rival) + tensor(self.spread) * normal(sim, 8)
        return (wins * (x - tensor(self.own)) / tensor(self.rival)).sum(1)

    def profits(self, x):
        return stats.norm.sf(x, self.rival, self.spread) * (x - self.own) / self.rival

    def value(self, x):
        return -100 * self.profits(x).sum() / self.profits(self.best).sum()


class Regulator(Neural):
    """A network of 1,185 weights steers a noisy cart for 10 steps. Riccati's rule is optimal."""

    target, widths, bend = 2, (2, 32, 32, 1), staticmethod(torch.tanh)
    motion, push = np.array([[1, 0.3], [0, 1]]), np.array([[0.0], [0.3]])

    def __init__(self):
        self.to_go = linalg.solve_discrete_are(self.motion, self.push, np.eye(2), np.eye(1))
        pushed = self.push.T @ self.to_go
        self.rule = np.linalg.solve(1 + pushed @ self.push, pushed @ self.motion)

    def steered(self, sim, policy):
        state, total = normal(sim, 2), 0
        for noise in normal(sim, 10, 2).unbind(1):
            force = policy(state)
            total = total + state.square().sum(1) + force.square().sum(1)
            state = state @ tensor(self.motion.T) + force @ tensor(self.push.T) + 0.2 * noise
        return total + (state @ tensor(self.to_go) * state).sum(1)

    def costs(self, sim, *weights):
        return self.steered(sim, lambda state: self.network(weights, state))

    def excess(self, *weights):
        best = self.steered(Plain(20_000, 10**9), lambda state: -state @ tensor(self.rule.T))
        return 100 * (self.costs(Plain(20_000, 10**9), *weights).mean() / best.mean() - 1)


HELD_OUT = [Unmixing, Tenders, Regulator]
