"""An optimizer's trainable parameters as one flat vector, and the region that holds it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.tensors import as_real, shaped_as
from torchsa.feasible.constraints import Box, Simplex
from torchsa.optim.newton.region import Region, Sums


class Coordinates:
    """Reads and writes the parameters that need a gradient now.

    Attributes:
        params: Those parameters.
        places: For each, its group's number and its own there.
        shapes: Their shapes, as real tensors.
        key: What it depends on, which tells when it is out of date.
    """

    def __init__(self, groups: list[dict[str, Any]], limits: np.ndarray) -> None:
        found = _trainable(groups)
        self.places = [place for place, _, _ in found]
        self.params = [param for _, param, _ in found]
        self.shapes = [tuple(as_real(param.detach()).shape) for param in self.params]
        self.key = key_of(groups, limits)
        self._groups = [group for _, _, group in found]
        self._sizes = [torch.Size(shape).numel() for shape in self.shapes]
        self._ends = np.cumsum([0, *self._sizes]).tolist()
        self._limits = limits

    def __len__(self) -> int:
        return self._ends[-1]

    def flat(self, tensors: Sequence[Tensor | None]) -> np.ndarray:
        """A tensor for each parameter, or `None` for zeros, as one vector."""
        vector = np.zeros(len(self))
        for tensor, part in zip(tensors, self._views(vector)):
            if tensor is not None:
                part.copy_(as_real(tensor.detach().to_dense()).cpu())
        return vector

    def split(self, vector: np.ndarray) -> list[Tensor]:
        """Undo `flat`, into real tensors on the CPU."""
        return self._views(vector.copy())

    def read(self) -> np.ndarray:
        return self.flat(self.params)

    def write(self, point: np.ndarray) -> None:
        for param, values in zip(self.params, self._views(point)):
            param.detach().copy_(shaped_as(values, param))
        torch.clear_autocast_cache()

    def constraints(self) -> list[Any]:
        """For each parameter, its own or `None`."""
        return [group["constraint"] for group in self._groups]

    def rates(self) -> np.ndarray:
        return np.repeat([float(group["lr"]) for group in self._groups], self._sizes)

    @cached_property
    def region(self) -> Region:
        ends, sums = [], []
        for param, group, shape, first in zip(self.params, self._groups, self.shapes, self._ends):
            constraint = group["constraint"]
            low, high = (constraint.low, constraint.high) if constraint else (-np.inf, np.inf)
            if isinstance(constraint, Box):  # As far as its dtype can go.
                far = torch.full_like(param, torch.inf, requires_grad=False)
                low, high = (constraint.project(end).cpu().double() for end in (-far, far))
            if isinstance(constraint, Simplex):
                places = first + np.arange(param.numel()).reshape(-1, shape[-1])
                sums.append(Sums(places, constraint.total))
            ends.append([np.broadcast_to(np.asarray(end), shape).ravel() for end in (low, high)])
        precision = np.repeat([torch.finfo(param.dtype).eps for param in self.params], self._sizes)
        low, high = np.hstack(ends).astype(float)
        is_bounded = bool(np.isfinite(low).any() or np.isfinite(high).any())
        return Region(low, high, sums, precision, self._project, self._limits, is_bounded)

    def _views(self, vector: np.ndarray) -> list[Tensor]:
        parts = zip(self._ends, self._ends[1:], self.shapes)
        return [torch.from_numpy(vector[start:end].reshape(shape)) for start, end, shape in parts]

    def _project(self, point: np.ndarray) -> np.ndarray:
        tensors = []
        for param, group, values in zip(self.params, self._groups, self._views(point)):
            largest = torch.finfo(param.dtype).max
            values = shaped_as(values.nan_to_num().clamp(-largest, largest), param)
            tensors.append(group["constraint"].project(values) if group["constraint"] else values)
        return self.flat(tensors)


def key_of(groups: list[dict[str, Any]], limits: np.ndarray) -> list[Any]:
    """`Coordinates` keeps all these objects alive, so their ids are not reused."""
    found = _trainable(groups)
    parts = ((id(p), p.shape, p.dtype, id(group), group["constraint"]) for _, p, group in found)
    return [id(limits), *parts]


def _trainable(groups: list[dict[str, Any]]) -> list[tuple[list[int], Tensor, dict[str, Any]]]:
    return [
        ([number, place], param, group)
        for number, group in enumerate(groups)
        for place, param in enumerate(group["params"])
        if param.requires_grad and param.numel()
    ]
