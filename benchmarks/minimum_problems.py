"""Noisy costs whose mean and whose one local optimum are known exactly, for `minimize`."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats
from scipy.optimize import LinearConstraint


class Problem(NamedTuple):
    """With limits, `fun` and `mean` return the cost and then the outputs."""

    fun: Callable
    mean: Callable
    start: Any
    best: Any
    budget: int
    options: dict = {}  # noqa: RUF012
    is_shared: bool = True  # Otherwise the simulator keeps a generator of its own.


def measured(mean, noise, start, best, budget, **options):
    """The mean with a normal error that no two calls share."""

    def fun(x, rng):
        return mean(x) + noise * rng.normal()

    return Problem(fun, mean, start, best, budget, options, is_shared=False)


def rotation(size, seed):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]


def valley(size, condition, seed):
    """A matrix A, and a point whose |Ax|² has a part of 1 along each axis of the valley."""
    axes, slopes = rotation(size, seed), np.geomspace(1, condition**0.5, size)
    return slopes[:, None] * axes, axes.T @ (1 / slopes)


def shortfall(stock, mean, spread):
    """The mean of a normal demand's excess over the stock."""
    z = (stock - mean) / spread
    return spread * (stats.norm.pdf(z) - z * stats.norm.sf(z))


def poisson_shortfall(stock, rate):
    return rate * stats.poisson.sf(stock - 1, rate) - stock * stats.poisson.sf(stock, rate)


# Awkward, and in view during development.


def banana():
    """Rosenbrock's valley, whose floor near the start still has a sixth of the gap."""
    return measured(optimize.rosen, 0.2, [-1.2, 1], [1, 1], 800)


def rotated_valley():
    matrix, offset = valley(12, 1e4, seed=1)
    best = np.linspace(1, 3, 12)
    return measured(lambda x: np.square(matrix @ (x - best)).sum(), 0.1, best + offset, best, 3000)


def far_from_a_well():
    """At the start, the well is a quarter of the noise deep."""
    best = np.array([2.0, -1.5, 2.0])
    return measured(lambda x: -np.exp(-np.square(x - best).sum() / 2), 0.025, [0] * 3, best, 1000)


def dyke():
    """At the best height there is a flood in one year of 300."""

    def year(x, rng):
        return x[0] + 300 * (rng.exponential() > x[0])

    def mean(x):
        return x[0] + 300 * np.exp(-x[0])

    return Problem(year, mean, [12], [np.log(300)], 3000, {"bounds": (0, 20)})


def lognormal_run_times():
    best = np.array([3.0, 1, 4, 1, 5])

    def mean(x):
        return 1 + np.square(x - best).sum() / 4

    def run(x, rng):
        return mean(x) * rng.lognormal(-(1.5**2) / 2, 1.5)

    return Problem(run, mean, [2] * 5, best, 2000, is_shared=False)


def worst_of_six():
    """A maximum of absolute values, whose ridges lie along no axis."""
    matrix, best = valley(6, 30, seed=2)[0], np.linspace(-1, 2, 6)

    def mean(x):
        return np.abs(matrix @ (x - best)).max()

    return Problem(lambda x, rng: mean(x) * rng.gamma(20, 1 / 20), mean, [0] * 6, best, 1500)


def tariff_bands():
    """The charge is flat within each band."""
    best = np.array([37.0, 12, 55, 28])

    def mean(x):
        return np.floor(np.abs(x - best) / 6) @ [1, 2, 1, 3]

    return measured(mean, 0.5, [20, 30, 20, 10], best, 800, bounds=(0, 100))


def service_rates():
    """Six queues, whose time in the system has a pole just below each lower bound."""
    arrivals, prices = np.array([1.0, 2, 4, 6, 9, 12]), np.array([40.0, 5, 90, 10, 200, 30])

    def day(x, rng):
        return prices @ (x - arrivals) + arrivals @ rng.exponential(1 / (x - arrivals))

    def mean(x):
        return prices @ (x - arrivals) + arrivals @ (1 / (x - arrivals))

    best, bounds = arrivals + np.sqrt(arrivals / prices), [(a + 1e-6, 30) for a in arrivals]
    return Problem(day, mean, arrivals + 1, best, 2000, {"bounds": bounds})


