"""A tape while it is written, and arrays of its nodes that compute as tensors do.

The model is recorded on two rows, and the first is kept. The second shows if rows are mixed.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchsa.core.lines import Line
from torchsa.simulation.tape import table as ops
from torchsa.simulation.tape.table import Op

ROWS = 2
# A thread needs up to 192 bytes for each node in float32, so 800 MB at this count.
MAX_NODES = 4_000_000
# Past this, float32 cannot count, and so cannot index.
MAX_WHOLE = 2**24
# What a node depends on: either row, a tensor that needs a gradient, a site that a flip can set,
# and the step of a loop.
FIRST_ROW, SECOND_ROW, MOVES, FLIPPED, STEPPED = 1, 2, 4, 8, 16
VARIES = FIRST_ROW | SECOND_ROW | FLIPPED


class CannotCompile(Exception):
    """Its message is a clause on what the model does, as in "it draws with 'randn'"."""

    def __init__(self, reason: str, line: Line | None = None) -> None:
        super().__init__(reason)
        self.line = line


class Graph:
    """The nodes so far. Node 0 is the number 0.

    Attributes:
        nodes: For each, its operation's code and its three operands.
        marks: And what it depends on.
        count: How many are written.
        constants: The numbers that the leaves and look-ups read, in parts.
        is_single: Whether the operation in progress is in float32.
        is_double: Whether any has been in float64.
    """

    def __init__(self) -> None:
        self.nodes, self.marks = np.zeros((1024, 4), np.int32), np.zeros(1024, np.uint8)
        self.count = self._constant_count = 0
        self.constants: list[np.ndarray] = []
        self.is_single = self.is_double = False
        self._numbers: dict[float, Nodes] = {}
        self.number(0.0)

    def reserve(self, count: int) -> slice:
        start = self.count
        if start + count > ROWS * MAX_NODES:
            raise CannotCompile(f"takes over {MAX_NODES:,} operations for one replication")
        if start + count > len(self.nodes):
            room = max(count, len(self.nodes))
            self.nodes = np.concatenate([self.nodes, np.zeros((room, 4), np.int32)])
            self.marks = np.concatenate([self.marks, np.zeros(room, np.uint8)])
        self.count += count
        return slice(start, self.count)

    def leaves(self, op: Op, places: Any, marks: Any = 0) -> "Nodes":
        """Nodes that read those places."""
        span, shape = self.reserve(np.size(places)), np.shape(places)
        self.nodes[span, 0], self.nodes[span, 1] = self._code(op), np.ravel(places)
        self.marks[span].reshape(shape)[...] = marks
        return Nodes(self, np.arange(span.start, span.stop, dtype=np.int32).reshape(shape))

    def by_row(self, op: Op, start: int, shape: Sequence[int], marks: int = 0) -> "Nodes":
        """Leaves of this shape, whose rows each read the places from `start` on."""
        places = start + np.arange(np.prod(shape[1:], dtype=int))
        rows = np.array([[FIRST_ROW], [SECOND_ROW]])[: shape[0]] | marks
        return self.leaves(op, np.tile(places, (shape[0], 1)), rows).reshape(*shape)

    def apply(self, op: Op, *operands: Any) -> "Nodes":
        """Operands are nodes or numbers, and broadcast together."""
        parts = [self.of(operand).ids for operand in operands]
        shape = np.broadcast(*parts).shape
        span = self.reserve(int(np.prod(shape)) if len(shape) > 1 else shape[0] if shape else 1)
        written, marks = self.nodes[span].reshape(*shape, 4), self.marks[span].reshape(shape)
        written[..., 0] = self._code(op)
        for place, (part, slope) in enumerate(zip(parts, op.slopes), 1):
            written[..., place] = part
            marks |= self.marks[part] if slope else self.marks[part] & (0xFF - MOVES)
        return Nodes(self, np.arange(span.start, span.stop, dtype=np.int32).reshape(shape))

    def of(self, operand: Any) -> "Nodes":
        return operand if isinstance(operand, Nodes) else self.number(operand)

    def number(self, value: float) -> "Nodes":
        """As the operation in progress would round it."""
        value = float(np.float32(value) if self.is_single and abs(value) < 3e38 else value)
        if value not in self._numbers:
            place = self.keep(np.array([value]))
            self._numbers[value] = self.leaves(ops.CONSTANT, place)
        return self._numbers[value]

    def numbers(self, values: np.ndarray) -> np.ndarray:
        """The nodes of these constants. Equal ones share a node."""
        distinct, places = np.unique(values.astype(float), return_inverse=True)
        if len(distinct) > _FEW:
            ids = self.leaves(ops.CONSTANT, self.keep(distinct) + np.arange(len(distinct))).ids
        else:
            was_single, self.is_single = self.is_single, False
            ids = np.array([self.number(value).ids for value in distinct.tolist()], np.int32)
            self.is_single = was_single
        return ids[places].reshape(values.shape)

    def keep(self, values: np.ndarray) -> int:
        """Add these to the constants, and return the place of the first."""
        self.constants.append(values.astype(float).ravel())
        self._constant_count += values.size
        self.is_double |= self._constant_count > MAX_WHOLE
        return self._constant_count - values.size

    def _code(self, op: Op) -> int:
        return op.code + ops.SINGLE * (self.is_single and op is not ops.CONSTANT)


# So many distinct constants are each looked up among the earlier ones.
_FEW = 8


def _operator(op: Op, is_reflected: bool = False) -> Any:
    def method(self: "Nodes", *others: Any) -> "Nodes":
        return self.graph.apply(op, *(self, *others)[:: -1 if is_reflected else 1])

    return method


class Nodes:
    """An array of nodes. Its comparisons are no jumps that a flip could cross.

    Attributes:
        dtype: That of the tensor which it stands for, if it was read from one.
    """

    __array_ufunc__ = None
    dtype = torch.float32

    def __init__(self, graph: Graph, ids: np.ndarray) -> None:
        self.graph, self.ids = graph, ids

    __add__ = __radd__ = _operator(ops.ADD)
    __mul__ = __rmul__ = __and__ = _operator(ops.MUL)
    __sub__, __rsub__ = _operator(ops.SUB), _operator(ops.SUB, True)
    __truediv__, __rtruediv__ = _operator(ops.DIV), _operator(ops.DIV, True)
    __neg__, __abs__, __or__ = _operator(ops.NEG), _operator(ops.ABS), _operator(ops.AT_LEAST)
    __lt__, __le__, __gt__, __ge__ = map(_operator, (ops.LT, ops.LE, ops.GT, ops.GE))
    __eq__, __ne__, where = _operator(ops.EQ), _operator(ops.NE), _operator(ops.WHERE)

    def __getitem__(self, index: Any) -> "Nodes":
        return Nodes(self.graph, np.asarray(self.ids[index]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ids.shape

    @property
    def marks(self) -> np.ndarray:
        return self.graph.marks[self.ids]

    @property
    def moves(self) -> bool:
        return bool((self.marks & MOVES).any())

    def apply(self, op: Op, *others: Any) -> "Nodes":
        return self.graph.apply(op, self, *others)

    def rearranged(self, how: Callable[..., np.ndarray], *args: Any) -> "Nodes":
        return Nodes(self.graph, how(self.ids, *args))

    def reshape(self, *shape: int) -> "Nodes":
        return Nodes(self.graph, self.ids.reshape(shape))

    def clip(self, low: Any, high: Any) -> "Nodes":
        raised = self if low is None else self.apply(ops.AT_LEAST, low)
        return raised if high is None else raised.apply(ops.AT_MOST, high)

    def fold(self, op: Op = ops.ADD, empty: float = 0) -> "Nodes":
        """Combine along the first dimension, by neighbouring pairs."""
        rest = self
        if not self.shape[0]:
            return self.graph.number(empty).rearranged(np.broadcast_to, self.shape[1:])
        while (count := rest.shape[0]) > 1:
            pairs = rest[: count - 1 : 2].apply(op, rest[1::2])
            rest = joined([pairs, rest[-1:]]) if count % 2 else pairs
        return rest[0]


class Constant(Nodes):
    """A tensor that is the same in every run. It gets its nodes only if they are used."""

    def __init__(self, graph: Graph, values: np.ndarray) -> None:
        self.graph, self.values = graph, values

    @cached_property
    def ids(self) -> np.ndarray:  # type: ignore[override]
        if self.values.size == 1 and self.values.dtype == np.float32:
            return self.graph.number(self.values.item()).ids.reshape(self.shape)
        return self.graph.numbers(self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape


def joined(parts: Sequence[Nodes], axis: int = 0) -> Nodes:
    return Nodes(parts[0].graph, np.concatenate([part.ids for part in parts], axis))
