"""The Jacobian, regressed from pairs of calls that lie opposite each other and share a seed."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.solve.roots.trial import Stage, Trial, finite_rows

# Past this many variables, only the diagonal is estimated.
DENSE_LIMIT = 100
_RANK_CUTOFF = 1e-9


class Jacobian:
    """The least-squares fit of `changes ≈ moves @ matrix.T`, with its errors. Never symmetrised."""

    def __init__(self, moves: np.ndarray, changes: np.ndarray) -> None:
        self.moves, self.changes = moves, changes
        pairs, dimension = moves.shape
        # Fitting in each variable's own unit keeps the equations well conditioned.
        self._widths = _root_mean_square(moves)
        self._sizes = _root_mean_square(changes)
        design = ratio(moves, self._widths)
        self._inverse_gram = np.linalg.pinv(design.T @ design, hermitian=True)
        scaled = ratio(changes, self._sizes)
        self._slopes = scaled.T @ design @ self._inverse_gram
        misfit = scaled - design @ self._slopes.T
        self._misfit = misfit.T @ misfit / max(pairs - dimension, 1)
        self._variances = np.outer(self._misfit.diagonal(), self._inverse_gram.diagonal()) + 1e-30

    def apply(self, move: np.ndarray) -> np.ndarray:
        """J · move, for one move or rows of them."""
        return self._sizes * (ratio(move, self._widths) @ self._slopes.T)

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """J⁻¹ · residual, damped in the directions that the fit does not resolve."""
        return self._widths * (self._damped_inverse @ ratio(residual, self._sizes))

    def significance(self) -> np.ndarray:
        """For each variable, the largest t-statistic of its effects."""
        return np.sqrt((self._slopes**2 / self._variances).max(axis=0))

    def response(self, units: np.ndarray) -> np.ndarray:
        """For each variable, the squared change that its moves made in `units`, less the noise."""
        return ratio(self._sizes, units) ** 2 @ (self._slopes**2 - self._variances)

    def own_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal, and where it holds its variable's clearest effect."""
        clearest = (self._slopes**2 / self._variances).argmax(axis=0)
        slopes = ratio(self._sizes * self._slopes.diagonal(), self._widths)
        return slopes, clearest == np.arange(len(slopes))

    @cached_property
    def singular(self) -> bool:
        """Whether the fit has lost rank, as when the outputs have a constant sum."""
        values = np.linalg.svd(ratio(self._slopes, self._lengths), compute_uv=False)
        return bool(values[-1] <= _RANK_CUTOFF * values[0])

    @cached_property
    def relative_error(self) -> float:
        """The error of J⁻¹ as a share of itself, in any units: √tr E[(J⁻¹ δJ)²]."""
        spread = self._inverse @ self._misfit @ self._inverse.T
        return float(np.sqrt(abs(np.sum(spread * self._inverse_gram))))

    def root_variance(self, deviations: np.ndarray) -> np.ndarray:
        """The diagonal of J⁻¹ Σ J⁻ᵀ, for the Σ of these values less their mean."""
        shifts = ratio(deviations, self._sizes) @ self._inverse.T * self._widths
        return (shifts**2).mean(axis=0)

    def step_variance(self, step: np.ndarray) -> np.ndarray:
        """The variance that the fit's own error gives a Newton step."""
        move = ratio(step, self._widths)
        spread = np.sum(self._inverse @ self._misfit * self._inverse, axis=1)
        return np.abs(spread * (move @ self._inverse_gram @ move)) * self._widths**2

    @cached_property
    def _lengths(self) -> np.ndarray:
        return np.linalg.norm(self._slopes, axis=0)

    @cached_property
    def _inverse(self) -> np.ndarray:
        inverse = np.linalg.pinv(ratio(self._slopes, self._lengths), _RANK_CUTOFF)
        return ratio(inverse, self._lengths[:, None])

    @cached_property
    def _damped_inverse(self) -> np.ndarray:
        # James-Stein: d² noisy couplings would drown d clear diagonal entries.
        diagonal = np.eye(len(self._slopes), dtype=bool)
        evidence = (self._slopes**2 / self._variances)[~diagonal & (self._sizes > 0)[:, None]]
        kept = np.where(diagonal, 1, 1 - 1 / max(evidence.mean() if evidence.size else 1, 1))
        # The ridge minimises the expected residual, given the errors of the entries.
        ridge = np.diag(np.sqrt((kept * self._variances).sum(axis=0)))
        system = np.vstack([kept * self._slopes, ridge])
        lengths = np.linalg.norm(system, axis=0)
        inverse = np.linalg.pinv(ratio(system, lengths), _RANK_CUTOFF)[:, : len(ridge)]
        return ratio(inverse, lengths[:, None])


