"""Noticing a step that went over a cliff, beyond which no gradient leads back."""

import numpy as np

from torchsa.optim.newton import constants as c
from torchsa.saving.saved_state import Checkpointed


class Alarm(Checkpointed):
    """Watches a *merit*: the priced cost, and then how far each output is outside its limits.

    Attributes:
        rises: The moving mean of each one's rises from step to step, which shows its noise even
            while it falls fast.
    """

    checkpointed = ("rises",)

    def __init__(self, outputs: int) -> None:
        self.rises = np.zeros(1 + outputs)

    def is_raised_by(self, change: np.ndarray) -> bool:
        is_up = change > c.ALARM * self.rises
        # A cost may rise as the price of mending a limit.
        return bool(is_up[1:].any() or (is_up[0] and not (change[1:] < 0).any()))

    def follow(self, change: np.ndarray) -> None:
        # A fall shows no noise, and only lets the memory of it fade.
        rates = np.where(change > 0, c.MEMORY, c.MEMORY / c.ALARM)
        self.rises = self.rises + rates * (change.clip(0) - self.rises)
