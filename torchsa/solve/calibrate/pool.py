"""The rounds near the answer, as one linear model of the statistics with its errors.

For a Jacobian J and an error T = Ω + Σ/N of the observed and the simulated statistics together,

    step = -(JᵀT⁻¹J)⁻¹ JᵀT⁻¹ (m - s),   covariance = (JᵀT⁻¹J)⁻¹

which is the sandwich of the method of simulated moments at its best weights.
"""

import math
from typing import NamedTuple

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.solve.calibrate import constants as c
from torchsa.solve.calibrate.observed import Observed


class Round(NamedTuple):
    """The runs at one point.

    Attributes:
        replications: Those behind `mean` and `cov`.
        jacobians: One for each group of other runs, since their product with the mean would be
            biased.
        rows: The replications in each such group.
    """

    point: np.ndarray
    replications: int
    mean: np.ndarray
    cov: np.ndarray
    jacobians: np.ndarray
    rows: int


class Bends(NamedTuple):
    """How far the statistics bent along each probe, and the inverse of the probes' matrix."""

    sizes: np.ndarray
    inverse: np.ndarray


class Pool:
    """At `point`. Until the search `is_near`, each statistic is weighed by its own error alone.

    Far from the data, correlations would magnify a misfit that the model's curvature has made.

    Attributes:
        whitening: Takes statistics to independent errors, leaving out those that repeat others.
        residual, slopes: The misfit and the Jacobian in those errors.
        moves: A column for each direction that the statistics pin down, which moves them by one.
        flat: The other directions, each as long as a move of about one error by their noise.
        faint: Those of them that show some slope, as long as `moves`.
        scatter: Each group's part in the slopes' error.
        unexplained: The misfit, in errors, along what the model holds constant.
    """

    def __init__(
        self,
        rounds: list[Round],
        point: np.ndarray,
        observed: Observed,
        bends: Bends | None,
        is_near: bool,
        rounding: float,
    ) -> None:
        self._observed, counts = observed, np.array([each.replications for each in rounds])
        self._groups = np.concatenate([each.jacobians for each in rounds])
        rows = np.concatenate([[each.rows] * len(each.jacobians) for each in rounds])
        rows = rows * _is_tame(self._groups, rows)
        self._weights, self.replications = rows / rows.sum(), int(counts.sum())
        self.jacobian = np.tensordot(self._weights, self._groups, 1)
        means = [each.mean + self.jacobian @ (point - each.point) for each in rounds]
        self.mean = np.average(means, 0, counts)
        self._cov = np.average([each.cov for each in rounds], 0, counts - 1)
        self._weigh(is_near, rounding)
        self.residual = self.whitening @ (self.mean - observed.mean)
        self.slopes = self.whitening @ self.jacobian
        self._find_directions(bends)
        share = 1.0 if observed.cov is None else self._traced(self._simulated).mean()
        # Of the weights, which are exact as far as the user has given them.
        freedom = (self.replications - len(rounds)) / max(share, c.TINY) ** 2
        self._freedom = min(freedom, c.MOST_FREEDOM)

    @property
    def misfit(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def is_missed(self) -> bool:
        """Whether the misfit is clearly more than chance leaves."""
        count = len(self.residual)
        return self.misfit > count + c.FLAT * math.sqrt(2 * count)

    @property
    def is_sharp(self) -> bool:
        """Whether the slopes are known well enough in every direction."""
        return not self.flat.size and self.doubts.max() < c.SLOPE_ERROR**2

    @property
    def spread(self) -> float:
        """A replication's variance over that of a row of the data, for the typical statistic."""
        return float(np.median(ratio(self._cov.diagonal(), self._observed.variance)))

    @property
    def deviation(self) -> float:
        """One replication's, in errors."""
        return math.sqrt(max(self._traced(self._cov).mean(), 1))

    @property
    def usual_probe(self) -> float:
        """How far a probe should move the statistics, in errors."""
        return np.clip(c.BEND * self.deviation, *c.PROBE_ERRORS)

    def noise(self) -> tuple[float, float]:
        """The mean square of a step, in errors: from the simulation, and from the data."""
        basis = self.slopes @ self.moves
        left = self.residual - basis @ (basis.T @ self.residual)
        pulls = np.einsum("gmp,m->gp", self.scatter, left) @ self.moves
        own = (pulls**2).sum() + basis.shape[1] * (left @ left) / self._freedom
        simulated, data = (self._traced(cov, basis).sum() for cov in (self._simulated, self._data))
        return float(simulated + own), float(data)

    def covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimate's, and the part of it that the data make, along the `moves` alone."""
        spare, freedom = len(self.residual) - self.moves.shape[1], self._freedom
        # Estimated weights and slopes cost precision, and overstate it too.
        widening = freedom * (freedom - 1) / ((freedom - spare) * (freedom - spare - 1))
        moves = self.moves / (1 - self.doubts)
        gain = self.moves @ (self.slopes @ self.moves).T @ self.whitening
        return widening * moves @ moves.T, gain @ self._data @ gain.T

    @property
    def freedom(self) -> float:
        """That of Student's interval."""
        return self._freedom - len(self.residual) + self.moves.shape[1]

    def is_identified(self) -> np.ndarray:
        """Whether each parameter has no part in the flat directions, beyond what their noise lends.

        That can be told only if each of them clearly belongs to some parameter.
        """
        across = np.linalg.norm(self.moves, axis=1)
        has_owners = (np.abs(self.flat) > c.OWNER * across[:, None]).any(0).all()
        return has_owners & (np.linalg.norm(self.flat, axis=1) <= c.INVOLVED * across)

    def test(self, is_free: np.ndarray, tail: np.ndarray) -> tuple[float, int, float]:
        """The misfit that the free parameters cannot remove, its degrees of freedom and p-value.

        It is χ² for normal statistics. Hotelling's F allows for the estimated weights, and
        Satterthwaite's degrees of freedom for the kurtosis of the replications in `tail`.
        """
        from scipy.linalg import null_space  # Slow to import.
        from scipy.special import fdtrc

        is_held = ~is_free & self.is_identified()
        held = self.moves[is_held] / np.linalg.norm(self.moves[is_held], axis=1, keepdims=True)
        free = self.moves @ null_space(held) if is_held.any() and self.moves.size else self.moves
        spare = null_space((self.slopes @ free).T) if free.size else np.eye(len(self.residual))
        misfit, count = float(((spare.T @ self.residual) ** 2).sum()), spare.shape[1]
        if self.unexplained > 1:  # No replication has done what the data did.
            return misfit, count, 0.0
        if not count:
            return misfit, 0, math.nan
        excess, freedom = 0.0, self._freedom - count + 1
        squares = (((tail - tail.mean(0)) @ self.whitening.T @ spare) ** 2).sum(1)
        if self._observed.cov is None and squares.any():
            variance = (count * squares / squares.mean()).var()
            excess = max(variance - 2 * count, 0) / self._observed.units
        size = misfit * freedom / (count * self._freedom)
        return misfit, count, float(fdtrc(2 * count**2 / (2 * count + excess), freedom, size))

    def _weigh(self, is_near: bool, rounding: float) -> None:
        observed, gaps = self._observed, self.mean - self._observed.mean
        # What has not varied yet may do so about once in so many replications.
        unseen = np.maximum(gaps**2 / self.replications, observed.variance)
        own = self._cov + np.diag(unseen * (self._cov.diagonal() == 0))
        if observed.units > 1 and not is_near:  # Far off, the model's own noise may be anything.
            own = np.diag(observed.variance)
        self._data = own / observed.units if observed.cov is None else observed.cov
        self._simulated = self._cov / self.replications
        total, self.unexplained = self._data + self._simulated, 0.0
        self.errors = np.sqrt(total.diagonal())
        if not is_near:
            self.whitening = np.diag(ratio(1.0, np.hypot(self.errors, gaps / c.FARTHEST)))
            return
        scale = ratio(1.0, self.errors)
        values, vectors = np.linalg.eigh(total * np.outer(scale, scale))
        sizes = 1 + ratio(np.abs(self.mean), np.sqrt(np.maximum(own, total).diagonal()))
        is_kept = values > ((c.ROUNDINGS * rounding * sizes) ** 2 @ vectors**2).clip(*c.REPEATED)
        self.whitening = (vectors[:, is_kept] / np.sqrt(values[is_kept])).T * scale
        self.unexplained = float(np.linalg.norm(vectors[:, ~is_kept].T @ (scale * gaps)))

    def _find_directions(self, bends: Bends | None) -> None:
        """Those in which the slopes' Gram matrix and that of their errors are both diagonal."""
        from scipy.linalg import eigh  # Slow to import.

        weights = self._weights / math.sqrt(1 - self._weights @ self._weights)
        self.scatter = weights[:, None, None] * (self.whitening @ self._groups - self.slopes)
        gram = self.slopes.T @ self.slopes
        both = gram + np.einsum("gmp,gmq->pq", self.scatter, self.scatter)
        if bends is not None:
            biases = c.BEND_BIAS * np.linalg.norm(self.whitening @ bends.sizes, axis=0)
            both += (bends.inverse.T * biases**2) @ bends.inverse
        is_felt = both.diagonal() > 0
        scale = np.where(is_felt, both.diagonal(), 1) ** -0.5
        square, floor = np.outer(scale, scale), np.diag(np.where(is_felt, c.GRAM_ROUNDING, 1))
        shares, vectors = eigh(gram * square, both * square + floor)
        vectors, is_flat = vectors * scale[:, None], shares < c.FLAT**2 / (1 + c.FLAT**2)
        self.flat, faint = vectors[:, is_flat], shares[is_flat]
        self.faint = self.flat[:, faint > c.TINY] / np.sqrt(faint[faint > c.TINY])
        shares = shares[~is_flat]
        self.moves = vectors[:, ~is_flat] / np.sqrt(shares)
        # The square of each slope's relative error.
        self.doubts = (1 / shares - 1).clip(0)

    def _traced(self, cov: np.ndarray, basis: np.ndarray | None = None) -> np.ndarray:
        """Its variances in errors, or along an orthonormal basis of them."""
        rows = self.whitening if basis is None else basis.T @ self.whitening
        return np.einsum("im,mn,in->i", rows, cov, rows, optimize=len(cov) > 32)


def _is_tame(jacobians: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """One wild group, as a kernel gives now and then, would drown what all the others show."""
    if len(rows) < c.WILD_AMONG:
        return np.ones(len(rows), dtype=bool)
    squares = rows[:, None, None] * (jacobians - np.median(jacobians, 0)) ** 2
    # A rare event leaves most groups at exactly 0, and so has no usual size to be judged by.
    wildest = ratio(squares, np.median(squares, 0)).max((1, 2))
    return wildest <= max(c.WILD**2, np.sort(wildest)[-1 - len(rows) // c.WILD_AMONG])
