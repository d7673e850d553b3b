"""Every use of torch's private API, so that a new release of torch has one file to break."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import _global_forward_pre_hooks
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils._python_dispatch import TorchDispatchMode as TorchDispatchMode

# `torch.compiler.disable` would import dynamo, which takes seconds, as soon as it decorates.
disable_dynamo = torch._disable_dynamo

# Aliases and not wrappers, which would add a call to each step.
foreach_add = torch._foreach_add
foreach_add_ = torch._foreach_add_
foreach_lerp_ = torch._foreach_lerp_
foreach_mul_ = torch._foreach_mul_
foreach_neg = torch._foreach_neg
fused_sgd_ = torch._fused_sgd_
has_storage = torch._C._has_storage


def storage_id(tensor: Tensor) -> int:
    """A number that tensors share exactly when they share their storage, even an empty one."""
    return tensor.untyped_storage()._cdata


def storage_use_count(tensor: Tensor) -> int:
    """The references to the tensor's storage, of which each view holds one."""
    return torch._C._storage_Use_Count(tensor.untyped_storage()._cdata)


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
