"""A guard for estimates whose second derivative would be wrong."""

from typing import Any

import torch
from torch import Tensor


def first_order_only(tensor: Tensor) -> Tensor:
    """`tensor`, through which autograd takes one derivative and refuses a second."""
    return _FirstOrder.apply(tensor)


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        ctx.tensor = tensor
        return tensor.view_as(tensor)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        # Differentiating by `upstream` alone stays possible: that gives Jacobian-vector products.
        return upstream + _Refusal.apply(ctx.tensor) if torch.is_grad_enabled() else upstream


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        return torch.zeros_like(tensor)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> Tensor:
        raise RuntimeError(
            "This estimator gives first derivatives only. Use ScoreFunction for higher ones."
        )
