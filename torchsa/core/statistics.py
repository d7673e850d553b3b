"""Small statistics that several methods share."""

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
