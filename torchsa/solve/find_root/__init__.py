"""`find_root` and its parts."""

from torchsa.solve.find_root.door import find_root

__all__ = ["find_root"]
