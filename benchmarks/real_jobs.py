"""Real jobs for `optimize`, each with a known answer.

`excess(x)` is the mean cost above the best. Where the efficiency bound is known, `score` is a
multiple of it, and otherwise a percentage of the best cost. `target` is for the mean over seeds.
"""

import math
from pathlib import Path
from types import MappingProxyType

import numpy as np
import torch
import torch.nn.functional as F
from scipy import optimize, special, stats
from torch.distributions import Categorical, Poisson, Uniform

import torchsa as sa
from benchmarks.efficiency_problems import normal, tensor


class Plain:
    """A `sim` with no estimator, for scoring."""

    def __init__(self, n, seed):
        self.n = n
        torch.manual_seed(seed)

    def sample(self, law, shape=()):
        return law.sample(shape)


class Job:
    options, limit = MappingProxyType({}), None  # `limit` is tr(H⁻¹Σ) / 2.
    has_jumps = False

    def start(self, seed):
        return [tensor(self.x0).requires_grad_()]

    def excess(self, x):
        return self.value(x.double().numpy()) - self.value(self.best)

    @torch.no_grad()
    def score(self, params):
        return float(self.excess(*params) * (self.budget / self.limit if self.limit else 1))

    def solve(self, seed, **options):
        params = self.start(seed)
        options = {
            "budget": self.budget,
            "seed": seed,
            "progress": False,
            **self.options,
            **options,
        }
        result = sa.optimize(lambda sim: self.costs(sim, *params), params, **options)
        return self.score([param.detach() for param in params]), result


class Regression(Job):
    """100 coordinates, with a condition number of 1,000, from far away."""

    budget, target, limit, x0, best = 25_600, 2.5, 50, np.zeros(100), np.arange(1.0, 101)
    mix = (
        np.logspace(0, -1.5, 100)[:, None]
        * np.linalg.qr(np.random.default_rng(0).normal(size=(100, 100)))[0]
    )

    def costs(self, sim, x):
        return (
            normal(sim, 100) @ (tensor(self.mix) @ (x - tensor(self.best))) - normal(sim)
        ) ** 2 / 2

    def value(self, x):
        return np.square(self.mix @ (x - self.best)).sum() / 2


class Logistic(Job):
    """1,000 correlated inputs, in units from 0.01 to 100."""

    budget, target, limit, x0 = 256_000, 4, 500, np.zeros(1000)

    def __init__(self):
        rng = np.random.default_rng(0)
        units = 10 ** rng.uniform(-2, 2, 1000)
        self.mix = (
            np.arange(1, 1001)[:, None] ** -0.5
            * np.linalg.qr(rng.normal(size=(1000, 1000)))[0]
            * units
        )
        best = rng.normal(size=1000) / units
        self.best = 2 * best / np.linalg.norm(self.mix @ best)
        self.tensors = tensor(self.mix), tensor(self.mix @ self.best)

    def costs(self, sim, x):
        (mix, truth), inputs = self.tensors, normal(sim, 1000)
        logits, labels = (
            inputs @ (mix @ x),
            sim.sample(Uniform(0.0, 1.0), (sim.n,)) < (inputs @ truth).sigmoid(),
        )
        return F.softplus(logits) - labels * logits

    def value(self, x):
        z, w = np.polynomial.hermite_e.hermegauss(120)
        w, u, chance = w / w.sum(), self.mix @ x, special.expit(2 * z)
        return w @ np.logaddexp(0, np.linalg.norm(u) * z) - u @ (self.mix @ self.best) * (
            w @ (chance * (1 - chance))
        )


class Sampled(Job):
    """Its optimum and bound are from 2 million replications, and its values from one sample."""

    def __init__(self):
        found = np.load(self.reference)
        self.best, self.limit = found["best"], float(found["limit"])

    def excess(self, x):
        best, total = tensor(self.best).requires_grad_(), 0.0
        for seed in range(10**9, 10**9 + 40):
            with torch.enable_grad():
                least = self.costs(Plain(2000, seed), best).double().mean()
                (least / 40).backward()
            total += (self.costs(Plain(2000, seed), x).double().mean() - least).item() / 40
        # The sample's own slope at the optimum is noise, on the coordinates that are free.
        return total - (best.grad * (best > 0)) @ (x - best)


