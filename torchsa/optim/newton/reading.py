"""What one call of the closure tells a search."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class FieldReading(NamedTuple):
    """The mean of `rows` replications: a value and a gradient for the cost and for each output."""

    values: np.ndarray
    gradients: np.ndarray
    rows: float
    # As for a `Pairing`.
    has_corners: bool = False


# Calls the closure on this step's random numbers. It gives `None` if the point is out of range.
Measure = Callable[[np.ndarray], FieldReading | None]
