"""Folding an iterate into its average: never a non-finite one, and never waiting for a device."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsa.core.shards import local_part
from torchsa.core.tensors import as_real
from torchsa.core.torch_internals import foreach_lerp_, foreach_norm, fused_sgd_

# Narrow iterates are widened this many entries at a time: 16 MB, which still keeps a GPU busy.
PART_ENTRIES = 2**22


def fold_in(averages: list[Tensor], params: list[Tensor], share: float) -> None:
    """Move each average towards its parameter, unless that is not finite."""
    if not share:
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
    flag = _size(iterates).isfinite().logical_not().float()
    plain = {"momentum": 0.0, "dampening": 0.0, "nesterov": False, "is_first_step": False}
    fused_sgd_(
        averages, iterates, [], lr=share, weight_decay=1.0, maximize=True, found_inf=flag, **plain
    )


def _fold(averages: list[Tensor], iterates: list[Tensor], share: float) -> None:
    if averages[0].is_cpu and math.isfinite(_size(iterates)):
        foreach_lerp_(averages, iterates, share)
    elif averages[0].is_cuda and all(map(_are_dense_alike, averages, iterates)):
        fold_unless_flagged(averages, iterates, share)
    else:
        for average, iterate in zip(averages, iterates):
            average.lerp_(iterate.where(iterate.isfinite(), average), share)


def _size(iterates: list[Tensor]) -> Tensor:
    """A number that is finite only if every entry is, from one pass and no copy."""
    norms = foreach_norm(iterates)
    return norms[0] if len(norms) == 1 else torch.stack(norms).sum()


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
