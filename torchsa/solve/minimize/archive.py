"""The calls that the model stage fits, and which of their values are no ordinary noise."""

from typing import NamedTuple

import numpy as np

from torchsa.solve.minimize import constants as c
from torchsa.solve.minimize.regression import quantile


class Nearby(NamedTuple):
    """Calls in a frame: x = centre + frame · offset. `closeness` is each one's weight."""

    offsets: np.ndarray
    values: np.ndarray
    seeds: np.ndarray
    closeness: np.ndarray

    @property
    def reach(self) -> np.ndarray:
        """Each call's weight, less for one so near the centre that it shows little of the shape."""
        squares = np.einsum("ij,ij->i", self.offsets, self.offsets)
        return self.closeness * (2 * squares / self.offsets.shape[1]).clip(max=1)

    def only(self, chosen: np.ndarray) -> "Nearby":
        return self if chosen.all() else Nearby(*(part[chosen] for part in self))


class Archive:
    """Calls on one seed stand together. One that failed, or was infinite, has NaN."""

    def __init__(self, dimension: int, outputs: int) -> None:
        self.points, self.values = np.zeros((0, dimension)), np.zeros((0, outputs))
        self.seeds = np.zeros(0, dtype=np.int64)

    def add(self, points: np.ndarray, values: np.ndarray, seeds: np.ndarray) -> None:
        values = np.where(np.isfinite(values).all(1, keepdims=True), values, np.nan)
        self.points = np.concatenate([self.points, points])
        self.values = np.concatenate([self.values, values])
        self.seeds = np.concatenate([self.seeds, seeds])

    @property
    def is_discrete(self) -> bool:
        """Whether the cost takes few values, as an event's does. Its tails then only seem heavy."""
        return 2 * len(np.unique(self.values[:, 0])) < len(self.values)

    def recent(self, count: int, centre: np.ndarray, frame: np.ndarray) -> Nearby:
        """The last calls, wherever they were."""
        offsets = in_frame(frame, self.points[-count:] - centre)
        return Nearby(offsets, self.values[-count:], self.seeds[-count:], np.ones(len(offsets)))

    def near(self, centre: np.ndarray, frame: np.ndarray, may_forget: bool = False) -> Nearby:
        """The calls that still have a say. Their weight falls as fast as a cubic's error grows."""
        offsets = in_frame(frame, self.points - centre)
        size = len(centre)
        reach = c.KERNEL * (size + 2 * (2 * size) ** 0.5)
        closeness = (reach / np.einsum("ij,ij->i", offsets, offsets).clip(reach)) ** 3
        is_near = closeness > c.LEAST_CLOSENESS
        found = Nearby(offsets, self.values, self.seeds, closeness).only(is_near)
        if may_forget and len(offsets) > c.KEPT_CALLS + 2 * len(found.seeds):
            is_kept = is_near | (np.arange(len(offsets)) >= len(offsets) - c.KEPT_CALLS // 2)
            self.points, self.values = self.points[is_kept], self.values[is_kept]
            self.seeds = self.seeds[is_kept]
        return found


def in_frame(frame: np.ndarray, moves: np.ndarray) -> np.ndarray:
    widths = np.abs(frame).max(1)  # Variables may differ by many powers of ten.
    return (moves / widths) @ np.linalg.inv(frame / widths[:, None]).T


def wild_seeds(calls: Nearby) -> tuple[set[int], bool]:
    """The seeds on which two costs differ by far more than is usual, and whether others differ."""
    changes = np.abs(np.diff(calls.values[:, 0]))
    is_known = calls.seeds[1:] == calls.seeds[:-1]
    if is_known.sum() < c.WILD_EVIDENCE:
        return set(), True
    usual = quantile(changes[is_known], c.USUAL)
    is_wild = is_known & (changes > c.WILD * (usual + c.FINEST * np.abs(calls.values[1:, 0])))
    return set(calls.seeds[1:][is_wild].tolist()), usual > 0
