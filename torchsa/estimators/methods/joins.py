"""The slope of a cost with its steps joined: each atom's step is spread over the gap to the next.

A margin made of atoms has no density, so the mean cost is a staircase. Its kernel is a triangle as
wide as a whole number of gaps. Such triangles add up to a constant over a lattice, so the slope has
no ripple. On an atom it is the change over that step, and between atoms it moves linearly, so that
a difference of slopes shows a curvature. A rounding is joined from one whole number to the next.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchsa.estimators.methods import flips
from torchsa.estimators.methods.margins import Margins

# Margins within this share of their gap are on one atom, since rounding differs from path to path.
_SAME_ATOM = 1e-3
# So many pairs of tests show whether they move together.
_COMPARED_PAIRS = 1024
# For each way to round, how far from a whole number is the middle of what rounds to it.
_MIDDLES = {"floor": 0.5, "ceil": -0.5, "round": 0.0, "trunc": 0.5}


class Steps(NamedTuple):
    """For each column of margins.

    Attributes:
        gap: The distance between its atoms, or 0 if it has no steps to join.
        scale: The size of its noise.
        side: For a margin that is clamped at its jump, the sign that it can take, and else 0.
    """

    gap: np.ndarray
    scale: np.ndarray
    side: np.ndarray


class Joined(NamedTuple):
    """The moves to replay, in the order of their cells.

    Attributes:
        targets: The margin that each one goes to.
        tolerances: How near to its margin a later test must be to go with it.
        weights: What multiplies its change of cost, with the graph of its margin.
        ties: The later tests that go with it: "none", those of the same "entry", or "all".
    """

    cells: np.ndarray
    entries: np.ndarray
    targets: np.ndarray
    tolerances: np.ndarray
    weights: Tensor
    ties: str


def choose(
    margins: Margins,
    steps: Steps,
    smooth: np.ndarray,
    is_backward: bool,
    most: int,
    rng: "np.random.Generator",
) -> Joined:
    """At most `most` moves in each cell.

    Args:
        margins: The run's jumps.
        steps: What is known of their atoms.
        smooth: The widths that their kernels would have with a density.
        is_backward: As for `strides`.
        most: The allowance.
        rng: Picks the moves, if there are too many.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        widths = np.where(steps.gap > 0, steps.gap * np.maximum(smooth // steps.gap, 1), 0)
        widths = np.where(margins.roundings == "", np.minimum(widths, margins.spacing / 2), widths)
        rows, columns = np.nonzero(np.abs(margins.values) < widths + _SAME_ATOM * steps.gap)
    count = margins.graph.shape[1]
    cells, entries = rows * margins.examples + columns // count, columns % count
    near, tolerances = margins.values[rows, columns].astype(float), _SAME_ATOM * steps.gap[columns]
    is_first, ties = _first_tests(margins, cells, entries, near, tolerances)
    factors, targets = _moves(near, widths[columns], steps.side[columns], tolerances)
    for rounding in _MIDDLES:
        at = np.flatnonzero((margins.roundings == rounding)[columns])
        stride = strides(margins.positions[rows[at], columns[at]], rounding, is_backward)
        factors[at], targets[at] = np.sign(stride)[:, None] * [1, 0], (near[at] + stride)[:, None]
    items, ways = np.nonzero(factors * is_first[:, None])
    picked, chances = flips.systematic(cells[items], np.abs(factors[items, ways]), most, rng)
    items, ways = items[picked], ways[picked]
    found = flips.entries_of(margins.graph, cells[items], entries[items])
    weights = flips.scaled(found, factors[items, ways] / chances[picked])
    return Joined(
        cells[items], entries[items], targets[items, ways], tolerances[items], weights, ties
    )


def strides(positions: np.ndarray, rounding: str, is_backward: bool) -> np.ndarray:
    """How far each position must move to round to the other of the two whole numbers around it.

    A whole number is joined to the next, or if `is_backward` to the one before.
    """
    positions = positions.astype(float)
    below = np.ceil(positions) - 1 if is_backward else np.floor(positions)
    other = below + (getattr(np, rounding)(positions) == below)
    middles = _MIDDLES[rounding] * (np.sign(other) if rounding == "trunc" else 1)
    return other + middles - positions


def _moves(
    near: np.ndarray, widths: np.ndarray, sides: np.ndarray, tolerances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The signed weights and the targets of each margin's two moves: up, and down.

    A margin of zero makes both, as only its operation knows which side it is on. A clamp hides the
    atoms beyond it, so the others stand for them: they move onto it, under a flat kernel.
    """
    ways, near, sides = np.array([1, -1]), near[:, None], sides[:, None]
    widths = widths[:, None]
    is_inward, is_zero = ways * near < 0, near == 0
    triangle = np.maximum(1 - np.abs(near) / widths, 0) * (is_inward | is_zero)
    flat = (is_inward & (np.abs(near) > tolerances[:, None])) | (is_zero & (ways != sides))
    targets = np.where((sides != 0) & ~is_zero, 0, ways * widths / 2)
    return ways * np.where(sides == 0, triangle, flat) / widths, targets


def _first_tests(
    margins: Margins, cells: np.ndarray, entries: np.ndarray, near: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, str]:
    """Which entries are their cell's first test on an atom, and which later tests go with them.

    When a threshold passes an atom, all its tests there change at once. But other thresholds may
    stand on atoms too, so the widest grouping is taken whose tests move together.
    """
    own, tried = entries - margins.starts[margins.sites[entries]], None
    for ties, groups in ("entry", own), ("all", np.zeros_like(own)):
        order = np.lexsort((near, groups, cells))
        is_new = np.ones(len(order), dtype=bool)
        is_new[1:] = (np.diff(cells[order]) != 0) | (np.diff(groups[order]) != 0)
        is_new[1:] |= np.diff(near[order]) > reach[order][1:]
        if is_new.all() or (tried and is_new.sum() == tried[0].sum()):
            continue
        firsts = np.empty_like(entries)
        firsts[order] = np.minimum.reduceat(entries[order], is_new.nonzero()[0])[
            is_new.cumsum() - 1
        ]
        later = np.flatnonzero(firsts != entries)[:_COMPARED_PAIRS]
        pairs = (flips.entries_of(margins.graph, cells[later], e[later]) for e in (entries, firsts))
        if not flips.move_together(*pairs):
            break
        tried = firsts == entries, ties
    return tried or (np.ones(len(cells), dtype=bool), "none")
