"""Guards for estimates whose higher derivatives would be wrong."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def up_to_order(tensor: Tensor, order: int, objection: Callable[[], None]) -> Tensor:
    """A view of `tensor`. Asking autograd for a derivative past `order` calls `objection`."""
    return _Limited.apply(tensor, order, objection)


def first_order_only(tensor: Tensor) -> Tensor:
    """A view of `tensor`, through which autograd takes one derivative and refuses a second."""
    return up_to_order(tensor, 1, refuse_second)


def last_derivative(gradient: Tensor, tensor: Tensor) -> Tensor:
    """For a `backward` of one's own: the `gradient` by `tensor`, with no further one."""
    is_recorded = torch.is_grad_enabled()
    return gradient + _Countdown.apply(tensor, 1, refuse_second) if is_recorded else gradient


def refuse_second() -> None:
    raise RuntimeError(
        "This estimator gives first derivatives only here. Use derivatives(order=2) for a "
        "Hessian, or ScoreFunction."
    )


class _Limited(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor, order: int, objection: Callable[[], None]) -> Tensor:
        ctx.arguments = tensor, order, objection
        return tensor.view_as(tensor)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        # Differentiating by `upstream` alone stays possible: that gives Jacobian-vector products.
        if torch.is_grad_enabled():
            upstream = upstream + _Countdown.apply(*ctx.arguments)
        return upstream, None, None


class _Countdown(torch.autograd.Function):
    """Zero. Each further derivative passes through it, and leaves one fewer to go."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, left: int, objection: Callable[[], None]) -> Tensor:
        ctx.arguments = tensor, left - 1, objection
        return torch.zeros_like(tensor)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, None, None]:
        _, left, objection = ctx.arguments
        if left == 0:
            objection()
        is_needed = left > 0 and torch.is_grad_enabled()
        return _Countdown.apply(*ctx.arguments) if is_needed else None, None, None
