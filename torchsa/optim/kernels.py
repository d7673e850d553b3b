"""The step of SGD, on the fastest kernel that each tensor allows."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchsa.core.tensors import as_real

# On a CPU, a run of this many entries is still in cache when its average is updated.
_CACHED_ENTRIES = 2**18
_FUSED_DTYPES = (torch.float32, torch.float64)


def cache_sized_runs(params: list[Tensor]) -> Iterator[list[Tensor]]:
    """Split `params` into consecutive runs. Only those on a CPU are kept short."""
    run: list[Tensor] = []
    entries = 0
    for param in params:
        run.append(param)
        entries += param.numel() if param.is_cpu else 0
        if entries >= _CACHED_ENTRIES:
            yield run
            run, entries = [], 0
    if run:
        yield run


def can_fuse(param: Tensor, grad: Tensor, buffer: Tensor | None) -> bool:
    """The fused kernel walks raw memory, so it needs the same layout everywhere."""
    return (
        param.dtype in _FUSED_DTYPES
        and (param.is_cpu or param.is_cuda)
        and type(grad) is Tensor
        and grad.dtype is param.dtype
        and not grad.is_sparse
        and param.is_contiguous()
        and grad.is_contiguous()
        and (buffer is None or buffer.is_contiguous())
    )


def fused_step(
    group: dict[str, Any], params: list[Tensor], grads: list[Tensor], buffers: list[Tensor]
) -> None:
    """Step tensors of one device and dtype in a single pass over their memory."""
    torch._fused_sgd_(
        params,
        grads,
        buffers,
        weight_decay=group["weight_decay"],
        momentum=group["momentum"],
        lr=group["gain"],
        dampening=0.0,
        nesterov=group["nesterov"],
        maximize=group["maximize"],
        is_first_step=False,
    )
    # The kernel does not do this, and autograd relies on it to refuse a stale graph.
    torch.autograd.graph.increment_version(params)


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
