"""The noises that a search keeps track of, for its error bars and for those who check it."""

from typing import NamedTuple

import numpy as np


class Noises(NamedTuple):
    """Either one call's sample of each, or the standard error of its average.

    Attributes:
        field: The whitened field's length.
        free: The same, along the moves that no limit decides.
        cost: The cost's value.
        priced: The Lagrangian's.
        limits: The change of cost that a Newton step makes, which is noise where limits bind.
        steps: The Newton step of each coordinate and multiplier, if intervals are wanted.
    """

    field: float
    free: float
    cost: float
    priced: float
    limits: float
    steps: np.ndarray

    def flat(self) -> np.ndarray:
        return np.append(self[:-1], self.steps)

    @classmethod
    def of(cls, flat: np.ndarray) -> "Noises":
        field, free, cost, priced, limits = flat[:5].tolist()
        return cls(field, free, cost, priced, limits, flat[5:])
