"""A first answer, from Newton steps on soft assignments at a falling temperature.

Warm assignments leave no district empty, wherever its site is.
"""

from typing import Any

import numpy as np

from torchsa.solve.partition.contest import SiteContest
from torchsa.solve.partition.demand import Demand, batch_size, least_share
from torchsa.solve.partition.newton import damped_solve, damping_for

_COOLING, _MOST_ROUNDS, _PATIENCE = 0.7, 300, 6
_POINTS_A_DISTRICT, _FEWEST_POINTS = 32, 256


def anneal(contest: SiteContest, demand: Demand, shares: np.ndarray) -> tuple[np.ndarray, float]:
    """The potentials, and the last temperature, which is the scale of the thinnest districts."""
    potentials, first = _hot_start(contest, demand, shares)
    temperature, spread, waited = first, float(len(shares)), 0
    full = batch_size(_POINTS_A_DISTRICT / least_share(shares))
    for _ in range(_MOST_ROUNDS):
        # While each point spreads over many sites, fewer points will do.
        points, weights = demand.draw(max(int(full / spread), _FEWEST_POINTS))
        chances = contest.softly(points, potentials, temperature)
        masses = weights @ chances
        potentials = potentials + temperature * _newton_step(chances, weights, masses, shares)
        spread, waited = max(chances.nnz / len(points) / 8, 1), waited + 1
        if (masses / shares).min() > 0.3 or waited == _PATIENCE:
            purity = weights @ chances.power(2) / np.maximum(masses, 1e-300)
            # With no sampling noise, it can cool all the way to the exact answer.
            wanted = 0.999 if len(points) == demand.size else 0.7
            if np.quantile(purity, 0.05) > wanted or temperature < 1e-9 * first:
                break
            temperature, waited = _COOLING * temperature, 0
    return potentials, temperature


def _hot_start(
    contest: SiteContest, demand: Demand, shares: np.ndarray
) -> tuple[np.ndarray, float]:
    points, weights = demand.draw(_FEWEST_POINTS)
    costs = contest.cost.matrix(contest.cost.embed(points), contest.sites)
    means = weights @ costs
    costs -= means
    temperature = float((costs - costs.mean(1, keepdims=True)).std(0).max()) or 1.0
    return means + temperature * np.log(shares), temperature


def _newton_step(
    chances: Any, weights: np.ndarray, masses: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """In units of the temperature, where the Hessian is diag(masses) - Pᵀ diag(weights) P."""
    transposed = chances.T
    damping = damping_for(masses / shares - 1) * np.maximum(masses, shares)
    return damped_solve(
        lambda v: masses * v - transposed @ (weights * (chances @ v)),
        masses,
        damping,
        shares - masses,
    )