class Appointments(Sampled):
    """80 gaps between patients, with no-shows. Waiting costs 1, and the doctor's idle time 10."""

    budget, target, options = 102_400, 2.5, {"bounds": (0, None)}
    reference, rng = Path(__file__).with_name("appointments.npz"), np.random.default_rng(0)
    x0, absent = (
        rng.choice([5.0, 15, 40], 80),
        tensor(stats.norm.ppf(rng.choice([0.05, 0.2, 0.6], 80))),
    )

    def costs(self, sim, x):
        visits = (
            tensor(self.x0)
            * (0.5 * normal(sim, 80) - 0.125).exp()
            * (normal(sim, 80) > self.absent)
        )
        walk = (visits - x).cumsum(1)
        waits = walk - walk.cummin(1).values.clamp(max=0)
        return waits.sum(1) + 10 * (waits[:, -1] - walk[:, -1])


class Newsvendors(Job):
    """300 products in units from 0.01 to 10,000, whose shared space sends some orders to 0."""

    budget, target, options = 102_400, 2.5, {"bounds": (0, None)}

    def __init__(self, d=300):
        rng = np.random.default_rng(0)
        self.mean, self.level = 10 ** rng.uniform(-2, 4, d), rng.uniform(0.15, 0.95, d)
        self.sd, self.room, self.price = self.mean * rng.uniform(0.1, 0.5, d), 0.8 * d, 30 / d
        self.x0 = self.mean * np.exp(rng.uniform(-1.2, 1.2, d))

        def orders(rent):
            return (
                self.mean
                + self.sd * stats.norm.ppf((self.level - rent * self.sd / self.mean).clip(1e-300))
            ).clip(0)

        self.best = orders(
            optimize.brentq(
                lambda r: self.price * ((orders(r) / self.mean).sum() - self.room) - r,
                0,
                50,
                xtol=1e-14,
            )
        )
        z, space = (
            ((self.best - self.mean) / self.sd)[self.best > 0],
            (self.sd / self.mean)[self.best > 0],
        )
        h = stats.norm.pdf(z)
        inverse = 1 / h - (space / h) ** 2 / (1 / self.price + (space**2 / h).sum())
        self.limit = inverse @ (stats.norm.cdf(z) * stats.norm.sf(z)) / 2

    def costs(self, sim, x):
        z, crowding = (
            (x - tensor(self.mean)) / tensor(self.sd),
            ((x / tensor(self.mean)).sum() - self.room).relu(),
        )
        return (
            (normal(sim, len(x)) - z).relu().sum(1)
            + ((1 - tensor(self.level)) * z).sum()
            + self.price / 2 * crowding**2
        )

    def value(self, x):
        z, crowding = (x - self.mean) / self.sd, max((x / self.mean).sum() - self.room, 0)
        return (
            (1 - self.level) * z + stats.norm.pdf(z) - z * stats.norm.sf(z)
        ).sum() + self.price / 2 * crowding**2


class Portfolio(Job):
    """200 long-only holdings under an exponential utility. 179 of them end at 0."""

    budget, target, options, x0 = 102_400, 6, {"bounds": (0, None)}, np.full(200, 0.01)

    def __init__(self):
        rng = np.random.default_rng(1)
        vol = 10 ** rng.uniform(-2, -0.3, 200)
        self.root = np.vstack(
            [np.diag(0.5 * vol), (rng.normal(size=(5, 200)) * 0.3 + np.eye(5, 1) * 0.7) * vol]
        )
        self.cov, self.mean = self.root.T @ self.root, vol * (0.1 + 0.025 * rng.normal(size=200))
        lower = np.linalg.cholesky(self.cov)
        self.best = x = optimize.nnls(lower.T, np.linalg.solve(lower, self.mean))[0]
        free, shift = np.ix_(x > 0, x > 0), self.mean - 2 * self.cov @ x
        noise = np.exp(2 * x @ self.cov @ x - 2 * x @ self.mean) * (
            self.cov + np.outer(shift, shift)
        )
        self.limit = np.trace(np.linalg.solve(self.value(x) * self.cov[free], noise[free])) / 2

    def costs(self, sim, x):
        return (-(normal(sim, 205) @ (tensor(self.root) @ x)) - tensor(self.mean) @ x).exp()

    def value(self, x):
        return np.exp(x @ self.cov @ x / 2 - x @ self.mean)


