"""The finish for a function without noise, where a lower value is simply a better point."""

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.solve.minimize import constants as c
from torchsa.solve.minimize.ledger import Calls
from torchsa.solve.minimize.space import Space


class Polish:
    """A compass search, which copes with kinks and cliffs, sped up by BFGS where it is smooth.

    Batches alternate between the neighbours of the best point and a few leaps from it. Each has a
    new seed and the best point again, so that any noise shows.
    """

    def __init__(self, space: Space, point: np.ndarray, value: float, width: np.ndarray) -> None:
        self._space, self._point, self.value = space, point, value
        self.width = self._unit = width
        self.has_noise = False
        self._leaps = np.empty((0, len(point)))
        self._anchor, self._slope = point, np.zeros_like(point)
        self._inverse = np.empty((0, 0))

    @property
    def answer(self) -> np.ndarray:
        return self._space.plans(self._point)

    @property
    def size(self) -> int:
        is_over = self.has_noise or (self.width <= c.SETTLED * self._unit).all()
        return 0 if is_over else 1 + (len(self._leaps) or 2 * len(self._point))

    @property
    def least(self) -> int:
        return self.size

    def propose(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        steps = np.diag(self.width)
        moves = self._leaps if len(self._leaps) else np.vstack([steps, -steps])
        plans = self._space.plans(np.vstack([self._point, self._point + moves]))
        return plans, np.zeros(len(plans), dtype=int)

    def learn(self, calls: Calls) -> None:
        calls = calls.only(slice(self.size))
        points, costs = self._space.points(calls.plans), calls.costs
        if costs[0] != self.value:
            self.has_noise = True
            return
        self._leaps = self._leaps[:0] if len(self._leaps) else self._plan_leaps(points, costs)
        best = np.nanargmin(costs)
        self._point, self.value = points[best], float(costs[best])

    def _plan_leaps(self, points: np.ndarray, costs: np.ndarray) -> np.ndarray:
        rises = costs[1:].reshape(2, -1) - costs[0]
        spans = np.abs(points[1:] - points[0]).sum(1).reshape(2, -1) * ~np.isnan(rises)
        ahead, behind = np.nan_to_num(rises)
        fall, slope = -np.minimum(ahead, behind), ratio(ahead - behind, spans.sum(0))
        together = np.where(ahead < behind, spans[0], -spans[1]) * (fall > 0)
        curvature = ratio(ahead + behind, spans.prod(0)) * np.isclose(
            spans[0], spans[1], atol=0, rtol=1e-3
        )
        newton = self._newton_step(slope * (np.where(slope < 0, spans[0], spans[1]) > 0), curvature)
        factor = np.where(fall > 0, np.where(ahead + behind < fall / 2, c.EXPAND, 1.0), c.CONTRACT)
        self.width = np.maximum(factor * self.width, c.SETTLED * self._unit)
        return np.vstack([together, together / 2, np.outer(c.LEAPS, newton)])

    def _newton_step(self, slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        moved, turned = self._point - self._anchor, slope - self._slope
        self._anchor, self._slope = self._point, slope
        if not self._inverse.size or not moved.any():
            floor = np.abs(slope) / (c.LEAPS[0] * self.width)
            self._inverse = np.diag(ratio(1.0, np.maximum(curvature, floor)))
        elif (product := moved @ turned) > 0:
            image = self._inverse @ turned
            half = np.outer(moved, (1 + turned @ image / product) / 2 * moved - image) / product
            self._inverse = self._inverse + half + half.T
        return -self._inverse @ slope
