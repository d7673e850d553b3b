"""The step of SGD, on the fastest kernel that each tensor allows."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsa.core.tensors import as_real, wide_dtype
from torchsa.core.torch_internals import (
    foreach_add,
    foreach_add_,
    foreach_lerp_,
    foreach_mul_,
    foreach_neg,
    fused_sgd_,
)
from torchsa.optim.averaging import fold_in

# Below this, a CPU's fused kernel spends longer waking its threads than working.
_THREADED_ENTRIES = 2**15
_FUSED_DTYPES = (torch.float32, torch.float64)


class Batch(NamedTuple):
    """Tensors that one kernel call steps. `buffers` is empty without momentum."""

    params: list[Tensor]
    grads: list[Tensor]
    buffers: list[Tensor]
    averages: list[Tensor]


def sgd_step(
    group: dict[str, Any],
    params: list[Tensor],
    states: list[dict[str, Tensor]],
    share_before: float,
    share_after: float,
) -> None:
    """Take SGD's step, and fold the iterates from before and after it into the averages."""
    fused, rest = _batches(group, params, states, bool(share_before or share_after))
    options = {name: group[name] for name in ("weight_decay", "momentum", "nesterov", "maximize")}
    options.update(lr=group["gain"], dampening=0.0, is_first_step=False)
    for iterates, grads, buffers, averages in fused:
        if share_before:
            foreach_lerp_(averages, iterates, share_before)
        fused_sgd_(iterates, grads, buffers, **options)
        if share_after:
            foreach_lerp_(averages, iterates, share_after)
    if fused:
        # The fused kernel does not do this, and autograd relies on it to refuse a stale graph.
        torch.autograd.graph.increment_version(params)
    if rest.params:
        fold_in(rest.averages, rest.params, share_before)
        _multi_tensor_step(group, rest.params, rest.grads, rest.buffers)
        fold_in(rest.averages, rest.params, share_after)


def _batches(
    group: dict[str, Any], params: list[Tensor], states: list[dict[str, Tensor]], averaging: bool
) -> tuple[Iterable[Batch], Batch]:
    """The batches for the fused kernel, and the rest.

    On a CPU each large tensor goes alone, so that it is still in cache when it is averaged.
    """
    fused: dict[Any, Batch] = {}
    rest = Batch([], [], [], [])
    has_momentum = bool(group["momentum"])
    for param, state in zip(params, states):
        grad: Any = param.grad
        buffer = state["momentum_buffer"] if has_momentum else param
        batch = rest
        if (param.numel() >= _THREADED_ENTRIES or param.is_cuda) and _can_fuse(param, grad, buffer):
            key = len(fused) if param.is_cpu else (param.device, param.dtype)
            batch = fused.get(key) or fused.setdefault(key, Batch([], [], [], []))
        batch.params.append(param)
        batch.grads.append(grad)
        if has_momentum:
            batch.buffers.append(buffer)
        if averaging:
            batch.averages.append(state["average"])
    return fused.values(), rest


def _can_fuse(param: Tensor, grad: Tensor, buffer: Tensor) -> bool:
    """The fused kernel walks raw memory, and checks none of this."""
    return (
        type(grad) is Tensor
        and (param.is_cpu or param.is_cuda)
        and param.dtype is grad.dtype is buffer.dtype in _FUSED_DTYPES
        and not grad.is_sparse
        and param.is_contiguous()
        and grad.is_contiguous()
        and buffer.is_contiguous()
    )


def _multi_tensor_step(
    group: dict[str, Any], params: list[Tensor], grads: list[Tensor], buffers: list[Tensor]
) -> None:
    momentum = group["momentum"]
    # Repeated indices of a sparse gradient must be summed before they are rounded or scaled.
    steps: Any = [grad.to_dense() if grad.is_sparse else grad for grad in grads]
    if group["maximize"]:
        steps = foreach_neg(steps)
    if group["weight_decay"]:
        steps = foreach_add(steps, params, alpha=group["weight_decay"])
    if momentum:
        # As a tensor: a Python number would be wrapped anew for each buffer.
        foreach_mul_(buffers, _scalar_beside(momentum, buffers[0]))
        foreach_add_(buffers, steps)
        steps = foreach_add(steps, buffers, alpha=momentum) if group["nesterov"] else buffers
    foreach_add_(params, steps, alpha=-group["gain"])


def _scalar_beside(value: float, like: Tensor) -> Any:
    return (
        torch.scalar_tensor(value, dtype=wide_dtype(like), device="cpu") if like.is_cpu else value
    )


def descent_gradient(group: dict[str, Any], param: Tensor, grad: Tensor) -> Tensor:
    """The dense, real gradient of what is minimised, weight decay included."""
    grad = as_real(grad if grad.layout is torch.strided else grad.to_dense())
    if group["maximize"]:
        grad = -grad
    if group["weight_decay"]:
        grad = grad.add(as_real(param), alpha=group["weight_decay"])
    return grad


def with_momentum(group: dict[str, Any], grad: Tensor, state: dict[str, Tensor]) -> Tensor:
    """Advance the momentum, and return the direction of the step."""
    momentum = group["momentum"]
    if not momentum:
        return grad
    buffer = as_real(state["momentum_buffer"]).mul_(momentum).add_(grad)
    return grad.add(buffer, alpha=momentum) if group["nesterov"] else buffer
