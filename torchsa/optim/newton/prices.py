"""The Lagrange multipliers of the limits on a search's outputs."""

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.feasible.programmes import nearest
from torchsa.optim.newton import constants as c
from torchsa.optim.newton.field import Field
from torchsa.optim.newton.metric import Metric
from torchsa.saving.saved_state import Checkpointed


class Prices(Checkpointed):
    """A step is bent to meet the linearised limits, and the multipliers follow what that takes.

    It goes by the outputs' slopes in earlier calls. A call's own would be correlated with its
    values, and so would move the root. It replaces its arrays, and never edits them.

    Attributes:
        multipliers: For each output: positive if its upper limit binds, negative if its lower.
        slopes: The moving mean of the gradient of the cost and of each output.
    """

    checkpointed = ("multipliers", "slopes")

    def __init__(self, size: int, outputs: int) -> None:
        self.multipliers = np.zeros(outputs)
        self.slopes = np.zeros((1 + outputs if outputs else 0, size))

    def step(
        self, field: Field, metric: Metric, residual: np.ndarray, gain: float, age: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From the whitened field `residual`, for a step of which the share `gain` will be taken.

        Returns:
            The field with the limits' pull added; the multipliers' Newton step; and the part of
            the field that lies along the limits that bind.
        """
        if not len(self.multipliers):
            return residual, self.multipliers, residual
        self.slopes = np.where(self.slopes.any(1, keepdims=True), self.slopes, field.slopes)
        normals = self._normals(field, metric)
        self.slopes = self.slopes + (c.MEMORY / (1 + age) if age else c.EARLY_SLOPES) * (
            field.slopes - self.slopes
        )
        unpriced = self.multipliers @ normals - gain * residual
        room = gain * (field.region.limits - field.reading.values[1:, None])
        pulls = self._pulls(normals, room - (normals @ unpriced)[:, None])
        # The multipliers leave out the pull that mends a breach, which is mostly noise.
        wanted, binds = np.zeros(len(pulls)), pulls != 0
        wanted[binds] = _least_squares(normals[binds], unpriced)
        wanted *= wanted * np.where(self.multipliers != 0, self.multipliers, pulls) > 0
        free = residual - _least_squares(normals[binds], residual) @ normals[binds]
        bent = residual + (pulls - self.multipliers) / gain @ normals
        return bent, (wanted - self.multipliers) / gain, free

    def bent(
        self, field: Field, metric: Metric, residual: np.ndarray, offset: np.ndarray
    ) -> np.ndarray:
        """The change of the whitened field at `offset`, as the limits that bind bend it."""
        if not (binds := self.multipliers != 0).any():
            return residual
        normals, across = self._normals(field, metric)[binds], self._free_slopes(field) @ offset
        lengths = np.linalg.norm(normals, axis=1).clip(np.finfo(float).tiny)
        misses = (normals @ residual - across[binds]) / lengths
        return residual - np.linalg.lstsq(normals / lengths[:, None], misses, rcond=None)[0]

    def _free_slopes(self, field: Field) -> np.ndarray:
        """Each output's on the free coordinates, or on all if it has none there."""
        slopes = self.slopes[1:] * field.is_free
        return np.where(slopes.any(1, keepdims=True), slopes, self.slopes[1:])

    def _normals(self, field: Field, metric: Metric) -> np.ndarray:
        return np.array([metric.whitened(slope) for slope in self._free_slopes(field)])

    def _pulls(self, normals: np.ndarray, room: np.ndarray) -> np.ndarray:
        """The multipliers of the shortest change of a step that puts each output in its `room`."""
        room = np.where(normals.any(1, keepdims=True), room, [-np.inf, np.inf])
        # A limit binds for as long as it has a price, or one call's noise would switch it off.
        is_priced = (self.multipliers != 0) & normals.any(1)
        on_limit = np.where(self.multipliers > 0, room[:, 1], room[:, 0])
        binding = np.where(is_priced[:, None], on_limit[:, None], room)
        if found := nearest(normals, *binding.T) or nearest(normals, *room.T):
            return found[1]
        # They contradict each other, so each pulls as it would alone.
        return ratio(-np.clip(0, *room.T), np.square(normals).sum(1))

    def move(self, change: np.ndarray, limits: np.ndarray) -> None:
        moved = self.multipliers + change
        has_limit = np.isfinite(np.where(moved > 0, limits[:, 1], limits[:, 0]))
        # A multiplier that was dropped must be exactly 0, in spite of rounding.
        is_kept = has_limit & (np.abs(moved) > c.DROPPED * np.abs(self.multipliers))
        self.multipliers = np.where(is_kept, moved, 0)


def _least_squares(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The weights under which `rows`, in any units, add up most nearly to `target`."""
    if not len(rows):
        return np.zeros(0)
    lengths = np.linalg.norm(rows, axis=1)
    return np.linalg.lstsq(rows.T / lengths, target, rcond=None)[0] / lengths
