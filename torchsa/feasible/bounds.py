"""The numbers or tensors that define a constraint, and their checks."""

from typing import Any

import torch
from torch import Tensor

from torchsa.core.tensors import wide_dtype

Bound = float | Tensor


def exact(bound: Bound) -> Tensor:
    """The bound in float64 on the CPU, where it can be compared without rounding."""
    bound = bound.cpu() if isinstance(bound, Tensor) else bound  # MPS cannot widen on the way.
    return torch.as_tensor(bound, dtype=torch.float64, device="cpu")


def beside(bound: Bound, point: Tensor) -> Bound:
    """The bound, ready for arithmetic with `point`."""
    return bound.to(point.device, wide_dtype(point)) if isinstance(bound, Tensor) else bound


def as_bound(name: str, value: Any, *, finite: bool = False) -> Bound:
    try:
        bound = exact(value).detach().clone()
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"Invalid {name}={value!r}. Use a number or a tensor.") from None
    if not (bound.isfinite() if finite else ~bound.isnan()).all():
        raise ValueError(f"Invalid {name}={value!r}. Use {'finite ' * finite}numbers, not NaN.")
    return bound if bound.ndim else bound.item()


def check_order(low: Bound, high: Bound) -> None:
    try:
        lows, highs = torch.broadcast_tensors(exact(low), exact(high))
    except RuntimeError:
        raise ValueError(
            f"Invalid low and high of shapes {tuple(exact(low).shape)} and "
            f"{tuple(exact(high).shape)}. Use shapes that broadcast."
        ) from None
    empty = (lows > highs) | lows.isposinf() | highs.isneginf()
    if empty.any():
        raise ValueError(
            f"Invalid low={lows[empty][0].item()} and high={highs[empty][0].item()}: the box is "
            "empty. Use low <= high."
        )


def check_fit(param: Tensor, **bounds: Bound) -> None:
    for name, bound in bounds.items():
        if isinstance(bound, Tensor) and (
            bound.ndim > param.ndim
            or any(b not in (1, p) for b, p in zip(bound.shape[::-1], param.shape[::-1]))
        ):
            raise ValueError(
                f"Invalid {name} of shape {tuple(bound.shape)} for a parameter of shape "
                f"{tuple(param.shape)}. Use a shape that broadcasts to the parameter's, or give "
                "that parameter a constraint of its own."
            )
