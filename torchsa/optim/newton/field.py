"""The function whose root `Newton` seeks, on one step's random numbers."""

import numpy as np

from torchsa.optim.newton.reading import FieldReading, Measure
from torchsa.optim.newton.region import Region


class Field:
    """Robinson's normal map of the Lagrangian: F(z) = ∇L(x) + springs · (z - x).

    The position z is free, and x is the feasible point nearest to it. So beyond a bound the field
    is the gradient on the bound plus a spring, and its root gives the constrained minimum. The
    search then needs no rule for bounds, and its average is not pushed off them by noise.

    Attributes:
        reading: The call at x.
        position: z.
        point: x.
        slopes: The gradient of the cost and of each output, along the sums that are fixed.
        gradient: That of the Lagrangian.
        is_free: The coordinates that no spring holds.
    """

    def __init__(
        self,
        measure: Measure,
        region: Region,
        position: np.ndarray,
        springs: np.ndarray,
        reading: FieldReading,
        multipliers: np.ndarray,
    ) -> None:
        self._measure, self.region, self._springs = measure, region, springs
        self.reading, self._multipliers = reading, multipliers
        self.position, self.point = position, region.nearest(position, springs)
        self.slopes = region.along_sums(reading.gradients, self.point, springs)
        self.gradient = self._priced(self.slopes)
        self.is_free = region.is_inside(self.point) | (position == self.point)

    def value(self) -> np.ndarray:
        return self.gradient + self._springs * (self.position - self.point)

    def change(self, move: np.ndarray) -> np.ndarray | None:
        """How a move changes it, from one more call, or `None` if that call fails."""
        point = self.region.nearest(self.position + move, self._springs)
        if (reading := self._measure(point)) is None:
            return None
        change = self._priced(reading.gradients - self.reading.gradients)
        if not self.region.is_bounded:
            return change
        change = self.region.along_sums(change, self.point, self._springs)
        # Beyond a bound only the spring answers. With the gradient too, the metric learns to climb.
        return np.where(self.is_free, change - self._springs * (point - self.point), 0) + (
            self._springs * move
        )

    def _priced(self, rows: np.ndarray) -> np.ndarray:
        return rows[0] + self._multipliers @ rows[1:] if len(rows) > 1 else rows[0]
