"""Whole sweeps over a tape. `tables` has an address for each output, or 0 to skip it."""

from typing import Any

import numpy as np

from torchsa.simulation.tape import table
from torchsa.simulation.tape.arrays import Code, Feed
from torchsa.simulation.tape.kernels import steps
from torchsa.simulation.tape.kernels.compiler import kernel, part

_CONSTANT, _INPUT, _ROW = table.CONSTANT.code, table.INPUT.code, table.ROW.code
_LAST_LEAF, _SINGLE = table.NORMAL.code, table.SINGLE


@part
def compute(code: Code, feed: Feed, values: Any, block: int, start: int, stop: int) -> None:
    """The values of the nodes from `start` to `stop`."""
    nodes, lanes, base = code.nodes, code.lanes, np.int64(values.ctypes.data)
    constants, inputs, rows, seeds, numbers, levels = feed
    size, first, last = lanes * values.itemsize, block * lanes, len(rows) - 1
    tables = constants.ctypes.data, len(constants), inputs.ctypes.data, len(inputs)
    for node in range(np.uint64(start), np.uint64(stop)):
        op, a, y = nodes[node, 0], nodes[node, 1], base + np.int64(node) * size
        operand, kind = base + a * size, op % _SINGLE
        if kind <= _LAST_LEAF:
            own, operand = steps.pointer(values, y), y
            if kind <= _INPUT:
                number = constants[a] if kind == _CONSTANT else inputs[a]
                for lane in range(lanes):
                    own[lane] = number
            elif kind == _ROW:
                for lane in range(lanes):
                    own[lane] = rows[min(first + lane, last), a]
            elif len(levels):
                for lane in range(lanes):
                    own[lane] = levels[min(first + lane, last), a]
                steps.round_levels(values, size, (op, y))
            else:
                steps.draw_levels(values, size, (op, y, seeds[a], numbers.ctypes.data + 8 * first))
        b, c = base + nodes[node, 2] * size, base + nodes[node, 3] * size
        steps.evaluate(values, size, (op, y, operand, b, c) + tables)  # noqa: RUF005


@kernel
def forward(
    code: Code, feed: Feed, tables: Any, values: Any, first: int, last: int, stop: Any
) -> None:
    """Fill the outputs' tables."""
    lanes, base, outputs = code.lanes, np.int64(values.ctypes.data), code.outputs
    for block in range(first, last):
        if stop[0]:
            return
        compute(code, feed, values, block, code.shared * (block > first), len(code.nodes))
        count = min(lanes, len(feed.table) - block * lanes)
        for output in range(len(tables)):
            start, width = code.starts[output], code.starts[output + 1] - code.starts[output]
            found = steps.pointer(values, tables[output] + block * lanes * width * values.itemsize)
            for entry in range(width if tables[output] else 0):
                own = steps.pointer(
                    values, base + outputs[start + entry, 0] * lanes * values.itemsize
                )
                for lane in range(count):
                    found[lane * width + entry] = own[lane]


@kernel
def backward(
    code: Code,
    feed: Feed,
    tables: Any,
    by_input: Any,
    by_table: Any,
    chunk: int,
    values: Any,
    first: int,
    last: int,
    stop: Any,
) -> None:
    """From the outputs' gradients: those of the table, and the inputs' for each `chunk` blocks."""
    nodes, sloped, outputs, lanes = code.nodes, code.sloped, code.outputs, code.lanes
    base, size = np.int64(values.ctypes.data), lanes * values.itemsize
    sums = base + len(nodes) * size
    cleared = steps.pointer(values, sums)
    for at in range(len(sloped) * lanes):
        cleared[at] = 0
    for block in range(first, last):
        if stop[0]:
            return
        compute(code, feed, values, block, code.shared * (block > first), len(nodes))
        count = min(lanes, len(feed.table) - block * lanes)
        for output in range(len(tables)):
            start, width = code.starts[output], code.starts[output + 1] - code.starts[output]
            given = steps.pointer(values, tables[output] + block * lanes * width * values.itemsize)
            for entry in range(width if tables[output] else 0):
                own = steps.pointer(values, sums + outputs[start + entry, 1] * size)
                for lane in range(count):
                    own[lane] += given[lane * width + entry]
        is_closing = (block + 1) % chunk == 0 or block + 1 == last
        for back in range(len(sloped) - 1, 0 if is_closing else code.shared_sloped - 1, -1):
            place = np.uint64(back)
            node, g = np.uint64(sloped[place, 0]), sums + back * size
            op, a = nodes[node, 0], nodes[node, 1]
            if op % _SINGLE <= _ROW:
                own = steps.pointer(values, g)
                for lane in range(lanes):
                    if op % _SINGLE == _INPUT:
                        by_input[block // chunk, a] += own[lane]
                    elif lane < count:
                        by_table[block * lanes + lane, a] += own[lane]
            y, b, c = (
                base + np.int64(node) * size,
                base + nodes[node, 2] * size,
                base + nodes[node, 3] * size,
            )
            ga = sums + sloped[place, 1] * size if sloped[place, 1] else 0
            gb = sums + sloped[place, 2] * size if sloped[place, 2] else 0
            gc = sums + sloped[place, 3] * size if sloped[place, 3] else 0
            steps.propagate(values, size, (op, y, base + a * size, b, c, g, ga, gb, gc))


@kernel
def spread_back(operands: Any, is_marked: Any) -> None:
    """Mark all that the marked nodes are computed from. An operand of -1 is none."""
    for node in range(len(operands) - 1, -1, -1):
        for place in range(3 if is_marked[node] else 0):
            if operands[node, place] >= 0:
                is_marked[operands[node, place]] = True
