"""The derivative across a jump in unmarked code: replay a row that is near it, on its other side.

    ∇E[Y] = E[∇Y - Σ over jumps Kₕ(|m|) · ∇|m| · (Y flipped - Y)]

The margin m is zero at the jump, and Kₕ is a kernel of width h. The bias is O(h²). See Kreikemeyer
and Andelfinger, "Smoothing methods for automatic differentiation across conditional branches".
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.core.devices import sent
from torchsa.core.graphs import leaves, slopes
from torchsa.core.statistics import ratio
from torchsa.estimators.methods import grids, kernels
from torchsa.estimators.methods.margins import Margins
from torchsa.estimators.methods.spread import Spread

# Tied margins count as one if their slopes agree to this share.
_SAME_SLOPE = 1e-3
# Rounding alone ties a smaller share of the margins, and ignoring so few costs nothing.
_CHANCE_TIES = 1e-3


class Chosen(NamedTuple):
    """The flips to replay. Those of one slot are in the order of their cells.

    Attributes:
        weights: What multiplies each one's change of cost, with the graph of its margin.
        slots: The copy of the run in which each is made.
        tied: The entries that test a margin which another tests too.
        is_plain: Whether the rows showed no tie, no atom and no end of a range near a jump.
        distances: Each one's margin in widths, or NaN unless its kernel is the smooth one.
    """

    cells: np.ndarray
    entries: np.ndarray
    weights: Tensor
    slots: np.ndarray
    tied: np.ndarray
    is_plain: bool
    distances: np.ndarray


class Crossings(NamedTuple):
    """Flips or moves, each of which sets its margin to a target.

    Attributes:
        classes: For each entry, a number that it shares with the tests that go with it, or -1.
        tolerances: For each move, how near a later test must be to go with it. It is -1 for a flip.
        atoms: For each entry, the margin that a flip takes it to, or NaN for its mirror image.
    """

    cells: np.ndarray
    entries: np.ndarray
    weights: Tensor
    targets: np.ndarray
    classes: np.ndarray
    tolerances: np.ndarray
    atoms: np.ndarray


def choose(
    margins: Margins,
    spread: Spread,
    share: float,
    most: int,
    rng: "np.random.Generator",
    reach: np.ndarray,
    repeats: int = 1,
    is_plain: bool = False,
    gaps: np.ndarray | None = None,
) -> Chosen:
    """The flips of at most `most` jumps in each cell, for kernels of that share of the scale.

    A margin that comes more than `repeats` times, and more than rounding explains, has no term.
    If such margins are known to be plain, as in `Chosen`, it does not look again.
    `reach` has the lowest and the highest position that each site is known to take.
    `gaps` are those between the values of data, which are then joined.
    """
    values, widths = margins.values, kernels.widths_of(spread, share, margins.spacing)
    grid = pitch = np.zeros(len(widths))
    if not is_plain:
        grid = grids.cells_of(margins, spread.scale) if gaps is None else gaps
        widest = np.minimum(spread.widest, margins.spacing / 2)
        widths, pitch = grids.fitted(widths, widest, grid, are_data=gaps is not None)
    with np.errstate(invalid="ignore"):
        places = np.flatnonzero(np.abs(values) < (widths + pitch / 2).astype(values.dtype))
    near, columns = values.ravel()[places], places % values.shape[1]
    is_off = (near != 0) & (near != spread.atom[columns])
    if margins.positions is not values:
        # A step beyond a clamp is never crossed, and one on it only by going onto the clamp.
        steps = margins.positions.ravel()[places] - near
        low, high = reach[:, margins.traits.sites[columns]]
        is_on = (spread.atom[columns] == 0) & ((steps == low) | (steps == high))
        is_off &= is_on | ((low < steps) & (steps < high))
    if not is_off.all():
        places, near, columns = places[is_off], near[is_off], columns[is_off]
    widths, tied = widths[columns], np.zeros(0, dtype=int)
    near = grids.middles(near, pitch[columns]) if pitch.any() else near
    on_step, is_kinked = ~np.isnan(spread.atom)[columns], (spread.is_kinked > 0)[columns]
    if not is_plain:
        usual = widths
        if len(values) >= LEAST_ROWS and len(places):
            widths = _cut(margins, spread, places, widths, on_step | is_kinked, repeats, grid)
        is_first, tied = _first_tests(margins, places)
        is_plain = not len(tied) and np.mean(np.append(widths != usual, 0)) <= _CHANCE_TIES
        is_plain &= not pitch.any()
        kept = np.flatnonzero((np.abs(near) < widths) & is_first)
        places, near, widths = places[kept], near[kept], widths[kept]
        on_step, is_kinked = on_step[kept], is_kinked[kept]
    shares = pitch[places % len(pitch)] / widths if pitch.any() else None
    kernel = kernels.weights_of(np.abs(near) / widths, on_step, is_kinked, shares)
    distances = np.where(on_step | is_kinked, np.nan, near / widths)
    factors = -np.sign(near) * kernel / widths
    cells, entries = np.divmod(places, margins.graph.shape[1])
    if np.bincount(cells).max(initial=0) > most:
        picked, chances = systematic(cells, np.abs(kernel), most, rng)
        cells, entries, factors = cells[picked], entries[picked], factors[picked] / chances[picked]
        distances = distances[picked]
    weights = scaled(entries_of(margins.graph, cells, entries), factors)
    slots = np.arange(len(cells)) - cells.searchsorted(cells)
    return Chosen(cells, entries, weights, slots, tied, bool(is_plain), distances)


# Fewer rows than this say too little about a margin's spread.
LEAST_ROWS = 32


def _cut(
    margins: Margins,
    spread: Spread,
    places: np.ndarray,
    widths: np.ndarray,
    is_one_sided: np.ndarray,
    repeats: int,
    cells: np.ndarray,
) -> np.ndarray:
    """The widths at those places, cut at the end of a range, and to 0 on an atom."""
    columns, positions = places % margins.values.shape[1], margins.positions.ravel()[places]
    steps = positions - margins.values.ravel()[places].astype(float)
    widths = np.where(
        is_one_sided, widths, kernels.within_range(margins.positions, columns, steps, widths)
    )
    # Uniform levels in fp32 have a grid of their own.
    grid = np.maximum(np.fmax(margins.rounding, cells)[columns] / spread.scale[columns], 2.0**-23)
    widths[kernels.atoms_among(columns, positions, len(margins.values) * grid, repeats)] = 0
    return widths


def _first_tests(margins: Margins, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of these places are their cell's first test of a margin, and which entries are tied.

    A running maximum is tested against its barrier at every date. That is one jump, not many.
    """
    sizes, width = np.abs(margins.values).ravel(), margins.graph.shape[1]
    everything, nothing = np.ones(len(places), dtype=bool), np.zeros(0, dtype=int)
    others = np.flatnonzero(sizes <= sizes[places].max(initial=-1))
    keys = kernels.pair_keys(others // width, sizes[others])
    if width == 1 or np.diff(np.sort(keys)).all():
        return everything, nothing
    _, starts, groups = np.unique(keys, return_index=True, return_inverse=True)
    own = groups[others.searchsorted(places)]
    firsts = others[starts[own]]
    later = np.flatnonzero(firsts != places)
    if len(later) < _CHANCE_TIES * len(places):
        return everything, nothing
    one, other = (
        entries_of(margins.graph, *np.divmod(at[later], width)) for at in (places, firsts)
    )
    if len(later) and not move_together(one, other * (one.sign() * other.sign()).detach()):
        return everything, nothing
    is_shared = (np.bincount(groups) > 1) & (np.bincount(own, minlength=len(starts)) > 0)
    return firsts == places, np.unique(others[is_shared[groups]] % width)


def move_together(first: Tensor, second: Tensor) -> bool:
    """Equal margins may be different tests, as when two thresholds start at the same value."""
    weights = torch.linspace(1, 2, len(first), device=first.device).to(first.dtype)
    inputs = leaves(first)  # Both are parts of one tensor.
    pairs = zip(slopes(first, inputs, weights), slopes(second, inputs, weights))
    # A few equal margins are chance, and a few such pairs must not decide for the rest.
    allowed = max(_SAME_SLOPE, min(10 / len(first), 0.1))
    return all((a - b).norm() <= allowed * (a.norm() + b.norm()) for a, b in pairs)


def systematic(
    cells: np.ndarray, sizes: np.ndarray, most: int, rng: "np.random.Generator"
) -> tuple[np.ndarray, np.ndarray]:
    """At most so many items of each cell, picked in proportion to `sizes`, and the chances."""
    counts, totals = np.bincount(cells)[cells], np.bincount(cells, sizes)[cells]
    chances = np.where(counts <= most, 1.0, np.minimum(ratio(most * sizes, totals), 1))
    ends = np.cumsum(chances)
    # One uniform start for each cell, and then every whole number after it.
    ends += (
        rng.random(cells.max(initial=0) + 1)[cells] - (ends - chances)[cells.searchsorted(cells)]
    )
    return (chances == 1) | (np.floor(ends) > np.floor(ends - chances)), chances


def entries_of(table: Tensor, cells: np.ndarray, entries: np.ndarray) -> Tensor:
    return taken(table.view(-1), cells * table.shape[1] + entries)


def taken(values: Tensor, places: np.ndarray) -> Tensor:
    return values.index_select(0, sent(torch.from_numpy(places), values.device))


def scaled(values: Tensor, factors: np.ndarray) -> Tensor:
    return values * sent(torch.from_numpy(factors), values.device, values.dtype)
