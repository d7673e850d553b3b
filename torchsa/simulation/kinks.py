"""Kinks against counts, such as `(demand - stock).relu()`, which leave corners in the mean cost."""

import torch
from torch import Tensor

from torchsa.simulation.watch import Operation

_AT_ZERO = frozenset({"relu", "abs"})
_AT_OTHERS = frozenset(
    {"clamp", "clip", "clamp_min", "clamp_max", "minimum", "maximum", "min", "max"}
)
# So many rows show a column's atoms, and are too few for rounding to tie many of them.
_ROWS = 256


def bends_at_atoms(operation: Operation, rows: int) -> bool:
    """Whether it has a kink whose margin repeats its values, on both sides, over the rows."""
    for margin in _margins(operation):
        if margin.ndim and len(margin) == rows > 2:
            ordered = margin[:_ROWS].reshape(min(rows, _ROWS), -1).cpu().sort(0).values
            repeats = (ordered[1:] == ordered[:-1]) * ordered[1:].sign()
            below, above = (repeats < 0).sum(0), (repeats > 0).sum(0)
            if ((below > 0) & (above > 0) & (2 * (below + above) > len(ordered))).any():
                return True
    return False


@torch.no_grad()
def _margins(operation: Operation) -> list[Tensor]:
    if operation.name not in _AT_ZERO | _AT_OTHERS or not operation.args:
        return []
    first, *others = operation.args
    if not isinstance(first, Tensor) or first.is_complex():
        return []
    if operation.name in _AT_ZERO:
        return [first]
    others += [operation.kwargs.get(name) for name in ("min", "max", "other")]
    # A number after `min` or `max` is a dimension.
    kinds = Tensor if operation.name in ("min", "max") else (Tensor, int, float)
    return [first - other for other in others if isinstance(other, kinds)]
