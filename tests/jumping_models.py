"""Models with jumps, written with no thought of the estimator, and their means without torch.

Each true gradient is a central difference of `mean`: a closed form, a quadrature or a recursion.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import integrate, signal, special, stats
from torch import distributions as td


class Model(NamedTuple):
    objective: Callable  # (sim, *parameters) -> costs
    mean: Callable  # (*parameters) -> the exact mean
    at: tuple

    def gradient(self, share=2e-3):
        point = np.array(self.at, dtype=float)
        steps = np.diag(share * np.maximum(np.abs(point), 0.1))
        return [(self.mean(*point + s) - self.mean(*point - s)) / (2 * s.sum()) for s in steps]


def normal(sim, loc=0.0, scale=1.0, shape=()):
    return sim.sample(td.Normal(loc, scale), (sim.n, *shape))


def exponential(sim, mean, shape=()):
    return sim.sample(td.Exponential(1 / mean), (sim.n, *shape))


def inventory(sim, low, top):
    level, total = sim.sample(td.Uniform(0.0, 60.0), (sim.n,)), 0
    for _ in range(30):
        orders = level < low
        level = torch.where(orders, top, level) - exponential(sim, 10.0)
        total = total + 32 * orders + level.relu() + 9 * (-level).relu()
    return total / 30


def inventory_mean(low, top, step=0.002):
    """Backwards over the periods, on a grid of levels."""
    grid = np.arange(-150, 62, step)
    below, decay = np.clip((low - grid) / step + 0.5, 0, 1), math.exp(-step / 10)
    value = np.zeros_like(grid)
    for _ in range(30):
        end = value + np.maximum(grid, -9 * grid)
        after = signal.lfilter([(1 - decay) / 2] * 2, [1, -decay], end)
        value = below * (32 + np.interp(top, grid, after)) + (1 - below) * after
    return value[(grid > 0) & (grid < 60)].mean() / 30


def balking(sim, service, patience):
    work, lost = torch.zeros(sim.n), 0
    for _ in range(12):
        work = (work - exponential(sim, 1.0)).clamp(min=0)
        stays = work <= patience
        work = work + stays * exponential(sim, service)
        lost = lost + ~stays
    return lost


def balking_mean(service, patience, step=0.0005):
    grid = np.arange(0, 30, step)
    stays, value = np.clip((patience - grid) / step + 0.5, 0, 1), np.zeros_like(grid)

    def smoothed(values, mean):
        decay = math.exp(-step / mean)
        return values[0] + signal.lfilter([(1 - decay) / 2] * 2, [1, -decay], values - values[0])

    for _ in range(12):
        served = smoothed(value[::-1], service)[::-1]
        value = smoothed(stays * served + (1 - stays) * (1 + value), 1.0)
    return value[0]


def logit_choice(sim, first, second):
    prices = torch.stack([first, second, torch.zeros(())])
    taste = sim.sample(td.Gumbel(0.0, 1.0), (sim.n, 3))
    return prices[(torch.tensor([2.0, 1.0, 0.0]) - prices + taste).argmax(dim=1)]


def logit_mean(first, second):
    return special.softmax([2 - first, 1 - second, 0]) @ [first, second, 0]


def pallets(sim, stock):
    short = (exponential(sim, 20.0) - stock).relu()
    return 5 * torch.ceil(short / 8)


def pallets_mean(stock):
    return 5 * math.exp(-stock / 20) / (1 - math.exp(-8 / 20))


def digital(sim, spot, volatility):
    return 100 * (spot * torch.exp(volatility * normal(sim) - volatility**2 / 2) >= 105)


def digital_mean(spot, volatility):
    return 100 * stats.norm.cdf(math.log(spot / 105) / volatility - volatility / 2)


def deadline(sim, rate, chance, speed):
    jobs = sim.sample(td.Poisson(rate), (sim.n,))
    rework = sim.sample(td.Bernoulli(chance), (sim.n,))
    finish = (1 + jobs + 2 * rework) * exponential(sim, 1 / speed)
    return torch.where(finish > 3, 10.0, 0.0) + rework


def deadline_mean(rate, chance, speed):
    jobs = np.arange(60)
    late = [stats.poisson.pmf(jobs, rate) @ np.exp(-3 * speed / (k + jobs)) for k in (1, 3)]
    return 10 * ((1 - chance) * late[0] + chance * late[1]) + chance


def running_maximum(sim, barrier):
    highest, alive = torch.full((sim.n,), -math.inf), True
    for _ in range(6):
        highest = torch.maximum(highest, normal(sim))
        alive = alive & (highest < barrier)
    return alive


def tested_thrice(sim, level):
    draw = normal(sim)
    return (draw > level) * (draw >= level) * (level < draw)


def narrow_window(sim, low, high):
    draw = normal(sim)
    return (draw > low) & (draw < high)


def tolerance(sim, target):
    return ((normal(sim) - target).abs() < 0.1).float()


def renewals(sim, mean):
    clock, count = torch.zeros(sim.n), 0
    while (running := clock < 3).any():
        count = count + running
        clock = clock + exponential(sim, mean)
    return count + (normal(sim, mean) > 1)


def stockouts(sim, stock):
    lost = (normal(sim, 10.0, 2.0, [4]) - stock).clamp(min=0)
    return (lost > 0).sum(1) + 2 * (lost[:, 0] == 0)


def plain_noise(sim, shift):
    walk = (torch.randn(5, sim.n) + shift).cumsum(0)
    return (walk > 1).sum(0)


def gammas(sim, shape):
    first = sim.sample(td.Gamma(shape, 1.0), (sim.n,))
    return sim.sample(td.Gamma(shape + (first > 2), 1.0)) > 3


def gammas_mean(shape):
    return stats.gamma.sf(3, [shape, shape + 1]) @ [
        stats.gamma.cdf(2, shape),
        stats.gamma.sf(2, shape),
    ]


def rank(sim, skill):
    scores = normal(sim, shape=[4]) + skill * torch.tensor([1.0, 0, 0, 0])
    return scores.sort(descending=True).indices.argmin(1) - 3 * (scores.topk(2)[1] == 0).any(1)


def rank_mean(skill):
    def top_two(z):
        return stats.norm.pdf(z) * stats.binom.cdf(1, 3, stats.norm.sf(z + skill))

    return 3 * stats.norm.sf(skill / 2**0.5) - 3 * integrate.quad(top_two, -8, 8)[0]


def whole_part(rounding):
    """The mean of `rounding` of a normal draw of scale 0.4."""

    def mean(loc):
        edges = np.arange(-4000, 4001) / 400
        return np.diff(stats.norm.cdf(edges, loc, 0.4)) @ rounding((edges[1:] + edges[:-1]) / 2)

    return mean


def _spelled(jump, exact, at=1.2):
    return Model(lambda sim, loc: jump(normal(sim, loc, 0.4)), whole_part(exact), (at,))


def masked_choice(sim, appeal):
    rival = normal(sim).masked_fill(sim.sample(td.Bernoulli(0.4), (sim.n,)) > 0, -1e9)
    return torch.stack([normal(sim) + appeal, rival], 1).argmax(1) == 0


def two_classes(sim, limit):
    is_short = sim.sample(td.Bernoulli(0.5), (sim.n,)) > 0
    return torch.where(is_short, normal(sim, 1.0, 0.1), normal(sim, 10.0)) < limit


def raw_and_clamped(sim, stock):
    demand = exponential(sim, 1.0)
    return (demand > stock) | ((stock - demand).relu() <= 0)


def idle_servers(sim, mean):
    work = (torch.stack([exponential(sim, mean), *exponential(sim, 1.0, [2]).T], 1) - 1).clamp(
        min=0
    )
    _, chosen = work.min(1)
    work += 1
    return chosen == 0


def idle_servers_mean(mean):  # Idle, it wins any tie. Busy, it must have the least work.
    return 1 - math.exp(-1 / mean) + math.exp(-1 / mean - 2) / (1 + 2 * mean)


_cdf = stats.norm.cdf
MODELS = {
    "inventory": Model(inventory, inventory_mean, (15.0, 30.0)),
    "balking": Model(balking, balking_mean, (1.2, 1.5)),
    "logit choice": Model(logit_choice, logit_mean, (1.0, 0.5)),
    "pallets": Model(pallets, pallets_mean, (10.0,)),
    "digital": Model(digital, digital_mean, (100.0, 0.4)),
    "deadline": Model(deadline, deadline_mean, (2.0, 0.3, 1.0)),
    "running maximum": Model(running_maximum, lambda b: _cdf(b) ** 6, (1.2,)),
    "tested thrice": Model(tested_thrice, stats.norm.sf, (0.3,)),
    "narrow window": Model(narrow_window, lambda a, b: _cdf(b) - _cdf(a), (0.2, 0.3)),
    "tolerance": Model(tolerance, lambda t: _cdf(t + 0.1) - _cdf(t - 0.1), (1.0,)),
    "renewals": Model(renewals, lambda m: 1 + 3 / m + _cdf(m - 1), (0.8,)),
    "stockouts": Model(stockouts, lambda s: 4 - 2 * _cdf(s, 10, 2), (11.0,)),
    "plain noise": Model(
        plain_noise, lambda s: sum(_cdf((k * s - 1) / k**0.5) for k in range(1, 6)), (0.2,)
    ),
    "gammas": Model(gammas, gammas_mean, (2.0,)),
    "masked choice": Model(masked_choice, lambda a: 0.4 + 0.6 * _cdf(a / 2**0.5), (1.0,)),
    "two classes": Model(two_classes, lambda limit: _cdf(limit, 1, 0.1) / 2, (1.1,)),
    "skewed": Model(
        lambda sim, x: normal(sim, scale=2.0).exp() > x, lambda x: _cdf(-math.log(x) / 2), (0.4,)
    ),
    "small tolerance": Model(
        lambda sim, x: (x - exponential(sim, 1.0)).relu() > 1e-6, lambda x: -math.exp(-x), (1.0,)
    ),
    "raw and clamped": Model(raw_and_clamped, lambda stock: math.exp(-stock), (1.0,)),
    "idle servers": Model(idle_servers, idle_servers_mean, (1.0,)),
    "rank": Model(rank, rank_mean, (1.5,)),
}

_EDGES = [0.5, 1.0, 1.5]
SPELLINGS = {
    "floor": _spelled(torch.floor, np.floor),
    "ceil_": _spelled(lambda x: x.clone().ceil_(), np.ceil),
    "round": _spelled(torch.round, np.round),
    "decimals": _spelled(lambda x: x.round(decimals=1), lambda x: x.round(1)),
    "long": _spelled(
        lambda x: torch.arange(99.0)[x.relu().long()] ** 2, lambda x: np.trunc(x) ** 2
    ),
    "to": _spelled(lambda x: x.to(torch.int32), np.trunc),
    "floordiv": _spelled(lambda x: x // 0.5, lambda x: x // 0.5),
    "div": _spelled(lambda x: torch.div(x, 2, rounding_mode="floor"), lambda x: x // 2, 1.8),
    "mod": _spelled(lambda x: x % 2, lambda x: x % 2, 2.0),
    "floor and frac": _spelled(lambda x: x.floor() + x.frac(), lambda x: x, 3.0),
    "sign": _spelled(torch.sign, np.sign, 0.2),
    "bool": _spelled(lambda x: x.relu().bool(), lambda x: x > 0, 0.2),
    "reflected": _spelled(lambda x: 1.0 < x, lambda x: x > 1),  # noqa: SIM300
    "ge_": _spelled(lambda x: x.clone().ge_(1), lambda x: x > 1),
    "heaviside": _spelled(lambda x: torch.heaviside(x - 1, torch.ones(())), lambda x: x > 1),
    "layer": _spelled(torch.nn.Threshold(1.0, -2.0), lambda x: np.where(x > 1, x, -2)),
    "bucketize": _spelled(
        lambda x: torch.bucketize(x, torch.tensor(_EDGES)), lambda x: np.digitize(x, _EDGES)
    ),
    "max": _spelled(lambda x: torch.stack([0 * x + 1, x]).max(0).indices, lambda x: x > 1),
    "continuous": _spelled(
        lambda x: torch.where(x > 1, 3 * x - 2, x), lambda x: np.where(x > 1, 3 * x - 2, x)
    ),
}
