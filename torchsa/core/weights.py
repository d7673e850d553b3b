"""Importance weights."""

from torch import Tensor


def effective_sample_size(weights: Tensor) -> float:
    """The count of equal weights that would give the same variance: (Σw)² / Σw²."""
    weights = weights.detach()
    if not weights.any():
        return 0.0
    weights = weights / weights.max()
    return float(weights.sum().square() / weights.square().sum())
