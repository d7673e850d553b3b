"""Levenberg and Marquardt's step within bounds, and its trial on shared random numbers."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.feasible.programmes import nearest
from torchsa.solve.calibrate import constants as c
from torchsa.solve.calibrate.pool import Pool
from torchsa.solve.calibrate.probes import filled
from torchsa.solve.calibrate.sources import Source
from torchsa.solve.domain import Domain

# The damping that meets the trust region is found among so many, each about twice the last.
_DAMPINGS = np.append(0, np.logspace(-20, 20, 130))
# A move may make a replication's change at most so many times as noisy as the replication.
_LOUDEST = 4.0
# So many rows' worth of change may go unseen in a trial.
_UNSEEN = 2.0


class Stride(NamedTuple):
    """Where a round ends, with the next trust region as a share of the parameters."""

    point: np.ndarray
    radius: float


class TrustRegion:
    """From the pool's point.

    A `bold` step also follows slopes that may be mere noise, so its gain must be beyond doubt.
    """

    def __init__(
        self, pool: Pool, point: np.ndarray, sizes: np.ndarray, domain: Domain, bold: bool = False
    ) -> None:
        self._pool, self._point, self._domain, self._is_bold = pool, point, domain, bold
        alone = ratio(1.0, np.linalg.norm(pool.slopes, axis=0))  # Each one's error by itself.
        least = np.minimum(c.UNIT_ERRORS * np.where(alone > 0, alone, np.inf), sizes)
        self._units = np.maximum(np.abs(point), least)
        rooms = np.array([point - domain.low, domain.high - point])
        self._rooms = np.where(rooms > alone, c.TO_BOUND * rooms, rooms)
        moves = np.hstack([pool.moves, pool.faint]) if bold else self._shortest(pool)
        # Turned so that they are orthogonal in those units too, which makes damping a scaling.
        self._lengths, turn = np.linalg.svd(moves / self._units[:, None], False)[1:]
        self._moves = moves @ turn.T
        self._aims = -(pool.slopes @ self._moves).T @ pool.residual

    def promise(self, move: np.ndarray | None = None) -> float:
        """The misfit that a move should remove, by default the best within the bounds."""
        pool, move = self._pool, self._move(math.inf) if move is None else move
        return pool.misfit - float(((pool.residual + pool.slopes @ move) ** 2).sum())

    def take(self, source: Source, radius: float, stream: Any, count: int) -> Stride:
        """The longest that keeps enough of its promise, in trials of so many replications."""
        base, radius = None, max(radius, c.LEAST_RADIUS)
        for _ in range(c.BOLD_TRIALS if self._is_bold else c.TRIALS):
            point = self._end(source, self._move(radius))
            length = float(np.linalg.norm((point - self._point) / self._units))
            if length < c.SHORT <= radius / c.NARROWER and not self._is_bold:
                return Stride(point, radius)
            base = filled(source.runs([self._point], stream, count)[0]) if base is None else base
            rows = filled(source.runs([point], stream, count)[0])
            if base is not None and rows is not None:
                # On a plateau nothing is lost by going on, towards the slope that a probe has seen.
                if not (np.ptp([base, rows], axis=(0, 1)).any() or self._is_bold):
                    return Stride(point, max(radius, c.WIDER * length))
                (gain, doubt), promise = self._gain(base, rows), self.promise(point - self._point)
                if gain > doubt / 2 if self._is_bold else gain + doubt >= c.ENOUGH * promise:
                    is_good = gain + doubt / 2 >= c.GOOD * promise
                    return Stride(point, max(radius, c.WIDER * length) if is_good else length)
            radius = (length or radius) / c.NARROWER
        return Stride(self._point, radius)

    def _shortest(self, pool: Pool) -> np.ndarray:
        """The pool's moves, with no part along a flat direction, where they would only wander."""
        if not (pool.flat.size and pool.moves.size):
            return pool.moves
        units = self._units[:, None]
        basis = np.linalg.qr(pool.flat / units)[0]
        moves = pool.moves - units * (basis @ (basis.T @ (pool.moves / units)))
        return moves @ np.linalg.inv(np.linalg.qr(pool.slopes @ moves)[1])

    def _move(self, radius: float) -> np.ndarray:
        scales = 1 + _DAMPINGS[:, None] * self._lengths**2
        fits = np.linalg.norm(self._aims * self._lengths / scales, axis=1) <= radius
        roots = np.sqrt(scales[fits.argmax() if fits.any() else -1])
        free, (below, above) = self._moves @ (self._aims / roots**2), self._rooms
        found = nearest(self._moves / roots, -below - free, above - free)
        return 0 * free if found is None else free + self._moves @ (found[0] / roots)

    def _end(self, source: Source, move: np.ndarray) -> np.ndarray:
        """A move that was stopped by a bound ends exactly on it."""
        point, slack = self._point + move, c.TINY**0.5 * np.abs(move) + c.TINY * self._units
        for bound in self._domain[1:]:
            point = np.where(np.abs(point - bound) <= slack, bound, point)
        return source.rounded(self._domain.project(point))

    def _gain(self, base: np.ndarray, rows: np.ndarray) -> tuple[float, float]:
        """The misfit that a move has removed, and two standard errors of that."""
        pool, count = self._pool, len(base)
        with np.errstate(all="ignore"):
            before, changes = base @ pool.whitening.T, (rows - base) @ pool.whitening.T
            after = pool.residual + changes.mean(0)
            spread, along = (
                min(part(changes), _LOUDEST * part(before)) / (count - 1)
                for part in (lambda z: z.var(0).sum(), lambda z: (z @ after).var())
            )
            gain = pool.misfit - after @ after + spread
            # A jump that few rows cross may well have been crossed by none of these.
            unseen = (before @ after).var() * (_UNSEEN / count) ** 2
            doubt = 4 * math.sqrt(along + unseen + spread**2 / 2)
        return (gain, doubt) if math.isfinite(gain + doubt) else (-math.inf, 0)
