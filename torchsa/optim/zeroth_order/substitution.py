"""Perturbing each weight as it is used, so that the weight itself is never written to.

Adding a perturbation in place and subtracting it again does not restore a weight, and keeping
the originals doubles the memory. Here each operation gets a perturbed copy, which lives only as
long as the operation needs it. A matrix product needs no copy of a weight whose perturbation has
rank one. That is only a shortcut: every call that `products` does not cover gets the copy.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsa.core.torch_internals import (
    HigherOrderOperator,
    TorchDispatchMode,
    has_storage,
    storage_id,
)
from torchsa.optim.rounding import RandomRounding
from torchsa.optim.zeroth_order.products import KEYWORDS, RULES, Shifted, is_plain
from torchsa.optim.zeroth_order.rank_one import Outer
from torchsa.optim.zeroth_order.threads import PLAIN_TYPES, ThreadWatch

# Copies are kept for reuse up to this size in all, which spares small recurrent models.
_KEPT_BYTES = 2**20

_TRANSPOSES = {torch.t, Tensor.t, Tensor.T.__get__, Tensor.mT.__get__}  # type: ignore[attr-defined]
_BACKWARDS = {Tensor.backward, torch.autograd.backward}
_EXPORTS = {Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__dlpack__}
# The higher-order operators that read tensors only through their arguments and their functions.
_HIGHER_ORDER = {"flex_attention", "cond", "while_loop", "scan", "associative_scan", "map_impl"}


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
    with (
        torch.compiler.set_stance("force_eager"),  # A compiled kernel reads memory directly.
        ThreadWatch(params) as watch,
        _Calls(substitution, watch),
        substitution,
    ):
        yield


class _Substitution(TorchDispatchMode):
    supports_higher_order_operators = True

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
        replaced = self.replaced
        if isinstance(func, HigherOrderOperator):
            if func.name() not in _HIGHER_ORDER:
                raise ValueError(
                    f"Invalid closure: ZerothOrder cannot perturb the weights inside torch's "
                    f"operator {func.name()}. Write it with ordinary operations, or use SPSA."
                )
            replaced = self._operand
        options = {name: replaced(value) for name, value in (kwargs or {}).items()}
        return func(*map(replaced, args), **options)

    def _operand(self, value: Any) -> Any:
        """A higher-order operator runs outside this mode, but its functions may read weights."""
        if type(value) in (list, tuple):
            return type(value)(map(self._operand, value))
        if not callable(value):
            return self.replaced(value)

        @functools.wraps(value, updated=())
        def inside(*args: Any, **kwargs: Any) -> Any:
            with self:
                return self._operand(value(*args, **kwargs))  # It may return a weight itself.

        return inside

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

    def __init__(self, substitution: _Substitution, watch: ThreadWatch) -> None:
        super().__init__()
        self._substitution, self._watch = substitution, watch

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if PLAIN_TYPES.issuperset(types):
            return self._call(func, args, kwargs or {})
        with self._watch.lifted():  # Torch lets no call mix two unrelated subclasses.
            return self._call(func, args, kwargs or {})

    def _call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if func in _BACKWARDS:
            return None  # So a closure written for any other optimizer works as it is.
        if func in _EXPORTS:
            args = (args[0].detach(), *args[1:])
        elif func in RULES or func in _TRANSPOSES:
            result = self._substitution.without_copy(func, args, kwargs)
            if result is not None:
                return result
        return func(*args, **kwargs)


def _laid_out_like(tensor: Tensor, memory: torch.UntypedStorage) -> Tensor:
    return tensor.new_empty(0).set_(memory, tensor.storage_offset(), tensor.shape, tensor.stride())
