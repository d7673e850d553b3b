"""Sends each tensor to the fastest kernel that it allows, and averages it while it is in cache."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsa.core.shards import is_sharded, local_part
from torchsa.optim.folding import fold_in
from torchsa.optim.scaling import Group, State, is_separable

# Below this, a CPU's fused kernel spends longer waking its threads than working.
THREADED_ENTRIES = 2**15


class TensorBatch(NamedTuple):
    """Parameters that one call steps, with their gradients and states."""

    params: list[Tensor]
    grads: list[Tensor]
    states: list[State]

    def buffers(self, name: str) -> list[Tensor]:
        return [state[name] for state in self.states]


class Kernels(NamedTuple):
    """Two forms of one step.

    Attributes:
        can_fuse: Whether a parameter, with its gradient and state, suits `fused`.
        fused: Steps a batch of one device and dtype, in one pass over its memory.
        general: Steps any batch.
    """

    can_fuse: Callable[[Group, Tensor, Tensor, State], bool]
    fused: Callable[[Group, TensorBatch], None]
    general: Callable[[Group, TensorBatch], None]


def step_and_average(
    kernels: Kernels,
    group: Group,
    params: list[Tensor],
    states: list[State],
    share_before: float = 0.0,
    share_after: float = 0.0,
) -> None:
    """Take the step, and fold the iterates from before and after it into the averages."""
    fused, rest = _batches(kernels, group, params, states)
    for batch in fused:
        _between_folds(kernels.fused, group, batch, share_before, share_after)
        # A fused kernel does not do this, and autograd relies on it to refuse a stale graph.
        torch.autograd.graph.increment_version(batch.params)
    if rest.params:
        _between_folds(kernels.general, group, rest, share_before, share_after)


def _between_folds(
    kernel: Callable[[Group, TensorBatch], None],
    group: Group,
    batch: TensorBatch,
    before: float,
    after: float,
) -> None:
    averages = batch.buffers("average") if before or after else []
    fold_in(averages, batch.params, before)
    kernel(group, batch)
    fold_in(averages, batch.params, after)


def _batches(
    kernels: Kernels, group: Group, params: list[Tensor], states: list[State]
) -> tuple[Iterable[TensorBatch], TensorBatch]:
    """The batches for the fused kernel, and the rest.

    On a CPU each large tensor goes alone, so that it is still in cache when it is averaged.
    """
    fused: dict[Any, TensorBatch] = {}
    rest = TensorBatch([], [], [])
    for param, state in zip(params, states):
        grad: Any = param.grad
        if type(grad) is not Tensor and is_sharded(param) and is_separable(group):
            # Each entry steps alone, so a rank steps its own as a plain tensor.
            torch.autograd.graph.increment_version(param)
            param, grad = local_part(param), local_part(grad, like=param)
            state = {name: local_part(buffer) for name, buffer in state.items()}
        batch = rest
        if kernels.can_fuse(group, param, grad, state):
            is_alone = param.is_cpu and param.numel() >= THREADED_ENTRIES
            key = len(fused) if is_alone else (param.device, param.dtype)
            batch = fused.get(key) or fused.setdefault(key, TensorBatch([], [], []))
        batch.params.append(param)
        batch.grads.append(grad)
        batch.states.append(state)
    return fused.values(), rest


def walk_alike(param: Tensor, grad: Tensor, *buffers: Tensor) -> bool:
    """Whether all are dense, with one dtype and order. A fused kernel assumes that unchecked."""
    if type(grad) is not Tensor or grad.layout is not torch.strided:
        return False
    dtype, strides = param.dtype, param.stride()
    for other in (grad, *buffers):
        if other.dtype is not dtype or other.stride() != strides:
            return False
    return param.is_contiguous() or param.is_contiguous(memory_format=torch.channels_last)
