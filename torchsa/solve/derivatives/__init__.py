"""`derivatives` and its parts."""

from torchsa.solve.derivatives.door import derivatives

__all__ = ["derivatives"]
