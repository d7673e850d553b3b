"""Which coordinates the cost pins down, and so have an interval."""

import numpy as np

from torchsa.optim.newton import constants as c
from torchsa.optim.newton.field import Field
from torchsa.optim.newton.metric import Metric, dot, norm
from torchsa.optim.newton.prices import Prices
from torchsa.saving.saved_state import Checkpointed


class Twin(Checkpointed):
    """A second search, which starts a little way off and gets the same random numbers.

    Where the two meet, the answer has forgotten its start, and its spread over time shows its
    error. Where they stay apart the cost is flat, or too nearly so for the noise. A start may lack
    a flat direction by chance, and noise may bring the two together. So after a meeting what is
    left is enlarged again, until the pull is certain.

    Attributes:
        offset: The twin's position less the search's, or `None` between trials.
        length: The first offset's whitened length.
        steps: Those of this trial.
        pulls: Since they first met, the sum of the shares of the offset that each Newton step
            would undo, of their squares, and their count. It is `None` until then.
        work: The search's replications when the last trial ended.
        has_met: For each coordinate, whether they met in that trial.
        pull: The share that a step undid in that trial, along the direction that lasted longest.
    """

    checkpointed = ("offset", "length", "steps", "pulls", "work", "has_met", "pull")

    def __init__(self, size: int) -> None:
        self.offset: np.ndarray | None = None
        self.pulls: np.ndarray | None = None
        self.length, self.steps, self.work, self.pull = 0.0, 0, 0.0, 1.0
        self.has_met = np.zeros(size, dtype=bool)

    def is_due(self, work: float, counted: float) -> bool:
        """It is tried again if it failed long ago, or ran on a stretch that no longer counts."""
        since = work - counted if self.has_met.all() else work
        return self.offset is not None or since >= c.TWIN_AGAIN * self.work

    def start(self, metric: Metric, weights: np.ndarray, length: float, noise: np.ndarray) -> None:
        """Along the flattest directions, which inverse iteration finds, in units of `weights`."""
        for _ in range(2):
            noise = metric.whitened(metric.move(noise) * weights)
            noise = noise / (norm(noise) or 1)
        self.offset, self.length = metric.move(length * noise), length
        self.steps, self.pulls = 0, None

    def follow(
        self, field: Field, metric: Metric, prices: Prices, springs: np.ndarray, work: float
    ) -> None:
        """Take a step beside the search, which has done so much work."""
        assert self.offset is not None
        if (change := field.change(self.offset)) is None:
            self.offset, self.length = -self.offset / 2, self.length / 2
        else:
            whitened = prices.bent(field, metric, metric.whitened(change), self.offset)
            # Beside a singular edge one step could throw it out of all reach.
            step = metric.move(whitened / max(norm(whitened) / (c.EARLY_CLIP * self.length), 1))
            if self.pulls is not None:
                pull = dot(step * springs, self.offset) / dot(self.offset * springs, self.offset)
                self.pulls = self.pulls + np.array([pull, pull**2, 1])
            self.offset = self.offset - c.TWIN_GAIN * step
        self.steps += 1
        apart = np.abs(self.offset) * np.sqrt(springs) / self.length
        is_certain = self.pulls is not None and self.pulls[0] > c.CERTAIN * self.pulls[1] ** 0.5
        near = c.TWIN_MET * metric.shortfall  # Noisy echoes keep the two from coming closer.
        has_met = apart <= (near if is_certain else c.TWIN_MET * apart.max())
        if has_met.all() or self.steps >= c.TWIN_STEPS:
            self.offset, self.work, self.has_met = None, work, has_met
            if self.pulls is not None and is_certain:
                self.pull = min(float(self.pulls[0] / self.pulls[2]), 1)
        elif apart.max() < near:
            self.offset = self.offset / norm(apart)
            self.pulls = np.zeros(3) if self.pulls is None else self.pulls
