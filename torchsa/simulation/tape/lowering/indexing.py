"""Reading and writing entries at places that may be drawn.

An index is an array of whole numbers, or nodes. Each operation is brought to one form: an index for
every dimension, all of which broadcast together.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchsa.simulation.tape import table as ops
from torchsa.simulation.tape.graph import MOVES, STEPPED, CannotCompile, Constant, Nodes, joined
from torchsa.simulation.tape.lowering.elementwise import Rule, cast
from torchsa.simulation.tape.sites import Sites

Index = Any


def _index(index: Nodes) -> Index:
    return index.values.astype(np.int64) if isinstance(index, Constant) else index


def _split(
    sites: Sites, shape: Sequence[int], indices: Sequence[Index], wraps: bool
) -> tuple[np.ndarray, Nodes | None, np.ndarray]:
    """Flat places, as the part that is known, a drawn choice, and what each choice adds to it."""
    known, choice, offsets = np.zeros((), np.int64), None, np.zeros(1, np.int64)
    for dim, (index, size) in enumerate(zip(indices, shape)):
        stride = math.prod(shape[dim + 1 :])
        if isinstance(index, Nodes):
            index = (index < 0).where(index + size, index) if wraps else index
            sites.require((index >= 0) & (index < size))
            choice = index if choice is None else choice.apply(ops.MULADD, size, index)
            offsets = (offsets[:, None] + stride * np.arange(size)).ravel()
        else:
            known = known + stride * (index % size)
    whole = np.broadcast_shapes(known.shape, () if choice is None else choice.shape)
    return np.broadcast_to(known, whole), choice, offsets


def _looked_up(x: Nodes, known: np.ndarray, choice: Nodes, offsets: np.ndarray) -> Nodes | None:
    """For a table that no gradient reaches, at a cost that its length does not change."""
    graph, (firsts, columns) = x.graph, np.unique(known, return_inverse=True)
    if isinstance(x, Constant):
        table = x.values.ravel()[firsts[:, None] + offsets]
        starts = graph.keep(table) + len(offsets) * columns.reshape(known.shape)
        return (choice + Constant(graph, starts)).apply(ops.CONSTANT_AT)
    ids = x.ids.ravel()[firsts[:, None] + offsets]
    kinds, places = graph.nodes[ids, 0] % ops.SINGLE, graph.nodes[ids, 1]
    strides = np.unique(np.diff(places))
    if (kinds != ops.INPUT.code).any() or (graph.marks[ids] & (MOVES | STEPPED)).any():
        return None
    if len(strides) != 1:
        return None
    starts = places[:, 0][columns.reshape(known.shape)]
    return choice.apply(ops.MULADD, strides.item(), Constant(graph, starts)).apply(ops.INPUT_AT)


def _pick(sites: Sites, x: Nodes, indices: Sequence[Index], wraps: bool = False) -> Nodes:
    known, choice, offsets = _split(sites, x.shape, indices, wraps)
    if choice is None:
        return x.reshape(-1)[known]
    if (found := _looked_up(x, known, choice, offsets)) is not None:
        return found
    # Halve the candidates again and again, by whether the choice comes before each odd one.
    ones = (1,) * known.ndim
    left, firsts = x.reshape(-1)[offsets.reshape(-1, *ones) + known], np.arange(len(offsets))
    while (count := len(firsts)) > 1:
        is_before = choice < Constant(x.graph, firsts[1::2].reshape(-1, *ones))
        halves = is_before.where(left[: count - 1 : 2], left[1::2])
        left, firsts = joined([halves, left[count // 2 * 2 :]]), firsts[::2]
    return left[0]


def _put(
    sites: Sites, x: Nodes, indices: Sequence[Index], values: Any, how: str, wraps: bool = False
) -> Nodes:
    """`how` is "set", or how the values join those that are there."""
    if how not in ("set", *_JOINS):
        raise CannotCompile(f"scatters with the reduction '{how}'")
    known, choice, offsets = _split(sites, x.shape, indices, wraps)
    graph, result = x.graph, x.ids.flatten()
    values, choices = (
        np.broadcast_to(graph.of(part).ids, known.shape).ravel()
        for part in (values, 0 if choice is None else choice)
    )
    # Entries that may go to the same place take turns, in their order.
    order = np.argsort(known := known.ravel(), kind="stable")
    turns = np.arange(len(order)) - known[order].searchsorted(known[order])
    for turn in range(turns.max(initial=-1) + 1):
        at = order[turns == turn][:, None]
        places = known[at] + offsets
        old, new = Nodes(graph, result[places]), Nodes(graph, values[at])
        new = new if how == "set" else old.apply(_JOINS[how], new)
        if choice is not None:
            is_chosen = Nodes(graph, choices[at]) == Constant(graph, np.arange(len(offsets)))
            new = is_chosen.where(new, old)
        result[places] = new.ids
    return Nodes(graph, result)


_JOINS = {"sum": ops.ADD, "prod": ops.MUL, "amax": ops.MAXIMUM, "amin": ops.MINIMUM}


def _along(shape: Sequence[int], dim: int, index: Index) -> list[Index]:
    """`index` at that dimension of a result of this shape, and at the others their own places."""
    indices: list[Index] = list(np.indices(shape, sparse=True))
    indices[dim] = index
    return indices


def _selection(x: Nodes, dim: int, index: Nodes) -> list[Index]:
    shape = [1] * len(x.shape)
    shape[dim] = -1
    return _along(x.shape, dim, _index(index).reshape(*shape))


def _advanced(x: Nodes, given: Sequence[Nodes | None]) -> list[Index]:
    """From NumPy's advanced indexing, in which `None` stands for a whole dimension."""
    parts: list[Index] = []
    for part in given:
        if part is None or part.dtype not in (torch.bool, torch.uint8):
            parts.append(None if part is None else _index(part))
        elif isinstance(part, Constant):
            parts.extend(part.values.nonzero())
        else:
            raise CannotCompile("picks entries by a mask that is drawn, where torch.where would do")
    parts += [None] * (len(x.shape) - len(parts))
    named = [dim for dim, part in enumerate(parts) if part is not None]
    rank = max(len(parts[dim].shape) for dim in named)
    before = named[0] if named[-1] - named[0] < len(named) else 0
    sizes = [size for size, part in zip(x.shape, parts) if part is None]
    grid = np.indices([*sizes[:before], *[1] * rank, *sizes[before:]], sparse=True)
    rest = iter(grid[:before] + grid[before + rank :])
    ones = (1,) * (len(sizes) - before)
    return [
        next(rest)
        if part is None
        else part.reshape(*part.shape, *ones, *[1] * (not part.shape and not ones))
        for part in parts
    ]


