"""Systems whose roots are known, for `root_verdicts`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, ndtri


class System(NamedTuple):
    """`root` is infinite where there is none, so that every finite interval misses."""

    fun: Callable
    start: Any
    root: Any
    budget: int
    options: dict | None = None


def _normal(x, rng):
    return rng.standard_normal(len(x))


def _quantile(share):
    return lambda x, rng: (rng.standard_normal() < x) - share


ROTATION = np.array([[1.0, 3.0], [-3.0, 1.0]])
REGULAR = {
    "Linear, 2 variables": System(
        lambda x, rng: ROTATION @ (x - [3, 5]) + _normal(x, rng), [0, 0], [3, 5], 1000
    ),
    "Linear, 150 calls": System(lambda x, rng: x - 3 + rng.normal(), 1, 3, 150),
    "Linear, 2 variables, 250 calls": System(
        lambda x, rng: ROTATION @ (x - [3, 5]) + _normal(x, rng), [1, 1], [3, 5], 250
    ),
    "Median, from 100 deviations": System(_quantile(0.5), 100, 0, 1500),
    "Exponential noise, 300 calls": System(lambda x, rng: x - rng.exponential(), 3, 1, 300),
    "Lognormal noise": System(lambda x, rng: x - rng.lognormal(0, 1.5), 1, math.exp(1.125), 1000),
    "Convex": System(lambda x, rng: np.exp(x) - 2 * rng.exponential(), 3, math.log(2), 1000),
    "Saturating, flat at its start": System(
        lambda x, rng: [[1, 1], [-1, 1]] @ np.tanh(x - 10) + 0.3 * _normal(x, rng), [0, 0], 10, 1500
    ),
}
HARD = {
    "An event in 100 calls": System(lambda x, rng: x - (rng.random() < 0.01), 0.5, 0.01, 1500),
    "A loss in 50 calls, stopped": System(
        lambda x, rng: x - 1 - 100 * (rng.random() < 0.02), 0.5, 3, 5000, {"tolerance": 1.2}
    ),
    "A loss in 100 calls, in noise": System(
        lambda x, rng: x - rng.normal() - 50 * (rng.random() < 0.01), 2, 0.5, 1000
    ),
    "95% quantile": System(_quantile(0.95), 0, ndtri(0.95), 2000),
    "Flat: (x - 1)³": System(lambda x, rng: (x - 1) ** 3 + rng.normal(), 3, 1, 1000),
    "No root: exp(-x)": System(lambda x, rng: np.exp(-x) + 0.1 * rng.normal(), 1, math.inf, 1000),
    "No root: x² + 0.2": System(lambda x, rng: x**2 + 0.2 + rng.normal(), 2, math.inf, 1000),
}
QUANTILE = {"99% quantile": System(_quantile(0.99), 0, ndtri(0.99), 10_000)}


def _fill_rate(x, rng):
    demand = rng.exponential(100)
    return np.minimum(demand, x) - 0.9 * demand


def _moments(x, rng):
    draw = x[0] + np.exp(x[1]) * rng.standard_normal()
    return [draw - 2, (draw - 2) ** 2 - 9]


def _logistic_score(x, rng):
    inputs = np.array([1, *rng.standard_normal(2)])
    return inputs * ((rng.random() < expit(inputs @ [-1, 1, 0.5])) - expit(inputs @ x))


HARD |= {
    "A fill rate of 90%": System(_fill_rate, 50, 100 * math.log(10), 2000),
    "A normal's two moments": System(_moments, [0, 0], [2, math.log(3)], 2000),
    "A logistic model's score": System(_logistic_score, [0, 0, 0], [-1, 1, 0.5], 3000),
    "Pareto noise, 400 calls": System(lambda x, rng: x - rng.pareto(3), 5, 0.5, 400),
    "A Poisson count": System(
        lambda x, rng: rng.poisson(np.exp(x)) - 0.05, 0, math.log(0.05), 2000
    ),
    "Flat: x |x|": System(lambda x, rng: x * abs(x) + 0.5 * rng.normal(), 2, 0, 1000),
    "No root: 1 / (1 + x²)": System(
        lambda x, rng: 1 / (1 + x**2) + 0.2 * rng.normal(), 0.5, math.inf, 1000
    ),
}


def _shares(x, rng):
    return (np.arange(2) == np.argmax(rng.gumbel(size=3) + np.append(x, 0))) - np.array([0.5, 0.3])


def _expectile(x, rng):
    gap = rng.standard_normal() - x
    return np.where(gap > 0, 0.9, 0.1) * gap


# These were first run after the method was fixed.
HELD_OUT = {
    "Two market shares": System(_shares, [0, 0], np.log([2.5, 1.5]), 3000),
    "A 90% expectile": System(_expectile, -2, 0.861592, 1000),
    "A rate, from waits": System(
        lambda x, rng: 1 / x - rng.gamma(2, 0.25), 1, 2, 500, {"bounds": (0.01, 100)}
    ),
    "Flat: x - sin x": System(lambda x, rng: x - np.sin(x) + 0.2 * rng.normal(), 2, 0, 1000),
    "No root: exp(-x²)": System(
        lambda x, rng: np.exp(-x * x) + 0.1 * rng.normal(), 0.5, math.inf, 1000
    ),
}


def _rosenbrock(x):
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


def _freudenstein_roth(x):
    a, b = x
    return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]


def _powell_badly_scaled(x):
    return [1e4 * x[0] * x[1] - 1, np.exp(-x).sum() - 1.0001]


def _helical_valley(x):
    turn = (math.atan2(x[1], x[0]) / (2 * math.pi) + 0.25) % 1 - 0.25
    return [10 * (x[2] - 10 * turn), 10 * (math.hypot(x[0], x[1]) - 1), x[2]]


def _powell_singular(x):
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def _extended(block, size):
    return lambda x: np.ravel([block(part) for part in x.reshape(-1, size)])


def _trigonometric(x):
    return len(x) - np.cos(x).sum() + np.arange(1, len(x) + 1) * (1 - np.cos(x)) - np.sin(x)


def _brown_almost_linear(x):
    return np.append(x[:-1] + x.sum() - len(x) - 1, x.prod() - 1)


_GRID = np.arange(1, 11) / 11


def _boundary_value(x):
    return np.convolve(x, [-1, 2, -1], "same") + (x + _GRID + 1) ** 3 / (2 * 11**2)


def _integral_equation(x):
    kernel = np.minimum.outer(_GRID, _GRID) * (1 - np.maximum.outer(_GRID, _GRID))
    return x + kernel @ (x + _GRID + 1) ** 3 / 22


def _broyden_tridiagonal(x):
    return (3 - 2 * x) * x + 1 - np.convolve(x, [2, 0, 1], "same")


def _broyden_banded(x):
    band = np.tri(len(x), k=1) - np.tri(len(x), k=-6) - np.eye(len(x))
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def _chebyquad(x):
    values = np.polynomial.chebyshev.chebvander(2 * x - 1, len(x)).mean(axis=0)[1:]
    return values + [0 if k % 2 else 1 / (k * k - 1) for k in range(1, len(x) + 1)]


# The square systems of Moré, Garbow and Hillstrom, "Testing unconstrained optimization software".
SQUARE = {
    "Rosenbrock": (_rosenbrock, [-1.2, 1]),
    "Freudenstein and Roth": (_freudenstein_roth, [0.5, -2]),
    "Powell badly scaled": (_powell_badly_scaled, [0, 1]),
    "Helical valley": (_helical_valley, [-1, 0, 0]),
    "Powell singular": (_powell_singular, [3, -1, 0, 1]),
    "Extended Rosenbrock": (_extended(_rosenbrock, 2), [-1.2, 1] * 5),
    "Extended Powell singular": (_extended(_powell_singular, 4), [3, -1, 0, 1] * 2),
    "Trigonometric": (_trigonometric, [0.1] * 10),
    "Brown almost-linear": (_brown_almost_linear, [0.5] * 10),
    "Discrete boundary value": (_boundary_value, _GRID * (_GRID - 1)),
    "Discrete integral equation": (_integral_equation, _GRID * (_GRID - 1)),
    "Broyden tridiagonal": (_broyden_tridiagonal, [-1] * 10),
    "Broyden banded": (_broyden_banded, [-1] * 10),
    "Chebyquad": (_chebyquad, np.arange(1, 8) / 8),
}
