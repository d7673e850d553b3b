"""What the ranks of a `torch.distributed` job must agree on. Alone, each is a no-op."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if world_size() > 1 else 0


def shared_seed(seed: int, device: torch.device) -> int:
    """Rank 0's seed."""
    if world_size() == 1:
        return seed
    message = torch.tensor(seed, device=_reachable(device))
    dist.broadcast(message, src=0)
    return int(message)


def from_rank_zero(make: Callable[[], Any]) -> Any:
    """What `make` returns on rank 0, which alone calls it."""
    message = [None if rank() else make()]
    if world_size() > 1:
        dist.broadcast_object_list(message, src=0)
    return message[0]


def mean_over_ranks(values: Tensor) -> Tensor:
    """The mean of every rank's `values`, on their device and with the same bits on each."""
    if world_size() == 1:
        return values
    device = _reachable(values.device)
    total = values.detach().to(device, memory_format=torch.contiguous_format, copy=True)
    dist.all_reduce(total)
    return total.to(values.device) / world_size()


def gather_over_ranks(values: np.ndarray) -> np.ndarray:
    """Every rank's `values`, joined along the first dimension in the order of the ranks."""
    if world_size() == 1:
        return values
    parts = [values] * world_size()
    dist.all_gather_object(parts, values)  # It picks a device that the backend serves.
    return np.concatenate(parts)


def _reachable(device: torch.device) -> torch.device:
    """`device`, or one that the backend serves if it does not serve that: NCCL serves no CPU."""
    served = [pair.partition(":")[0] for pair in dist.get_backend_config().split(",")]
    if device.type in served:
        return device
    # With no index it is the rank's current device, as for torch's collectives of objects.
    return torch.device("cpu" if "cpu" in served else served[0])