def mixed_units():
    """Metres, pascals, kelvins, a share, and a trim in farads that starts at 0. No bounds."""
    start = np.array([2e-6, 3e7, 300, 0.5, 0])
    units = np.array([1e-6, 1e7, 5, 0.1, 1e-9])
    best = start + units * [1, -1, 1, 1, -1]
    return measured(lambda x: np.square((x - best) / units).sum(), 0.05, start, best, 1500)


def generous_stocks():
    """The start is so far inside the limit that no shortage is ever seen there."""
    means, holding = np.array([20.0, 50, 35, 80, 10, 60]), np.array([3.0, 1, 2, 1, 5, 2])
    spreads, most = means / 4, 4.0

    def week(x, rng):
        return holding @ x, np.maximum(rng.normal(means, spreads, (7, 6)) - x, 0).sum() / 7

    def mean(x):
        return holding @ x, shortfall(x, means, spreads).sum()

    def stocks(price):
        return stats.norm.isf(holding / price, means, spreads)

    best = stocks(optimize.brentq(lambda price: mean(stocks(price))[1] - most, 6, 1000))
    return Problem(
        week, mean, 3 * means, best, 2500, {"bounds": (0, 400), "limits": [(None, most)]}
    )


def paired_crews():
    """Whole numbers in a valley, where changing any one alone makes things worse."""
    best = np.array([14, 11, 17, 12, 15])

    def mean(x):
        return 4 * np.square(np.diff(x - best)).sum() + np.square(x - best).sum() / 10

    return measured(mean, 0.5, best - 8, best, 1200, bounds=(0, 30), integrality=True)


def channels_with_fees():
    """A channel takes spending only if its fee is paid. The start pays for the wrong ones."""
    reach, fees = np.array([25.0, 60, 30, 50]), np.array([15.0, 20, 20, 15])

    def profit(x, response):
        return x[:4].sum() + fees @ x[4:] - response * reach @ np.log1p(x[:4] / 10)

    options = {
        "bounds": [(0, 100)] * 4 + [(0, 1)] * 4,
        "integrality": [False] * 4 + [True] * 4,
        "constraints": LinearConstraint(np.c_[np.eye(4), -100 * np.eye(4)], ub=0),
    }
    return Problem(
        lambda x, rng: profit(x, rng.gamma(25, 1 / 25, 4)),
        lambda x: profit(x, 1),
        [20, 0, 20, 0, 1, 0, 1, 0],
        [0, 50, 0, 40, 0, 1, 0, 1],
        1500,
        options,
    )


def catalysts():
    """The best catalyst is the worst at the start's temperature."""
    kinds = {"iron": (60, 350), "nickel": (66, 390), "platinum": (80, 470)}

    def mean(x):
        most, heat = kinds[x["catalyst"]]
        return ((x["heat"] - heat) / 20) ** 2 + 4 * np.log(x["hours"] / 3) ** 2 - most

    return measured(
        mean,
        1,
        {"catalyst": "iron", "heat": 340.0, "hours": 2.0},
        {"catalyst": "platinum", "heat": 470.0, "hours": 3.0},
        600,
        bounds={"heat": (300, 520), "hours": (0.5, 10)},
        choices={"catalyst": list(kinds)},
    )


def forty_on_a_shoestring():
    """Five calls for each variable."""
    weights, best = np.geomspace(0.1, 3, 40), np.random.default_rng(3).uniform(2, 8, 40)
    return measured(lambda x: weights @ np.square(x - best), 3, [5] * 40, best, 200, bounds=(0, 10))


# Awkward, and held out.


