"""Operations that rank entries. Their indices jump where two neighbours in the order swap."""

import math
from typing import Any

import numpy as np

from torchsa.simulation.tape import table as ops
from torchsa.simulation.tape.graph import Nodes, joined
from torchsa.simulation.tape.lowering.elementwise import Rule
from torchsa.simulation.tape.lowering.reductions import extreme_rule, lined
from torchsa.simulation.tape.sites import Sites


def _places(x: Nodes) -> Nodes:
    places = x.graph.numbers(np.arange(x.shape[0])).reshape(-1, *[1] * (len(x.shape) - 1))
    return Nodes(x.graph, np.broadcast_to(places, x.shape))


def _best(x: Nodes, is_high: bool) -> tuple[Nodes, Nodes]:
    """By a tournament, in which the earlier entry wins a tie."""
    places = _places(x)
    while (count := x.shape[0]) > 1:
        left, right, odd = slice(0, count - 1, 2), slice(1, None, 2), slice(count // 2 * 2, None)
        winners = x[left].apply(ops.AT_LEAST if is_high else ops.AT_MOST, x[right])
        chosen = (winners == x[left]).where(places[left], places[right])
        x, places = joined([winners, x[odd]]), joined([chosen, places[odd]])
    return x[0], places[0]


def _swaps(
    sites: Sites,
    values: tuple[Nodes, Nodes],
    places: tuple[Nodes, Nodes],
    ties: Nodes,
    is_high: bool,
) -> Nodes:
    """Whether a flip has put the second of two neighbours ahead, or level and so by its place."""
    gap = sites.margin(*values[:: 1 if is_high else -1], is_kinked=True, ties=ties)
    return (gap < 0) | ((gap == 0) & (places[1] < places[0]))


def _extreme(sites: Sites, x: Nodes, dim: int | None, is_high: bool) -> tuple[Nodes, Nodes]:
    x = lined(x, dim)
    best, place = _best(x, is_high)
    if sites.follows(x) and x.shape[0] > 1:
        # The next to take over is the best of those that are not tied.
        is_best = x == best
        second, other = _best(is_best.where(-math.inf if is_high else math.inf, x), is_high)
        swaps = _swaps(sites, (best, second), (place, other), is_best.fold() > 1, is_high)
        place = swaps.where(other, place)
    return best, place


def _sorted(sites: Sites, x: Nodes, is_high: bool, watched: int) -> tuple[Nodes, Nodes]:
    """Along the first dimension, by odd-even transposition, which is stable.

    Only swaps that touch the first `watched` places count as jumps.
    """
    count, both = x.shape[0], joined([x[:, None], _places(x)[:, None]], 1)
    for turn in range(count):
        left, right = slice(turn % 2, count - 1, 2), slice(turn % 2 + 1, None, 2)
        ahead, behind = both[left], both[right]
        swaps = ahead[:, :1].apply(ops.LT if is_high else ops.GT, behind[:, :1])
        both.ids[left], both.ids[right] = (
            swaps.where(behind, ahead).ids,
            swaps.where(ahead, behind).ids,
        )
    values, places = both[:, 0], both[:, 1]
    if sites.follows(x) and (gaps := min(watched, count - 1)):
        pair, swapped = (values[:gaps], values[1 : gaps + 1]), (places[:gaps], places[1 : gaps + 1])
        swaps = _swaps(sites, pair, swapped, pair[0] == pair[1], is_high)
        raised = joined([swaps.where(*swapped[::-1]), places[gaps:]])
        lowered = swaps.where(swapped[0], raised[1 : gaps + 1])
        places = joined([raised[:1], lowered, raised[gaps + 1 :]])
    return values, places


def _ranks(sites: Sites, x: Nodes, dim: int, is_high: bool, kept: slice) -> tuple[Nodes, ...]:
    both = _sorted(sites, lined(x, dim), is_high, watched=kept.stop)
    return tuple(part[kept].rearranged(np.moveaxis, 0, dim if x.shape else 0) for part in both)


def _sort(sites: Sites, x: Nodes, dim: int = -1, descending: bool = False, **_: Any) -> Any:
    return _ranks(sites, x, dim, descending, slice(math.prod(x.shape)))


def _topk(sites: Sites, x: Nodes, k: int, dim: int = -1, largest: bool = True, *_: Any) -> Any:
    return _ranks(sites, x, dim, largest, slice(k))


def _kthvalue(sites: Sites, x: Nodes, k: int, dim: int = -1, *_: Any) -> Any:
    return _ranks(sites, x, dim, False, slice(k - 1, k))


def _with_index(is_high: bool) -> Rule:
    whole = extreme_rule(ops.AT_LEAST if is_high else ops.AT_MOST)
    return lambda sites, x, dim=None, *_: (
        whole(sites, x) if dim is None else _extreme(sites, x, dim, is_high)
    )


def _median(sites: Sites, x: Nodes, dim: int | None = None, *_: Any) -> Any:
    if dim is None:
        return _median(sites, x.reshape(-1), 0)[0]
    return _kthvalue(sites, x, (x.shape[dim] + 1) // 2, dim)


RULES: dict[str, Rule] = {
    "max": _with_index(True),
    "min": _with_index(False),
    "argmax": lambda sites, x, dim=None, *_: _extreme(sites, x, dim, True)[1],
    "argmin": lambda sites, x, dim=None, *_: _extreme(sites, x, dim, False)[1],
    "sort": _sort,
    "topk": _topk,
    "kthvalue": _kthvalue,
    "median": _median,
}
