"""The step of SGD: its two kernels, and its parts for the steps that scale it."""

from typing import Any

import torch
from torch import Tensor

from torchsa.core.tensors import as_real, wide_dtype
from torchsa.core.torch_internals import (
    foreach_add,
    foreach_add_,
    foreach_mul_,
    foreach_neg,
    fused_sgd_,
)
from torchsa.optim.fusion import THREADED_ENTRIES, Kernels, TensorBatch, walk_alike
from torchsa.optim.scaling import Group, State

_FUSED_DTYPES = (torch.float32, torch.float64)


def _can_fuse(group: Group, param: Tensor, grad: Tensor, state: State) -> bool:
    return (
        (param.is_cuda or (param.numel() >= THREADED_ENTRIES and param.is_cpu))
        and param.dtype in _FUSED_DTYPES
        and walk_alike(param, grad, state["momentum_buffer"] if group["momentum"] else param)
    )


def _fused_step(group: Group, batch: TensorBatch) -> None:
    fused_sgd_(
        batch.params,
        batch.grads,
        batch.buffers("momentum_buffer") if group["momentum"] else [],
        lr=group["gain"],
        dampening=0.0,
        is_first_step=False,
        **{name: group[name] for name in ("weight_decay", "momentum", "nesterov", "maximize")},
    )


def _multi_tensor_step(group: Group, batch: TensorBatch) -> None:
    momentum = group["momentum"]
    # Repeated indices of a sparse gradient must be summed before they are rounded or scaled.
    steps: Any = [grad.to_dense() if grad.is_sparse else grad for grad in batch.grads]
    if group["maximize"]:
        steps = foreach_neg(steps)
    if group["weight_decay"]:
        steps = foreach_add(steps, batch.params, alpha=group["weight_decay"])
    if momentum:
        buffers = batch.buffers("momentum_buffer")
        # As a tensor: a Python number would be wrapped anew for each buffer.
        foreach_mul_(buffers, _scalar_beside(momentum, buffers[0]))
        foreach_add_(buffers, steps)
        steps = foreach_add(steps, buffers, alpha=momentum) if group["nesterov"] else buffers
    foreach_add_(batch.params, steps, alpha=-group["gain"])


SGD = Kernels(_can_fuse, _fused_step, _multi_tensor_step)


def _scalar_beside(value: float, like: Tensor) -> Any:
    return (
        torch.scalar_tensor(value, dtype=wide_dtype(like), device="cpu") if like.is_cpu else value
    )


def descent_gradient(group: Group, param: Tensor, grad: Tensor) -> Tensor:
    """The dense, real gradient of what is minimised, weight decay included."""
    grad = as_real(grad if grad.layout is torch.strided else grad.to_dense())
    if group["maximize"]:
        grad = -grad
    if group["weight_decay"]:
        grad = grad.add(as_real(param), alpha=group["weight_decay"])
    return grad


def with_momentum(group: Group, grad: Tensor, state: State) -> Tensor:
    """Advance the momentum, and return the direction of the step."""
    momentum = group["momentum"]
    if not momentum:
        return grad
    buffer = as_real(state["momentum_buffer"]).mul_(momentum).add_(grad)
    return grad.add(buffer, alpha=momentum) if group["nesterov"] else buffer
