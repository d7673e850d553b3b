"""A finished tape, and its runs: forward, backward, and with flips."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from torchsa.simulation.draws.levels import offsets
from torchsa.simulation.tape import launch, layout
from torchsa.simulation.tape import table as ops
from torchsa.simulation.tape.arrays import Feed, FlipArrays, Links
from torchsa.simulation.tape.graph import MAX_NODES, CannotCompile, Graph

# A thread takes blocks in chunks of at least so many nodes times rows, which repay its start, and
# there are at most so many chunks. They follow from the sizes alone, and so do the sums' roundings.
_CHUNK_WORK, _MOST_CHUNKS = 2**20, 64
# A chunk has so many times the work of the nodes that its rows share.
_OVER_SHARED = 8
_NONE = np.zeros(0, np.int64)


class MarginTies(NamedTuple):
    """As in `FlipArrays`. A site's class is negative if it is tied to none."""

    classes: np.ndarray
    tolerances: np.ndarray
    atoms: np.ndarray


class Program:
    """The code for some outputs of a graph.

    Args:
        graph: The recording.
        outputs: The first row's nodes of each. The last is the one that counts its faults.
        sites: The nodes that flips may set, and beside each a number that it shares with those that
            likely change the same nodes, as one product's jumps do.
        read: How many of the outputs, from the first, are wanted after a flip.

    Attributes:
        dtype: That of all its numbers.
        widths: The entries of each output.
        read: The nodes that are wanted after a flip, and then the faults.
    """

    def __init__(
        self, graph: Graph, outputs: Sequence[np.ndarray], sites: np.ndarray, read: int
    ) -> None:
        self.code, numbers = layout.laid_out(graph, outputs)
        if len(self) > MAX_NODES:
            raise CannotCompile(f"takes over {MAX_NODES:,} operations for one replication")
        self.dtype = np.float64 if graph.is_double else np.float32
        with np.errstate(over="ignore"):
            self.constants = np.concatenate(graph.constants).astype(self.dtype)
        self.widths = np.diff(self.code.starts).tolist()
        self._sites, nodes = numbers[sites[0]], self.code.outputs[:, 0]
        self._ranks = np.argsort(sites[1], kind="stable").argsort()
        self.read = np.append(nodes[: self.code.starts[read]], nodes[-1]).astype(np.int64)
        # The values, and after them the gradients, or a flip's totals and new values.
        self.workshop = launch.Workshop((2 * len(self) + 8) * self.code.lanes * 9 // 8, self.dtype)

    def __len__(self) -> int:
        return len(self.code.nodes)

    @cached_property
    def links(self) -> Links:
        return layout.linked(self.code, self._sites, self._ranks, self.read)

    def sloped_places(self, op: ops.Op) -> np.ndarray:
        """The places, among the inputs or in the table, that a gradient reaches."""
        nodes = self.code.nodes[self.code.sloped[1:, 0]]
        return nodes[nodes[:, 0] % ops.SINGLE == op.code, 1]

    def count(self, op: ops.Op) -> int:
        """Among the nodes that each row has for itself."""
        return int((self.code.nodes[self.code.shared :, 0] % ops.SINGLE == op.code).sum())

    @cached_property
    def has_jumps(self) -> bool:
        """Whether a rounding error could change some value by much more than itself."""
        return any(
            map(self.count, [ops.POISSON, ops.BINOMIAL, *(op for op in ops.TABLE if op.jumps)])
        )


class Pass:
    """A program on given numbers. It keeps no value, and computes each again when it is needed.

    Args:
        program: The code.
        inputs, table, seeds, levels: As in `Feed`.
        numbers: Each row's number in the streams, if that is not its place.
    """

    def __init__(
        self,
        program: Program,
        inputs: np.ndarray,
        table: np.ndarray,
        seeds: np.ndarray,
        levels: np.ndarray | None = None,
        numbers: np.ndarray | None = None,
    ) -> None:
        self.program, self.rows, code = program, len(table), program.code
        self._blocks = -(-self.rows // code.lanes)
        # The last row fills the last block, so that no row that is not run can give a NaN.
        filled = np.minimum(np.arange(self._blocks * code.lanes), self.rows - 1)
        filled = offsets(filled if numbers is None else numbers[filled])
        levels = np.empty((0, 0)) if levels is None else levels
        inputs, table, levels = (
            np.ascontiguousarray(a, program.dtype) for a in (inputs, table, levels)
        )
        self.feed = Feed(program.constants, inputs, table, seeds, filled, levels)
        own = max(len(program) - code.shared, 1)
        least = max(_CHUNK_WORK // code.lanes, _OVER_SHARED * code.shared) // own
        self._chunk = max(least, -(-self._blocks // _MOST_CHUNKS), 1)

    def outputs(self, wanted: Sequence[bool]) -> list[np.ndarray]:
        """A table for each, which is empty unless it is wanted."""
        program = self.program
        tables = [
            np.empty((self.rows, width * is_wanted), program.dtype)
            for width, is_wanted in zip(program.widths, wanted)
        ]
        self._run(launch.kernels().forward, _addresses(tables))
        return tables

    def gradients(self, given: Sequence[np.ndarray | None]) -> tuple[np.ndarray, np.ndarray]:
        """From those of the outputs' tables, those of the inputs and of the table."""
        dtype, feed = self.program.dtype, self.feed
        tables = [np.ascontiguousarray(() if part is None else part, dtype) for part in given]
        by_input = np.zeros((-(-self._blocks // self._chunk), len(feed.inputs)))
        by_table, blocks = np.zeros(feed.table.shape, dtype), self._blocks
        if given[0] is None:  # A question about some margins may concern the first rows alone.
            rows = [np.flatnonzero(table.any(1)).max(initial=0) for table in tables if table.size]
            blocks = int(max(rows, default=0)) // self.program.code.lanes + 1
        arguments = _addresses(tables), by_input, by_table, self._chunk
        self._run(launch.kernels().backward, *arguments, blocks=blocks)
        return by_input.sum(0), by_table

    def flipped(
        self,
        cells: np.ndarray,
        sites: np.ndarray,
        targets: np.ndarray,
        examples: int = 1,
        ties: MarginTies | None = None,
    ) -> tuple[np.ndarray, int]:
        """A cell's share of the outputs that are read, after each flip; and the nodes computed.

        The cells are in order, and each row has so many. A flip that fails a check gives NaN.
        """
        program, width = self.program, (len(self.program.read) - 1) // examples
        rows, own = np.divmod(cells, examples) if examples > 1 else (cells, np.zeros_like(cells))
        following, (classes, tolerances, atoms) = _NONE, ties or (_NONE, _NONE, _NONE)
        if ties:
            order, following = np.argsort(classes, kind="stable"), np.full(len(classes), -1)
            is_tied = (np.diff(classes[order]) == 0) & (classes[order[1:]] >= 0)
            following[order[:-1][is_tied]] = order[1:][is_tied]
        flips = FlipArrays(
            *(
                np.ascontiguousarray(a, np.int64)
                for a in (rows, sites, own * width, following, classes)
            ),
            *(np.ascontiguousarray(a, float) for a in (targets, tolerances, atoms)),
        )
        found, work = np.empty((len(cells), width), program.dtype), np.zeros(len(cells), np.int64)
        if len(cells):
            self._run(launch.kernels().flip, program.links, flips, program.read, found, work)
        return found, int(work.sum())

    def _run(self, kernel: Callable[..., None], *arguments: object, blocks: int = 0) -> None:
        program, work = self.program, len(self.program) * self.rows
        bound = partial(kernel, program.code, self.feed, *arguments)
        program.workshop.run(bound, blocks or self._blocks, self._chunk, work)


def _addresses(tables: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([table.ctypes.data if table.size else 0 for table in tables], np.int64)
