"""From a graph to the arrays that the kernels run: pruned, ordered and linked."""

from collections.abc import Sequence

import numpy as np

from torchsa.simulation.tape import launch
from torchsa.simulation.tape import table as ops
from torchsa.simulation.tape.arrays import Code, Links
from torchsa.simulation.tape.graph import MOVES, SECOND_ROW, VARIES, CannotCompile, Graph

# By an operation's code, which of its operands are nodes, and which of them get a gradient.
READS, _SLOPED = (
    np.array([[at < len(op.slopes) and test(op.slopes[at]) for at in range(3)] for op in ops.TABLE])
    for test in (lambda _: True, bool)
)
# A block has so many rows, or fewer if its values would take more than so many bytes.
_MOST_LANES, _LEAST_LANES, _BLOCK_BYTES = 64, 16, 2**26
# A shorter sum is added up again in a flip. It then comes out exactly as before, if its terms do.
_LONG_SUM = 8


def _reached(nodes: np.ndarray, reads: np.ndarray, roots: np.ndarray) -> np.ndarray:
    is_marked = np.zeros(len(nodes), dtype=bool)
    is_marked[roots] = True
    launch.spread_back(np.where(reads, nodes[:, 1:], np.int32(-1)), is_marked)
    return is_marked


def needed(graph: Graph, roots: np.ndarray) -> np.ndarray:
    """Which nodes the `roots` are computed from."""
    nodes = graph.nodes[: graph.count]
    return _reached(nodes, READS[nodes[:, 0] % ops.SINGLE], roots)


def laid_out(graph: Graph, outputs: Sequence[np.ndarray]) -> tuple[Code, np.ndarray]:
    """The code for the first row of these outputs, and each node's number in it."""
    flat = np.concatenate([output.ravel() for output in outputs])
    kept = np.flatnonzero(needed(graph, np.append(0, flat)))
    if (graph.marks[kept] & SECOND_ROW).any():
        raise CannotCompile("mixes its replications, as a mean over them does")
    varies = graph.marks[kept] & VARIES != 0
    kept = np.concatenate([kept[~varies], kept[varies]])
    numbers = np.zeros(graph.count, np.int32)
    numbers[kept] = np.arange(len(kept))
    nodes, flat, shared = graph.nodes[kept], numbers[flat], int((~varies).sum())
    kinds = nodes[:, 0] % ops.SINGLE
    nodes[:, 1:][READS[kinds]] = numbers[nodes[:, 1:][READS[kinds]]]
    nodes[:, 0] = nodes[:, 0] if graph.is_double else kinds
    carries = _reached(nodes, _SLOPED[kinds], flat) & (graph.marks[kept] & MOVES != 0)
    places, carriers = carries.cumsum() * carries, np.flatnonzero(carries)
    sloped = np.zeros((1 + len(carriers), 4), np.int32)
    passes = _SLOPED[kinds[carriers]]
    sloped[1:, 0], sloped[1:, 1:] = carriers, places[nodes[carriers, 1:] * passes] * passes
    lanes = _MOST_LANES
    while lanes > _LEAST_LANES and lanes * len(nodes) * (4 << graph.is_double) > _BLOCK_BYTES:
        lanes //= 2
    code = Code(
        nodes=nodes,
        shared=shared,
        sloped=sloped,
        shared_sloped=1 + int(carries[:shared].sum()),
        outputs=np.column_stack([flat, places[flat]]).astype(np.int32),
        starts=np.cumsum([0, *(output.size for output in outputs)]),
        lanes=lanes,
    )
    return code, numbers


def linked(code: Code, sites: np.ndarray, ranks: np.ndarray, read: np.ndarray) -> Links:
    """For flips that set those sites, and after which the nodes `read` are wanted."""
    nodes, count = code.nodes, len(code.nodes)
    kinds = nodes[:, 0] % ops.SINGLE
    reads = READS[kinds] & _reached(nodes, READS[kinds], read)[:, None]
    users, places = np.nonzero(reads)
    sources = nodes[users, 1 + places]
    signs = np.where((kinds[users] == ops.SUB.code) & (places == 1), -1, 1).astype(np.int8)
    # A partial sum is one that only a further sum reads. Each gets its total, and its sign there.
    is_sum = np.isin(kinds, [ops.ADD.code, ops.SUB.code])
    is_alone = np.bincount(np.append(sources, read), minlength=count) == 1
    is_partial = is_sum[users] & is_sum[sources] & is_alone[sources]
    totals, turns = np.arange(count), np.ones(count, np.int8)
    totals[sources[is_partial]], turns[sources[is_partial]] = users[is_partial], signs[is_partial]
    while (totals[totals] != totals).any():
        totals, turns = totals[totals], turns * turns[totals]
    is_long = np.bincount(totals, minlength=count) >= _LONG_SUM - 1
    is_term = is_long[totals[users]]
    kept = np.flatnonzero(~(is_term & is_partial) & (sources >= code.shared))
    kept = kept[np.argsort(sources[kept], kind="stable")]
    site_of = np.full(count, -1, np.int32)
    site_of[sites] = np.arange(len(sites))
    return Links(
        starts=sources[kept].searchsorted(np.arange(count + 1)).astype(np.int32),
        targets=np.where(is_term, totals[users], users)[kept].astype(np.int32),
        signs=(is_term * signs * turns[users])[kept],
        totals=np.where(is_long, is_long.cumsum() - 1, -1).astype(np.int32),
        total_count=int(is_long.sum()),
        sites=sites.astype(np.int64),
        site_of=site_of,
        ranks=ranks,
    )
