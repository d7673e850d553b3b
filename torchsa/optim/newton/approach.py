"""The way in from any start, in any units, at one call a step."""

import numpy as np

from torchsa.core.saved_state import Checkpointed
from torchsa.core.statistics import ratio
from torchsa.optim.newton import constants as c
from torchsa.optim.newton.evidence import Reading
from torchsa.optim.newton.region import Region


class Approach(Checkpointed):
    """Each coordinate has a stride of its own, which grows while its slopes agree.

        u = g / rms(g),   stride ← stride · exp(rate · u · the last u),   x ← x - stride · u

    While a limit is broken, g is the gradient of the output that breaks it. Only ratios of one
    coordinate's slopes count, so no unit does. It replaces its arrays, and never edits them.
    """

    checkpointed = ("steps", "stride", "square", "pull", "turns", "anchor", "has_slope")

    def __init__(self, start: np.ndarray) -> None:
        self.steps = 0
        self.stride = np.where(start == 0, c.FIRST_STRIDE_FROM_ZERO, c.FIRST_STRIDE * np.abs(start))
        # The slopes' moving mean square, for the cost and for each output; the last u; its turns.
        self.square = np.zeros((1, len(start)))
        self.pull = self.turns = np.zeros_like(start)
        # The last point that showed the way, and whether any has.
        self.anchor, self.has_slope = start, False

    @property
    def is_over(self) -> bool:
        has_turned = self.steps >= c.LEAST_APPROACH and bool((self.turns >= c.TURNS).all())
        return has_turned or self.steps >= c.MOST_APPROACH

    def metric(self) -> np.ndarray:
        """A first guess at the Hessian: a stride undoes a typical slope."""
        work = np.sqrt(self.square[0]) * self.stride
        typical = np.median(work[work > 0]) if (work > 0).any() else 1.0
        return np.diag(np.where(work > 0, work, typical) / self.stride**2)

    def next_point(self, reading: Reading, region: Region) -> np.ndarray:
        point, side = reading.point, region.on_bound(reading.point)
        slopes = region.along_sums(reading.gradients, side == 0)
        rate = 1 / min(self.steps + 1, 3)
        self.square = self.square + rate * (slopes**2 - self.square)
        self.steps += 1
        pulls = ratio(slopes, np.sqrt(self.square)).clip(-1, 1)
        broken = np.sign(region.excess(reading.values))
        pull = (broken @ pulls[1:]).clip(-1, 1) if broken.any() else pulls[0]
        if not pull.any() and (self.has_slope or broken.any()):
            return self._off_plateau(point, region)
        agreement = pull * self.pull
        is_sprint = (self.turns == 0) & (agreement > 0.5)
        stride = self.stride * np.where(is_sprint, c.SPRINT, np.exp(c.STRIDE_RATE * agreement))
        room = c.TO_BOUND * np.where(pull > 0, point - region.low, region.high - point)
        is_blocked = stride * np.abs(pull) > room
        self.stride = np.where(is_blocked, np.minimum(stride, self.stride), stride)
        self.turns = self.turns + ((agreement < 0) | is_blocked | (pull == 0))
        self.anchor, self.pull, self.has_slope = point, pull, bool(pull.any())
        return point - (self.stride * pull).clip(-room, room)

    def retreat(self, point: np.ndarray) -> np.ndarray:
        """From a point that shows nothing, half the way back."""
        self.stride, self.turns = self.stride / 2, self.turns + 0.5
        return (point + self.anchor) / 2

    def _off_plateau(self, point: np.ndarray, region: Region) -> np.ndarray:
        if self.has_slope:
            return self.retreat(point)
        # Nothing has shown the way yet, so look ever farther to either side.
        self.stride = self.stride * c.SEARCH
        return self.anchor + self.stride * (-1) ** self.steps
