"""Perturbing each weight as it is used, so that the weight itself is never written to.

Adding a perturbation in place and subtracting it again does not restore a weight, and keeping
the originals doubles the memory. Here each operation gets a perturbed copy, which lives only as
long as the operation needs it. A matrix product needs no copy of a weight whose perturbation has
rank one. That is only a shortcut: every call that `products` does not cover gets the copy.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsa.core.torch_internals import TorchDispatchMode, has_storage, storage_id
from torchsa.optim.products import KEYWORDS, RULES, Shifted, is_plain
from torchsa.optim.rank_one import Outer
from torchsa.optim.rounding import RandomRounding

# Copies are kept for reuse up to this size in all, which spares small recurrent models.
_KEPT_BYTES = 2**20

_TRANSPOSES = {torch.t, Tensor.t, Tensor.T.__get__, Tensor.mT.__get__}  # type: ignore[attr-defined]
_BACKWARDS = {Tensor.backward, torch.autograd.backward}
_EXPORTS = {Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__dlpack__}


class Perturbation(NamedTuple):
    """What one run sees in place of the parameters, each known by its index."""

    copy: Callable[[int], Tensor]
    ready: Mapping[int, Tensor]  # The copies that exist already.
    shifts: Mapping[int, Outer]  # The copy less the parameter, where that has rank one.
    rounding: RandomRounding


@contextmanager
def substituted(params: Sequence[Tensor], perturbation: Perturbation) -> Iterator[None]:
    """Show the perturbed `params[i]` to every operation that reads it or a view of it."""
    substitution = _Substitution(params, perturbation)
    # A compiled kernel would read the weights' memory directly.
    with torch.compiler.set_stance("force_eager"), _Calls(substitution), substitution:
        yield


class _Substitution(TorchDispatchMode):
    def __init__(self, params: Sequence[Tensor], perturbation: Perturbation) -> None:
        super().__init__()
        self.rounding = perturbation.rounding
        self._shifts = perturbation.shifts
        self._is_paused = False
        # Each view is held, so that its id is not reused.
        self._transposes: dict[int, tuple[int, Tensor]] = {}
        self._params = params
        self._perturbed = perturbation.copy
        self._by_identity = {id(param): index for index, param in enumerate(params)}
        self._by_memory: dict[int, list[int]] = defaultdict(list)
        for index, param in enumerate(params):
            self._by_memory[storage_id(param)].append(index)
        self._kept = dict(perturbation.ready)
        self._kept_bytes = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._is_paused:  # A rule of `products` is at work, and replaces what it must.
            return func(*args, **(kwargs or {}))
        options = {name: self.replaced(value) for name, value in (kwargs or {}).items()}
        return func(*map(self.replaced, args), **options)

    def without_copy(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
        """The result of a product or a transposition, or `None` if it needs a copy after all."""
        if not self._shifts or not KEYWORDS.issuperset(kwargs):
            return None
        self._is_paused = True
        try:
            return RULES[func](self, *args, **kwargs) if func in RULES else self._transposed(*args)
        finally:
            self._is_paused = False

    def shifted(self, value: Any) -> Shifted | None:
        """The parts of `value`, if it is a matrix with a rank-one shift, or its transpose."""
        index, view = self._transposes.get(id(value)) or (self._by_identity.get(id(value)), None)
        # A kept copy costs nothing more, and the closure may have written to it.
        if index is None or index not in self._shifts or index in self._kept:
            return None
        if value.ndim != 2 or value.is_complex() or not is_plain(value):
            return None
        matrix = Shifted(self._params[index], self._shifts[index])
        return matrix if view is None else matrix.transposed()

    def _transposed(self, value: Any = None) -> Tensor | None:
        """A true view, so that `x @ weight.T` is still known for a product with the weight."""
        if id(value) not in self._by_identity or self.shifted(value) is None:
            return None
        view: Tensor = value.t()
        self._transposes[id(view)] = self._by_identity[id(value)], view
        return view

    def replaced(self, value: Any) -> Any:
        """`value`, with perturbed copies in place of the weights and their views."""
        if not isinstance(value, Tensor):
            return list(map(self.replaced, value)) if type(value) in (list, tuple) else value
        if id(value) in self._transposes:
            return self._copy(self._transposes[id(value)][0]).t()
        if id(value) in self._by_identity:
            return self._copy(self._by_identity[id(value)])
        if not has_storage(value):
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


class _Calls(TorchFunctionMode):
    """Handles the calls that never reach the dispatcher, and products, which reach it in pieces."""

    def __init__(self, substitution: _Substitution) -> None:
        super().__init__()
        self._substitution = substitution

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _BACKWARDS:
            return None  # So a closure written for any other optimizer works as it is.
        if func in _EXPORTS:
            args = (args[0].detach(), *args[1:])
        elif func in RULES or func in _TRANSPOSES:
            result = self._substitution.without_copy(func, args, kwargs or {})
            if result is not None:
                return result
        return func(*args, **(kwargs or {}))


def _laid_out_like(tensor: Tensor, memory: torch.UntypedStorage) -> Tensor:
    return tensor.new_empty(0).set_(memory, tensor.storage_offset(), tensor.shape, tensor.stride())