class Neural(Job):
    budget = 64_000

    def start(self, seed):
        torch.manual_seed(seed)
        return [
            p
            for a, b in zip(self.widths, self.widths[1:])
            for p in torch.nn.Linear(a, b).parameters()
        ]

    def network(self, weights, inputs):
        for weight, bias in zip(weights[:-2:2], weights[1:-2:2]):
            inputs = self.bend(F.linear(inputs, weight, bias))
        return F.linear(inputs, *weights[-2:])


class LostSales(Neural):
    """A network of 1,881 weights orders with a lead time of 4. Zipkin's optimum is 6.84."""

    target, widths, bend = 1, (4, 40, 40, 1), staticmethod(torch.relu)

    def costs(self, sim, *weights, periods=28, skip=8):
        demands = sim.sample(Poisson(5.0), (sim.n, periods, 1)).unbind(1)
        (stock, *pipe), lefts = sim.sample(Uniform(0.0, 9.0), (sim.n, 4)).split(1, 1), []
        for demand in demands:
            order = F.softplus(5 * self.network(weights, torch.cat([stock, *pipe], 1) / 5))
            lefts.append(stock - demand)
            stock, pipe = lefts[-1].relu() + pipe[0], [*pipe[1:], order]
        left = torch.cat(lefts[skip:], 1)
        return (left.relu() + 9 * (-left).relu()).mean(1)

    def excess(self, *weights):
        return 100 * (
            self.costs(Plain(2000, 10**9), *weights, periods=330, skip=30).mean() / 6.84 - 1
        )


class Hedging(Neural):
    """A network of 1,185 weights hedges a call spread at 12 dates. The optimum is known."""

    target, widths, bend = 3, (2, 32, 32, 1), staticmethod(torch.tanh)

    def paths(self, sim):
        step = 0.2 / 12**0.5
        logs = F.pad((step * normal(sim, 12) - step**2 / 2).cumsum(1), (1, 0))
        return 100 * logs.exp(), torch.stack(
            [logs[:, :-1] / 0.2, (torch.arange(12) / 12).expand(sim.n, -1)], 2
        )

    def price(self, spot, left):
        v, cdf = 0.2 * left**0.5, torch.special.ndtr
        low, high = (
            spot * cdf((spot / k).log() / v + v / 2) - k * cdf((spot / k).log() / v - v / 2)
            for k in (95, 115)
        )
        return low - high

    def errors(self, spots, held):
        return (
            (spots[:, -1] - 95).clamp(0, 20)
            - self.price(tensor(100.0), 1.0)
            - (held * spots.diff(dim=1)).sum(1)
        ) ** 2

    def costs(self, sim, *weights):
        spots, inputs = self.paths(sim)
        return self.errors(spots, self.network(weights, inputs)[..., 0])

    def excess(self, *weights):
        spots, inputs = self.paths(Plain(10_000, 10**9))
        now, left, growth = spots[:, :-1].double(), 1 - torch.arange(12) / 12, math.exp(0.04 / 12)
        best = (self.price(now * growth, left) - self.price(now, left)) / (now * (growth - 1))
        misses = (self.network(weights, inputs)[..., 0] - best) ** 2 * now**2 * (growth - 1)
        return 100 * misses.sum(1).mean() / self.errors(spots, best).mean()