def twisted_valleys():
    """Four parabolic valleys, rotated together."""
    axes = rotation(8, seed=4)

    def mean(x):
        along, across = (axes @ x).reshape(2, 4)
        return np.square(along - 1).sum() + 30 * np.square(across - along**2).sum()

    start = axes.T @ np.repeat([-1.0, 1], 4)
    return measured(mean, 0.05, start, axes.T @ np.ones(8), 3000)


def wide_rotated_valley():
    matrix, offset = valley(30, 1e3, seed=5)

    def miss(x, rng):
        return np.square(matrix @ (x - 2) - rng.normal(size=30)).sum()

    def mean(x):
        return np.square(matrix @ (x - 2)).sum() + 30

    return Problem(miss, mean, 2 + 2 * offset, [2] * 30, 4000)


def prices_too_high():
    """At the starting prices, one product sells about once in 200 days."""
    worth, spread, costs = np.array([30.0, 50]), np.array([4.0, 5]), np.array([10.0, 20])

    def day(x, rng):
        return (costs - x) @ rng.binomial(100, special.expit((worth - x) / spread))

    def mean(x):
        return (costs - x) @ (100 * special.expit((worth - x) / spread))

    best = costs + spread * (1 + special.lambertw(np.exp((worth - costs) / spread - 1)).real)
    return Problem(day, mean, [45, 100], best, 1000, {"bounds": (5, 150)})


def inspections():
    """Ten machines. At the best intervals, each breaks down about once in 200 periods."""
    wear = np.geomspace(2e-4, 2e-3, 10)

    def period(x, rng):
        return (10 / x).sum() + 400 * (rng.random(10) < wear * x**2).sum()

    def mean(x):
        return (10 / x).sum() + 400 * wear @ x**2

    best = (10 / (800 * wear)) ** (1 / 3)
    return Problem(period, mean, [1] * 10, best, 4000, {"bounds": (0.2, 20)})


def retentions():
    """The claims of three lines are Pareto, with no variance. Reinsurance has a rising price."""
    loadings = np.array([1.0, 2, 4])

    def year(x, rng):
        return x @ (0.8 * rng.pareto(1.8, 3)) + loadings @ np.square(1 - x)

    def mean(x):
        return x.sum() + loadings @ np.square(1 - x)

    return Problem(year, mean, [0.2] * 3, 1 - 0.5 / loadings, 1500, {"bounds": (0, 1)})


def level_production():
    """Changes cost more than misses, so the start is a kink that no one variable can leave."""
    best = np.full(8, 60.0)

    def mean(x):
        return 3 * np.abs(np.diff(x)).sum() + np.abs(x - best).sum()

    return measured(mean, 2, [40] * 8, best, 2000, bounds=(0, 100))


def misclassified():
    """The errors of a linear rule on 20 cases: on one seed, a staircase."""
    centre = np.array([1.0, 0.8, -0.6, 0.5])

    def batch(x, rng):
        return np.mean(rng.normal(centre, 1, (20, 4)) @ np.r_[1, x] < 0)

    def mean(x):
        return special.ndtr(-(centre @ np.r_[1, x]) / np.sqrt(1 + x @ x))

    return Problem(batch, mean, [0] * 3, centre[1:], 1000, {"bounds": (-2, 2)})


def rare_classes():
    """The log loss of seven shares that sum to 1. Three belong close to the pole at 0."""
    chances = np.array([0.6, 0.25, 0.1, 0.035, 0.01, 0.004, 0.001])

    def batch(x, rng):
        return -rng.multinomial(50, chances) @ np.log(x) / 50

    options = {"bounds": (1e-9, 1), "constraints": LinearConstraint(np.ones(7), 1, 1)}
    return Problem(batch, lambda x: -chances @ np.log(x), [1 / 7] * 7, chances, 1500, options)


def rates_across_decades():
    """Three rates that act through their logarithms, under a fixed cost of a billion."""
    best = np.array([3e-5, 0.02, 700])

    def mean(x):
        return 1e9 + 1e3 * np.square(np.log10(x / best)).sum()

    bounds = [(1e-7, 1), (1e-7, 1), (1, 1e6)]
    return measured(mean, 50, [1e-3, 1e-3, 10], best, 1000, bounds=bounds)


