"""The finish for a function without noise, where a lower value is simply a better point."""

import numpy as np

from torchsa.core.saved_state import Checkpointed
from torchsa.core.statistics import ratio
from torchsa.solve.domain import Domain
from torchsa.solve.minima import constants as c
from torchsa.solve.minima.stencil import Stencil, neighbours


class Polish(Checkpointed):
    """A compass search, which copes with kinks and cliffs, sped up by BFGS where it is smooth.

    Batches alternate between the neighbours of the best point and a few leaps from it. Each has a
    new seed and the best point again, so that any noise shows.
    """

    checkpointed = (
        "point",
        "value",
        "width",
        "unit",
        "has_noise",
        "leaps",
        "anchor",
        "slope",
        "inverse",
    )

    def __init__(self, point: np.ndarray, value: float, width: np.ndarray) -> None:
        self.point, self.value = point, value
        self.width = self.unit = width
        self.has_noise = False
        self.leaps = np.empty((0, len(point)))
        self.anchor, self.slope = point, np.zeros_like(point)
        self.inverse = np.empty((0, 0))

    @property
    def is_settled(self) -> bool:
        return bool((self.width <= c.SETTLED * self.unit).all())

    @property
    def batch_size(self) -> int:
        return 1 + (len(self.leaps) or 2 * len(self.point))

    def propose(self, domain: Domain, rng: np.random.Generator) -> np.ndarray:
        if len(self.leaps):
            return np.vstack([self.point, domain.project(self.leaps)])
        return neighbours(domain, self.point, self.width)

    def learn(self, domain: Domain, points: np.ndarray, values: np.ndarray) -> None:
        if values[0] != self.value:
            self.has_noise = True
            return
        self.leaps = (
            self.leaps[:0] if len(self.leaps) else self._plan_leaps(Stencil(points, values))
        )
        best = np.nanargmin(values)
        self.point, self.value = points[best], float(values[best])

    def _plan_leaps(self, stencil: Stencil) -> np.ndarray:
        (ahead, behind), spans = stencil.rises, stencil.spans
        fall = -np.minimum(ahead, behind)
        together = np.where(ahead < behind, spans[0], -spans[1]) * (fall > 0)
        is_free = np.where(stencil.slope < 0, spans[0], spans[1]) > 0
        newton = self._newton_step(stencil.slope * is_free, stencil.curvature)
        factor = np.where(fall > 0, np.where(ahead + behind < fall / 2, c.EXPAND, 1.0), c.CONTRACT)
        self.width = np.maximum(factor * self.width, c.SETTLED * self.unit)
        return self.point + np.vstack([together, together / 2, np.outer(c.LEAPS, newton)])

    def _newton_step(self, slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        moved, turned = self.point - self.anchor, slope - self.slope
        self.anchor, self.slope = self.point, slope
        if not self.inverse.size or not moved.any():
            floor = np.abs(slope) / (c.FIRST_LEAP * self.width)
            self.inverse = np.diag(ratio(1.0, np.maximum(curvature, floor)))
        elif (product := moved @ turned) > 0:
            image = self.inverse @ turned
            half = np.outer(moved, (1 + turned @ image / product) / 2 * moved - image) / product
            self.inverse = self.inverse + half + half.T
        return -self.inverse @ slope