class DiagonalJacobian:
    """Each output's slope in its own variable, in O(dimension) memory. Couplings count as noise."""

    singular = False
    relative_error = np.inf

    def __init__(self, moves: np.ndarray, changes: np.ndarray) -> None:
        self._squares = (moves**2).sum(axis=0)
        self._slopes = ratio((moves * changes).sum(axis=0), self._squares)
        misfit = ((changes - moves * self._slopes) ** 2).sum(axis=0) / (len(moves) - 1)
        self._variances = ratio(misfit, self._squares) + 1e-30 * self._slopes**2
        self._pairs = len(moves)

    def apply(self, move: np.ndarray) -> np.ndarray:
        return self._slopes * move

    def solve(self, residual: np.ndarray) -> np.ndarray:
        return ratio(self._slopes, self._slopes**2 + self._variances) * residual

    def significance(self) -> np.ndarray:
        return np.sqrt(ratio(self._slopes**2, self._variances))

    def response(self, units: np.ndarray) -> np.ndarray:
        return ratio((self._slopes**2 - self._variances) * self._squares / self._pairs, units**2)

    def own_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        return self._slopes, np.ones(len(self._slopes), dtype=bool)


class Cloud(NamedTuple):
    """Calls scattered about a point: their mean place, their values and the slopes they show."""

    middle: np.ndarray
    values: np.ndarray
    # The spread of the values about the linear model: noise and curvature.
    misfit: np.ndarray
    jacobian: Jacobian | DiagonalJacobian


def fewest_pairs(dimension: int) -> int:
    """Enough to fit the slopes, and to see their errors."""
    return dimension + 4 if dimension <= DENSE_LIMIT else 24


def probe(
    trial: Trial, centre: np.ndarray, widths: np.ndarray, pairs: int
) -> Stage[tuple[np.ndarray, np.ndarray]]:
    """Points and values of shape (2, pairs, dimension), less the pairs that hold a NaN.

    The offsets are normal, so the slopes are exactly those of the function smoothed by them.
    """
    offsets = widths * trial.normals(pairs)
    points = trial.domain.project(np.stack([centre + offsets, centre - offsets]))
    values = yield from trial.evaluate(np.vstack(list(points)), 2 * trial.seeds(pairs))
    values = values.reshape(points.shape)
    whole = ~np.isnan(values).any(axis=(0, 2))
    if not whole.any() and np.isnan(trial.residual).all():
        # No finite value is known yet, so a lone one is the place to go on from.
        found = finite_rows((points + 0 * values).reshape(2 * pairs, -1))
        trial.iterate = found[0] if len(found) else trial.iterate
    return points[:, whole], values[:, whole]


def scatter(
    trial: Trial, centre: np.ndarray, widths: np.ndarray, pairs: int
) -> Stage[Cloud | None]:
    """A cloud about `centre`, or `None` if too much of it is NaN."""
    points, values = yield from probe(trial, centre, widths, pairs)
    if points.shape[1] < fewest_pairs(trial.dimension) - 2:
        return None
    fit = Jacobian if trial.dimension <= DENSE_LIMIT else DiagonalJacobian
    jacobian = fit(points[0] - points[1], values[0] - values[1])
    points, values = np.vstack(list(points)), np.vstack(list(values))
    middle = points.mean(axis=0)
    return Cloud(middle, values, (values - jacobian.apply(points - middle)).std(axis=0), jacobian)


def _root_mean_square(rows: np.ndarray) -> np.ndarray:
    return np.sqrt((rows**2).mean(axis=0))
