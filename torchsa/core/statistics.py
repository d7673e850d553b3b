"""Small statistics that several methods share."""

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


class Moments:
    """The running mean of some tensors, and its standard error."""

    def __init__(self) -> None:
        self.count = 0
        self._mean: Any = 0.0
        self._squares: Any = 0.0

    def add(self, value: Tensor) -> None:
        self.count += 1
        change = value - self._mean
        self._mean = self._mean + change / self.count
        self._squares = self._squares + change * (value - self._mean)

    def summary(self) -> tuple[Tensor, Tensor, int]:
        """The mean, its standard error and the count."""
        return self._mean, (self._squares / (self.count * (self.count - 1))).sqrt(), self.count
