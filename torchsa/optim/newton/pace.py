"""How much of each Newton step to take."""

import math

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.optim.newton import constants as c
from torchsa.optim.newton.metric import Metric, dot, norm
from torchsa.saving.saved_state import Checkpointed


class Pace(Checkpointed):
    """Steps lengthen while they agree and shorten while they turn back, as in Kesten's rule.

    All its vectors are whitened. It replaces them, and never edits them.

    Attributes:
        typical: The moving root mean square of a step's length.
        brake: A factor of at most 1 on every step and probe.
        haste: A factor of at least 1 on each coordinate. It makes up for a metric that noisy
            echoes keep too small, or that is behind the times.
        last: The last whole step.
        drift: The moving mean of the steps.
        square: And of their squares.
    """

    checkpointed = ("typical", "brake", "haste", "last", "drift", "square")

    def __init__(self, size: int) -> None:
        self.typical, self.brake, self.haste = 0.0, 1.0, np.ones(size)
        self.last = self.drift = self.square = np.zeros(size)

    def share(self, length: float, is_early: bool) -> float:
        """The part of a step that may be taken at once."""
        longest = (c.EARLY_CLIP if is_early else c.LATE_CLIP) * self.typical
        return longest / length if length > longest > 0 else 1.0

    def follow(self, whole: np.ndarray, share: float, metric: Metric, age: float) -> None:
        """After a share of a whole step. `age` is as in `Search`."""
        step, length = share * whole, share * norm(whole)
        turn = c.ZIGZAG + dot(step, self.last) / (length * norm(self.last) or 1)
        self.brake, self.last = min(1, self.brake * math.exp(2 * c.MEMORY * turn)), whole
        typical = self.typical or length
        self.typical = math.sqrt(typical**2 + c.MEMORY * (length**2 - typical**2))
        self.square = self.square + c.MEMORY * (step**2 - self.square)
        agreement = ratio(step * self.drift, self.square).clip(-1, 1) - c.HASTE_DOUBT * (1 + age)
        self.drift = self.drift + c.MEMORY * (step - self.drift)
        # A metric that grows by itself needs no help, and both together could jump a valley.
        most = 1 if metric.is_growing else c.MOST_HASTE / metric.likeness**2
        self.haste = (self.haste * np.exp(c.HASTE * agreement)).clip(1, most)

    def slow_down(self) -> None:
        self.brake, self.haste = self.brake / 2, np.maximum(self.haste / 2, 1)
