"""A point and its two neighbours along each axis."""

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.solve.domain import Domain


def neighbours(domain: Domain, point: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """`point`, then a step ahead along each axis, then a step back, all within the bounds."""
    steps = np.diag(widths)
    return domain.project(np.vstack([point, point + steps, point - steps]))


class Stencil:
    """What the values at `neighbours` say. A probe that failed counts as one not made.

    Attributes:
        rises: How much higher each neighbour is. The rows are the sides ahead and behind.
        spans: How far away it is.
        change: f₊ - f₋.
        bend: f₊ + f₋ - 2f₀, or `change` where a bound or a failure makes the sides unequal.
    """

    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        size = 1 + 2 * points.shape[1]
        rises = values[1:size].reshape(2, -1) - values[0]
        spans = np.abs(points[1:size] - points[0]).sum(1).reshape(2, -1)
        failed = np.isnan(rises)
        self.failed = failed.any(0)
        self.rises, self.spans = np.where(failed, 0, rises), np.where(failed, 0, spans)
        self.change = self.rises[0] - self.rises[1]
        self.slope = ratio(self.change, self.spans.sum(0))
        self.is_even = is_even = np.abs(self.spans[0] - self.spans[1]) <= 1e-3 * self.spans[0]
        self.bend = np.where(is_even, self.rises.sum(0), self.change)
        self.curvature = ratio(self.bend, self.spans[0] ** 2) * is_even
