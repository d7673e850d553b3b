"""Leaving a start at which no slope shows."""

import numpy as np

from torchsa.optim.newton import constants as c
from torchsa.optim.newton.reading import FieldReading
from torchsa.optim.newton.region import Region


def look(count: int, units: np.ndarray, rng: "np.random.Generator") -> np.ndarray:
    """The move to try after so many: ever longer ones, to alternate sides."""
    distance = c.FIRST_LOOK * c.FARTHER ** (count % c.LOOKS + rng.random())
    # Coordinates often have to move together, as all stocks do to meet a service level.
    signs = (-1) ** count if count % 4 < 2 else rng.choice([-1, 1], len(units))
    return distance * signs * units


def is_better(found: FieldReading, here: FieldReading, region: Region) -> bool:
    """Whether it has less of what must fall, a breach or else the cost, or as much and a slope."""
    is_broken = region.excess(here.values) != 0
    if is_broken.any():
        one, other = (np.abs(region.excess(each.values)).sum() for each in (found, here))
        return one < other or (one == other and bool(found.gradients[1:][is_broken].any()))
    one, other = found.values[0], here.values[0]
    return one < other or (one == other and bool(found.gradients[0].any()))
