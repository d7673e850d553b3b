"""Where the coordinates may go: bounds, sums that are fixed, and limits on the outputs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchsa.core.statistics import ratio


class Region(NamedTuple):
    """The feasible set of a search.

    Attributes:
        low: Each coordinate's lower bound.
        high: Its upper bound.
        sums: For each coordinate, the number of the fixed sum that it is part of, or -1.
        precision: Each coordinate's relative rounding.
        project: The nearest feasible point that the parameters' dtypes can hold.
        limits: A `(low, high)` row for each output after the cost.
    """

    low: np.ndarray
    high: np.ndarray
    sums: np.ndarray
    precision: np.ndarray
    project: Callable[[np.ndarray], np.ndarray]
    limits: np.ndarray

    def on_bound(self, point: np.ndarray) -> np.ndarray:
        """-1 on a lower bound, 1 on an upper one, and 0 between."""
        slack = 4 * self.precision * np.where(self.sums < 0, np.abs(point), 1)
        return np.where(point <= self.low + slack, -1, (point >= self.high - slack).astype(int))

    def room(self, point: np.ndarray, step: np.ndarray) -> float:
        """The multiple of `step` that reaches the first bound."""
        gaps = np.where(step > 0, self.high - point, point - self.low)
        return float(np.min(gaps[step != 0] / np.abs(step[step != 0]), initial=np.inf))

    def spans(self, point: np.ndarray) -> np.ndarray:
        """Each coordinate's range. In a sum of n, it is at most 1 / √n of what they share."""
        spans = np.where(self.low < self.high, self.high - self.low, np.inf)
        for number in np.unique(self.sums[self.sums >= 0]):
            members = self.sums == number
            shared = (point - self.low)[members].sum() / members.sum() ** 0.5
            spans[members] = np.minimum(spans[members], shared or np.inf)
        return spans

    def inside(self, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """A point nearby from which each column of `steps` has room, as far as the sums allow."""
        low, high = self.low - steps.min(1).clip(max=0), self.high - steps.max(1).clip(min=0)
        moved = point.clip(low, high)
        for number in np.unique(self.sums[self.sums >= 0]):
            members = (self.sums == number) & steps.any(1)
            owed = (point - moved)[members].sum()
            room = np.abs((high if owed > 0 else low) - moved)[members].clip(max=abs(owed))
            moved[members] += owed * ratio(room, room.sum())
        return self.project(moved)

    def tangent(self, is_free: np.ndarray) -> np.ndarray:
        """Columns that span the moves of the free coordinates which keep the sums."""
        is_free = is_free & (self.low < self.high)
        columns = [np.eye(len(is_free))[:, is_free & (self.sums < 0)]]
        for number in np.unique(self.sums[is_free & (self.sums >= 0)]):
            members = np.eye(len(is_free))[:, is_free & (self.sums == number)]
            columns.append((members - members.mean(1, keepdims=True))[:, 1:])
        return np.hstack(columns)

    def along_sums(self, vectors: np.ndarray, is_free: np.ndarray) -> np.ndarray:
        """Gradients less their mean over each sum's free coordinates, which no move can feel."""
        vectors = vectors.copy()
        for number in np.unique(self.sums[self.sums >= 0]):
            members = self.sums == number
            among = members & is_free if (members & is_free).any() else members
            vectors[..., members] -= vectors[..., among].mean(-1, keepdims=True)
        return vectors

    def excess(self, values: np.ndarray) -> np.ndarray:
        """How far each output is above its limits, or, as a negative number, below them."""
        return values[1:] - values[1:].clip(*self.limits.T)
