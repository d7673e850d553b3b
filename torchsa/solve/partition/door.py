"""Dividing a territory among sites, by semidiscrete optimal transport."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torchsa.core.checks import check_choice, check_flag, check_number
from torchsa.core.streams import resolve_seed
from torchsa.running.reporting import progress_bar
from torchsa.solve.partition.annealing import anneal
from torchsa.solve.partition.ascent import ascend
from torchsa.solve.partition.census import Census, take_census
from torchsa.solve.partition.contest import SiteContest
from torchsa.solve.partition.coordinates import SiteColumns
from torchsa.solve.partition.costs import BUILT_IN, Cost, Euclidean, Squared, UserCost
from torchsa.solve.partition.demand import Demand, Listed, Sampled, least_share
from torchsa.solve.partition.finishing import finish
from torchsa.solve.partition.result import Partition
from torchsa.solve.partition.tables import LabelledTable, as_amounts
from torchsa.solve.partition.verdict import judge, told_apart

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
    gradients: theory & practice".

    Labelled inputs are matched by label: `shares` with the rows of `sites`, `weights` with the rows
    of `demand`, and the columns of all points with those of `sites`. Where the labels leave the
    pairing open, or contradict each other, it raises `ValueError`.

    Args:
        sites: A row of coordinates for each site, in any dimension and units; at most 50,000.
        demand: A row for each point of demand, or `sampler(n)` or `sampler(n, rng)`, which returns
            n random ones. Lists, arrays, tensors, dicts and data frames will do.
        weights: The amount of demand at each point. By default they are equal.
        shares: What each site should get, summing to 1. By default they are equal.
        cost: `"euclidean"`, `"squared"`, `"great_circle"` (kilometres between points given as
            latitude and longitude in degrees, in that order or named so), or `cost(points, sites)`,
            which returns a row for each point. It gets float64 tensors if `sites` is a tensor,
            else arrays.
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
    on_globe = isinstance(cost, str) and cost == "great_circle"
    coordinates = SiteColumns(sites, on_globe=on_globe, has_own_cost=callable(cost))
    places, names = coordinates.sites.values.copy(), coordinates.sites.row_names
    targets = _checked_shares(shares, coordinates.sites)
    active = np.flatnonzero(targets)
    measure = _as_cost(cost, places, isinstance(sites, Tensor))
    measure.check("sites", places)
    source = _as_demand(demand, weights, coordinates, measure, resolve_seed(seed))
    if tolerance is None:
        tolerance = min(max(0.02, 0.0025 * len(active) ** 0.4), 0.04)
    tolerance = check_number("tolerance", tolerance, above=0, below=1)

    # On a line the plain distance ties over whole stretches. Its square has the same districts.
    on_a_line = type(measure) is Euclidean and places.shape[1] == 1
    ranking = Squared(np.median(places, axis=0)) if on_a_line else measure
    contest = SiteContest(ranking, ranking.embed(places[active]))
    census = _solve(contest, source, targets[active], tolerance, on_a_line, progress)
    success, message = judge(census, targets[active], tolerance, source, [names[i] for i in active])

    potentials = np.full(len(places), -np.inf)
    reached, errors = np.zeros(len(places)), np.zeros(len(places))
    potentials[active], reached[active], errors[active], mean_cost = census
    shown = source.draw(_SHOWN)
    shown = shown._replace(points=shown.points.copy())
    return Partition(
        potentials,
        reached,
        errors,
        mean_cost,
        success,
        message,
        places,
        contest,
        shown,
        coordinates,
    )


def _solve(
    contest: SiteContest,
    demand: Demand,
    shares: np.ndarray,
    tolerance: float,
    on_a_line: bool,
    progress: bool,
) -> Census:
    draws = _draws_for(tolerance, shares)

    def count(potentials: np.ndarray) -> Census:
        centred = potentials - potentials @ shares
        return take_census(contest, demand, centred, draws=draws // 4, by_root=on_a_line)

    with progress_bar(draws, "point", check_flag("progress", progress)) as bar:
        if len(shares) == 1:
            return count(np.zeros(1))
        start = anneal(contest, demand, shares)
        potentials, preconditioner = ascend(contest, demand, shares, start, draws, bar.update)
        census = count(potentials)
        if isinstance(demand, Listed):  # A sampler's census is noisier than the average of ψ.
            census = finish(count, census, preconditioner, shares, tolerance)
    return census


def _checked_shares(shares: Any, sites: LabelledTable) -> np.ndarray:
    places, names, count = sites.values, sites.row_names, len(sites.values)
    if not 0 < count <= MAX_SITES:
        raise ValueError(f"Invalid sites, {count:,} of them. Use 1 to {MAX_SITES:,}.")
    given = [1 / count] * count if shares is None else shares
    targets = as_amounts("shares", given, "sites", count, sites.rows)
    if abs(targets.sum() - 1) > 1e-5:
        raise ValueError(f"Invalid shares, which sum to {targets.sum():g}. Divide them by that.")
    first: dict[bytes, int] = {}
    for index in np.flatnonzero(targets).tolist():
        if (twin := first.setdefault((places[index] + 0.0).tobytes(), index)) != index:
            raise ValueError(
                f"Invalid sites: {names[twin]!r} and {names[index]!r} are both at "
                f"{places[index].tolist()}, so no border can part them. Merge them, and add their "
                "shares."
            )
    return targets / targets.sum()


def _as_cost(cost: Any, places: np.ndarray, wants_tensors: bool) -> Cost:
    if callable(cost):
        return UserCost(cost, wants_tensors)
    return BUILT_IN[check_choice("cost", cost, BUILT_IN)](np.median(places, axis=0))


def _as_demand(
    demand: Any, weights: Any, coordinates: SiteColumns, cost: Cost, seed: int
) -> Demand:
    if not callable(demand):
        table = coordinates.read("demand", demand, remember=True)
        cost.check("demand", table.values)
        return Listed(table, weights, seed)
    if weights is not None:
        raise ValueError("Invalid weights beside a sampler. Let it draw in proportion to demand.")
    return Sampled(demand, coordinates, cost, seed)


def _draws_for(tolerance: float, shares: np.ndarray) -> int:
    draws = 2 * math.log(2 * len(shares)) / tolerance**2 / least_share(shares)
    if draws > MAX_DRAWS:
        needed, most = told_apart(draws, MAX_DRAWS)
        # A hundredth more, so that three digits never round down to a tolerance that is refused.
        least = 1.01 * tolerance * (draws / MAX_DRAWS) ** 0.5
        raise ValueError(
            f"Invalid tolerance={tolerance:g}, which needs {needed} draws; the most is {most}. "
            f"Use at least {least:.3g}."
        )
    return max(int(draws), _FEWEST_DRAWS)
