"""Vectors that write LLVM code as Python computes with them, so that a formula is its kernel."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

# The rows of one vector. LLVM splits it into the registers that the machine has.
WIDTH = 16
FLOATS = {32: ir.FloatType(), 64: ir.DoubleType()}
_INDEX, _ADDRESS = ir.IntType(32), ir.IntType(64)


class Writer(NamedTuple):
    """Where code is being written.

    Attributes:
        tables: The address and the length of each array that `Lanes.look_up` can read.
    """

    context: Any
    builder: Any
    tables: tuple[tuple[Any, Any], ...] = ()

    def load(self, address: Any, kind: Any) -> "Lanes":
        return Lanes(self, self.builder.load(self._pointer(address, kind), align=1))

    def store(self, address: Any, lanes: "Lanes") -> None:
        self.builder.store(lanes.value, self._pointer(address, lanes.kind), align=1)

    def repeated(self, scalar: Any) -> "Lanes":
        blank = ir.VectorType(scalar.type, WIDTH)(ir.Undefined)
        first = self.builder.insert_element(blank, scalar, _INDEX(0))
        return Lanes(self, self.builder.shuffle_vector(first, blank, _splat(_INDEX, 0)))

    def _pointer(self, address: Any, kind: Any) -> Any:
        return self.builder.inttoptr(address, ir.VectorType(kind, WIDTH).as_pointer())


def _splat(kind: Any, number: float) -> Any:
    number = int(number) if isinstance(kind, ir.IntType) else float(number)
    return ir.VectorType(kind, WIDTH)([kind(number)] * WIDTH)


def _arithmetic(of_floats: str, of_words: str = "", is_reflected: bool = False) -> Any:
    def method(self: "Lanes", other: Any) -> "Lanes":
        operands = self.value, self.like(other).value
        write = getattr(self.writer.builder, of_words if self.is_whole else of_floats)
        return Lanes(self.writer, write(*operands[:: -1 if is_reflected else 1]))

    return method


def _comparison(sign: str) -> Any:
    def method(self: "Lanes", other: Any) -> "Lanes":
        builder = self.writer.builder
        write = builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered
        return Lanes(self.writer, write(sign, self.value, self.like(other).value))

    return method


class Lanes:
    """`WIDTH` floats, unsigned words or truths. Numbers beside it take its kind."""

    def __init__(self, writer: Writer, value: Any) -> None:
        self.writer, self.value, self.kind = writer, value, value.type.element
        self.is_whole = isinstance(self.kind, ir.IntType)
        self.bits = self.kind.width if self.is_whole else 32 if self.kind == FLOATS[32] else 64

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", "", True)
    __and__, __or__, __xor__ = (_arithmetic("", name) for name in ("and_", "or_", "xor"))
    __lshift__, __rshift__, fmod = (
        _arithmetic("", "shl"),
        _arithmetic("", "lshr"),
        _arithmetic("frem"),
    )
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = _comparison("=="), _comparison("!=")

    def __neg__(self) -> "Lanes":
        return Lanes(self.writer, self.writer.builder.fneg(self.value))

    def __abs__(self) -> "Lanes":
        return self.call("fabs")

    @property
    def limits(self) -> np.finfo:
        return np.finfo(f"float{self.bits}")

    def like(self, other: Any) -> "Lanes":
        """`other` in this one's kind. Truths become 0 and 1."""
        if not isinstance(other, Lanes):
            return Lanes(self.writer, _splat(self.kind, other))
        return other.where(self.like(1), 0) if other.bits == 1 < self.bits else other

    def where(self, chosen: Any, otherwise: Any) -> "Lanes":
        model = chosen if isinstance(chosen, Lanes) else otherwise
        parts = model.like(chosen).value, model.like(otherwise).value
        return Lanes(self.writer, self.writer.builder.select(self.value, *parts))

    def clip(self, low: Any, high: Any) -> "Lanes":
        raised = (self < low).where(low, self)
        return (raised > high).where(high, raised)

    def call(self, name: str, *others: Any) -> "Lanes":
        """One of LLVM's own functions."""
        values = [self.value, *(self.like(other).value for other in others)]
        signature = ir.FunctionType(self.value.type, [self.value.type] * len(values))
        builder, name = self.writer.builder, f"llvm.{name}.v{WIDTH}f{self.bits}"
        function = cgutils.get_or_insert_function(builder.module, signature, name)
        return Lanes(self.writer, builder.call(function, values))

    def reread(self) -> "Lanes":
        """The same bits: as words if they are floats, and as floats if they are words."""
        kind = FLOATS[self.bits] if self.is_whole else ir.IntType(self.bits)
        return self._converted("bitcast", kind)

    def resized(self, bits: int) -> "Lanes":
        if bits == self.bits:
            return self
        return self._converted("fpext" if bits > self.bits else "fptrunc", FLOATS[bits])

    def any(self) -> Any:
        """Whether one of these truths holds, as a scalar."""
        word = self.writer.builder.bitcast(self.value, ir.IntType(WIDTH))
        return self.writer.builder.icmp_unsigned("!=", word, word.type(0))

    def each(self, function: Callable[..., float], *others: "Lanes") -> "Lanes":
        """A function of float64 scalars that Numba can compile, for one lane after another."""
        context, builder, _ = self.writer
        signature = types.float64(*[types.float64] * (1 + len(others)))

        def scalar(*values: Any) -> Any:
            if inspect.isfunction(function):
                return context.compile_internal(builder, function, signature, values)
            return context.get_function(function, signature)(builder, values)

        return self._by_lane(scalar, [part.resized(64) for part in (self, *others)]).resized(
            self.bits
        )

    def look_up(self, table: int) -> "Lanes":
        """A table's entries at these places, which are held inside it whatever they are."""
        builder, (address, length) = self.writer.builder, self.writer.tables[table]
        start = builder.inttoptr(address, self.kind.as_pointer())
        last = self.writer.repeated(builder.sitofp(builder.sub(length, length.type(1)), self.kind))

        def scalar(place: Any) -> Any:
            return builder.load(builder.gep(start, [builder.fptosi(place, _ADDRESS)]))

        return self._by_lane(scalar, [(self >= 0).where((self < last).where(self, last), 0)])

    def _by_lane(self, scalar: Callable[..., Any], parts: list["Lanes"]) -> "Lanes":
        builder, kind = self.writer.builder, parts[0].kind
        cells = [cgutils.alloca_once_value(builder, part.value) for part in parts]
        with cgutils.for_range(builder, _INDEX(WIDTH)) as loop:
            firsts = [builder.bitcast(cell, kind.as_pointer()) for cell in cells]
            places = [builder.gep(first, [loop.index]) for first in firsts]
            builder.store(scalar(*map(builder.load, places)), places[0])
        return Lanes(self.writer, builder.load(cells[0]))

    def _converted(self, how: str, kind: Any) -> "Lanes":
        write = getattr(self.writer.builder, how)
        return Lanes(self.writer, write(self.value, ir.VectorType(kind, WIDTH)))
