"""A quadratic fitted to noisy values, of which those on one seed share some of their noise."""

from functools import cache
from typing import NamedTuple

import numpy as np

from torchsa.solve.minimize import constants as c

# Values are scaled to at most 1, so this is nothing, and dividing by its square is still safe.
_TINY = 1e-70


class Fit(NamedTuple):
    """level + slope · z + z · hessian · z / 2, for one output.

    Attributes:
        level: The value at z = 0.
        slope: The gradient there.
        hessian: The curvature.
        level_errors: Each seed's part in the error of the level.
        errors: Each seed's part in those of the slope and, last, of the mean eigenvalue.
        tails: The mean size of a residual over the median one.
        prior: What the next fit starts from.
    """

    level: float
    slope: np.ndarray
    hessian: np.ndarray
    level_errors: np.ndarray
    errors: np.ndarray
    tails: float = 1.0
    prior: tuple[float, float] = (1.0, 1.0)

    def at(self, offsets: np.ndarray) -> np.ndarray:
        return self.level + offsets @ self.slope + (offsets @ self.hessian * offsets).sum(-1) / 2

    def straight(self) -> "Fit":
        """With no bend along its slope."""
        along = self.slope / (np.hypot.reduce(self.slope) or 1)
        across = np.eye(len(along)) - np.outer(along, along)
        return self._replace(hessian=across @ self.hessian @ across)

    def around(self, offset: np.ndarray) -> "Fit":
        return self._replace(level=float(self.at(offset)), slope=self.slope + self.hessian @ offset)


class Design(NamedTuple):
    """The points of a fit.

    Attributes:
        terms: For each: z, then |z|² / 2, then the terms of the Hessian's traceless part.
        closeness: Its weight for being near.
        groups: The number of its seed, counted from 0 in order.
        starts: The first row of each seed.
        size: The length of z.
    """

    terms: np.ndarray
    closeness: np.ndarray
    groups: np.ndarray
    starts: np.ndarray
    size: int

    @classmethod
    def of(cls, offsets: np.ndarray, closeness: np.ndarray, seeds: np.ndarray) -> "Design":
        size = offsets.shape[1]
        first, second = _pairs(size)
        squares = offsets**2
        mean = squares.mean(1, keepdims=True)
        parts = size * mean / 2, (squares - mean) / 2**0.5, offsets[:, first] * offsets[:, second]
        is_first = np.append(True, seeds[1:] != seeds[:-1])
        terms = np.concatenate([offsets, *parts], 1)
        return cls(terms, closeness, is_first.cumsum() - 1, np.flatnonzero(is_first), size)


