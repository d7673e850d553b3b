"""Dividing a territory among sites, by semidiscrete optimal transport."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torchsa.core.checks import check_choice, check_flag, check_number
from torchsa.core.reporting import progress_bar
from torchsa.core.streams import resolve_seed
from torchsa.solve.transport.annealing import anneal
from torchsa.solve.transport.ascent import ascend
from torchsa.solve.transport.contest import Contest
from torchsa.solve.transport.costs import BUILT_IN, Cost, Euclidean, Squared, UserCost
from torchsa.solve.transport.demand import (
    Demand,
    Listed,
    Sampled,
    as_amounts,
    as_points,
    least_share,
)
from torchsa.solve.transport.result import Partition

MAX_SITES, MAX_DRAWS = 50_000, 10**10
_FEWEST_DRAWS, _SHOWN = 500_000, 30_000


def partition(
    sites: Any,
    demand: Any,
    *,
    weights: Any = None,
    shares: Any = None,
    cost: str | Callable[..., Any] = "euclidean",
    tolerance: float | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Partition:
    """Give each site a district with its share of the demand, at the least mean cost.

        district(x) = argminⱼ c(x, j) - ψⱼ,   ψ ← ψ + a · H⁻¹ (shares - the shares won in a batch)

    H is the sparse Hessian of the dual problem, and the answer is the average of ψ. Memory is
    bounded by the batch. See Fu, Hu, Ryzhov and Zhou, "Simulation optimization and stochastic
    gradients".

    Args:
        sites: A row of coordinates for each site, in any dimension and units; at most 50,000.
        demand: A row for each point of demand, or `sampler(n)` or `sampler(n, rng)`, which returns
            n random ones. Lists, arrays, tensors and data frames will do.
        weights: The amount of demand at each point. By default they are equal.
        shares: What each site should get, summing to 1. By default they are equal.
        cost: `"euclidean"`, `"squared"`, `"great_circle"` (kilometres between points given as
            latitude and longitude in degrees), or `cost(points, sites)`, which returns a row for
            each point. It gets float64 tensors if `sites` is a tensor, else arrays.
        tolerance: The relative error that the worst share may have. Time grows as its inverse
            square. The default is 2% up to 180 sites, and grows to 4% at 1,000.
        seed: The root of every stream. `None` draws it from torch's CPU generator.
        progress: Whether to show a bar once the run has taken a second.

    Returns:
        The districts, with `potentials`, `shares`, `shares_stderr`, `mean_cost`, `success`,
            `message`, `assign(points)` and `plot()`.

    Examples:
        >>> districts = sa.partition(
        ...     [0.2, 0.6], lambda n, rng: rng.random(n), shares=[0.7, 0.3], cost="squared", seed=0
        ... )
        >>> districts.assign([0.69, 0.71]), districts.shares.round(2)
        (array([0, 1]), array([0.7, 0.3]))
    """
    places = as_points("sites", sites).copy()
    targets = _checked_shares(shares, places)
    active = np.flatnonzero(targets)
    measure = _as_cost(cost, places, isinstance(sites, Tensor))
    measure.check("sites", places)
    source = _as_demand(demand, weights, places.shape[1], measure, resolve_seed(seed))
    if tolerance is None:
        tolerance = min(max(0.02, 0.0025 * len(active) ** 0.4), 0.04)
    draws = _draws_for(check_number("tolerance", tolerance, above=0, below=1), targets[active])

    # On a line the plain distance ties over whole stretches. Its square has the same districts.
    on_a_line = type(measure) is Euclidean and places.shape[1] == 1
    ranking = Squared(np.median(places, axis=0)) if on_a_line else measure
    contest = Contest(ranking, ranking.embed(places[active]))
    potentials = np.where(targets > 0, 0.0, -np.inf)
    with progress_bar(draws, "point", check_flag("progress", progress)) as bar:
        if len(active) > 1:
            start = anneal(contest, source, targets[active])
            found = ascend(contest, source, targets[active], start, draws, bar.update)
            potentials[active] = found - found @ targets[active]

    reached, mean_cost, checked = np.zeros(len(places)), 0.0, draws // 4
    for points, amounts in source.census(checked):
        (winners,), (scores,) = contest.best(points, potentials[active], 1)
        costs = scores + potentials[active[winners]]
        reached += np.bincount(active[winners], amounts, len(places))
        mean_cost += float(amounts @ (np.sqrt(np.abs(costs)) if on_a_line else costs))
    errors = np.sqrt(np.abs(reached * (1 - reached)) / checked) * isinstance(source, Sampled)
    allowed = tolerance * targets + _worst_of(len(active)) * errors
    fault = _fault(reached, targets, allowed, source)
    message = fault or f"Every share is within {tolerance:.1%} of its target."
    shown = source.draw(_SHOWN)
    shown = shown._replace(points=shown.points.copy())
    return Partition(
        potentials, reached, errors, mean_cost, not fault, message, places, contest, shown
    )


def _checked_shares(shares: Any, places: np.ndarray) -> np.ndarray:
    count = len(places)
    if not 0 < count <= MAX_SITES:
        raise ValueError(f"Invalid sites, {count:,} of them. Use 1 to {MAX_SITES:,}.")
    targets = as_amounts(
        "shares", [1 / count] * count if shares is None else shares, count, "sites"
    )
    if abs(targets.sum() - 1) > 1e-5:
        raise ValueError(f"Invalid shares, which sum to {targets.sum():g}. Divide them by that.")
    first: dict[bytes, int] = {}
    for index in np.flatnonzero(targets).tolist():
        if (twin := first.setdefault((places[index] + 0.0).tobytes(), index)) != index:
            raise ValueError(
                f"Invalid sites: {twin} and {index} are both at {places[index].tolist()}, so no "
                "border can part them. Merge them, and add their shares."
            )
    return targets / targets.sum()


def _as_cost(cost: Any, places: np.ndarray, wants_tensors: bool) -> Cost:
    if callable(cost):
        return UserCost(cost, wants_tensors)
    return BUILT_IN[check_choice("cost", cost, BUILT_IN)](np.median(places, axis=0))


def _as_demand(demand: Any, weights: Any, dimension: int, cost: Cost, seed: int) -> Demand:
    if not callable(demand):
        points = as_points("demand", demand, dimension)
        cost.check("demand", points)
        return Listed(points, weights, seed)
    if weights is not None:
        raise ValueError("Invalid weights beside a sampler. Let it draw in proportion to demand.")
    return Sampled(demand, dimension, cost, seed)


def _worst_of(count: int) -> float:
    """The standard errors that the worst of so many shares seldom exceeds."""
    return math.sqrt(2 * math.log(20 * count))


def _draws_for(tolerance: float, shares: np.ndarray) -> int:
    draws = 2 * math.log(2 * len(shares)) / tolerance**2 / least_share(shares)
    if draws > MAX_DRAWS:
        raise ValueError(
            f"Invalid tolerance={tolerance:g}, which needs {draws:.1e} draws; the most is "
            f"{MAX_DRAWS:.0e}. Use at least {tolerance * (draws / MAX_DRAWS) ** 0.5:.1e}."
        )
    return max(int(draws), _FEWEST_DRAWS)


def _fault(reached: np.ndarray, targets: np.ndarray, allowed: np.ndarray, demand: Demand) -> str:
    misses = np.abs(reached - targets) / np.where(targets > 0, allowed, 1)
    if misses[site := int(misses.argmax())] <= 1:
        return ""
    cause = "Much demand may tie between sites, or the share be too small to sample."
    if isinstance(demand, Listed):
        heaviest = int(demand.whole.weights.argmax())
        if (weight := demand.whole.weights[heaviest]) > allowed[site]:
            cause = (
                f"A point cannot be split, and point {heaviest} alone has {weight:.2%} of the "
                "demand. Divide the heavy points, or raise tolerance."
            )
    return (
        f"The shares were not reached: site {site} gets {reached[site]:.2%} in place of "
        f"{targets[site]:.2%}. {cause}"
    )
