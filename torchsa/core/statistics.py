"""Small statistics that several methods share."""

import math
from typing import Any

import numpy as np
from torch import Tensor


def ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """`top / bottom` for a `bottom` that is a size, and 0 where it has none."""
    return top / np.where(bottom > 0, bottom, np.inf)


def student_quantile(level: float, freedom: float) -> float:
    """The multiple of a standard error that makes a two-sided interval."""
    from scipy.special import stdtrit  # Slow to import.

    return -float(stdtrit(freedom, (1 - level) / 2))


def joint_reaches(centre: Any, interval: Any, reach: Any) -> tuple[Any, Any]:
    """How far an interval goes below and above, beside an independent error of that reach."""
    below, above = (np.hypot(np.subtract(end, centre), reach) for end in interval)
    return below, above


def effective_sample_size(weights: Tensor) -> float:
    """The count of equal weights that would give the same variance: (Σw)² / Σw²."""
    weights = weights.detach()
    if not weights.any():
        return 0.0
    weights = weights / weights.max()
    return float(weights.sum().square() / weights.square().sum())


def smoothing_share(replications: int, is_even: bool) -> float:
    """The width of a kernel, as a share of its variable's scale, for so many replications in all.

    Its bias goes as the square of the width, and must fall faster than the standard error. That
    falls far faster for Sobol rows, which are even. At 4,096 independent rows the share is about
    a fifth, and the bias is under 1% for a normal variable.
    """
    return min(0.5, 4 * replications**-0.5 if is_even else 1.5 * replications**-0.25)


def pooled_for_hessian(replications: float) -> int:
    """The count to size a kernel by, where its gradients are differenced.

    A kernel's slope is noisier than its value, and needs a width that shrinks more slowly.
    """
    return math.ceil(replications ** (2 / 3))


class Moments:
    """The running mean of some arrays, with its standard error and its skewness."""

    def __init__(self) -> None:
        self.count = 0
        self.mean: Any = 0.0
        self._squares: Any = 0.0
        self._cubes: Any = 0.0

    def add(self, value: np.ndarray) -> None:
        count = self.count + 1
        step = (value - self.mean) / count
        square = step**2 * count * (count - 1)
        cubes = self._cubes + step * (square * (count - 2) - 3 * self._squares)
        # One update, which Ctrl-C cannot split.
        vars(self).update(
            count=count, mean=self.mean + step, _squares=self._squares + square, _cubes=cubes
        )

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(self._squares / (self.count * (self.count - 1)))

    @property
    def skewness(self) -> np.ndarray:
        """That of the mean."""
        return ratio(self._cubes, self._squares**1.5)
