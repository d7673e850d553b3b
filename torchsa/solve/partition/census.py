"""Counting what each site wins, on all of the points or on fresh draws."""

from typing import NamedTuple

import numpy as np

from torchsa.solve.partition.contest import SiteContest
from torchsa.solve.partition.demand import Demand, Sampled


class Census(NamedTuple):
    """The shares won under `potentials`, their standard errors, and the mean cost."""

    potentials: np.ndarray
    shares: np.ndarray
    errors: np.ndarray
    mean_cost: float


def take_census(
    contest: SiteContest, demand: Demand, potentials: np.ndarray, *, draws: int, by_root: bool
) -> Census:
    """A sampler gives so many `draws`. With `by_root`, the contest's costs are squares of ours."""
    shares, mean_cost = np.zeros(len(potentials)), 0.0
    for points, amounts in demand.census(draws):
        (winners,), (scores,) = contest.best(points, potentials, 1)
        costs = scores + potentials[winners]
        shares += np.bincount(winners, amounts, len(potentials))
        mean_cost += float(amounts @ (np.sqrt(np.abs(costs)) if by_root else costs))
    errors = np.sqrt(np.abs(shares * (1 - shares)) / draws) * isinstance(demand, Sampled)
    return Census(potentials, shares, errors, mean_cost)