@cache
def _pairs(size: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(size if size <= c.MOST_COUPLED else 0, 1)


def quantile(values: np.ndarray, share: float) -> float:
    """Ten times as fast as NumPy's, on short arrays."""
    place = min(int(share * len(values)), len(values) - 1)
    return float(np.partition(values, place)[place])


def fit(design: Design, values: np.ndarray, prior: tuple[float, float], is_robust: bool) -> Fit:
    """Generalised least squares, with a random effect for each seed.

    The noise may grow with the fitted height, or with the distance. The Hessian's traceless part
    has a ridge, of the size that the data ask for (MacKay's update). Unless it `is_robust`, no
    weight depends on a value's own error, so that a rare value counts in full.

    `prior` is that ridge, and the variance of a seed's effect over that of the rest of the noise.
    """
    terms, closeness, groups, starts, size = design
    ridge, sharing = prior
    middle = quantile(values, 0.5)
    unit = np.abs(values - middle).max() or 1.0
    values = (values - middle) / unit
    table, weights = np.column_stack([terms, values]), closeness
    if is_robust:  # Least squares would start too far out.
        usual = c.OUTLYING * quantile(np.abs(values), 0.5) + _TINY
        weights = (weights / (1 + (values / usual) ** 2)).clip(c.LEAST_WEIGHT)
    passes = c.ROBUST_PASSES if is_robust else c.PASSES
    for left in reversed(range(passes)):
        totals = np.add.reduceat(weights, starts)
        means = np.add.reduceat(weights[:, None] * table, starts) / totals[:, None]
        kept = 1 / (1 + totals * sharing)
        overall = (totals * kept) @ means / (totals @ kept)
        rows = table - (means - np.sqrt(kept)[:, None] * (means - overall))[groups]
        weighted = weights[:, None] * rows[:, :-1]
        gram = weighted.T @ rows
        penalty = np.repeat([c.LEAST_RIDGE, ridge], [size + 1, len(gram) - size - 1])
        inverse = np.linalg.inv(gram[:, :-1] + np.diag(penalty))
        coefficients = inverse @ gram[:, -1]
        fitted = terms @ coefficients
        raw = values - fitted
        effects = np.add.reduceat(weights * raw, starts) / totals
        level = (totals * kept) @ effects / (totals @ kept)
        influence = weighted @ inverse
        leverage = np.einsum("ij,ij->i", influence, rows[:, :-1])
        free = (1 - leverage - weights * ((1 - kept) / totals)[groups]).clip(c.LEAST_FREEDOM)
        residuals = raw - (effects - kept * (effects - level))[groups]
        heights = np.array([fitted - fitted.min(), terms[:, size]])
        scale = _noise(np.abs(residuals) / np.sqrt(free), heights, closeness, is_robust)
        typical = closeness @ scale / closeness.sum() + _TINY
        variance = weights @ residuals**2 / (weights @ free) + _TINY
        bends = coefficients[size + 1 :]
        known = len(bends) - ridge * inverse.diagonal()[size + 1 :].sum()
        ridge = min(max(known * variance / (bends @ bends + _TINY), c.LEAST_RIDGE), len(values))
        sharing = _sharing(raw, scale + _TINY, design, is_robust)
        if left:
            weights = closeness * ((typical + _TINY) / (scale + _TINY)).clip(max=c.MOST_WEIGHT) ** 2
            if is_robust:  # Faults are a minority, so if most new calls are off, the fit is.
                new = slice(-c.RECENT_CALLS // 2, None)
                scale[new] = np.maximum(scale[new], quantile(np.abs(residuals[new]), 0.5))
                weights = weights / (1 + (residuals / (free * c.OUTLYING * scale + _TINY)) ** 2)
            weights = weights.clip(c.LEAST_WEIGHT)
    # A fit of the values less their seed's mean has these residuals.
    spread = (raw - (effects - np.sqrt(kept) * (effects - level))[groups]) / np.sqrt(free)
    errors = np.add.reduceat(influence[:, : size + 1] * spread[:, None], starts)
    shares = (weights if is_robust else closeness) / (weights if is_robust else closeness).sum()
    level, sizes = shares @ raw, np.abs(spread - quantile(spread, 0.5))
    return Fit(
        middle + unit * level,
        unit * coefficients[:size],
        unit * _hessian(coefficients, size),
        unit * np.add.reduceat(shares * (raw - level), starts),
        unit * errors,
        float(closeness @ sizes / closeness.sum() / (quantile(sizes, 0.5) + _TINY)),
        (float(ridge), sharing),
    )


def _noise(
    sizes: np.ndarray, heights: np.ndarray, closeness: np.ndarray, is_robust: bool
) -> np.ndarray:
    """The typical size of a residual at each point, as a line in the best row of `heights`."""
    heights = heights / (heights @ closeness / closeness.sum() + _TINY)[:, None]
    usual = 1 + heights.mean(0)
    if is_robust:
        sizes = np.minimum(sizes, c.OUTLYING * usual * quantile(sizes / usual, 0.5))
    weights = closeness / usual**2
    weights = weights / weights.sum()
    means, mean = heights @ weights, weights @ sizes
    centred = heights - means[:, None]
    products, squares = centred @ (weights * sizes), centred**2 @ weights + _TINY
    best = (products / np.sqrt(squares)).argmax()
    rise = min(max(products[best] / squares[best], 0), c.MOST_RISE * mean / (means[best] + _TINY))
    return mean + rise * centred[best]


def _sharing(residuals: np.ndarray, scale: np.ndarray, design: Design, is_robust: bool) -> float:
    """The variance of a seed's effect over the rest, from residuals of one seed and of two."""
    lag = len(residuals) // len(design.starts) + 1
    is_within = design.groups[1:] == design.groups[:-1]
    within = ((residuals[1:] - residuals[:-1]) / (scale[1:] + scale[:-1]))[is_within] ** 2
    across = ((residuals[lag:] - residuals[:-lag]) / (scale[lag:] + scale[:-lag])) ** 2
    if not len(within) or not len(across):
        return c.MOST_SHARING * bool(len(within))
    if is_robust:
        share = quantile(across, 0.5) / (quantile(within, 0.5) + _TINY)
    else:
        share = float(across.mean() / (within.mean() + _TINY))
    return min(max(share - 1, 0), c.MOST_SHARING)


def _hessian(coefficients: np.ndarray, size: int) -> np.ndarray:
    diagonal = coefficients[size + 1 : 2 * size + 1] * 2**0.5
    hessian = np.diag(coefficients[size] + diagonal - diagonal.mean())
    first, second = _pairs(size)
    hessian[first, second] = hessian[second, first] = coefficients[2 * size + 1 :]
    return hessian
