"""A run's draws, kept so that many replays can repeat them side by side."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.core.distributions import defining_tensors, depends_on_parameters
from torchsa.core.inversion import invert, uniform_levels, uses_rejection
from torchsa.core.simulation import Draw


class CannotStack(Exception):
    """Replays side by side would not share the first run's random numbers."""


class Entry(NamedTuple):
    value: Tensor
    law: list[Tensor] | None


class Tape:
    """Draws by inversion where it can, so that a replay whose law changes stays coupled.

    Args:
        fallback: Makes the other draws.
        pathwise: Whether draws carry their gradients.
    """

    def __init__(self, fallback: Draw, pathwise: bool) -> None:
        self.entries: list[Entry] = []
        self._fallback, self._pathwise = fallback, pathwise

    def record(self, dist: Distribution, shape: torch.Size) -> Tensor:
        law = defining_tensors(dist)
        value = self._single(dist, shape)
        self.entries.append(Entry(value.detach().clone(), law))
        return value

    def repeat(self, index: int, copies: int, dist: Distribution, shape: torch.Size) -> Tensor:
        """Draw number `index` for so many stacked replays, each on the first run's numbers."""
        if copies == 1:
            return self._single(dist, shape)
        entry = self.entries[index] if index < len(self.entries) else None
        size = shape + dist.batch_shape + dist.event_shape
        if entry is not None and size[1:] != entry.value.shape[1:]:
            raise CannotStack
        if entry is not None and not self._needs_graph(dist) and _is_same_law(entry, dist, copies):
            return _tiled(entry.value, copies)
        value = self._inverted(dist, shape, copies)
        if value is None:
            raise CannotStack
        return value

    def _single(self, dist: Distribution, shape: torch.Size) -> Tensor:
        value = self._inverted(dist, shape, 1)
        return self._fallback(dist, shape) if value is None else value

    def _inverted(self, dist: Distribution, shape: torch.Size, copies: int) -> Tensor | None:
        def levels(size: torch.Size) -> Tensor:
            return _tiled(uniform_levels(torch.Size([size[0] // copies, *size[1:]])), copies)

        if not self._needs_graph(dist):
            value = invert(dist, shape, levels)
            return None if value is None else value.detach()
        return (
            invert(dist, shape, levels) if dist.has_rsample and not uses_rejection(dist) else None
        )

    def _needs_graph(self, dist: Distribution) -> bool:
        return self._pathwise and depends_on_parameters(dist)


def _tiled(values: Tensor, copies: int) -> Tensor:
    return values.repeat(copies, *[1] * (values.ndim - 1))


def _is_same_law(entry: Entry, dist: Distribution, copies: int) -> bool:
    law = defining_tensors(dist)
    if law is None or entry.law is None or len(law) != len(entry.law):
        return False
    return all(
        torch.equal(new, old if new.shape == old.shape or not old.ndim else _tiled(old, copies))
        for new, old in zip(law, entry.law)
    )
