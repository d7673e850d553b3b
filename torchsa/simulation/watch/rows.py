"""Whether an operation gives one cell's values to another.

Each is suspected unless it is known to keep entries apart and its result has as many dimensions
for the cells as its arguments had. Shapes cannot tell for sure, so a run with other draws settles
it.
"""

import functools
import math

import torch
from torch import Tensor

from torchsa.simulation.watch.mode import Operation, tensors_in


def mixing_of(
    operation: Operation, sources: list[Tensor], outputs: list[Tensor], cells: tuple[int, ...]
) -> str | None:
    """How `outputs` may combine cells of `sources`, as the kind of a `Finding`.

    It is "pool" if the cells seem to be gone, "mix" if it seems to work along them, and "blend" if
    that merely cannot be ruled out.
    """
    count = math.prod(cells)
    if count == 1 or not outputs or not sources:
        return None
    name, inputs, output = operation.name, operation.inputs(), outputs[0]
    rows = operation.facts.rows or ("apart" if _is_pointwise(name) else "")
    first = inputs[0] if any(source is inputs[0] for source in sources) else None
    is_aligned = all(source.shape[: len(cells)] == cells for source in sources)

    def extents(tensor: Tensor) -> int:
        return sum(size > 1 and size in cells for size in tensor.shape)

    if rows == "across":
        return "mix" if name != "batch_norm" or operation.argument(5, "training", True) else None
    if rows in ("reduces", ""):
        # Once the cells have been reshaped, only their count shows that they are gone.
        is_gone = all(s.numel() % count == 0 for s in sources) and output.numel() % count != 0
        if is_gone or (rows and is_aligned and output.shape[: len(cells)] != cells):
            return "pool"
        if not rows:
            return "blend"
        if name == "matmul" and is_aligned and first is None and sources[0].ndim <= 2:
            return "pool"
    elif rows == "along" and first is not None and first.ndim:
        dims = operation.argument(operation.facts.dim, "dim", operation.kwargs.get("dims"))
        dims = dims if isinstance(dims, list | tuple) else [dims]
        places = [dim % first.ndim if isinstance(dim, int) else first.ndim - 1 for dim in dims]
        if any(at < len(cells) if is_aligned else at == 0 and len(first) == count for at in places):
            return "mix"
        if None in dims or (not is_aligned and any(first.shape[at] in cells for at in places)):
            return "blend"
    elif rows == "indexes" and (first is not None or name == "setitem"):
        index = operation.args[1]
        # A permutation names rows. A mask keeps each where it is.
        if any(tensor.dtype is not torch.bool for tensor in tensors_in(index)):
            is_whole = name == "getitem" and is_aligned and isinstance(index, Tensor)
            return "mix" if is_whole else "blend"
        if isinstance(index, list | range):
            return "blend"
    # As (n, 1) against (n,) gives all pairs.
    is_pairs = output.shape.count(cells[0]) > max(s.shape.count(cells[0]) for s in sources)
    if is_pairs and len(sources) > 1 and _is_pointwise(name):
        return "mix"
    # A matrix with the cells on both sides mixes them, whoever drew it.
    before = max(map(extents, inputs if rows == "reduces" else sources))
    return "blend" if is_pairs or extents(output) < before else None


@functools.cache
def _is_pointwise(name: str) -> bool:
    packet = getattr(torch.ops.aten, name, None)
    overloads = packet.overloads() if hasattr(packet, "overloads") else ()  # type: ignore[union-attr]
    return any(
        torch.Tag.pointwise in getattr(getattr(packet, o, None), "tags", ()) for o in overloads
    )
