"""A Jacobian from differences on shared random numbers.

The probes span the ellipsoid within which the statistics move by about their error and stay nearly
straight. So units and correlations do not matter, and a jump shows its mean slope.
"""

from typing import Any, NamedTuple

import numpy as np

from torchsa.core.costs import SimulationError
from torchsa.core.statistics import ratio
from torchsa.solve.calibrate import constants as c
from torchsa.solve.calibrate.pool import Bends, Pool
from torchsa.solve.calibrate.sources import Source
from torchsa.solve.domain import Domain

# Differences are cheap to group, and more groups tell their error better.
_MOST_GROUPS = 2 * c.GROUPS


class AxisProbes(NamedTuple):
    """Half the difference and half the second difference of each group, with a column a probe."""

    axes: np.ndarray
    odd: np.ndarray
    even: np.ndarray
    rows: int

    @property
    def jacobians(self) -> np.ndarray:
        return self.odd @ np.linalg.inv(self.axes)

    def bends(self, rounding: np.ndarray) -> Bends:
        sizes = self.even.mean(0) + rounding[:, None] / c.BEND_BIAS
        return Bends(sizes, np.linalg.inv(self.axes))

    def next_axes(self, pool: Pool, sizes: np.ndarray) -> np.ndarray:
        (odd, odd_noise), (even, even_noise) = (_gram(pool.whitening @ p) for p in self[1:3])
        deviation, size = pool.deviation, len(odd)
        usual = pool.usual_probe
        clear = c.PROBE_SIGNAL * np.sqrt(odd_noise.trace() / size)
        aim = max(
            usual,
            min(clear, max(c.PROBE_DEVIATIONS * deviation, size**0.5)),
            c.PROBE_SHARE * pool.misfit**0.5,
        )
        bends = (even - c.NOISY * even_noise).diagonal().clip(0) / c.BEND**2
        values, vectors = np.linalg.eigh((odd - odd_noise + np.diag(bends)) / aim**2)
        factors = values.clip(c.PROBE_GROWTH**-2, c.PROBE_SHRINKING**2) ** -0.5
        axes = self.axes @ (vectors * factors) @ vectors.T
        return axes / np.maximum((np.abs(axes) / (c.LONGEST_PROBE * sizes[:, None])).max(0), 1)

    def judge(self, pool: Pool, work: float, theirs: float) -> str:
        """Why these, from `work`, should replace the pool's gradient, from `theirs`, if they do."""
        ours, noise = (part.diagonal() for part in _gram(pool.whitening @ self.odd))
        gaps = ((pool.whitening @ self.odd.mean(0) - pool.slopes @ self.axes) ** 2).sum(0)
        other = ((pool.scatter @ self.axes) ** 2).sum((0, 1))
        bends = ((pool.whitening @ self.even.mean(0)) ** 2).sum(0)
        if (gaps > c.WRONG_ERRORS**2 * (noise + other) + c.WRONG_SHARE**2 * ours + bends).any():
            return "It went on with differences, since they did not confirm Auto's gradient."
        if other.sum() * theirs > c.NOISIER * noise.sum() * work and not pool.is_sharp:
            return "It went on with differences, which are far less noisy here than Auto."
        return ""


def probe(
    source: Source, domain: Domain, point: np.ndarray, axes: np.ndarray, stream: Any, count: int
) -> AxisProbes:
    """Along the columns of `axes`, which shrink to fit the bounds and the model's range."""
    size, groups = len(point), min(count, _MOST_GROUPS)
    count, axes = count - count % groups, _within(domain, point, axes)
    for _ in range(2 * c.TRIALS):
        axes = _beyond_rounding(axes, point, source.precision)
        reach = np.abs(axes).max(1) / c.TO_BOUND
        centre = source.rounded(point.clip(domain.low + reach, domain.high - reach))
        ends = np.array([source.rounded(centre + move) for move in (*axes.T, *-axes.T)])
        runs = [filled(rows) for rows in source.runs([*ends, centre], stream, count)]
        is_defined = np.array([rows is not None for rows in runs])
        if is_defined.all():
            table = np.array(runs)  # A large call may have lost a few rows to its equal parts.
            means = np.stack([part.mean(1).T for part in np.array_split(table, groups, 1)])
            upper, lower, middle = np.split(means, [size, 2 * size], axis=2)
            made = (ends[:size] - ends[size:]).T / 2
            return AxisProbes(
                made, (upper - lower) / 2, (upper + lower) / 2 - middle, count // groups
            )
        is_kept = is_defined[:-1].reshape(2, size).all(0) & is_defined[-1]
        axes = axes * np.where(is_kept, 1, 1 / c.PROBE_GROWTH)
    raise SimulationError(
        f"The model fails right beside x={point.tolist()}, so no slope can be measured there. Give "
        "bounds within which it is defined."
    )


def filled(rows: np.ndarray) -> np.ndarray | None:
    """Finite rows with the mean of those that were, and its error, or `None` if too few were."""
    is_finite = np.isfinite(rows).all(1, keepdims=True)
    if (share := is_finite.mean()) < max(c.DEFINED, 2 / len(rows)):
        return None
    if share == 1:
        return rows
    mean = rows[is_finite[:, 0]].mean(0)
    return mean + (np.where(is_finite, rows, mean) - mean) / share


def _within(domain: Domain, point: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Near a bound a probe may move a parameter as far as it would alone, about a centre inside."""
    alone = 1 / np.linalg.norm(np.linalg.inv(axes), axis=0)
    room = np.maximum(c.TO_BOUND * domain.room(point), alone)
    room = np.minimum(room, (domain.high - domain.low) / 4)
    return axes / np.maximum(ratio(np.abs(axes), room[:, None]).max(0), 1)


def _beyond_rounding(axes: np.ndarray, point: np.ndarray, precision: float) -> np.ndarray:
    """No combination of them may be so short that rounding the parameters would undo it."""
    grains = c.PROBE_ROUNDINGS * precision * np.maximum(np.abs(point), np.abs(axes).max(1))[:, None]
    left, lengths, right = np.linalg.svd(axes / grains)
    return axes if lengths.min() >= 1 else grains * (left * lengths.clip(1)) @ right


def _gram(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """That of their mean, and the part of it that is noise."""
    mean, count = groups.mean(0), len(groups)
    noise = np.einsum("gmp,gmq->pq", groups - mean, groups - mean) / (count * (count - 1))
    return mean.T @ mean, noise
