"""First widths for a problem that has no sweeps, at which every variable shows."""

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.solve.minima import constants as c
from torchsa.solve.minima.region import Region
from torchsa.solve.minima.stencil import neighbours


def points(region: Region, width: np.ndarray) -> np.ndarray:
    """The start, its neighbours along each axis or itself where they are outside, and repeats."""
    start = region.box.start
    found = region.pulled_in(start, neighbours(region.box, start, width))
    found = np.where(region.is_whole, start + np.trunc(found - start), found)
    found = np.where(region.holds(found)[:, None], found, start)
    return np.vstack([found, *[start] * c.REPEATS])


def is_short(probed: np.ndarray, values: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The variables whose effects all drown in the noise, or beside those of the others.

    The model mixes the variables in each call, so it narrows a width far sooner than it widens one.
    """
    size, changes = len(width), np.nan_to_num(np.abs(values[1:] - values[0]))
    signals = changes[: 2 * size].reshape(2, size, -1).max(0)
    noise = np.sqrt(np.square(changes[2 * size :]).mean(0))
    strength = ratio(signals, np.maximum(c.SIGNIFICANT * noise, c.DWARFED * signals.max(0))).max(1)
    spans = np.abs(probed[1 : 1 + 2 * size] - probed[0]).sum(1).reshape(2, size).max(0)
    # No change at all may be chance, and a probe that a face has cut short cannot grow.
    return (strength > 0) & (strength < 1) & (spans > width / 2)
