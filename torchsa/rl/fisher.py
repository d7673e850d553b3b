"""Solving with the Fisher matrix, which is never formed."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsa.core.tensors import flatten


class Scores:
    """Products with S, whose rows are the gradients of `log_probs`, in linear memory."""

    def __init__(self, log_probs: Tensor, params: Sequence[Tensor]) -> None:
        self._log_probs = log_probs
        # Sᵀu is linear in u, so differentiating v · Sᵀu by u gives Sv.
        self._u = torch.zeros_like(log_probs, requires_grad=True)
        sums = torch.autograd.grad(log_probs, params, self._u, create_graph=True, allow_unused=True)
        self.params = [param for param, total in zip(params, sums) if total is not None]
        self._sums = flatten([total for total in sums if total is not None])

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """Sᵀ · weights"""
        return flatten(
            torch.autograd.grad(self._log_probs, self.params, weights, retain_graph=True)
        )

    def fisher_product(self, weights: Tensor, vector: Tensor) -> Tensor:
        """Sᵀ · diag(weights) · S · vector"""
        (along,) = torch.autograd.grad(self._sums, self._u, vector, retain_graph=True)
        return self.weighted_sum(weights * along)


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
