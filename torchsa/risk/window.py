"""What a small sample of recent values says about each quantile's scale and whereabouts."""

import numpy as np

_STANDARD_ERRORS = 4.0


def tail_shares(levels: np.ndarray) -> np.ndarray:
    return np.minimum(levels, 1 - levels)


def capacity(levels: np.ndarray) -> int:
    """The values to keep, so that about eight lie beyond the outermost level."""
    return int(np.clip(8 / tail_shares(levels).min(), 256, 2**17))


def survey(window: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each row of `window` and each level: 1 / density, a band that holds the quantile, and
    the spread of the row. Order statistics alone are used, so heavy tails do no harm.
    """
    ordered, size = np.sort(window), window.shape[1]
    half = np.maximum(tail_shares(levels) / 2, 2 / size)
    doubt = _STANDARD_ERRORS * np.sqrt(levels * (1 - levels) / size)
    spread = _width(ordered, np.array([0.05]), np.array([0.95]))
    spread = np.where(spread > 0, spread, ordered[:, -1:] - ordered[:, :1])
    sparsity = _width(ordered, levels - half, levels + half) / (2 * half)
    # On an atom the tracker must still move, to be on either side for the right share of time.
    is_atom = _width(ordered, levels - half / 2, levels + half / 2) == 0
    sparsity = np.where(is_atom, spread, sparsity)
    low, high = order_statistic(ordered, levels - doubt), order_statistic(ordered, levels + doubt)
    return np.array([sparsity, low, high, spread.repeat(len(levels), 1)])


def order_statistic(ordered: np.ndarray, levels: np.ndarray) -> np.ndarray:
    size = ordered.shape[1]
    return ordered[:, np.ceil(levels * size).clip(1, size).astype(int) - 1]


def _width(ordered: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return order_statistic(ordered, high) - order_statistic(ordered, low)
