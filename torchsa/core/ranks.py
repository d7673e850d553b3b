"""What the ranks of a `torch.distributed` job must agree on. Alone, each is a no-op."""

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
    message = torch.tensor(seed, device=device)
    dist.broadcast(message, src=0)
    return int(message)


def mean_over_ranks(values: Tensor) -> Tensor:
    """The mean of every rank's `values`, with the same bits on each."""
    if world_size() == 1:
        return values
    total = values.detach().clone(memory_format=torch.contiguous_format)
    dist.all_reduce(total)
    return total / world_size()


def gather_over_ranks(values: np.ndarray) -> np.ndarray:
    """Every rank's `values`, joined along the first dimension in the order of the ranks."""
    if world_size() == 1:
        return values
    parts = [values] * world_size()
    dist.all_gather_object(parts, values)
    return np.concatenate(parts)
