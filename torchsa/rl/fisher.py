"""Solving with the Fisher matrix, which is never formed."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsa.core.tensors import flatten


class Fisher:
    """Products with Jᵀ · diag(weights) · J, for the Jacobian J of `values`, in linear memory."""

    def __init__(self, values: Tensor, weights: Tensor | float, params: Sequence[Tensor]) -> None:
        self._values, self._weights, self._params = values, weights, params
        # Jᵀu is linear in u, so differentiating v · Jᵀu by u gives Jv.
        self._u = torch.zeros_like(values, requires_grad=True)
        self._sums = self._transposed(self._u, create_graph=True)

    def times(self, vector: Tensor) -> Tensor:
        (along,) = torch.autograd.grad(self._sums, self._u, vector, retain_graph=True)
        return self._transposed(self._weights * along)

    def _transposed(self, vector: Tensor, create_graph: bool = False) -> Tensor:
        sums = torch.autograd.grad(
            self._values, self._params, vector, True, create_graph, materialize_grads=True
        )
        return flatten(sums)


def conjugate_gradient(
    product: Callable[[Tensor], Tensor], target: Tensor, iterations: int
) -> tuple[Tensor, float]:
    """An approximate solution of `product(x) = target`, and its relative residual."""
    solution, size = torch.zeros_like(target), float(target.norm())
    if size == 0:
        return solution, 0.0
    # At unit length, so that neither tiny nor huge gradients leave the range of the dtype.
    residual = heading = target / size
    square, precision = 1.0, torch.finfo(target.dtype).eps
    for _ in range(iterations):
        image = product(heading)
        curvature = float(heading @ image)
        if not curvature > precision * square * precision:
            break
        solution = solution + square / curvature * heading
        residual = residual - square / curvature * image
        previous, square = square, float(residual @ residual)
        if square < (10 * precision) ** 2:
            break
        heading = residual + square / previous * heading
    return solution * size, square**0.5
