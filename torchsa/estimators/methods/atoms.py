"""Whether a sample of margins is made of atoms, as counts and resampled data are, and their gap.

Noise with a density does not repeat a value or move by whole numbers, except by chance, by rounding
or at a clamp. Atoms do more of it than those explain.
"""

import numpy as np

# In place of a gap, which is never negative.
UNSURE = -1.0
# Sums that should be equal differ by up to so many roundings.
_ROUNDINGS = 32
# Values that rounding merged look like atoms, but are not so many tolerances apart.
_RESOLVED = 16
# The chance at which a density may be mistaken for whole numbers.
_FALSE_ALARM = 3e-5
# A long history shows itself by values that come exactly twice. Clamps make a few heavy atoms, and
# seldom so many of these.
_DOUBLES = 4
# For each double that rounding makes, it leaves at least so many pairs within the tolerance.
_NEAR_MISSES = 8
# Uneven gaps are judged by their upper quartile, so that few are left open.
_TYPICAL = 0.75
# A normal law's interquartile range, in standard deviations.
_QUARTILES = 1.349


@np.errstate(invalid="ignore", over="ignore")
def gaps_and_scales(positions: np.ndarray, sizes: np.ndarray, eps: float) -> np.ndarray:
    """For each column, its gap and its spread.

    The gap is 0 for a density, NaN for a constant, and `UNSURE` if too few values repeat to tell.

    Args:
        positions: The margins, with a row for each replication.
        sizes: For each column, the size of the numbers whose rounding it inherits.
        eps: The relative size of one rounding.
    """
    ordered = np.sort(np.ascontiguousarray(positions.T))
    ordered[~np.isfinite(ordered)] = np.nan
    spaces = np.diff(ordered)
    rounding = eps * (np.abs(ordered[:, 1:]) + sizes[:, None].astype(ordered.dtype))
    is_gap, is_repeat = spaces > _ROUNDINGS * rounding, spaces <= _ROUNDINGS * rounding
    # A gap between two values that both repeat is no mere hole in the sample.
    is_sure = is_gap & _on_both_sides(is_repeat, at_ends=False)
    sure = np.sort(np.where(is_sure, spaces, np.inf))
    gaps = sure[np.arange(len(sure)), (is_sure.sum(1) * _TYPICAL).astype(int)]
    gaps = np.where(np.isfinite(gaps), gaps, 0)
    tolerance = _ROUNDINGS * eps * (np.abs(ordered[:, ordered.shape[1] // 2]) + sizes)
    is_short = (gaps > _RESOLVED * tolerance) & _mostly_repeat(spaces, is_gap)
    is_long = _has_doubles(spaces, is_gap, is_repeat)
    gaps = np.where(is_short | is_long, np.fmax(gaps, tolerance), 0)
    pitches = _whole_pitches(spaces, is_gap, rounding)
    gaps = np.where(pitches > 0, pitches, gaps)
    is_at_jump = is_sure & (ordered[:, :-1] <= 0) & (ordered[:, 1:] >= 0)
    at_jump = np.where(is_at_jump, spaces, 0).max(1)
    gaps = np.where(gaps > 0, np.maximum(gaps, at_jump), np.where((spaces == 0).any(1), UNSURE, 0))
    return np.array([np.where(is_repeat.all(1), np.nan, gaps), _scales(ordered)], dtype=float)


def _on_both_sides(flags: np.ndarray, at_ends: bool) -> np.ndarray:
    found = np.full_like(flags, at_ends)
    found[:, 1:-1] = flags[:, :-2] & flags[:, 2:]
    found[:, [0, -1]] &= flags[:, [1, -2]]
    return found


def _mostly_repeat(spaces: np.ndarray, is_gap: np.ndarray) -> np.ndarray:
    """Whether most of the values come again exactly, as those of a short list do."""
    numbers = 1 + is_gap.cumsum(1, dtype=np.int32)
    last_repeated = np.maximum.accumulate(numbers * (spaces == 0), axis=1)
    return 2 * np.count_nonzero(np.diff(last_repeated, prepend=0), axis=1) > numbers[:, -1]


def _has_doubles(spaces: np.ndarray, is_gap: np.ndarray, is_repeat: np.ndarray) -> np.ndarray:
    doubles = ((spaces == 0) & _on_both_sides(is_gap, at_ends=True)).sum(1)
    return doubles >= _DOUBLES + (is_repeat & (spaces > 0)).sum(1) // _NEAR_MISSES


def _whole_pitches(spaces: np.ndarray, is_gap: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """The greatest common divisor of gaps that are all whole numbers, or else 0."""
    wholes = np.where(is_gap, np.maximum(spaces.round(), 1), 0)
    errors = np.where(is_gap, np.abs(spaces - wholes) + rounding, 0)
    is_whole = ~(errors > _ROUNDINGS * rounding).any(1)
    is_whole &= (2 * errors.max(1)) ** is_gap.sum(1) < _FALSE_ALARM
    pitches = np.zeros(len(spaces))
    pitches[is_whole] = np.gcd.reduce(wholes[is_whole].astype(np.int64), axis=1)
    return pitches


def _scales(ordered: np.ndarray) -> np.ndarray:
    """From the quartiles, unless one atom holds them both."""
    quarter = ordered.shape[1] // 4
    scales = (ordered[:, -1 - quarter] - ordered[:, quarter]) / _QUARTILES
    return np.nan_to_num(np.where(scales > 0, scales, np.nan_to_num(ordered).std(1)))
