"""How near to its jump a margin must be to count, and with what weight.

The slope of a jump's chance is the margin's density at zero, times the margin's slope there. A
kernel estimates that from the rows near zero. It is right to O(h²) as long as nothing else happens
within its width h, so h is cut where the sample shows that something does.
"""

import numpy as np

from torchsa.estimators.methods.spread import Spread

# A range ends sharply, unlike a tail, if so many rows crowd into its last half width.
_CROWD = 8
# The share of continuous margins that may be mistaken for atoms, by being rounded alike.
_COLLISIONS = 0.003
# The one-sided kernel has the smaller bias and the larger variance, so it is wider.
_ONE_SIDED_WIDTH = 1.5
# Any large odd number scatters the columns' keys.
_ODD = 0x1E3779B97F4A7C15


def widths_of(spread: Spread, share: float, spacing: np.ndarray) -> np.ndarray:
    """Each column's width, at that share of its scale."""
    is_one_sided = ~np.isnan(spread.atom) | (spread.is_kinked > 0)
    widths = share * spread.scale * np.where(is_one_sided, _ONE_SIDED_WIDTH, 1)
    return np.minimum(np.minimum(widths, spread.widest), spacing / 2)


def within_range(
    positions: np.ndarray, columns: np.ndarray, steps: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """The `widths` of kernels at `steps` in those columns, cut where a range ends sharply."""
    ordered = np.sort(np.ascontiguousarray(positions.T))
    lowest, low, high, highest = ordered[:, [0, _CROWD - 1, -_CROWD, -1]][columns].T
    with np.errstate(invalid="ignore"):
        below = np.where(low - lowest < widths / 2, steps - lowest, np.inf)
        above = np.where(highest - high < widths / 2, highest - steps, np.inf)
    return np.minimum(widths, np.minimum(below, above))


def pair_keys(numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    """One key for each pair, since sorting by two is several times slower."""
    return values.astype(np.float64).view(np.int64) + numbers * _ODD


def atoms_among(
    columns: np.ndarray, values: np.ndarray, expected: np.ndarray, repeats: int
) -> np.ndarray:
    """Which values come more often in their column than `repeats` and the `expected` chance."""
    _, places, counts = np.unique(
        pair_keys(columns, values), return_inverse=True, return_counts=True
    )
    return counts[places] > np.where(
        expected < _COLLISIONS, repeats, 2 + expected + 4 * np.sqrt(expected)
    )


def smooth(distances: np.ndarray) -> np.ndarray:
    return 0.75 * (1 - distances**2)


def one_sided(distances: np.ndarray) -> np.ndarray:
    return (1 - distances**2) * (96 - 180 * distances) / 19


def weights_of(
    distances: np.ndarray, on_step: np.ndarray, is_kinked: np.ndarray, cells: np.ndarray | None
) -> np.ndarray:
    """The kernel at `distances` from the jump, or its mean over `cells` there, all in widths.

    Epanechnikov's serves where the density runs smoothly through zero. At a clamp or a kink it does
    not, and each side is extrapolated linearly to the jump. A row that moves onto a clamp sees its
    own side's part of the jump. One that crosses a kink sees all of it, and so counts for half.
    """
    if cells is not None:  # Gauss's two points are exact for a cubic.
        points = (distances + side * cells / 12**0.5 for side in (-1, 1))
        return np.add(*(weights_of(at, on_step, is_kinked, None) for at in points)) / 2
    if not (on_step.any() or is_kinked.any()):
        return smooth(distances)
    sided = one_sided(distances)
    return np.where(on_step, sided, np.where(is_kinked, sided / 2, smooth(distances)))
