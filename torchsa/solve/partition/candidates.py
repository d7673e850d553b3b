"""Scoring points against only the sites that can win them, in pieces of bounded size."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchsa.solve.partition.costs import Cost, Squared, square_norms

# Scores in a piece: few enough to stay in cache.
_PIECE = 2**17
# With up to so many sites, trying them all is faster than ordering the points.
_FEW_SITES = 150
_CELL, _CELLS_IN_A_BLOCK = 64, 128


class Piece(NamedTuple):
    """Cost less potential, for the points `rows`. Each cell of points has its own `sites`."""

    rows: np.ndarray
    scores: np.ndarray
    cells: np.ndarray
    sites: np.ndarray


def pieces(
    cost: Cost, points: np.ndarray, sites: np.ndarray, potentials: np.ndarray, margin: float = 0.0
) -> Iterator[Piece]:
    """Every score that is within `margin` of its point's least, and some others."""
    if isinstance(cost, Squared) and len(sites) > _FEW_SITES and len(points) > _CELL:
        yield from _pruned(cost, points, sites, potentials, margin)
        return
    everyone, length = np.arange(len(sites))[None], max(_PIECE // len(sites), 1)
    for start in range(0, len(points), length):
        scores = cost.matrix(points[start : start + length], sites)
        scores -= potentials
        rows = np.arange(start, start + len(scores))
        yield Piece(rows, scores, np.zeros_like(rows), everyone)


def _pruned(
    cost: Squared, points: np.ndarray, sites: np.ndarray, potentials: np.ndarray, margin: float
) -> Iterator[Piece]:
    def deficits(groups: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """For each group of points, how far each chosen site is from winning any, at the least."""
        centres = cost.centres(groups)
        radii = np.sqrt(square_norms(groups - centres[:, None]).max((1, 2)))
        scores = cost.matrix(centres, sites[chosen]) - potentials[chosen]
        slack = cost.slack(1.001 * radii, sites[chosen[scores.argmin(1)]], sites[chosen])
        return scores - scores.min(1, keepdims=True) - slack

    cells, everyone = _compact_cells(points), np.arange(len(sites))
    for block in np.split(cells, max(len(cells) // _CELLS_IN_A_BLOCK, 1)):
        groups = points[block % len(points)]
        near = everyone[deficits(groups.reshape(1, block.size, -1), everyone)[0] <= margin]
        gaps = deficits(groups, near)
        counts = (gaps <= margin).sum(1)
        pending = np.argsort(-counts)  # Cells of a piece should need about as many sites.
        while len(pending):
            width = min(counts[pending[0]] + 1, len(near))
            taken, pending = np.split(pending, [max(_PIECE // (width * block.shape[1]), 1)])
            chosen = near[gaps[taken].argpartition(width - 1)[:, :width]]
            scores = cost.matrix(groups[taken], sites[chosen])
            scores -= potentials[chosen][:, None]
            rows = block[taken].reshape(-1)
            parts = [rows, scores.reshape(len(rows), -1), np.arange(len(rows)) // block.shape[1]]
            if not (is_real := rows < len(points)).all():
                parts = [part[is_real] for part in parts]
            yield Piece(parts[0], parts[1], parts[2], chosen)


def _compact_cells(points: np.ndarray) -> np.ndarray:
    """Rows of indices, by halving along the widest axis. Those past the end stand for repeats."""
    count = 2 ** int(np.log2(len(points) / _CELL))
    cells = np.arange(count * -(-len(points) // count))[None]
    columns = points[cells[0] % len(points)].T.copy()
    while len(cells) < count:
        axes = np.ptp(columns[:, cells[:, :: cells.shape[1] // 16]], axis=2).argmax(0)
        keys = columns.reshape(-1)[cells + axes[:, None] * cells.size]
        half = cells.shape[1] // 2
        cells = np.take_along_axis(cells, keys.argpartition(half), 1).reshape(-1, half)
    return cells
