"""Where the coordinates may go: bounds, sums that are fixed, and limits on the outputs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchsa.core.statistics import ratio


class Sums(NamedTuple):
    """The coordinates of one `Simplex`: `places` has a row for each sum, which is `total`."""

    places: np.ndarray
    total: float


class Region(NamedTuple):
    """The feasible set of a search.

    Attributes:
        low: Each coordinate's lower bound.
        high: Its upper bound.
        sums: The coordinates whose sums are fixed.
        precision: Each coordinate's relative rounding.
        project: The nearest feasible point that the parameters' dtypes can hold.
        limits: A `(low, high)` row for each output after the cost.
        is_bounded: Whether any coordinate has a bound.
    """

    low: np.ndarray
    high: np.ndarray
    sums: list[Sums]
    precision: np.ndarray
    project: Callable[[np.ndarray], np.ndarray]
    limits: np.ndarray
    is_bounded: bool

    def nearest(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The feasible x with the least Σ weights · (x - point)², unrounded."""
        if not self.is_bounded:
            return point
        found = point.clip(self.low, self.high)
        for places, total in self.sums:
            parts = (vector[places] for vector in (point, 1 / weights, self.low, self.high))
            found[places] = _with_sum(total, *parts)
        return found

    def sum_numbers(self) -> np.ndarray:
        """For each coordinate, the number of the sum that it is part of, or -1."""
        numbers = np.full(len(self.low), -1)
        for places, _ in self.sums:
            numbers[places] = numbers.max() + 1 + np.arange(len(places))[:, None]
        return numbers

    def is_inside(self, point: np.ndarray) -> np.ndarray:
        return (self.low < point) & (point < self.high)

    def on_bound(self, point: np.ndarray) -> np.ndarray:
        """Which coordinates of a rounded point are on a bound."""
        slack = 4 * self.precision * np.abs(point)
        for places, total in self.sums:
            slack[places] = 4 * self.precision[places] * total
        return (point <= self.low + slack) | (point >= self.high - slack)

    def along_sums(self, slopes: np.ndarray, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`slopes` less their mean over each sum's free coordinates, which no move can feel."""
        slopes = slopes.copy() if self.sums else slopes
        for places, _ in self.sums:
            is_free = self.is_inside(point)[places]
            shares = (is_free | ~is_free.any(1, keepdims=True)) / weights[places]
            shares /= shares.sum(1, keepdims=True)
            slopes[..., places] -= (slopes[..., places] * shares).sum(-1, keepdims=True)
        return slopes

    def excess(self, values: np.ndarray) -> np.ndarray:
        """How far each output is above its limits, or, as a negative number, below them."""
        return values[1:] - values[1:].clip(self.limits[:, 0], self.limits[:, 1])


def _with_sum(
    total: float, point: np.ndarray, give: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Each row of clip(point + shift · give), at the shift that makes its sum `total`."""
    # The sum is linear between the shifts at which a coordinate leaves or reaches a bound.
    spare = total - low.sum(1, keepdims=True)
    knots = np.hstack([low - point, np.minimum(high, low + 2 * spare) - point]) / np.tile(give, 2)
    order = knots.argsort(1, kind="stable")
    knots = np.take_along_axis(knots, order, 1)
    slopes = np.take_along_axis(np.hstack([give, -give]), order, 1).cumsum(1)[:, :-1]
    rises = slopes * np.diff(knots)
    shares = ratio(spare - (rises.cumsum(1) - rises), rises).clip(0, 1)
    is_passed = np.where(rises > 0, shares, rises.cumsum(1) < spare)
    shift = knots[:, :1] + (is_passed * np.diff(knots)).sum(1, keepdims=True)
    return (point + shift * give).clip(low, high)
