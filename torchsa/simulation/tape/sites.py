"""The places at which a tape jumps, and the conditions that its rows must meet."""

from typing import Any, NamedTuple

import numpy as np

from torchsa.simulation.tape import table as ops
from torchsa.simulation.tape.graph import (
    FIRST_ROW,
    FLIPPED,
    SECOND_ROW,
    VARIES,
    CannotCompile,
    Graph,
    Nodes,
    joined,
)
from torchsa.simulation.tape.table import Op
from torchsa.simulation.watch.crossings import JumpKey


class TapedJump(NamedTuple):
    """One operation's jumps, as for `jumps.Jump`. Its result reads the margin, and so follows it.

    Attributes:
        size: The numbers whose rounding the margin inherits. For a rounding, its position.
        ties: For an order, whether some of its values are equal.
        axis: The dimension at which it has its cells, once that is known.
    """

    key: JumpKey
    margin: Nodes
    size: Nodes
    is_periodic: bool = False
    is_kinked: bool = False
    rounds: str = ""
    ties: Nodes | None = None
    axis: int = 0


class Sites:
    """What a recording notes beside its nodes.

    Attributes:
        key: That of the user's operation in progress, if its jumps are to be followed.
        jumps: In order.
    """

    def __init__(self, graph: Graph) -> None:
        self.key: JumpKey | None = None
        self.jumps: list[TapedJump] = []
        self._graph = graph
        self._conditions = [Nodes(graph, np.zeros(0, np.int32))]
        # By node: whether it is an `all` and not an `any`, and of which truths.
        self._wholes: dict[int, tuple[bool, Nodes]] = {}

    def follows(self, *operands: Any) -> bool:
        return self.key is not None and any(isinstance(x, Nodes) and x.moves for x in operands)

    def settable(self, nodes: Nodes) -> Nodes:
        """These new nodes, marked as ones that a flip may set in any row."""
        self._graph.marks[nodes.ids] |= FLIPPED
        return nodes

    def margin(self, left: Any, right: Any, **traits: Any) -> Nodes:
        assert self.key is not None
        margin = self.settable(self._graph.apply(ops.MARGIN, left, right))
        size = self._graph.of(left).rearranged(np.broadcast_to, margin.shape)
        self.jumps.append(TapedJump(self.key, margin, size, **traits))
        return margin

    def moved(self, op: Op, x: Nodes, is_kinked: bool = False) -> Nodes:
        """`x` again, by way of its margin from the nearest jump of the rounding `op`."""
        nearest = x.apply(ops.FLOOR) + 0.5 if op is ops.ROUND else x.apply(ops.ROUND)
        rounds = "" if is_kinked else op.jumps
        return nearest + self.margin(
            x, nearest, is_periodic=True, is_kinked=is_kinked, rounds=rounds
        )

    def cross(self, op: Op, *operands: Any) -> Nodes:
        """An operation of the table that jumps, with its margin if a parameter moves that."""
        if not self.follows(*operands):
            return self._graph.apply(op, *operands)
        if op.jumps == "sign":
            return self.margin(*operands).apply(op, 0)
        return self.moved(op, *operands).apply(op)

    def note_whole(self, result: Nodes, is_all: bool, truths: Nodes) -> None:
        self._wholes[result.ids.item()] = is_all, truths

    def require(self, truths: Nodes, expected: bool = True) -> None:
        """A row in which these do not hold is left to torch."""
        truths = (truths if expected else truths == 0).reshape(-1)
        self._conditions.append(truths[truths.marks & SECOND_ROW == 0])

    def branch(self, truth: Nodes, taken: bool) -> None:
        """Python has read a truth. That is kept as a condition if it asks alike of every row."""
        is_all, truths = self._wholes.get(truth.ids.item(), (not taken, truth))
        if is_all != taken and (truth.marks & (FIRST_ROW | SECOND_ROW)).any():
            raise CannotCompile("branches in Python on a drawn value")
        self.require(truths if is_all == taken else truth, taken)

    def faults(self) -> Nodes:
        """A node that counts the conditions that fail."""
        truths = joined(self._conditions)
        varies = truths.marks & VARIES != 0
        self._graph.is_single = False
        return (len(varies) - truths[~varies].fold()) - truths[varies].fold()
