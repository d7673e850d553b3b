"""A loop's step, recorded once, and written out for every step by arithmetic on its numbers."""

from typing import NamedTuple

import numpy as np

from torchsa.simulation.tape import layout
from torchsa.simulation.tape import table as ops
from torchsa.simulation.tape.graph import STEPPED, Graph


class Carried(NamedTuple):
    """For each entry of the state: the node that stands for it, its start, and its next value."""

    slots: np.ndarray
    starts: np.ndarray
    results: np.ndarray


class Repeat:
    """Adds to a graph so many copies of those nodes that depend on the step.

    Args:
        graph: With one step on it.
        carried: No result may itself be a slot.
        wanted: The nodes, besides the state, that will be asked for.
        strides: For each kind of leaf, how far a step's places are from those of the one before.
        steps: Their count.
    """

    def __init__(
        self,
        graph: Graph,
        carried: Carried,
        wanted: np.ndarray,
        strides: dict[ops.Op, int],
        steps: int,
    ) -> None:
        self._carried, count = carried, graph.count
        self._slots, self._places = np.full(count, -1), np.full(count, -1)
        self._slots[carried.slots] = np.arange(len(carried.slots))
        is_needed = layout.needed(graph, np.append(carried.results, wanted))
        body = np.flatnonzero(is_needed & (graph.marks[:count] & STEPPED != 0) & (self._slots < 0))
        span = graph.reserve(steps * len(body))
        self._places[body], self._size, self._steps = (
            span.start + np.arange(len(body)),
            len(body),
            steps,
        )
        nodes, copies = graph.nodes[body], graph.nodes[span].reshape(steps, len(body), 4)
        kinds = nodes[:, 0] % ops.SINGLE
        reads = layout.READS[kinds]
        copies[...] = nodes
        copies[..., 1:][:, reads] = self.each(nodes[:, 1:][reads])
        for op, stride in strides.items():
            copies[:, kinds == op.code, 1] += stride * np.arange(steps, dtype=np.int32)[:, None]
        graph.marks[span] = np.tile(graph.marks[body], steps)

    def each(self, ids: np.ndarray) -> np.ndarray:
        """The copies of these nodes, with a first dimension for the steps."""
        found, slots = self._copies(ids), self._slots[ids]
        slots = slots[is_slot := slots >= 0]
        found[0, is_slot] = self._carried.starts[slots]
        found[1:, is_slot] = self._copies(self._carried.results[slots])[:-1]
        return found

    def _copies(self, ids: np.ndarray) -> np.ndarray:
        shifts = self._size * np.arange(self._steps).reshape(-1, *[1] * ids.ndim)
        return np.where(self._places[ids] < 0, ids, self._places[ids] + shifts).astype(np.int32)