class Bermudan(Job):
    """A put with 11 exercise thresholds, from where most are rarely met. It is worth 4.447."""

    has_jumps = True
    budget, target, options, x0 = (
        2_000_000,
        0.7,
        {"bounds": (20, 40), "maximize": True},
        np.full(11, 30.0),
    )

    def costs(self, sim, thresholds):
        spots = 36 * (0.04 / 12 + 0.2 / 12**0.5 * normal(sim, 12)).cumsum(1).exp()
        worth = math.exp(-0.06) * (40 - spots[:, -1]).relu()
        for k in reversed(range(11)):
            worth = torch.where(
                spots[:, k] < thresholds[k], math.exp(-0.005 * (k + 1)) * (40 - spots[:, k]), worth
            )
        return worth

    def excess(self, thresholds):
        return 100 * (1 - self.costs(Plain(1_000_000, 0), thresholds).mean() / 4.447)


class Counts(Job):
    """The (s, S) inventory, on whole-number sales from a history. The least cost is 25.01."""

    has_jumps = True
    budget, target, x0, sales = (
        200_000,
        1,
        [15.0, 30.0],
        tensor(np.random.default_rng(0).poisson(10, 730)),
    )

    def costs(self, sim, levels):
        demands = self.sales[sim.sample(Categorical(torch.ones(730)), (sim.n, 30))]
        level, total = levels[1].expand(sim.n), 0
        for demand in demands.T:
            orders = level < levels[0]
            level = torch.where(orders, levels[1], level) - demand
            total = total + 32 * orders + level.relu() + 9 * (-level).relu()
        return total / 30

    def excess(self, levels):
        return 100 * (self.costs(Plain(40_000, 0), levels).mean() / 25.01 - 1)


class Products(Job):
    """20 products with lead times and lost sales, at a fill rate of 97%. A grid finds 156.8."""

    budget, target, has_jumps = 200_000, 2, True
    options = MappingProxyType({"bounds": (0, None), "limits": [(0.97, None)]})

    def __init__(self):
        rng = np.random.default_rng(1)
        means = np.exp(rng.uniform(np.log(1.5), np.log(15), 20))
        sales, lead = rng.negative_binomial(3, 3 / (3 + means), (730, 20)), rng.integers(1, 5, 20)
        self.holding, self.charge = (
            tensor(rng.uniform(0.1, 0.6, 20)),
            tensor(rng.uniform(5, 20, 20)),
        )
        self.sales, self.due = tensor(sales), F.one_hot(torch.tensor(lead - 1), 4).float()
        safety = 2 * sales.std(0, ddof=1) * np.sqrt(lead + 1)
        self.x0 = [sales.mean(0) * (lead + 1) + safety, 5 * sales.mean(0)]

    def costs(self, sim, rules):
        low, top = rules[0], rules.sum(0)
        demands = self.sales[sim.sample(Categorical(torch.ones(730)), (sim.n, 60))]
        stock, pipe, cost, lost = top.expand(sim.n, 20), torch.zeros(sim.n, 20, 4), 0, 0
        for day in range(60):
            stock, pipe = stock + pipe[..., 0], F.pad(pipe[..., 1:], (0, 1))
            position = stock + pipe.sum(-1)
            orders = position < low
            pipe = pipe + torch.where(orders, top - position, 0.0)[..., None] * self.due
            sold = torch.minimum(stock, demands[:, day])
            stock = stock - sold
            if day >= 10:
                cost = cost + self.holding * stock + self.charge * orders
                lost = lost + demands[:, day] - sold
        return torch.stack([cost.sum(1) / 50, 1 - lost.sum(1) / 50 / self.sales.mean(0).sum()], 1)

    def excess(self, rules):
        cost, fill = self.costs(Plain(8000, 0), rules).mean(0)
        return 100 * (cost / 156.8 - 1) if fill >= 0.969 else math.inf


JOBS = [Regression, Logistic, Appointments, Newsvendors, Portfolio]
JOBS += [LostSales, Hedging, Bermudan, Counts]
