"""Folding an iterate into its average: never a non-finite one, and never waiting for a device."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchsa.core.shards import local_part
from torchsa.core.tensors import as_real
from torchsa.core.torch_internals import (
    check_and_unscale_,
    foreach_lerp_,
    foreach_norm,
    fused_sgd_,
)

# Narrow iterates are widened this many entries at a time: 16 MB, which still keeps a GPU busy.
PART_ENTRIES = 2**22


def fold_in(averages: list[Tensor], params: list[Tensor], share: float) -> None:
    """Move each average towards its parameter, unless that is not finite."""
    if not share:
        return
    if _are_plain(averages, params):
        _fold(averages, params, share)
        return
    kinds: dict[tuple[torch.device, torch.dtype, torch.dtype], list[tuple[Tensor, Tensor]]] = {}
    for average, param in zip(averages, params):
        if type(average) is not Tensor:
            average, param = local_part(average), local_part(param)
        kinds.setdefault((param.device, param.dtype, average.dtype), []).append((average, param))
    for (_, dtype, wide), pairs in kinds.items():
        for part in [pairs] if dtype is wide else _parts(pairs):
            iterates = [p if dtype is wide else p.to(wide) for _, p in part]
            _fold([average for average, _ in part], iterates, share)
            del iterates  # Its memory serves the next part.


def fold_unless_flagged(averages: list[Tensor], iterates: list[Tensor], share: float) -> None:
    """θ̄ ← θ̄ - share · (θ̄ - θ) is a step of SGD, whose fused kernel a flag on the device skips."""
    flag = torch.stack(foreach_norm(iterates)).sum().isfinite().logical_not().float()
    plain: dict[str, Any] = {
        "momentum": 0,
        "dampening": 0,
        "nesterov": False,
        "is_first_step": False,
    }
    fused_sgd_(
        averages, iterates, [], lr=share, weight_decay=1.0, maximize=True, found_inf=flag, **plain
    )


def _fold(averages: list[Tensor], iterates: list[Tensor], share: float) -> None:
    if averages[0].is_cpu and _are_finite(iterates):
        foreach_lerp_(averages, iterates, share)
    elif averages[0].is_cuda and all(map(_are_dense_alike, averages, iterates)):
        fold_unless_flagged(averages, iterates, share)
    else:
        for average, iterate in zip(averages, iterates):
            average.lerp_(iterate.where(iterate.isfinite(), average), share)


def _are_plain(averages: list[Tensor], params: list[Tensor]) -> bool:
    """Whether all are whole fp32 tensors on the CPU, which need no sorting by kind."""
    return bool(params) and all(
        type(a) is Tensor and a.dtype is p.dtype is torch.float32 and p.is_cpu
        for a, p in zip(averages, params)
    )


def _are_finite(iterates: list[Tensor]) -> bool:
    """On a CPU, by the fastest pass. `GradScaler`'s check writes what it reads, at a scale of 1."""
    if len(iterates) == 1:
        return math.isfinite(iterates[0].sum())
    flag = torch.zeros(1, dtype=torch.float32, device="cpu")
    check_and_unscale_(iterates, flag, torch.ones_like(flag))
    return not flag


def _are_dense_alike(average: Tensor, iterate: Tensor) -> bool:
    return average.stride() == iterate.stride() and (
        average.is_contiguous() or average.is_contiguous(memory_format=torch.channels_last)
    )


def _parts(pairs: list[tuple[Tensor, Tensor]]) -> Iterator[list[tuple[Tensor, Tensor]]]:
    """Real views of the pairs, in lists of at most `PART_ENTRIES` entries."""
    part: list[tuple[Tensor, Tensor]] = []
    entries = 0
    for average, param in pairs:
        for piece in _pieces(average, as_real(param)):
            entries += piece[0].numel()
            if entries > PART_ENTRIES:
                yield part
                part, entries = [], piece[0].numel()
            part.append(piece)
    yield part


def _pieces(average: Tensor, param: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    if average.numel() <= PART_ENTRIES:
        yield average, param
        return
    outermost = max((d for d in range(average.ndim) if average.size(d) > 1), key=average.stride)
    for halves in zip(average.chunk(2, outermost), param.chunk(2, outermost)):
        yield from _pieces(*halves)
