"""Margins that rounding has put on a grid, as float32 does with sixteenths at a level of a million.

Such a margin has a density, though its values repeat and some are exactly zero. Each stands for a
cell of the grid, and the cells on either side of the jump begin at the jump. So a kernel that is
averaged over each cell is still right, as long as the grid leaves the margin's spread in sight.
"""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchsa.core.graphs import leaves
from torchsa.estimators.guards.refusal import WrongGradient
from torchsa.estimators.methods.margins import Margins

# So many rows show a grid. If they span fewer cells than the second figure, it looks like counts.
_LEAST_ROWS, _LEAST_SPAN = 16, 96
# A kernel is at least so many cells wide, and a scale at least so many.
_LEAST_WIDTH, _LEAST_SCALE = 4, 16
# A cell under this share of a kernel's width biases it by under 0.3%, and is ignored.
_FINE = 1e-3
# Under this share of the span, a pitch makes too few values repeat for its cause to matter.
_UNSEEN = 1e-6
# A margin within this share of a cell from the grid is on it, but for a later rounding.
_ON_GRID = 0.05
# A parameter's rounding is followed into a margin if a factor this large could make it the grid.
_MOST_FACTOR = 1000


@np.errstate(invalid="ignore", over="ignore", divide="ignore")
def cells_of(margins: Margins, scale: np.ndarray) -> np.ndarray:
    """Each column's cell, or 0 if it has none. It refuses one that is too coarse."""
    cells = 2 ** np.floor(np.log2(margins.rounding))
    if len(margins.positions) >= _LEAST_ROWS:
        ordered = np.sort(np.ascontiguousarray(margins.positions.T))
        has_repeats = (ordered[:, 1:] == ordered[:, :-1]).any(1) & (ordered[:, -1] > ordered[:, 0])
        if len(some := np.flatnonzero(has_repeats)):
            cells[some] = np.maximum(cells[some], _seen(margins, some, ordered[some], cells[some]))
    return np.where(_LEAST_SCALE * cells < scale, cells, 0)


def _seen(
    margins: Margins, columns: np.ndarray, ordered: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """The least gap between the values of each column, if rounding made it, and else 0."""
    spaces, span = np.diff(ordered), ordered[:, -1] - ordered[:, 0]
    pitch = np.where(spaces > 0, spaces, np.inf).min(1)
    coarsest = np.minimum(span / _LEAST_SPAN, margins.spacing[columns] / _LEAST_WIDTH)
    is_coarse = coarsest < np.maximum(pitch, cells)
    is_coarse &= np.abs(margins.values[:, columns]).min(0) <= span
    # A fine pitch of 2⁻ᵏ may come from the rounding of a constant that was taken off again.
    is_rounded = ~is_coarse & ((pitch <= 2 * cells) | (np.frexp(pitch)[0] == 0.5) & (pitch < 1))
    # A clamp makes one value repeat, and a grid many.
    is_many = ((spaces[:, 1:] == 0) & (spaces[:, :-1] > 0)).sum(1) > 1
    if (asked := is_coarse | ~is_rounded & is_many & (pitch > _UNSEEN * span)).any():
        is_rounded[asked] = _are_roundings(margins, columns[asked], pitch[asked])
    if len(lost := columns[is_rounded & is_coarse]):
        raise WrongGradient(
            f"At {margins.lines[margins.traits.sites[lost[0]]]}: the numbers of this jump are so "
            "large beside their noise that their dtype rounds them to a few values, so its slope "
            "is lost. Use float64, or measure them from a nearer origin."
        )
    return np.where(is_rounded, pitch, 0)


def _are_roundings(margins: Margins, columns: np.ndarray, pitch: np.ndarray) -> np.ndarray:
    """Whether each pitch is no count's, but one rounding of a number that moves the margin.

    In `demand - stock > 0` only the parameter is still large. One column speaks for each line.
    """
    inputs, own = leaves(margins.graph), margins.rounding[columns]
    is_open = pitch <= 2 * np.maximum(own, _MOST_FACTOR * _rounding(inputs))
    lines = np.array(list(map(str, margins.lines)))[margins.traits.sites[columns]]
    found = np.zeros(len(columns), dtype=bool)
    for line in np.unique(lines[is_open]):
        at = np.flatnonzero(is_open & (lines == line))
        margin = margins.graph.reshape(len(margins.values), -1)[:, int(columns[at[0]])].mean()
        grads = torch.autograd.grad(margin, inputs, retain_graph=True, materialize_grads=True)
        slopes = [grad.to_dense().abs() for grad in grads]
        sizes = [slope * leaf.detach().abs() for slope, leaf in zip(slopes, inputs)]
        # Two sums that should be equal also differ by roundings, but no parameter moves that.
        if any((s > torch.finfo(s.dtype).eps ** 0.5).any() for s in slopes + sizes):
            found[at] = pitch[at] <= 2 * np.maximum(own[at], _rounding(sizes))
    return found


@np.errstate(invalid="ignore", divide="ignore")
def gaps_of(table: np.ndarray) -> np.ndarray:
    """For columns of data such as whole numbers, the gap between their values at 0, and else 0."""
    gaps = np.zeros(table.shape[1])
    ordered = np.sort(np.ascontiguousarray(table.T))
    for column in np.flatnonzero((ordered[:, 1:] == ordered[:, :-1]).any(1)):
        values, counts = np.unique(ordered[column].astype(float), return_counts=True)
        if len(spaces := np.diff(values)) < 2 or not np.isfinite(spaces).all():
            continue
        multiples = spaces / spaces.min()
        if np.median(counts) > 1:
            gaps[column] = spaces[np.clip(values.searchsorted(0) - 1, 0, len(spaces) - 1)]
        elif (np.abs(multiples - multiples.round()) < _ON_GRID).all():
            gaps[column] = spaces.min()
    return gaps


def _rounding(sizes: Iterable[Tensor]) -> float:
    each = [s.detach().abs().max().float() * torch.finfo(s.dtype).eps for s in sizes if s.numel()]
    return float(torch.stack([size.to(each[0].device) for size in each]).max())


@np.errstate(invalid="ignore", divide="ignore")
def fitted(
    widths: np.ndarray, widest: np.ndarray, cells: np.ndarray, are_data: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The widths as whole numbers of cells, short of `widest`, and the cells that matter."""
    cells = np.where(cells > _FINE * widths, cells, 0)
    least = 1 if are_data else _LEAST_WIDTH
    counts = np.minimum(np.maximum(widths // cells, least), np.ceil(widest / cells) - 1)
    return np.where(cells > 0, np.maximum(counts, 1) * cells, widths), cells


@np.errstate(invalid="ignore", divide="ignore")
def middles(near: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The middle of the cell that each of those margins stands for."""
    counts = np.maximum(np.ceil(np.abs(near) / cells - _ON_GRID), 1)
    return np.where(cells > 0, np.sign(near) * (counts - 0.5) * cells, near)
