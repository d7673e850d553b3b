"""How near to its jump a margin must be to count, and with what weight.

The slope of a jump's chance is the margin's density at zero, times the margin's slope there. A
kernel estimates that from the rows near zero. It is right to O(h²) as long as nothing else happens
within its width h, so h is cut where the sample shows that something does.
"""

from typing import NamedTuple

import numpy as np

# The interquartile range of a normal law, in standard deviations.
_QUARTILES = 1.349
# A range ends sharply, unlike a tail, if so many rows crowd into its last half width.
_CROWD = 8
# Columns that agree on so many rows, once standardised, test one quantity.
_COMPARED_ROWS, _AGREEMENT = 8, 200
# The share of continuous margins that may be mistaken for atoms, by being rounded alike.
_COLLISIONS = 0.003
# The one-sided kernel has the smaller bias and the larger variance, so it is wider.
_ONE_SIDED_WIDTH = 1.5
# Any large odd number scatters the columns' keys.
_ODD = 0x1E3779B97F4A7C15


class Spread(NamedTuple):
    """What a sample says about each column of margins.

    Attributes:
        scale: The size of its noise, or 0 if it has no density.
        widest: The distance to the nearest other jump of the same quantity.
        on_step: Whether some rows sit exactly on a jump, as clamped values do.
    """

    scale: np.ndarray
    widest: np.ndarray
    on_step: np.ndarray


def spread_of(margins: np.ndarray, positions: np.ndarray) -> Spread:
    """From arrays with a row for each replication."""
    usable = np.isfinite(positions) & (margins != 0)
    ordered, counts = np.sort(np.where(usable, positions, np.inf).T), usable.sum(0)
    columns, last = np.arange(len(ordered)), np.maximum(counts - 1, 0)
    with np.errstate(invalid="ignore", over="ignore"):
        lowest, lower, upper, highest = (
            ordered[columns, (last * share).astype(int)] for share in (0, 0.25, 0.75, 1)
        )
        # Where an atom holds the middle half, the rest of the range is all there is to go by.
        scale = np.where(upper > lower, (upper - lower) / _QUARTILES, (highest - lowest) / 4)
        repeats = (np.diff(ordered) == 0).sum(1)
    # Counts come again and again, but so do floats, in a sample that is large enough.
    is_lattice = (repeats > counts / 2) & (counts - repeats < 32) & (upper > lower)
    scale = np.where(np.isfinite(scale) & ~is_lattice, scale, 0)
    return Spread(scale, _distance_to_neighbours(margins), (margins == 0).any(0))


def _distance_to_neighbours(margins: np.ndarray) -> np.ndarray:
    """In `a < x < b`, a kernel at a must not reach b: a flip would leave the other test stale."""
    widest = np.full(margins.shape[1], np.inf)
    sample = margins[:_COMPARED_ROWS].astype(float)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        mean = sample.mean(0)
        deviation = sample.std(0) * np.sign(sample[0] - mean)
        standard, roots = (sample - mean) / deviation, -mean / deviation
    valid = np.flatnonzero(np.isfinite(standard).all(0))
    if len(valid) < 2 or len(sample) < _COMPARED_ROWS:
        return widest
    groups = np.unique((standard[:, valid] * _AGREEMENT).round(), axis=1, return_inverse=True)[1]
    order = np.lexsort((roots[valid], groups.ravel()))
    columns, is_same = valid[order], np.diff(groups.ravel()[order]) == 0
    gaps = np.where(is_same, np.diff(roots[columns]), np.inf)
    # Tests of one jump share their neighbours.
    starts = np.flatnonzero(np.append(True, gaps > 1 / _AGREEMENT**2))
    between = np.concatenate([[np.inf], gaps[starts[1:] - 1], [np.inf]])
    nearest = np.repeat(np.minimum(between[:-1], between[1:]), np.diff(starts, append=len(columns)))
    widest[columns] = nearest * np.abs(deviation[columns])
    return widest


def widths_of(
    spread: Spread, share: float, spacing: np.ndarray, is_kinked: np.ndarray
) -> np.ndarray:
    """Each column's width, at that share of its scale."""
    widths = share * spread.scale * np.where(spread.on_step | is_kinked, _ONE_SIDED_WIDTH, 1)
    return np.minimum(np.minimum(widths, spread.widest), spacing / 2)


def within_range(
    positions: np.ndarray, columns: np.ndarray, steps: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """The `widths` of kernels at `steps` in those columns, cut where a range ends sharply."""
    ordered = np.partition(positions.T, [0, _CROWD - 1, -_CROWD, -1], axis=1)
    lowest, low, high, highest = ordered[:, [0, _CROWD - 1, -_CROWD, -1]][columns].T
    with np.errstate(invalid="ignore"):
        below = np.where(low - lowest < widths / 2, steps - lowest, np.inf)
        above = np.where(highest - high < widths / 2, highest - steps, np.inf)
    return np.minimum(widths, np.minimum(below, above))


def atoms_among(columns: np.ndarray, values: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Which values come more often in their column than the `expected` count of chance repeats."""
    # One key for each pair, since sorting two is several times slower.
    keys = values.astype(np.float64).view(np.int64) + columns * _ODD
    _, places, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[places] > np.where(
        expected < _COLLISIONS, 1, 2 + expected + 4 * np.sqrt(expected)
    )


def weights_of(distances: np.ndarray, on_step: np.ndarray, is_kinked: np.ndarray) -> np.ndarray:
    """The kernel at `distances` from the jump, in widths.

    Epanechnikov's serves where the density runs smoothly through zero. At a clamp or a kink it does
    not, and each side is extrapolated linearly to the jump. A row that moves onto a clamp sees its
    own side's part of the jump. One that crosses a kink sees all of it, and so counts for half.
    """
    bump = 1 - distances**2
    one_sided = bump * (96 - 180 * distances) / 19
    return np.where(is_kinked, one_sided / 2, np.where(on_step, one_sided, 0.75 * bump))
