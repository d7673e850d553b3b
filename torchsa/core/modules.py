"""Keeping a user's modules as they were while an objective runs several times."""

import random
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchsa.core.torch_internals import global_forward_pre_hook, rebind_buffer


class BufferSnapshot:
    """The buffers of some modules, such as BatchNorm's statistics, to go back to."""

    def __init__(self) -> None:
        self._seen: set[int] = set()
        self._kept_alive: list[nn.Module] = []
        self._saved: list[tuple[nn.Module, str, Tensor, Tensor]] = []

    def add(self, root: nn.Module) -> None:
        """Remember the buffers under `root`, unless they are remembered already."""
        if id(root) in self._seen:
            return
        for module in root.modules():
            if id(module) not in self._seen:
                self._seen.add(id(module))
                self._kept_alive.append(module)  # So that its id is not reused.
                for name, buffer in module.named_buffers(recurse=False):
                    if not nn.parameter.is_lazy(buffer):
                        self._saved.append((module, name, buffer, buffer.detach().clone()))

    def restore(self) -> None:
        for module, name, buffer, values in self._saved:
            rebind_buffer(module, name, buffer)
            # Through `.data`, so that graphs which hold the buffer stay valid.
            if buffer.shape == values.shape:
                buffer.data.copy_(values)
            else:
                buffer.data = values.clone()


@contextmanager
def leaving_no_trace(model: nn.Module) -> Iterator[None]:
    """Put back the model's buffers and modes, and the global generators, after the block."""
    buffers = BufferSnapshot()
    buffers.add(model)
    modes = [(module, module.training) for module in model.modules()]
    python, numpy = random.getstate(), np.random.get_state()
    devices = {p.device for p in model.parameters() if not (p.is_cpu or p.is_meta)}
    kind = next((device.type for device in devices), "cpu")
    try:
        with torch.random.fork_rng([device.index for device in devices], device_type=kind):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
        buffers.restore()
        for module, is_training in modes:
            module.training = is_training


@contextmanager
def repeated_runs(params: Sequence[Tensor], is_synced: bool = False) -> Iterator[BufferSnapshot]:
    """Prepare for several runs of an objective in which `params` need no gradient.

    Yields the buffers of every module that gets called, to restore between runs. They are also
    restored if the block fails. Without `requires_grad`, autocast caches no stale cast either.
    Unless `is_synced`, DDP sends nothing for these runs.
    """
    buffers = BufferSnapshot()
    silenced: list[DistributedDataParallel] = []
    thread = threading.get_ident()  # The hook sees every thread's modules.

    def notice(module: nn.Module, _: Any) -> None:
        if torch.compiler.is_compiling() or threading.get_ident() != thread:
            return
        buffers.add(module)
        if (
            isinstance(module, DistributedDataParallel)
            and not is_synced
            and module.require_backward_grad_sync
            and not (params and any(param.requires_grad for param in module.parameters()))
        ):
            # The ranks will hold equal gradients already, so DDP need not send them.
            module.require_backward_grad_sync = False
            # With nothing perturbed these are replays, whose count differs between the ranks.
            module.require_forward_param_sync &= bool(params)
            silenced.append(module)

    try:
        for param in params:
            param.requires_grad_(False)
        # Only a global hook can find the modules, given their parameters alone.
        with global_forward_pre_hook(notice), _without_hook_warning():
            yield buffers
    except BaseException:
        buffers.restore()
        raise
    finally:
        for param in params:
            param.requires_grad_(True)
        for module in silenced:
            module.require_backward_grad_sync = module.require_forward_param_sync = True


@contextmanager
def _without_hook_warning() -> Iterator[None]:
    """A compiled module warns that global hooks fire twice, which does ours no harm.

    `catch_warnings` would reset the record of warnings shown, and repeat the user's at each step.
    """
    filters: Any = warnings.filters
    filters.insert(0, _HOOK_WARNING)
    try:
        yield
    finally:
        if _HOOK_WARNING in filters:
            filters.remove(_HOOK_WARNING)


_HOOK_WARNING = ("ignore", re.compile(r"Using `torch.compile\(module\)` when"), Warning, None, 0)
