"""The gradient that differences give, as a term of the surrogate."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchsa.core.tensors import shaped_as
from torchsa.estimators.orders import last_derivative
from torchsa.feasible.probes import Probes


class DifferenceTerm(torch.autograd.Function):
    """Zero, with the gradient Σ slope · weights. The weights need not be stored."""

    @staticmethod
    def forward(
        ctx: Any, slopes: Tensor, probes: Callable[[], Iterator[dict[int, Probes]]], *params: Tensor
    ) -> Tensor:
        ctx.slopes, ctx.probes, ctx.params = slopes, probes, params
        return slopes.new_zeros(slopes.shape[1:])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        factors = (ctx.slopes * upstream).reshape(len(ctx.slopes), -1).sum(1)
        totals: dict[int, Tensor] = {}
        for factor, probe in zip(factors, ctx.probes()):
            for index, ends in probe.items():
                term = ends.weights * factor.to(ends.weights)
                totals[index] = totals[index] + term if index in totals else term
        gradients = (shaped_as(totals[i], param) for i, param in enumerate(ctx.params))
        return None, None, *map(last_derivative, gradients, ctx.params)
