"""Adding outer products to a tensor in place, without forming them."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchsa.feasible.directions import block_size
from torchsa.optim.rounding import RandomRounding, is_narrow


class Outer(NamedTuple):
    """`scale * column * row`. The column spans the first dimension, and the row all the others."""

    column: Tensor
    row: Tensor
    scale: float


def add_outers(
    target: Tensor, outers: Sequence[Outer], rounding: RandomRounding, kept_share: float = 1.0
) -> None:
    """`target ← kept_share · target + Σ outers`, rounded once and at random if it is narrow."""
    if not is_narrow(target):
        _accumulate(target, outers, kept_share)
        return
    if not target.numel():
        return
    height = max(1, block_size(target.device) // target.shape[1:].numel())
    columns = [outer.column.float().split(height) for outer in outers]
    rows = [outer.row.float() for outer in outers]
    for block, *parts in zip(target.split(height), *columns):
        exact = block.float()
        terms = [Outer(part, row, outer.scale) for part, row, outer in zip(parts, rows, outers)]
        _accumulate(exact, terms, kept_share)
        rounding.store(exact, block)


def _accumulate(target: Tensor, outers: Sequence[Outer], kept_share: float) -> None:
    if kept_share != 1:
        target.mul_(kept_share)
    for column, row, scale in outers:
        target.addcmul_(column, row, value=scale)
