"""Models to calibrate, each with data from known parameters, and data that it cannot explain.

The data come from NumPy, so for a torch model they are independent of the code under test.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import distributions as td

import torchsa as sa


class Case(NamedTuple):
    """`data(rng, is_false)` gives `observed`. A torch `model` takes its tensor before `sim`."""

    model: Callable
    data: Callable
    truth: list[float]
    start: list[float]
    bounds: Any
    budget: int
    in_torch: bool = False

    def fit(self, observed, **options):
        options = {"budget": self.budget, "bounds": self.bounds, "progress": False} | options
        if not self.in_torch:
            return sa.calibrate(self.model, self.start, observed, **options)
        x = torch.tensor(self.start, requires_grad=True)
        return sa.calibrate(lambda sim: self.model(x, sim), [x], observed, **options)


def choice_statistics(buys, price, income):
    return [buys * 1.0, buys * price, buys * income, buys * price**2, buys * price * income]


def choice(x, sim):
    price, income = sim.sample(td.Normal(0.0, 1.0), (sim.n, 2)).T
    taste = sim.sample(td.Uniform(1e-7, 1 - 1e-7), (sim.n,)).logit()
    return choice_statistics(x[0] + x[1] * price + x[2] * income > taste, price, income)


def choice_data(rng, is_false):
    price, income = rng.normal(size=(2, 1000))
    value = 0.3 - price + 0.6 * income - is_false * price**2
    return np.column_stack(choice_statistics(value > rng.logistic(size=1000), price, income))


def series_statistics(series):
    centred = series - series.mean(-1)[..., None]
    lagged = [(centred[..., lag:] * centred[..., :-lag]).mean(-1) for lag in (1, 2, 3)]
    variance = (centred**2).mean(-1)
    return [series.mean(-1), variance**0.5, *(each / variance for each in lagged)]


def autoregression(x, sim):
    level, path = 0, []
    for shock in sim.sample(td.Normal(0.0, 1.0), (sim.n, 120)).T:
        level = x[1] * level + x[2] * shock
        path.append(x[0] + level)
    return series_statistics(torch.stack(path, dim=1))


def autoregression_data(rng, is_false):
    path = [0, 0]
    for shock in rng.normal(size=120):
        path.append((0.6 + 0.3 * is_false) * path[-1] - 0.7 * is_false * path[-2] + 2 * shock)
    return series_statistics(10 + np.array(path[2:]))


def day_statistics(gaps, services):
    wait, waits = 0 * gaps[:, 0], []
    for gap, service in zip(gaps.T, services.T):
        wait = (wait + service - gap).clip(min=0)
        waits.append(wait)
    return [sum(waits) / 20, *(sum((w > limit) * 0.05 for w in waits) for limit in (0.01, 2))]


def queue(x, sim):
    gaps, services = (sim.sample(td.Exponential(1 / mean), (sim.n, 20)) for mean in x)
    return day_statistics(gaps, services)


def queue_data(rng, is_false):
    services = rng.lognormal(-2, 1.8, (150, 20)) if is_false else rng.exponential(0.7, (150, 20))
    return np.column_stack(day_statistics(rng.exponential(1.0, (150, 20)), services))


def count_statistics(counts):
    return [counts * 1.0, counts**0.5, (counts == 0) * 1.0, (counts > 4) * 1.0]


def claims(x, sim):
    is_insured = sim.sample(td.Bernoulli(x[0]), (sim.n,))
    return count_statistics(is_insured * sim.sample(td.Poisson(x[1]), (sim.n,)))


def claims_data(rng, is_false):
    rates = rng.exponential(3, 400) if is_false else 3
    return np.column_stack(count_statistics((rng.random(400) < 0.7) * rng.poisson(rates, 400)))


def epidemic(x, rng, fading=0.0):
    healthy, ill, course = 1980, 20, []
    for day in range(30):
        caught = rng.binomial(healthy, 1 - np.exp(-x[0] * np.exp(-fading * day) * ill / 2000))
        healthy, ill = healthy - caught, ill + caught - rng.binomial(ill, x[1])
        course.append(ill)
    return np.log1p([course[5], course[11], course[17], course[29], max(course), healthy])


def mixture_statistics(values):
    return np.searchsorted(np.sort(values), [-1, 0, 1, 2, 3, 4, 5]) / len(values)


def mixture(x, rng):
    return mixture_statistics(
        np.where(rng.random(500) < x[0], x[1], x[1] + x[2]) + x[3] * rng.normal(size=500)
    )


def mixture_data(rng, is_false):
    if is_false:
        return mixture_statistics(rng.choice([-0.5, 2.5, 4.5], 500) + 0.4 * rng.normal(size=500))
    return mixture([0.35, 0, 3.5, 1], rng)


def lifetime_statistics(values):
    return values.mean(), np.log(values).mean(), values.std(), np.sort(values)[20]


def lifetimes(x, rng):
    return lifetime_statistics(rng.gamma(*x, 200))


def lifetimes_data(rng, is_false):
    return (
        lifetime_statistics(400 + rng.lognormal(6, 1, 200))
        if is_false
        else lifetimes([2.5, 400], rng)
    )


def sales(x, rng, demand=None):
    """A week of a shelf that holds 25."""
    sold = (rng.normal(*x, 7) if demand is None else demand).round().clip(0, 25)
    return sold.sum(), (sold == 25).sum(), sold.min(), (sold < 15).sum()


def sales_data(rng, is_false):
    weeks = rng.exponential(22, (52, 7)) if is_false else rng.normal(20, 6, (52, 7))
    return [sales(None, None, week) for week in weeks]


def volatility(x, rng, is_false=False):
    variance, returns = 1.0, []
    for shock in rng.normal(size=300).tolist():
        returns.append(variance**0.5 * shock)
        variance = x[0] + x[1] * returns[-1] ** 2
    sizes = np.abs(np.sort(returns) if is_false else returns) ** 0.5
    return sizes.mean(), sizes.std(), *(np.corrcoef(sizes[k:], sizes[:-k])[0, 1] for k in (1, 2))


def auction_statistics(prices):
    return [prices, prices.clip(max=12), (prices == 0) * 1.0, (prices > 14) * 1.0]


def auction(x, sim):
    """The second highest of four bids, if the highest meets a reserve of 11."""
    bids = sim.sample(td.LogNormal(*x), (sim.n, 4)).sort(dim=1).values
    return auction_statistics((bids[:, 3] > 11) * bids[:, 2].clip(min=11))


def auction_data(rng, is_false):
    common = is_false * rng.normal(0, 0.5, (300, 1))
    bids = np.sort(rng.lognormal(2.3 + common, 0.3, (300, 4)))
    return np.column_stack(auction_statistics((bids[:, 3] > 11) * bids[:, 2].clip(min=11)))


POSITIVE, SHARE, FREE = (1e-3, None), (1e-3, 0.999), (None, None)
CASES = {
    "Discrete choice": Case(choice, choice_data, [0.3, -1, 0.6], [0.0] * 3, None, 50_000, True),
    "Autoregression": Case(
        autoregression, autoregression_data, [10, 0.6, 2], [0.0, 0, 1], None, 6000, True
    ),
    "Queue": Case(queue, queue_data, [1, 0.7], [3.0, 1], POSITIVE, 20_000, True),
    "Counts": Case(claims, claims_data, [0.7, 3], [0.3, 1], [SHARE, POSITIVE], 50_000, True),
    "Epidemic": Case(
        epidemic,
        lambda rng, is_false: epidemic([0.5 + 0.4 * is_false, 0.2], rng, 0.08 * is_false),
        [0.5, 0.2],
        [1, 0.5],
        [POSITIVE, SHARE],
        1500,
    ),
    "Mixture": Case(
        mixture,
        mixture_data,
        [0.35, 0, 3.5, 1],
        [0.5, 1, 1.5, 2],
        [SHARE, FREE, POSITIVE, POSITIVE],
        6000,
    ),
    "Lifetimes": Case(lifetimes, lifetimes_data, [2.5, 400], [1, 100], None, 1500),
    "Lost sales": Case(sales, sales_data, [20, 6], [10, 1], None, 6000),
}
# No choice in the method was made on these.
HELD_OUT = {
    "Auction": Case(auction, auction_data, [2.3, 0.3], [2.0, 1], [FREE, POSITIVE], 30_000, True),
    "Volatility": Case(
        volatility,
        lambda rng, is_false: volatility([0.6, 0.4], rng, is_false),
        [0.6, 0.4],
        [2, 0.1],
        [POSITIVE, (0, 0.95)],
        1000,
    ),
}
