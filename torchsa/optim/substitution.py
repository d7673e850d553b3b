"""Perturbing each weight as it is used, so that the weight itself is never written to.

Adding a perturbation in place and subtracting it again does not restore a weight, and keeping
the originals doubles the memory. Here each operation gets a perturbed copy, which lives only as
long as the operation needs it.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsa.core.torch_internals import TorchDispatchMode, has_storage, storage_id

# Copies are kept for reuse up to this size in all, which spares small recurrent models.
_KEPT_BYTES = 2**20


@contextmanager
def substituted(params: Sequence[Tensor], perturbed: Callable[[int], Tensor]) -> Iterator[None]:
    """Show `perturbed(i)` to every operation that reads `params[i]` or a view of it."""
    # A compiled kernel would read the weights' memory directly.
    with torch.compiler.set_stance("force_eager"), _Exits(), _Substitution(params, perturbed):
        yield


class _Substitution(TorchDispatchMode):
    def __init__(self, params: Sequence[Tensor], perturbed: Callable[[int], Tensor]) -> None:
        super().__init__()
        self._params = params
        self._perturbed = perturbed
        self._by_identity = {id(param): index for index, param in enumerate(params)}
        self._by_memory: dict[int, list[int]] = defaultdict(list)
        for index, param in enumerate(params):
            self._by_memory[storage_id(param)].append(index)
        self._kept: dict[int, Tensor] = {}
        self._kept_bytes = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options = {name: self._replaced(value) for name, value in (kwargs or {}).items()}
        return func(*map(self._replaced, args), **options)

    def _replaced(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return [self._replaced(item) for item in value]
        if id(value) in self._by_identity:
            return self._copy(self._by_identity[id(value)])
        if not isinstance(value, Tensor) or not has_storage(value):
            return value
        sharing = self._by_memory.get(storage_id(value))
        if not sharing:
            return value
        # `weight.data`, or a view made before the closure ran.
        memory = value.untyped_storage().clone()
        for index in sharing:
            _laid_out_like(self._params[index], memory).copy_(self._copy(index))
        return _laid_out_like(value, memory)

    def _copy(self, index: int) -> Tensor:
        if index in self._kept:
            return self._kept[index]
        param, copy = self._params[index], self._perturbed(index)
        if copy.stride() != param.stride():  # The caller has already planned for these strides.
            copy = param.new_empty_strided(param.shape, param.stride()).copy_(copy)
        if self._kept_bytes + copy.nbytes <= _KEPT_BYTES:
            self._kept[index] = copy
            self._kept_bytes += copy.nbytes
        return copy


class _Exits(TorchFunctionMode):
    """Handles the calls that never reach the dispatcher."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.backward, torch.autograd.backward):
            return None  # So a closure written for any other optimizer works as it is.
        if func in (Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__dlpack__):
            args = (args[0].detach(), *args[1:])
        return func(*args, **(kwargs or {}))


def _laid_out_like(tensor: Tensor, memory: torch.UntypedStorage) -> Tensor:
    return tensor.new_empty(0).set_(memory, tensor.storage_offset(), tensor.shape, tensor.stride())
