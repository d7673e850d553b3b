"""An optimizer's trainable parameters as one flat vector, and the region that holds it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.constraints import Box, Simplex
from torchsa.core.tensors import as_real, shaped_as
from torchsa.optim.newton.region import Region


class Coordinates:
    """Reads and writes the parameters that need a gradient now.

    Attributes:
        params: Those parameters.
        places: For each, its group's number and its own there.
    """

    def __init__(self, groups: list[dict[str, Any]], limits: np.ndarray) -> None:
        found = [
            ([number, place], param, group)
            for number, group in enumerate(groups)
            for place, param in enumerate(group["params"])
            if param.requires_grad and param.numel()
        ]
        self.places = [place for place, _, _ in found]
        self.params = [param for _, param, _ in found]
        self._groups = [group for _, _, group in found]
        self._shapes = [as_real(param.detach()).shape for param in self.params]
        self._sizes = [shape.numel() for shape in self._shapes]
        self._limits = limits

    def __len__(self) -> int:
        return sum(self._sizes)

    def flat(self, tensors: list[Tensor | None]) -> np.ndarray:
        """A tensor for each parameter, or `None` for zeros, as one vector."""
        parts = (
            np.zeros(size)
            if tensor is None
            else as_real(tensor.detach().to_dense()).cpu().double().numpy()
            for tensor, size in zip(tensors, self._sizes)
        )
        return np.concatenate([part.ravel() for part in parts])

    def split(self, vector: np.ndarray) -> list[Tensor]:
        """Undo `flat`, into real tensors on the CPU."""
        parts = torch.from_numpy(vector.copy()).split(self._sizes)
        return [part.view(shape) for part, shape in zip(parts, self._shapes)]

    def read(self) -> np.ndarray:
        return self.flat(list(self.params))

    @torch.no_grad()
    def write(self, point: np.ndarray) -> None:
        for param, values in zip(self.params, self.split(point)):
            param.copy_(shaped_as(values, param))
        torch.clear_autocast_cache()

    def rates(self) -> np.ndarray:
        return np.repeat([float(group["lr"]) for group in self._groups], self._sizes)

    def region(self) -> Region:
        ends, sums, count = [], [], 0
        for param, group, shape in zip(self.params, self._groups, self._shapes):
            constraint, numbers = group["constraint"], np.full(shape, -1)
            low, high = (constraint.low, constraint.high) if constraint else (-np.inf, np.inf)
            if isinstance(constraint, Box):  # As far as its dtype can go.
                far = torch.full_like(param, torch.inf, requires_grad=False)
                low, high = (constraint.project(end).cpu().double() for end in (-far, far))
            if isinstance(constraint, Simplex):
                numbers = count + np.arange(shape.numel()) // shape[-1]
                count += shape[:-1].numel()
            ends.append([np.broadcast_to(np.asarray(end), shape).ravel() for end in (low, high)])
            sums.append(numbers.ravel())
        precision = np.repeat([torch.finfo(param.dtype).eps for param in self.params], self._sizes)
        low, high = np.hstack(ends)
        return Region(low, high, np.concatenate(sums), precision, self._project, self._limits)

    def _project(self, point: np.ndarray) -> np.ndarray:
        tensors: list[Tensor | None] = []
        for param, group, values in zip(self.params, self._groups, self.split(point)):
            largest = torch.finfo(param.dtype).max
            values = shaped_as(values.nan_to_num().clamp(-largest, largest), param)
            tensors.append(group["constraint"].project(values) if group["constraint"] else values)
        return self.flat(tensors)
