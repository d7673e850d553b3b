"""Noticing that another thread reads the weights, where no perturbation reaches it.

Torch's modes belong to the thread that enters them, but a tensor's class is seen by all. So for the
length of a run each weight is given a subclass, which notes the threads that use it.
"""

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsa.core.torch_internals import has_dispatch_mode, leaves, without_function_subclasses

# Results that tell nothing of a weight's values.
_METADATA = (int, str, torch.Size, torch.dtype, torch.device, torch.layout, type(None))
_watches: dict[int, "ThreadWatch"] = {}  # By the thread that runs the closure.


class _Watched:
    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with without_function_subclasses():
            result = func(*args, **(kwargs or {}))
        # Autograd's own threads inherit the modes.
        is_foreign = threading.get_ident() not in _watches and not has_dispatch_mode()
        if is_foreign and not isinstance(result, _METADATA):
            for watch in list(_watches.values()):
                watch.notice(leaves((args, kwargs)))
        return result


class _WatchedTensor(_Watched, Tensor):
    pass


class _WatchedParameter(_Watched, nn.Parameter):
    pass


_WATCHED: dict[type, type] = {Tensor: _WatchedTensor, nn.Parameter: _WatchedParameter}
PLAIN_TYPES = frozenset((*_WATCHED, *_WATCHED.values()))


class ThreadWatch:
    """A block that ends in a `ValueError` if another thread used one of `params` during it."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        self._params = {id(p): (p, type(p)) for p in params if type(p) in _WATCHED}
        self._reader: str | None = None

    def __enter__(self) -> Self:
        _watches[threading.get_ident()] = self
        self._set_classes(is_watched=True)
        return self

    def notice(self, values: Iterable[Any]) -> None:
        if any(id(value) in self._params for value in values):
            self._reader = threading.current_thread().name

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """A block in which the weights have their own classes."""
        self._set_classes(is_watched=False)
        try:
            yield
        finally:
            self._set_classes(is_watched=True)

    def _set_classes(self, is_watched: bool) -> None:
        for param, kind in self._params.values():
            param.__class__ = _WATCHED[kind] if is_watched else kind

    def __exit__(self, error: type | None, *_: object) -> None:
        self._set_classes(is_watched=False)
        _watches.pop(threading.get_ident(), None)
        if self._reader is not None and error is None:
            raise ValueError(
                f"Invalid closure: thread {self._reader!r} used a trained parameter while it ran, "
                "as DataParallel's replicas do, and ZerothOrder's perturbation reaches only the "
                "calling thread. Run the model there, use DistributedDataParallel for several "
                "devices, and give a background thread a copy of the model."
            )
