"""`partition` and its parts."""

from torchsa.solve.partition.door import partition

__all__ = ["partition"]
