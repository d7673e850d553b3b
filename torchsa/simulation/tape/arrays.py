"""What the kernels are given, as plain arrays."""

from typing import NamedTuple

import numpy as np


class Code(NamedTuple):
    """A tape's nodes, in order. Those that all rows share come first.

    Attributes:
        nodes: For each, its operation's code and its three operands.
        shared: How many all rows share.
        sloped: For each node that carries a gradient: its number, and its operands' places in this
            array. Place 0 is a blank, and means that the operand carries none.
        shared_sloped: The places that belong to the blank and to shared nodes.
        outputs: For each entry of each output, its node and its place in `sloped`.
        starts: Each output's first entry, and then their count.
        lanes: The rows of a block.
    """

    nodes: np.ndarray
    shared: int
    sloped: np.ndarray
    shared_sloped: int
    outputs: np.ndarray
    starts: np.ndarray
    lanes: int


class Feed(NamedTuple):
    """The numbers of one run.

    Attributes:
        constants, inputs: Those that all rows share.
        table: A row of further inputs for each row of the run.
        seeds: Each draw's stream.
        numbers: Each row's offset in those streams, filled out to whole blocks.
        levels: In place of those two, a row of levels for each row. It is empty otherwise.
    """

    constants: np.ndarray
    inputs: np.ndarray
    table: np.ndarray
    seeds: np.ndarray
    numbers: np.ndarray
    levels: np.ndarray


class Links(NamedTuple):
    """Where a change of each node goes.

    A long sum is not added up again. Each term that changes hands its change to the total.

    Attributes:
        starts: Each node's first link, and then their count.
        targets: For each link, the node that it leads to.
        signs: And 0 if that must be computed again, or else the term's sign in that total.
        totals: For each node, its number among the totals, or -1.
        total_count: How many there are.
        sites: The nodes that a flip can set.
        site_of: For each node, its number among those, or -1.
        ranks: For each site, its place in an order in which neighbours change the same nodes.
    """

    starts: np.ndarray
    targets: np.ndarray
    signs: np.ndarray
    totals: np.ndarray
    total_count: int
    sites: np.ndarray
    site_of: np.ndarray
    ranks: np.ndarray


class FlipArrays(NamedTuple):
    """Changes to try, each on its own, in the order of their rows.

    Attributes:
        rows, sites, targets: In that row, that site is set to that value.
        columns: Each one's first entry among the outputs that are read.
        ties: For each site, the next that tests the same margins, or -1. It is empty without ties.
        tie_classes: For each site, a number that it shares with the sites that it is tied to.
        tolerances: For each flip, how near a later margin must be to go to the same target. If it
            is negative, a margin of the same size goes to its mirror image, or to its site's atom.
        atoms: For each site, that atom, or NaN.
    """

    rows: np.ndarray
    sites: np.ndarray
    columns: np.ndarray
    ties: np.ndarray
    tie_classes: np.ndarray
    targets: np.ndarray
    tolerances: np.ndarray
    atoms: np.ndarray


class Pack(NamedTuple):
    """A kernel's notes on the flips that it follows together.

    Attributes:
        flips, lanes: For each lane of a vector, its flip, and that one's lane in the block.
        current: The address of each node that has changed, or that all rows share, and else 0.
        touched: Those that have changed.
        due: The nodes that are still to be computed, as bits.
        summary: The words of `due` that have some, as bits too.
    """

    flips: np.ndarray
    lanes: np.ndarray
    current: np.ndarray
    touched: np.ndarray
    due: np.ndarray
    summary: np.ndarray
