"""`minimize` and its parts."""

from torchsa.solve.minimize.door import minimize

__all__ = ["minimize"]
