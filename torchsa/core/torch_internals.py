"""Every use of torch's private API, so that a new release of torch has one file to break."""

import functools
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions.utils import lazy_property
from torch.multiprocessing.reductions import StorageWeakRef
from torch.nn.modules.module import _global_forward_pre_hooks
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils._python_dispatch import TorchDispatchMode as TorchDispatchMode
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack
from torch.utils._pytree import tree_leaves

# `torch.compiler.disable` would import dynamo, which takes seconds, as soon as it decorates.
disable_dynamo = torch._disable_dynamo

# The module whose frame calls a compiled function.
COMPILED_CALLER = "torch._dynamo.eval_frame"

# Aliases and not wrappers, which would add a call to each step.
check_and_unscale_ = torch._amp_foreach_non_finite_check_and_unscale_
foreach_add = torch._foreach_add
foreach_add_ = torch._foreach_add_
foreach_lerp_ = torch._foreach_lerp_
foreach_mul_ = torch._foreach_mul_
foreach_neg = torch._foreach_neg
foreach_norm = torch._foreach_norm
fused_adamw_ = torch._fused_adamw_
fused_sgd_ = torch._fused_sgd_
without_function_modes = torch._C.DisableTorchFunction
without_function_subclasses = torch._C.DisableTorchFunctionSubclass
has_storage = torch._C._has_storage
leaves = tree_leaves
HigherOrderOperator = torch._ops.HigherOrderOperator


def has_dispatch_mode() -> bool:
    return bool(torch._C._len_torch_dispatch_stack())


class NoticesGradScaler:
    """An optimizer whose `_before_scaled_step` is called when a `GradScaler` is about to step it.

    The scaler's only contact is to read this flag. Lightning reads it too, with or without a
    scaler, and forbids clipping if it is set.
    """

    def _before_scaled_step(self) -> None:
        raise NotImplementedError

    @property
    def _step_supports_amp_scaling(self) -> bool:
        if sys._getframe(1).f_globals.get("__name__") == torch.amp.GradScaler.__module__:
            self._before_scaled_step()
        return False


def assert_in_graph(holds: Tensor, message: str) -> None:
    """Raise a `RuntimeError` unless all of it is true, by a check that an export keeps."""
    torch._assert_async(holds.all(), message)


def storage_id(tensor: Tensor) -> int:
    """A number that tensors share exactly when they share their storage, even an empty one."""
    return tensor.untyped_storage()._cdata


def watch_storage(storage: torch.UntypedStorage) -> Callable[[], bool]:
    """A function that tells whether `storage` and every tensor on it are gone."""
    return StorageWeakRef(storage).expired


def rebind_buffer(module: nn.Module, name: str, buffer: Tensor) -> None:
    """Put `buffer` back under `name`, without the hooks that an assignment fires."""
    module._buffers[name] = buffer


@contextmanager
def global_forward_pre_hook(hook: Callable[[nn.Module, Any], None]) -> Iterator[None]:
    """Call `hook` before every module's forward pass in the block.

    The public way takes a new key each time, and a compiled model recompiles for each new key.
    """
    key = -1
    while key in _global_forward_pre_hooks:
        key -= 1
    try:
        _global_forward_pre_hooks[key] = hook
        yield
    finally:
        _global_forward_pre_hooks.pop(key, None)


def load_state_dict_pre_hooks(optimizer: Optimizer) -> Iterable[Callable[..., Any]]:
    """What `register_load_state_dict_pre_hook` has been given, in the order of calling."""
    return optimizer._optimizer_load_state_dict_pre_hooks.values()


def load_state_dict_post_hooks(optimizer: Optimizer) -> Iterable[Callable[..., Any]]:
    """What `register_load_state_dict_post_hook` has been given, in the order of calling."""
    return optimizer._optimizer_load_state_dict_post_hooks.values()


def is_initial_step(scheduler: LRScheduler) -> bool:
    """Whether the scheduler is in the step that its constructor takes."""
    return scheduler._step_count == 1


def view_base(tensor: Tensor) -> Tensor | None:
    """The tensor that `tensor` is a view of, if any."""
    return tensor._base


def categorical_of(law: Any) -> Any:
    """The `Categorical` inside a `OneHotCategorical`."""
    return law._categorical


def forget_lazy_values(law: Any) -> None:
    """Drop what one of torch's distributions has cached since it was built."""
    if lazy := _lazy_names(law.__class__):
        names = list(vars(law))
        # Every constructor sets its arguments first, and then its shapes.
        for name in lazy.intersection(names[names.index("_event_shape") :]):
            del vars(law)[name]


@functools.cache
def _lazy_names(kind: type) -> frozenset[str]:
    members = (member for cls in kind.__mro__ for member in vars(cls).items())
    return frozenset(name for name, member in members if isinstance(member, lazy_property))


def is_dynamo_loaded() -> bool:
    """Whether anything can have been compiled yet."""
    return "torch._dynamo" in sys.modules


def outside_vmap(tensor: Tensor) -> Tensor:
    """The whole tensor, of which a function under `torch.vmap` sees one row and no graph."""
    while torch._C._functorch.is_batchedtensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def is_being_taped() -> bool:
    """Whether a tape is being recorded, in which no value may be read."""
    return any(hasattr(mode, "is_tape") for mode in _get_current_dispatch_mode_stack())


def uncached_attributes(part: Any) -> dict[str, Any]:
    """Those of a distribution or a transform, without the inverse and values that it has cached."""
    attributes = dict(vars(part))
    if "_inv" in attributes and type(part).__name__ != "_InverseTransform":
        attributes["_inv"] = None
    if "_cached_x_y" in attributes:
        attributes["_cached_x_y"] = None, None
    return attributes


def validates(law: Any) -> bool:
    return bool(getattr(law, "_validate_args", False))


def without_validation(law: Any) -> Any:
    """Stop a distribution from checking values. A transform is left as it is."""
    if isinstance(law, torch.distributions.Distribution):
        law._validate_args = False
    return law


def is_transformed(own_modes: int) -> bool:
    """Whether anything but our own function modes, and a default device, alters operations."""
    modes = torch.overrides._get_current_function_mode_stack()
    return bool(
        sum(type(mode).__name__ != "DeviceContext" for mode in modes) > own_modes
        or torch._C._len_torch_dispatch_stack()
        or torch._C._is_any_autocast_enabled()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
    )


def replace_children(module: torch.nn.Module, **children: torch.nn.Module) -> None:
    """In a shallow copy, which would otherwise share them with its original."""
    module._modules = dict(children)


@contextmanager
def without_argument_checks() -> Iterator[None]:
    """Distributions that are built in the block do not check their arguments, unless told to."""
    kind = torch.distributions.Distribution
    before = kind._validate_args
    kind.set_default_validate_args(False)
    try:
        yield
    finally:
        kind.set_default_validate_args(before)
