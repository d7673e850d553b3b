"""The derivative across a jump in unmarked code: replay a row that is near it, on its other side.

    ∇E[Y] = E[∇Y - Σ over jumps Kₕ(|m|) · ∇|m| · (Y flipped - Y)]

The margin m is zero at the jump, and Kₕ is a kernel of width h. The bias is O(h²). See Kreikemeyer
and Andelfinger, "Smoothing methods for automatic differentiation across conditional branches".
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.core.graphs import leaves, slopes
from torchsa.core.statistics import ratio
from torchsa.estimators.methods import kernels
from torchsa.estimators.methods.spread import Spread, Traits
from torchsa.simulation.crossings import JumpSite

# Tied margins count as one if their slopes agree to this share.
_SAME_SLOPE = 1e-3
# Rounding alone ties a smaller share of the margins, and ignoring so few costs nothing.
_CHANCE_TIES = 1e-3


class Margins:
    """All the jumps of a run side by side, as a row for each replication.

    A column is one entry of one site, in one example.

    Attributes:
        graph: The margins, with a row for each cell and a column for each entry.
        sites: Each entry's site.
        starts: Each site's first entry.
        traits: What each column's operation says of it.
        roundings: How each column is rounded, if it is.
    """

    def __init__(self, sites: list[JumpSite], rows: int) -> None:
        counts = [site.margin.shape[1] for site in sites]
        device = sites[0].margin.device
        self.graph = torch.cat([site.margin.to(device) for site in sites], dim=1)
        self.values = _as_array(self.graph, rows)
        self.positions = self.values
        if any(site.spacing < np.inf for site in sites):
            self.positions = _as_array(torch.cat([s.position.to(device) for s in sites], 1), rows)
        self.sites, self.starts = np.repeat(range(len(sites)), counts), np.cumsum([0, *counts])
        self.examples = len(self.graph) // rows
        self.spacing, self.rounding, is_kinked, has_ties, self.roundings = (
            np.tile(np.array([getattr(site, name) for site in sites])[self.sites], self.examples)
            for name in ("spacing", "rounding", "is_kinked", "has_ties", "rounds")
        )
        numbers = np.tile(self.sites, self.examples)
        self.traits = Traits(numbers, self.spacing < np.inf, is_kinked, has_ties)


class Chosen(NamedTuple):
    """The flips to replay, in the order of their cells and then their entries.

    Attributes:
        weights: What multiplies each one's change of cost, with the graph of its margin.
        tied: The entries that test a margin which another tests too.
    """

    cells: np.ndarray
    entries: np.ndarray
    weights: Tensor
    tied: np.ndarray


def choose(
    margins: Margins,
    spread: Spread,
    share: float,
    most: int,
    rng: "np.random.Generator",
    repeats: int = 1,
) -> Chosen:
    """The flips of at most `most` jumps in each cell, for kernels of that share of the scale.

    A margin that comes more than `repeats` times, and more than rounding explains, has no term.
    """
    values, width = margins.values, margins.graph.shape[1]
    widths = kernels.widths_of(spread, share, margins.spacing)
    with np.errstate(invalid="ignore"):
        rows, columns = np.nonzero(
            (np.abs(values) < widths) & (values != 0) & (values != spread.atom)
        )
    near, widths = values[rows, columns].astype(float), widths[columns]
    on_step, is_kinked = ~np.isnan(spread.atom[columns]), spread.is_kinked[columns] > 0
    positions = margins.positions[rows, columns]
    if len(values) >= LEAST_ROWS and len(rows):
        inside = kernels.within_range(margins.positions, columns, positions - near, widths)
        widths = np.where(on_step | is_kinked, widths, inside)
        # Uniform levels in fp32 have a grid of their own.
        grid = np.maximum(margins.rounding[columns] / spread.scale[columns], 2.0**-23)
        widths[kernels.atoms_among(columns, positions, len(values) * grid, repeats)] = 0
    cells, entries = rows * margins.examples + columns // width, columns % width
    is_first, tied = _first_tests(margins, cells, entries)
    kept = np.flatnonzero((np.abs(near) < widths) & is_first)
    kernel = kernels.weights_of(np.abs(near[kept]) / widths[kept], on_step[kept], is_kinked[kept])
    picked, chances = systematic(cells[kept], np.abs(kernel), most, rng)
    kept, kernel = kept[picked], kernel[picked]
    factors = -np.sign(near[kept]) * kernel / (widths[kept] * chances[picked])
    found = entries_of(margins.graph, cells[kept], entries[kept])
    return Chosen(cells[kept], entries[kept], found * torch.from_numpy(factors).to(found), tied)


# Fewer rows than this say too little about a margin's spread.
LEAST_ROWS = 32


def _first_tests(
    margins: Margins, cells: np.ndarray, entries: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which of these entries are their cell's first test of a margin, and which entries are tied.

    A running maximum is tested against its barrier at every date. That is one jump, not many.
    """
    table = np.abs(margins.values).reshape(len(margins.graph), -1)
    everything, nothing = np.ones(len(cells), dtype=bool), np.zeros(0, dtype=int)
    ordered = np.sort(table)
    is_repeat = (ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] != 0)
    suspects = np.flatnonzero(is_repeat.any(1)[cells])
    if not len(suspects):
        return everything, nothing
    firsts, tied = entries.copy(), np.zeros(table.shape[1], dtype=bool)
    for part in np.array_split(suspects, 1 + len(suspects) * table.shape[1] // 2**22):
        is_equal = table[cells[part]] == table[cells[part], entries[part]][:, None]
        firsts[part] = is_equal.argmax(1)
        tied |= is_equal[is_equal.sum(1) > 1].any(0)
    later = np.flatnonzero(firsts != entries)
    pairs = (entries_of(margins.graph, cells[later], e[later]).abs() for e in (entries, firsts))
    if len(later) < _CHANCE_TIES * len(cells) or (len(later) and not move_together(*pairs)):
        return everything, nothing
    return firsts == entries, np.flatnonzero(tied)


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
    places = torch.from_numpy(cells * table.shape[1] + entries).to(table.device)
    return table.view(-1).index_select(0, places)


def _as_array(table: Tensor, rows: int) -> np.ndarray:
    wide = table.detach().to(torch.promote_types(table.dtype, torch.float32))
    return wide.cpu().numpy().reshape(rows, -1)
