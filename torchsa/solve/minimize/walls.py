"""The edge of a region where the function fails or returns a penalty, as one more limit."""

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.solve.minimize import constants as c
from torchsa.solve.minimize.archive import Nearby
from torchsa.solve.minimize.regression import Fit, quantile


def undefined(calls: Nearby) -> np.ndarray:
    """The calls that failed, and the huge ones if those lie beyond a plane.

    A rare cost is huge too, but comes among ordinary values.
    """
    costs = calls.values[:, 0]
    is_failed = np.isnan(costs)
    known = np.sort(costs[~is_failed])
    first = int(c.ORDINARY * len(known))
    heights = (known - known[:1])[first : len(known) - c.LEAST_PENALTIES + 1]
    leaps = ratio(heights[1:], heights[:-1] + c.FINEST * np.abs(known[:1]) * (heights[:-1] > 0))
    if not len(leaps) or leaps.max() < c.PENALTY:
        return is_failed
    is_huge = costs > known[first + leaps.argmax()]
    along = calls.offsets @ _plane(calls, is_huge).slope
    is_beyond = along >= quantile(along[is_huge], 1 - c.SEPARATED)
    is_penalty = (is_huge | is_failed)[is_beyond].mean() > c.SEPARATED
    return is_failed | is_huge if is_penalty else is_failed


def wall(calls: Nearby, is_undefined: np.ndarray) -> Fit | None:
    """The chance of a failure as a plane, if it clearly rises to one side."""
    if not is_undefined.any():
        return None
    plane = _plane(calls, is_undefined)
    return (
        plane if plane.slope @ plane.slope > c.CLEAR_WALL * np.square(plane.errors).sum() else None
    )


def _plane(calls: Nearby, is_marked: np.ndarray) -> Fit:
    size, shares = calls.offsets.shape[1], calls.closeness / calls.closeness.sum()
    middle, rate = shares @ calls.offsets, shares @ is_marked
    offsets = calls.offsets - middle
    weighted = shares[:, None] * offsets
    influence = weighted @ np.linalg.inv(weighted.T @ offsets + c.LEAST_RIDGE * np.eye(size))
    slope = is_marked @ influence
    errors = influence * (is_marked - rate - offsets @ slope)[:, None]
    return Fit(rate - slope @ middle, slope, np.zeros((size, size)), np.zeros(1), errors)
