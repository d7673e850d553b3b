"""Following flips, through only the nodes that they change."""

from typing import Any

import numpy as np

from torchsa.simulation.tape.arrays import Code, Feed, FlipArrays, Links, Pack
from torchsa.simulation.tape.kernels import steps
from torchsa.simulation.tape.kernels.compiler import inlined, kernel
from torchsa.simulation.tape.kernels.lanes import WIDTH
from torchsa.simulation.tape.kernels.sweeps import compute


@kernel
def flip(
    code: Code,
    feed: Feed,
    links: Links,
    flips: FlipArrays,
    read: Any,
    found: Any,
    work: Any,
    values: Any,
    first: int,
    last: int,
    stop: Any,
) -> None:
    """For each flip, the nodes `read` after it, or NaN if the last of those, the faults, is not 0.

    A block's flips are followed in packs, each in one lane of a vector. `work` counts the nodes.
    """
    lanes, base, count = code.lanes, np.int64(values.ctypes.data), len(code.nodes)
    cleared = steps.pointer(values, base + count * lanes * values.itemsize)
    for at in range(links.total_count * WIDTH):
        cleared[at] = 0
    pack = Pack(
        np.zeros(WIDTH, np.int64),
        np.zeros(WIDTH, np.int64),
        np.zeros(count, np.int64),
        np.empty(count, np.int64),
        np.zeros(count // 64 + 1, np.int64),
        np.zeros(count // 4096 + 1, np.int64),
    )
    for node in range(code.shared):
        pack.current[node] = base + node * lanes * values.itemsize
    # For each site's rank, a linked list of the block's flips, which counts them from 1.
    heads, after = np.zeros(len(links.sites), np.int64), np.empty(len(flips.rows), np.int64)
    end, start = 0, 0
    for block in range(first, last):
        left = size = 0
        while end < len(flips.rows) and flips.rows[end] < (block + 1) * lanes:
            if flips.rows[end] >= block * lanes:
                rank = links.ranks[flips.sites[end]]
                after[end], heads[rank], left = heads[rank], end + 1, left + 1
            end += 1
        if left:
            compute(code, feed, values, block, start, count)
            start = code.shared
        for rank in range(len(heads) if left else 0):
            head, heads[rank] = heads[rank], 0
            while head and not stop[0]:
                pack.flips[size], pack.lanes[size] = head - 1, flips.rows[head - 1] & (lanes - 1)
                head, size, left = after[head - 1], size + 1, left - 1
                if size == WIDTH or not left:
                    changed = _follow(code, feed, links, flips, values, pack, size, work)
                    _collect(flips, values, lanes, pack, size, read, found)
                    for place in range(changed):
                        pack.current[pack.touched[place]] = 0
                    size = 0


@inlined
def _follow(
    code: Code,
    feed: Feed,
    links: Links,
    flips: FlipArrays,
    values: Any,
    pack: Pack,
    size: int,
    work: Any,
) -> int:
    """Compute what a pack changes, in the nodes' order, until none is due. It counts the changed.

    After the block's values come the totals' changes, four spare vectors, and the new values.
    """
    nodes, base, stride = code.nodes, np.int64(values.ctypes.data), code.lanes * values.itemsize
    constants, inputs, vector = feed.constants, feed.inputs, WIDTH * values.itemsize
    tables = constants.ctypes.data, len(constants), inputs.ctypes.data, len(inputs)
    starts, targets, signs, totals, total_count, sites, site_of, _ = links
    members, lanes, current, touched, due, summary = pack
    changes, group, changed, done = base + len(nodes) * stride, len(summary), 0, 0
    old = changes + total_count * vector
    y = old + 4 * vector
    for member in range(size):
        _set(due, summary, sites[flips.sites[members[member]]])
        group = min(group, sites[flips.sites[members[member]]] >> 12)
    while group < len(summary):
        if not summary[group]:
            group += 1
            continue
        node, done = _take(due, summary, group), done + 1
        at = np.uint64(node)
        steps.gather(values, vector, (old, base + node * stride, lanes.ctypes.data))
        if totals[at] >= 0:
            steps.take_change(values, vector, (y, old, changes + totals[at] * vector))
        else:
            a = _operand(values, pack, nodes[at, 1], stride, old + vector)
            b = _operand(values, pack, nodes[at, 2], stride, old + 2 * vector)
            c = _operand(values, pack, nodes[at, 3], stride, old + 3 * vector)
            steps.evaluate(values, vector, (nodes[at, 0], y, a, b, c) + tables)  # noqa: RUF005
        site = site_of[at]
        if site >= 0 and _cross(flips, sites, pack, size, site, values, y, code.lanes):
            _set(due, summary, sites[flips.ties[site]])
        if steps.differs(values, vector, (y, old)):
            for link in range(np.uint64(starts[at]), np.uint64(starts[np.uint64(node + 1)])):
                _set(due, summary, targets[link])
                if signs[link]:
                    total = changes + totals[np.uint64(targets[link])] * vector
                    terms = (total, y, old) if signs[link] > 0 else (total, old, y)
                    steps.add_change(values, vector, terms)
            current[at], touched[changed] = y, node
            changed, y = changed + 1, y + vector
    work[members[0]] = done
    return changed


@inlined
def _operand(values: Any, pack: Pack, node: int, stride: int, spare: int) -> int:
    """The address of a node's present values for the pack."""
    if pack.current[np.uint64(node)]:
        return pack.current[np.uint64(node)]
    words = spare, np.int64(values.ctypes.data) + node * stride, pack.lanes.ctypes.data
    steps.gather(values, WIDTH * values.itemsize, words)
    return spare


@inlined
def _collect(
    flips: FlipArrays, values: Any, lanes: int, pack: Pack, size: int, read: Any, found: Any
) -> None:
    for member in range(size):
        item = pack.flips[member]
        for entry in range(found.shape[1] + 1):
            node = read[flips.columns[item] + entry] if entry < found.shape[1] else read[-1]
            address = pack.current[node]
            value = (
                steps.pointer(values, address)[member]
                if address
                else values[node * lanes + pack.lanes[member]]
            )
            if entry < found.shape[1]:
                found[item, entry] = value
            elif value != 0:
                found[item, 0] = np.nan


@inlined
def _set(due: Any, summary: Any, node: int) -> None:
    due[np.uint64(node >> 6)] |= 1 << (node & 63)
    summary[np.uint64(node >> 12)] |= 1 << (node >> 6 & 63)


@inlined
def _take(due: Any, summary: Any, group: int) -> int:
    """The first node that is due in a group that has one."""
    word = 64 * group + steps.lowest_bit(summary[np.uint64(group)])
    bits = due[np.uint64(word)]
    due[np.uint64(word)] = bits & (bits - 1)
    summary[np.uint64(group)] ^= np.int64(bits & (bits - 1) == 0) << (word & 63)
    return 64 * word + steps.lowest_bit(bits)


@inlined
def _cross(
    flips: FlipArrays, sites: Any, pack: Pack, size: int, site: int, values: Any, y: int, lanes: int
) -> bool:
    """Apply a pack's flips to a site's new values. It tells whether the next tied site is due."""
    own, is_tied, has_ties = steps.pointer(values, y), False, len(flips.ties) > 0
    for member in range(size):
        item = np.uint64(pack.flips[member])
        origin = flips.sites[item]
        if origin == site:
            own[member], is_tied = flips.targets[item], True
        elif (
            has_ties and origin < site and 0 <= flips.tie_classes[origin] == flips.tie_classes[site]
        ):
            crossed, is_tied = values[sites[origin] * lanes + pack.lanes[member]], True
            if flips.tolerances[item] < 0 and abs(own[member]) == abs(crossed):
                own[member] = -own[member] if np.isnan(flips.atoms[site]) else flips.atoms[site]
            elif abs(own[member] - crossed) <= flips.tolerances[item]:
                own[member] = flips.targets[item]
    return is_tied and has_ties and flips.ties[site] >= 0
