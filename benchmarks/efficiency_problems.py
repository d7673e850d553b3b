"""Problems whose optimum, Hessian and gradient noise are known, and so the least error."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from scipy import special, stats
from torch import distributions as td

import torchsa as sa


@dataclass
class Problem:
    """`cost(sim, x)` is one replication's, and `mean(x)` its exact mean in NumPy."""

    cost: Callable
    mean: Callable
    start: list
    optimum: np.ndarray
    bounds: tuple | None = None
    # The estimator whose noise defines the bound. `optimize` is told only if it is not Pathwise.
    kind: type = field(default=sa.Pathwise)

    def estimator(self):
        return None if self.kind is sa.Pathwise else self.kind()

    def excess(self, x):
        return self.mean(np.asarray(x, dtype=float)) - self.mean(self.optimum)

    @cached_property
    def hessian(self):
        steps = np.diag(1e-3 * np.abs(self.optimum))

        def mixed(a, b):
            corners = [
                s * t * self.mean(self.optimum + s * a + t * b) for s in (1, -1) for t in (1, -1)
            ]
            return sum(corners) / (4 * a.sum() * b.sum())

        return np.array([[mixed(a, b) for a in steps] for b in steps])

    @cached_property
    def noise(self):
        """The covariance of one replication's gradient at the optimum, by simulation."""
        rows = 200_000 // len(self.start) * 4
        x = torch.tensor(self.optimum, dtype=torch.float32).repeat(rows, 1).requires_grad_()
        self.kind(replications=rows, seed=0, check=False)(lambda sim: self.cost(sim, x)).backward()
        return np.atleast_2d(np.cov(rows * x.grad.double().numpy().T))

    def bound(self, replications):
        """The least mean excess cost, tr(H⁻¹Σ) / 2N."""
        return np.trace(np.linalg.solve(self.hessian, self.noise)) / (2 * replications)

    def ideal_errors(self, replications):
        inverse = np.linalg.inv(self.hessian)
        return np.sqrt(np.diag(inverse @ self.noise @ inverse) / replications)


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float32)


def normal(sim, *shape):
    return sim.sample(td.Normal(0.0, 1.0), (sim.n, *shape))


def newsvendor():
    mean = np.array([0.02, 1, 30, 500, 2e4, 100])
    scale = mean * [0.1, 0.2, 0.3, 0.1, 0.2, 0.05]
    level = np.array([0.9, 0.5, 0.8, 0.3, 0.95, 0.7])
    mean_, scale_, level_ = map(tensor, (mean, scale, level))

    def cost(sim, x):
        left = x - sim.sample(td.Normal(mean_, scale_), (sim.n,))
        return (((1 - level_) * left + (-left).relu()) / scale_).sum(1)

    def exact(x):
        z = (x - mean) / scale
        return ((1 - level) * z + stats.norm.pdf(z) - z * stats.norm.sf(z)).sum()

    start = mean * [0.3, 3, 1, 0.5, 2, 0.5]
    return Problem(cost, exact, list(start), mean + scale * stats.norm.ppf(level), (0, None))


def regression(size=10):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    factor, optimum = np.logspace(0, -1.5, size)[:, None] * rotation, np.arange(1.0, size + 1)
    factor_, optimum_ = tensor(factor), tensor(optimum)

    def cost(sim, x):
        return ((normal(sim, size) @ factor_ * (x - optimum_)).sum(1) - normal(sim)) ** 2 / 2

    return Problem(
        cost, lambda x: np.square(factor @ (x - optimum)).sum() / 2, [0.0] * size, optimum
    )


def counts():
    target = np.array([3.0, 20, 150])
    target_ = tensor(target)

    def cost(sim, x):
        return ((sim.sample(td.Poisson(x.expand(sim.n, 3))) - target_) ** 2 / target_).sum(1)

    def exact(x):
        return ((x + (x - target) ** 2) / target).sum()

    return Problem(cost, exact, [10.0, 5, 60], target - 0.5, (0.01, None), sa.ScoreFunction)


def project():
    subsets = (np.arange(1, 16)[:, None] >> np.arange(4)) & 1

    def cost(sim, x):
        return sim.sample(td.Exponential(1 / x.expand(sim.n, 4))).amax(1) + (1 / x).sum(-1)

    def exact(x):
        return ((-1) ** (subsets.sum(1) + 1) / (subsets @ (1 / x))).sum() + (1 / x).sum()

    return Problem(cost, exact, [8, 0.05, 1, 3], np.full(4, math.sqrt(48 / 25)), (0.01, 100))


def logistic():
    """Inputs on a grid of three values each, so that the mean loss is a finite sum."""
    scale, optimum = np.array([100, 1, 0.01, 5]), np.array([0.012, -0.8, 50, 0.3])
    grid = np.stack(np.meshgrid(*[[-1.0, 0.5, 1.5]] * 4), -1).reshape(-1, 4) * scale
    chances = 1 / (1 + np.exp(-grid @ optimum))
    grid_, chances_ = tensor(grid), tensor(chances)

    def cost(sim, x):
        rows = torch.randint(len(grid), (sim.n,))
        logits = (grid_[rows] * x).sum(1)
        return torch.nn.functional.softplus(logits) - torch.bernoulli(chances_[rows]) * logits

    def exact(x):
        return (np.logaddexp(0, grid @ x) - chances * (grid @ x)).mean()

    return Problem(cost, exact, [0.0] * 4, optimum)