def _index_put(
    sites: Sites, x: Nodes, given: Any, values: Nodes, accumulate: bool = False
) -> Nodes:
    values, mask = cast(sites, values, x.dtype), given[-1]
    is_masked = all(part is None for part in given[:-1]) and mask.dtype is torch.bool
    if is_masked and math.prod(values.shape) == 1:
        mask = mask.reshape(*mask.shape, *[1] * (len(x.shape) - len(given) + 1 - len(mask.shape)))
        return mask.where(x + values.reshape() if accumulate else values.reshape(), x)
    return _put(sites, x, _advanced(x, given), values, "sum" if accumulate else "set", wraps=True)


def _scatter(
    sites: Sites, x: Nodes, dim: int, index: Nodes, source: Any, how: str = "sum"
) -> Nodes:
    if isinstance(source, Nodes):
        source = source[tuple(map(slice, index.shape))]
    return _put(sites, x, _along(index.shape, dim, _index(index)), source, how)


def _scatter_reduce(sites: Sites, *args: Any, include_self: bool = True) -> Nodes:
    if not include_self:
        raise CannotCompile("scatters with include_self=False")
    return _scatter(sites, *args)


RULES: dict[str, Rule] = {
    "index": lambda sites, x, given: _pick(sites, x, _advanced(x, given), wraps=True),
    "gather": lambda s, x, dim, index, **_: _pick(s, x, _along(index.shape, dim, _index(index))),
    "index_select": lambda sites, x, dim, index: _pick(sites, x, _selection(x, dim, index)),
    "embedding": lambda sites, x, index, *_: _pick(sites, x, _advanced(x, [index])),
    "take": lambda sites, x, index: _pick(sites, x.reshape(-1), [_index(index)], wraps=True),
    "index_put": _index_put,
    "scatter": lambda sites, x, dim, index, source, reduce="set": _scatter(
        sites, x, dim, index, source, {"set": "set", "add": "sum", "multiply": "prod"}[reduce]
    ),
    "scatter_add": _scatter,
    "scatter_reduce": _scatter_reduce,
    "index_add": lambda sites, x, dim, index, source, alpha=1: _put(
        sites, x, _selection(x, dim, index), source * alpha, "sum"
    ),
    "index_copy": lambda s, x, dim, index, new: _put(s, x, _selection(x, dim, index), new, "set"),
    "index_fill": lambda s, x, dim, index, new: _put(s, x, _selection(x, dim, index), new, "set"),
}
