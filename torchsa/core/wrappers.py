"""Finding the real optimizer behind a framework's wrapper."""

from typing import Any

from torch.optim import Optimizer


def unwrap_optimizer(optimizer: Any) -> Optimizer:
    """Look through wrappers that have an `.optimizer`, as Accelerate's and Lightning's do."""
    while isinstance(inner := getattr(optimizer, "optimizer", None), Optimizer):
        optimizer = inner
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"Invalid optimizer of type {type(optimizer).__name__}. Pass a torch.optim.Optimizer."
        )
    return optimizer