def thin_beam():
    """The start bends 64 times as far as it may."""
    moments = np.array([61.0, 37, 19, 7, 1])

    def loaded(x, load):
        return x.sum(), load * moments @ x**-3.0

    best = moments**0.25 * (moments**0.25).sum() ** (1 / 3)
    return Problem(
        lambda x, rng: loaded(x, rng.gamma(16, 1 / 16, 5)),
        lambda x: loaded(x, 1),
        [1.25] * 5,
        best,
        2000,
        {"bounds": (0.1, 50), "limits": [(None, 1)]},
    )


def spare_parts():
    """Whole numbers, from none at all, under two limits on the shortages."""
    rates, prices = np.array([3.0, 8, 5, 12]), np.array([5.0, 2, 3, 1])
    groups, most = np.array([[1, 1, 0, 0], [0, 0, 1, 1]]), np.array([0.5, 0.3])

    def quarter(x, rng):
        return prices @ x, *groups @ np.maximum(rng.poisson(rates, (12, 4)) - x, 0).mean(0)

    def mean(x):
        return prices @ x, *groups @ poisson_shortfall(x, rates)

    plans = np.array(list(itertools.product(range(31), repeat=2)))
    best = []
    for part, limit in zip((slice(2), slice(2, 4)), most):
        allowed = plans[poisson_shortfall(plans, rates[part]).sum(1) <= limit]
        best += list(allowed[np.argmin(allowed @ prices[part])])
    options = {"bounds": (0, 30), "integrality": True, "limits": [(None, m) for m in most]}
    return Problem(quarter, mean, [0] * 4, best, 1500, options)


def two_lines_of_five():
    """At most two products are made, each in a lot of at least 10."""
    margins, eye = np.array([4.0, 5, 9, 6, 8]), np.eye(5)

    def mean(x):
        return x[:5] @ (x[:5] / 10 - margins)

    rules = [
        LinearConstraint(np.c_[eye, -80 * eye], ub=0),
        LinearConstraint(np.c_[eye, -10 * eye], lb=0),
        LinearConstraint([0] * 5 + [1] * 5, ub=2),
    ]
    return measured(
        mean,
        5,
        [30, 30, 0, 0, 0, 1, 1, 0, 0, 0],
        [0, 0, 45, 0, 40, 0, 0, 1, 0, 1],
        1500,
        bounds=[(0, 80)] * 5 + [(0, 1)] * 5,
        integrality=[False] * 5 + [True] * 5,
        constraints=rules,
    )


def carriers_and_packing():
    """Two choices and a whole lot size, whose best value depends on both."""
    trips = {"van": 40, "lorry": 160, "rail": 640}
    freight, packing = {"van": 9, "lorry": 4, "rail": 2.5}, {"loose": (1, 3), "pallet": (2, 0)}

    def cost(x, demand):
        space, handling = packing[x["packing"]]
        each = trips[x["carrier"]] / x["lot"] + freight[x["carrier"]] + handling
        return demand * each + space * x["lot"] / 2

    lots = range(1, 201)
    plans = (
        {"carrier": c, "packing": p, "lot": n}
        for c, p, n in itertools.product(trips, packing, lots)
    )
    return Problem(
        lambda x, rng: cost(x, rng.poisson(30)),
        lambda x: cost(x, 30),
        {"carrier": "van", "packing": "loose", "lot": 20},
        min(plans, key=lambda x: cost(x, 30)),
        500,
        {
            "bounds": {"lot": (1, 200)},
            "integrality": ["lot"],
            "choices": {"carrier": list(trips), "packing": list(packing)},
        },
    )


def drowned_in_noise():
    """The whole gap is one standard deviation of a call, and there are 100 calls."""
    best = np.array([7.0, 3, 6, 2])
    return measured(lambda x: np.square(x - best).sum(), 18, [5] * 4, best, 100, bounds=(0, 10))


