"""Sums over whole tensors, of which a rank may hold only a shard."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchsa.core.shards import is_sharded

# A device, and for a `DTensor` its mesh and placements too.
Layout = tuple[Any, ...]


def layout_of(tensor: Any) -> Layout:
    sharding = (tensor.device_mesh, tensor.placements) if is_sharded(tensor) else ()
    return tensor.device, *sharding


def whole(value: Any) -> Any:
    """A `DTensor`'s entries from all its ranks, each of which must call this."""
    return value.full_tensor() if is_sharded(value) else value


def totals(rows: Iterable[tuple[Layout, list[Tensor]]]) -> list[float]:
    """Each column's sum over the rows and the shards, with one wait and one message a layout."""
    tables = defaultdict(list)
    for layout, row in rows:
        tables[layout].append(row)
    sums = []
    for (_, *sharding), table in tables.items():
        total = torch.stack([cell for row in table for cell in row]).view(len(table), -1).sum(0)
        if sharding:
            from torch.distributed.tensor import DTensor, Partial  # Slow to import.

            mesh, placements = sharding
            parts = [each if each.is_replicate() else Partial() for each in placements]
            total = DTensor.from_local(total, mesh, parts).full_tensor()
        sums.append(total.tolist())
    return [sum(column) for column in zip(*sums)]
