"""What the kernels do to one node in a block of rows, written as vector code from the table.

A node is known by the address of its values, which are `size` bytes long. `like` is any array of
the tape's dtype.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from torchsa.simulation.draws import levels
from torchsa.simulation.tape.kernels.lanes import FLOATS, WIDTH, Lanes, Writer
from torchsa.simulation.tape.table import SINGLE, TABLE, Op

_WORD = ir.IntType(64)
# What it decorates is called without its first argument, which no annotation can say.
intrinsic: Any = extending.intrinsic


class _Block:
    """Writes loops over the vectors of a block."""

    def __init__(self, writer: Writer, like: Any, size: Any) -> None:
        self.writer, self.builder, self.bits = writer, writer.builder, like.dtype.bitwidth
        self._size, self._offset = size, _WORD(0)

    @contextmanager
    def vectors(self) -> Iterator[Any]:
        """The body runs at least once, and LLVM gains nothing by unrolling it."""
        builder = self.builder
        before, body, after = builder.block, *(builder.append_basic_block() for _ in range(2))
        builder.branch(body)
        builder.position_at_end(body)
        self._offset = offset = builder.phi(_WORD)
        offset.add_incoming(_WORD(0), before)
        yield offset
        following = builder.add(offset, _WORD(WIDTH * self.bits // 8))
        offset.add_incoming(following, builder.block)
        builder.cbranch(builder.icmp_unsigned("!=", following, self._size), body, after)
        builder.position_at_end(after)

    def __getitem__(self, address: Any) -> Lanes:
        return self.writer.load(self.builder.add(address, self._offset), FLOATS[self.bits])

    def __setitem__(self, address: Any, lanes: Any) -> None:
        self.writer.store(self.builder.add(address, self._offset), self[address].like(lanes))

    def cases(self, code: Any, ops: list[Op]) -> Iterator[Op]:
        """Each operation in turn, while the code for it is written."""
        builder, end = self.builder, self.builder.append_basic_block()
        switch = builder.switch(builder.and_(code, _WORD(SINGLE - 1)), end)
        for op in ops:
            switch.add_case(_WORD(op.code), case := builder.append_basic_block())
            builder.position_at_end(case)
            yield op
            builder.branch(end)
        builder.position_at_end(end)

    def if_set(self, word: Any) -> Any:
        return self.builder.if_then(self.builder.icmp_unsigned("!=", word, _WORD(0)))


def _step(returns: Any = types.void) -> Callable[[Callable[..., Any]], Any]:
    """Turn `write(block, *words)` into a function of `(like, size, words)` for the kernels."""

    def decorate(write: Callable[..., Any]) -> Any:
        def typed(_: Any, like: Any, size: Any, words: Any) -> Any:
            def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
                block = _Block(Writer(context, builder), like, values[1])
                parts = zip(cgutils.unpack_tuple(builder, values[2]), words)
                result = write(block, *(context.cast(builder, *p, types.uint64) for p in parts))
                return context.get_dummy_value() if result is None else result

            return returns(like, types.int64, words), generate

        return intrinsic(typed)

    return decorate


@_step()
def evaluate(block: _Block, code: Any, y: Any, a: Any, b: Any, c: Any, *tables: Any) -> None:
    """y = op(a, b, c). `tables` are the constants' address and length, and then the inputs'."""
    block.writer = block.writer._replace(tables=(tables[:2], tables[2:]))
    for op in block.cases(code, [op for op in TABLE if op.value]):
        assert op.value is not None
        with block.vectors():
            block[y] = op.value(*(block[part] for part in (a, b, c)[: len(op.slopes) or 1]))
    if block.bits == 64:
        with block.if_set(block.builder.and_(code, _WORD(SINGLE))), block.vectors():
            block[y] = block[y].resized(32).resized(64)


@_step()
def propagate(block: _Block, code: Any, y: Any, a: Any, b: Any, c: Any, g: Any, *sums: Any) -> None:
    """Add the gradient g of y to those of its operands that have one, and clear it."""
    for op in block.cases(code, [op for op in TABLE if any(op.slopes)]):
        for slope, total in zip(op.slopes, sums):
            if slope:
                with block.if_set(total), block.vectors():
                    operands = (block[part] for part in (a, b, c)[: len(op.slopes)])
                    block[total] += slope(block[g], block[y], *operands)
    with block.vectors():
        block[g] = 0


@_step()
def draw_levels(block: _Block, code: Any, y: Any, seed: Any, rows: Any) -> None:
    """y = a stream's levels, for the rows' offsets at the address `rows`."""
    builder, writer = block.builder, block.writer
    with block.vectors() as offset:
        numbers = writer.load(
            builder.add(rows, builder.mul(offset, _WORD(64 // block.bits))), _WORD
        )
        exact = levels.level_bits(writer.repeated(seed) + numbers).reread() - levels.SHIFT
        block[y] = _rounded_levels(block, code, exact.resized(block.bits))


@_step()
def round_levels(block: _Block, code: Any, y: Any) -> None:
    with block.vectors():
        block[y] = _rounded_levels(block, code, block[y])


def _rounded_levels(block: _Block, code: Any, level: Lanes) -> Lanes:
    """In float32 they must not round up to 1."""
    single = level.resized(32).clip(0, 1 - 2.0**-24).resized(block.bits)
    if block.bits == 32:
        return single
    is_single = block.builder.icmp_unsigned(">=", code, _WORD(SINGLE))
    return block.writer.repeated(is_single).where(single, level)


@_step()
def gather(block: _Block, y: Any, node: Any, lanes: Any) -> None:
    """One vector, from a node's values in the lanes that are listed at the address `lanes`."""
    builder, kind = block.builder, FLOATS[block.bits]
    values, places = (
        builder.inttoptr(*pair) for pair in ((node, kind.as_pointer()), (lanes, _WORD.as_pointer()))
    )
    found = ir.VectorType(kind, WIDTH)(ir.Undefined)
    for lane in map(_WORD, range(WIDTH)):
        place = builder.load(builder.gep(places, [lane]))
        found = builder.insert_element(found, builder.load(builder.gep(values, [place])), lane)
    block.writer.store(y, Lanes(block.writer, found))


@_step(types.boolean)
def differs(block: _Block, a: Any, b: Any) -> Any:
    found = cgutils.alloca_once_value(block.builder, cgutils.false_bit)
    with block.vectors():
        is_new = (block[a] != block[b]).any()
        block.builder.store(block.builder.or_(block.builder.load(found), is_new), found)
    return block.builder.load(found)


@_step()
def add_change(block: _Block, total: Any, new: Any, old: Any) -> None:
    with block.vectors():
        block[total] += (block[new] == block[old]).where(0, block[new] - block[old])


@_step()
def take_change(block: _Block, y: Any, old: Any, change: Any) -> None:
    """y = old + change, and the change is cleared."""
    with block.vectors():
        block[y], block[change] = block[old] + block[change], 0


@intrinsic
def pointer(_: Any, like: Any, address: Any) -> Any:
    kind = types.CPointer(like.dtype)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.inttoptr(values[1], context.get_value_type(kind))

    return kind(like, types.int64), generate


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(types.int64), generate
