"""`optimize` and its parts."""

from torchsa.solve.optimize.door import optimize

__all__ = ["optimize"]
