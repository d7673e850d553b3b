"""Stochastic ascent on the dual with hard assignments: ψ ← ψ + gain · H⁻¹ (shares - those won)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torchsa.core.schedules import Decay
from torchsa.optim.averaging import newest_share
from torchsa.solve.partition.contest import SiteContest
from torchsa.solve.partition.demand import Demand, DemandBatch, batch_size
from torchsa.solve.partition.newton import damped_solve, damping_for

_GAIN = Decay(0.5, power=0.6, offset=10)
_STEPS, _REFRESH = 100, 8


def ascend(
    contest: SiteContest,
    demand: Demand,
    shares: np.ndarray,
    start: tuple[np.ndarray, float],
    draws: int,
    advance: Callable[[int], Any],
) -> tuple[np.ndarray, "Preconditioner"]:
    """The average of ψ over so many draws, and the Hessian that was measured on the way.

    If each batch is the whole demand, the best ψ takes the place of the average.
    """
    potentials, temperature = start
    size = batch_size(draws / _STEPS / 2)
    is_exact = size >= demand.size
    steps = _STEPS if is_exact else math.ceil(draws / size)
    preconditioner = Preconditioner(shares, temperature, noise=(size * shares) ** -0.5)
    answer, least_error, burn_in = potentials, np.inf, 0
    for step in range(1, 2 * steps):
        batch = demand.draw(size)
        if step < 5 or step % _REFRESH == 1:
            pairs, scores = contest.best(batch.points, potentials, 2)
            preconditioner.measure(batch, pairs, scores[1] - scores[0])
            winners = pairs[0]
        else:
            winners = contest.winners(batch.points, potentials)
        errors = np.bincount(winners, batch.weights, len(shares)) / shares - 1
        if is_exact and (error := np.abs(errors).max() + np.abs(errors).mean()) <= least_error:
            answer, least_error = potentials, error
        potentials = potentials + _GAIN(step) * preconditioner.step(errors)
        if not is_exact and step <= steps and not preconditioner.is_settled:
            burn_in = step - 1
        if not is_exact:
            answer = answer + newest_share("weighted", step - burn_in) * (potentials - answer)
        advance(size)
        if step >= max(steps, burn_in + steps / 2):
            break
    return answer, preconditioner


class Preconditioner:
    """The Hessian: the Laplacian of the demand that crosses each border for a unit of potential."""

    def __init__(self, shares: np.ndarray, temperature: float, noise: np.ndarray) -> None:
        self._shares, self._temperature, self._noise = shares, temperature, noise
        self._borders: Any = None
        self._firmness = np.ones_like(shares)
        self._last_errors = self._usual_errors = np.zeros_like(shares)

    @property
    def is_settled(self) -> bool:
        return bool((np.abs(self._usual_errors) <= 1.5 * self._noise).all())

    def restart(self, noise: float) -> None:
        """Keep the borders, and from now on take relative errors above `noise` to be real."""
        self._noise = np.full_like(self._shares, noise)
        self._last_errors = np.zeros_like(self._shares)

    def measure(self, batch: DemandBatch, pairs: np.ndarray, gaps: np.ndarray) -> None:
        """Take in each point's two best sites, and the gap between their scores."""
        from scipy import sparse  # Slow to import.

        count, is_seen = len(self._shares), np.isfinite(gaps)
        # Districts differ in size, so each has a bandwidth of its own.
        totals = np.bincount(pairs[0], np.where(is_seen, gaps, 0), count)
        means = totals / np.maximum(np.bincount(pairs[0], is_seen, count), 1)
        widths = np.maximum(means, self._temperature / 10)[pairs[0]] / 5
        flows = batch.weights * np.exp(-gaps / widths) / (2 * widths)
        fresh = sparse.csr_array((flows, tuple(pairs)), shape=(count, count))
        fresh = fresh + fresh.T
        self._borders = fresh if self._borders is None else 0.6 * self._borders + 0.4 * fresh

    def step(self, errors: np.ndarray) -> np.ndarray:
        """The move that would undo these relative errors of the shares."""
        borders, shares, firmer = self._borders, self._shares, np.sqrt(self._firmness)
        stiffness = firmer * (borders @ firmer)
        usual = np.where(stiffness > 0, stiffness, shares / self._temperature)
        # Thin districts hold each other stiffly, but must be free to move as a group.
        anchor = np.minimum(usual, shares * np.median(usual / shares))
        # From earlier batches, since a damping that depended on this one would bias the step.
        earlier = self._usual_errors if self._usual_errors.any() else errors
        move = damped_solve(
            lambda v: stiffness * v - firmer * (borders @ (firmer * v)),
            stiffness,
            damping_for(earlier) * anchor + (usual - stiffness),
            -shares * errors,
        )
        # Near ties make a thin district's borders hard to measure. Too soft, and it swings to and
        # fro; too stiff, and its error stays.
        products = errors * self._last_errors / self._noise**2
        stays = (products > 1) & (np.abs(self._usual_errors) > self._noise)
        factors = np.where(products < -4, 2.5, np.where(stays, 0.75, self._firmness**-0.03))
        self._firmness = np.maximum(factors * self._firmness, 0.1)
        self._usual_errors = 0.8 * self._usual_errors + 0.2 * errors.clip(-1, 1)
        self._last_errors = errors
        return move
