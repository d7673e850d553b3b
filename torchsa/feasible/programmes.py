"""The small quadratic programme behind every constrained step."""

import numpy as np


def nearest(
    slopes: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The shortest z with low <= slopes · z <= high, and each row's multiplier, if there is one.

    This is Lawson and Hanson's reduction to non-negative least squares.
    """
    if (low <= 0).all() and (high >= 0).all():
        return np.zeros(slopes.shape[1]), np.zeros(len(slopes))
    from scipy.optimize import nnls  # Slow to import.

    rows, needed = np.vstack([slopes, -slopes]), np.append(low, -high)
    lengths = np.linalg.norm(rows, axis=1)
    if (needed[lengths == 0] > 0).any():
        return None
    kept = np.flatnonzero(np.isfinite(needed) & (lengths > 0))
    distances = needed[kept] / lengths[kept]
    scale = distances.max()
    matrix = np.vstack([(rows[kept] / lengths[kept, None]).T, (distances / scale).clip(-1e6)])
    target = np.append(np.zeros(slopes.shape[1]), 1)
    weights = nnls(matrix, target, maxiter=30 * len(kept))[0]
    residual = matrix @ weights - target
    if -residual[-1] < 1e-9:  # The rows contradict each other.
        return None
    prices = np.zeros(len(rows))
    prices[kept] = scale * weights / (-residual[-1] * lengths[kept])
    return scale * residual[:-1] / -residual[-1], prices[len(slopes) :] - prices[: len(slopes)]
