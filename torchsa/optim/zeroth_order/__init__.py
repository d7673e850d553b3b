"""`ZerothOrder` and its parts."""

from torchsa.optim.zeroth_order.optimizer import ZerothOrder

__all__ = ["ZerothOrder"]
