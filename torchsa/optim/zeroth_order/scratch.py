"""Memory for one large tensor at a time, reused because fresh pages cost more than the work."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsa.core.torch_internals import watch_storage

_SMALLEST_BYTES = 2**20


class Scratch:
    def __init__(self) -> None:
        self._memory: torch.UntypedStorage | None = None
        self._is_free: Callable[[], bool] = lambda: True

    def flat_like(self, tensor: Tensor) -> Tensor:
        """An empty 1-d tensor of the same size, in the kept memory unless that is in use."""
        if tensor.nbytes < _SMALLEST_BYTES or not self._is_free():
            return tensor.new_empty(tensor.numel())
        memory = self._memory
        if memory is None or memory.nbytes() < tensor.nbytes or memory.device != tensor.device:
            memory = self._memory = None  # Freed first, so that two never exist at once.
            memory = self._memory = tensor.new_empty(tensor.numel()).untyped_storage()
        # A slice is a storage of its own, which ends with the last tensor that uses it.
        loan = memory[: tensor.nbytes]
        self._is_free = watch_storage(loan)
        return tensor.new_empty(0).set_(loan)
