"""`Auto` and its parts."""

from torchsa.estimators.auto.estimator import Auto

__all__ = ["Auto"]