# Regular.


def newsvendor():
    def day(x, rng):
        return x[0] + 4 * max(rng.normal(100, 20) - x[0], 0)

    def mean(x):
        return x[0] + 4 * shortfall(x[0], 100, 20)

    return Problem(day, mean, [50], [stats.norm.isf(1 / 4, 100, 20)], 600, {"bounds": (0, 300)})


def bowl():
    best = np.array([1.0, -2])
    return measured(lambda x: np.square(x - best) @ [1, 3], 1, [4, 1], best, 400)


def tilted_bowl():
    matrix, offset = valley(5, 20, seed=6)
    return measured(lambda x: np.square(matrix @ x).sum(), 0.5, 3 * offset, [0] * 5, 1000)


def order_sizes():
    setups, holding = np.array([50.0, 120, 80, 200]), np.array([1.0, 2, 0.5, 1.5])

    def cost(x, demand):
        return (setups * demand / x + holding * x / 2).sum()

    return Problem(
        lambda x, rng: cost(x, rng.poisson(40, 4)),
        lambda x: cost(x, 40),
        [30] * 4,
        np.sqrt(80 * setups / holding),
        800,
        {"bounds": (5, 300)},
    )


def twenty_targets():
    best = np.linspace(-2, 4, 20)

    def miss(x, rng):
        return np.square(x - rng.normal(best)).sum()

    return Problem(miss, lambda x: np.square(x - best).sum() + 20, [0] * 20, best, 3000)


def portfolio():
    """Shares that sum to 1, with the least mean square of the return."""
    spreads = np.array([1.0, 1.5, 2, 3, 4])

    def month(x, rng):
        return np.square(rng.normal(0, spreads, (20, 5)) @ x).mean()

    best = spreads**-2 / (spreads**-2).sum()
    options = {"bounds": (0, 1), "constraints": LinearConstraint(np.ones(5), 1, 1)}
    return Problem(month, lambda x: np.square(spreads * x).sum(), [0.2] * 5, best, 1000, options)


def beds():
    rates = np.array([6.0, 14, 9])

    def week(x, rng):
        return x.sum() + 5 * np.maximum(rng.poisson(rates, (7, 3)) - x, 0).sum() / 7

    def mean(x):
        return x.sum() + 5 * poisson_shortfall(x, rates).sum()

    options = {"bounds": (0, 40), "integrality": True}
    return Problem(week, mean, [20, 8, 20], stats.poisson.isf(1 / 5, rates), 800, options)


def speeds():
    """The cheapest speeds of three stages that finish in a mean time of 3."""
    work = np.array([1.0, 4, 9])

    def job(x, rng):
        return x.sum(), rng.gamma(10, work / 10) @ (1 / x)

    options = {"bounds": (0.5, 30), "limits": [(None, 3)]}
    best = np.sqrt(work) * np.sqrt(work).sum() / 3
    return Problem(job, lambda x: (x.sum(), work @ (1 / x)), [10] * 3, best, 1500, options)


def named(*builders):
    return {builder.__name__: builder for builder in builders}


DEVELOPMENT = named(
    banana,
    rotated_valley,
    far_from_a_well,
    dyke,
    lognormal_run_times,
    worst_of_six,
    tariff_bands,
    service_rates,
    mixed_units,
    generous_stocks,
    paired_crews,
    channels_with_fees,
    catalysts,
    forty_on_a_shoestring,
)
HELD_OUT = named(
    twisted_valleys,
    wide_rotated_valley,
    prices_too_high,
    inspections,
    retentions,
    level_production,
    misclassified,
    rare_classes,
    rates_across_decades,
    thin_beam,
    spare_parts,
    two_lines_of_five,
    carriers_and_packing,
    drowned_in_noise,
)
REGULAR = named(newsvendor, bowl, tilted_bowl, order_sizes, twenty_targets, portfolio, beds, speeds)
PROBLEMS = DEVELOPMENT | HELD_OUT | REGULAR
