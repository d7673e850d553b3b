"""`select` and its parts."""

from torchsa.solve.select.door import select

__all__ = ["select"]
