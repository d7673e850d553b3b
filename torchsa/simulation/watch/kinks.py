"""Where an operation's slope jumps, which loses a second derivative, or leaves a corner."""

import torch
from torch import Tensor

from torchsa.simulation.watch.mode import Operation

# So many rows show a column's atoms, and are too few for rounding to tie many of them.
_ROWS = 256
# If so many rows all lie on one side of a kink, too few cross it to matter.
_ONE_SIDED_ROWS = 64


def is_kink(operation: Operation, rows: int) -> bool:
    """Whether its slope jumps, unless the rows show that none of them comes to the kink."""
    name, order = operation.name, None
    if "norm" in name or "dist" in name:
        order = operation.argument(1 if "norm" in name else 2, "p", operation.kwargs.get("ord"))
    if rows >= _ONE_SIDED_ROWS and not operation.is_in_place and (margins := _margins(operation)):
        return any(bool((margin > 0).any() & (margin < 0).any()) for margin in margins)
    return bool(operation.facts.kink) or (
        isinstance(order, int | float) and order in (1, torch.inf)
    )


def bends_at_atoms(operation: Operation, rows: int) -> bool:
    """Whether it has a kink whose margin repeats its values, on both sides, over the rows.

    Such a kink against counts, as in `(demand - stock).relu()`, leaves corners in the mean cost.
    """
    for margin in _margins(operation):
        if margin.ndim and len(margin) == rows > 2:
            ordered = margin[:_ROWS].reshape(min(rows, _ROWS), -1).cpu().sort(0).values
            repeats = (ordered[1:] == ordered[:-1]) * ordered[1:].sign()
            below, above = (repeats < 0).sum(0), (repeats > 0).sum(0)
            if ((below > 0) & (above > 0) & (2 * (below + above) > len(ordered))).any():
                return True
    return False


def _margins(operation: Operation) -> list[Tensor]:
    facts = operation.facts
    if facts.kink not in ("zero", "other") or not operation.args:
        return []
    first, *others = operation.args
    if not isinstance(first, Tensor) or first.is_complex():
        return []
    if facts.kink == "zero":
        return [first.detach()]
    others += [operation.kwargs.get(name) for name in ("min", "max", "other")]
    # A number after `min` or `max` is a dimension.
    kinds = Tensor if facts.indices else (Tensor, int, float)
    with torch.no_grad():
        return [first - other for other in others if isinstance(other, kinds)]
