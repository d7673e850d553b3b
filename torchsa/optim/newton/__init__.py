"""`Newton` and its parts. They work in float64 NumPy on one flat vector of coordinates."""

from torchsa.optim.newton.optimizer import Newton

__all__ = ["Newton"]