def quantile_regression():
    optimum, level = np.array([20 + 2 * stats.norm.ppf(0.8), -3, 0.5]), 0.8

    def cost(sim, x):
        inputs = torch.cat([torch.ones(sim.n, 1), normal(sim, 2)], 1)
        miss = inputs @ tensor([20, -3, 0.5]) + 2 * normal(sim) - (inputs * x).sum(1)
        return torch.maximum(level * miss, (level - 1) * miss)

    def exact(x):
        mean, scale = 20 - x[0], math.hypot(2, x[1] + 3, x[2] - 0.5)
        return mean * (level - stats.norm.cdf(-mean / scale)) + scale * stats.norm.pdf(mean / scale)

    return Problem(cost, exact, [0.0] * 3, optimum)


def gamma_fit():
    """Maximum likelihood, whose law refuses a parameter below zero. No bound says so."""
    shape, rate = 4.0, 0.02
    mean_log = special.digamma(shape) - math.log(rate)

    def cost(sim, x):
        data = sim.sample(td.Gamma(shape, rate), (sim.n,))
        return -td.Gamma(x[..., 0], x[..., 1]).log_prob(data)

    def exact(x):
        fit = x[0] * math.log(x[1]) + (x[0] - 1) * mean_log - x[1] * shape / rate
        return special.gammaln(x[0]) - fit

    return Problem(cost, exact, [1.0, 1.0], np.array([shape, rate]))


def well():
    """A Gaussian well, entered from its rim, where the curvature is negative."""
    centre, width = np.array([3.0, -40, 0.2]), np.array([1, 20, 0.05])
    centre_, width_ = tensor(centre), tensor(width)

    def cost(sim, x):
        return -torch.exp(-((x - centre_) / width_ - normal(sim, 3) / 2).square().sum(1) / 2)

    def exact(x):
        return -np.exp(-np.square((x - centre) / width).sum() / 2.5) / 1.25**1.5

    return Problem(cost, exact, list(centre + width * [1.5, -1.5, 1]), centre)


# The method was developed with these in view.
DEVELOPMENT = {
    "newsvendor": newsvendor,
    "regression": regression,
    "counts": counts,
    "project": project,
    "logistic": logistic,
    "quantile regression": quantile_regression,
    "gamma fit": gamma_fit,
    "well": well,
}


def depot():
    """The point that is nearest, on average, to a normal cloud. Each axis has its own unit."""
    centre, unit = np.array([120.0, -0.7, 9]), np.array([10, 0.1, 1])
    centre_, unit_ = tensor(centre), tensor(unit)

    def exact(x):
        r = max(np.linalg.norm((x - centre) / unit), 1e-9)
        return (r + 1 / r) * special.erf(r / 2**0.5) + 2 * stats.norm.pdf(r)

    def cost(sim, x):
        return ((x - centre_) / unit_ - normal(sim, 3)).norm(dim=1)

    return Problem(cost, exact, [0.0] * 3, centre)


def variational():
    """The means and log deviations of independent normals that best fit a correlated one."""
    centre, precision = (
        np.array([2.0, -5, 10]),
        np.array([[4, 1.5, 0], [1.5, 2, 0.3], [0, 0.3, 0.2]]),
    )
    centre_, precision_ = tensor(centre), tensor(precision)

    def cost(sim, x):
        off = x[..., :3] + x[..., 3:].exp() * normal(sim, 3) - centre_
        return (off @ precision_ * off).sum(1) / 2 - x[..., 3:].sum(-1)

    def exact(x):
        off = x[:3] - centre
        return (off @ precision @ off + precision.diagonal() @ np.exp(2 * x[3:])) / 2 - x[3:].sum()

    return Problem(cost, exact, [0.0] * 6, np.append(centre, -np.log(precision.diagonal()) / 2))


def poisson_regression():
    optimum = np.array([1.0, 0.3, -0.2, 0.1, 0.25, -0.3, 0.15, -0.1])

    def cost(sim, x):
        inputs = torch.cat([torch.ones(sim.n, 1), normal(sim, 7)], 1)
        logs = (inputs * x).sum(1)
        return logs.exp() - torch.poisson((inputs @ tensor(optimum)).exp()) * logs

    def rate(x):
        return math.exp(x[0] + x[1:] @ x[1:] / 2)

    def exact(x):
        return rate(x) - rate(optimum) * (x[0] + x[1:] @ optimum[1:])

    return Problem(cost, exact, [0.0] * 8, optimum)


def utility():
    """Holdings of four correlated assets, under an exponential utility."""
    scale, mean = np.array([0.02, 0.1, 0.2, 0.4]), np.array([0.004, 0.035, 0.03, 0.15])
    covariance = np.outer(scale, scale) * (0.3 + 0.7 * np.eye(4))
    mean_, factor_ = tensor(mean), tensor(np.linalg.cholesky(covariance).T)

    def cost(sim, x):
        return (-((mean_ + normal(sim, 4) @ factor_) * x).sum(1)).exp()

    def exact(x):
        return math.exp(x @ covariance @ x / 2 - x @ mean)

    return Problem(cost, exact, [1.0] * 4, np.linalg.solve(covariance, mean))


# Written after it was fixed.
HELD_OUT = {
    "depot": depot,
    "variational": variational,
    "poisson regression": poisson_regression,
    "utility": utility,
}
