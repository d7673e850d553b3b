"""Memory for one large tensor at a time, reused because fresh pages cost more than the work."""

import torch
from torch import Tensor

from torchsa.core.torch_internals import storage_use_count

_SMALLEST_BYTES = 2**20


class Scratch:
    def __init__(self) -> None:
        self._memory: Tensor | None = None
        self._idle_users = 0

    def flat_like(self, tensor: Tensor) -> Tensor:
        """An empty 1-d tensor of the same size, in the kept memory unless that is in use."""
        if tensor.nbytes < _SMALLEST_BYTES or self._users() > self._idle_users:
            return tensor.new_empty(tensor.numel())
        memory = self._memory
        if memory is None or len(memory) < tensor.nbytes or memory.device != tensor.device:
            memory = self._memory = None  # Freed first, so that two never exist at once.
            with torch.inference_mode(False):
                memory = self._memory = tensor.new_empty(tensor.nbytes, dtype=torch.uint8)
            self._idle_users = self._users()
        return memory[: tensor.nbytes].view(tensor.dtype)

    def _users(self) -> int:
        if self._memory is None:
            return 0
        return storage_use_count(self._memory)
