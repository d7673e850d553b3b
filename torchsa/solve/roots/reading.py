"""What one round of the approach shows: the step to take, and how far to trust it."""

import math
from typing import NamedTuple

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.solve.roots.jacobian import Cloud, fewest_pairs
from torchsa.solve.roots.trial import spread

# A variable is heard if the largest t-statistic of its effects is above this.
_HEARD = 3.0


class Reading(NamedTuple):
    """`heard` and `loud` mark the variables whose effect shows, and dwarfs the misfit."""

    step: np.ndarray
    heard: np.ndarray
    loud: np.ndarray
    gains: np.ndarray | None
    # Each output's noise, with the cloud's curvature, and whether the residual is within that.
    units: np.ndarray
    near: bool
    may_settle: bool
    # Whether some mix of the variables has too weak an effect to show at these widths.
    hides_a_direction: bool
    # Whether the cloud is so wide that its far values drown every slope.
    drowned: bool


def read(
    cloud: Cloud, centre: np.ndarray, widths: np.ndarray, here: np.ndarray, met_noise: np.ndarray
) -> Reading:
    """Judge a cloud, and the values `here` at its centre. `met_noise` is by output, so far."""
    jacobian, noise, residual = cloud.jacobian, spread(here), cloud.values.mean(axis=0)
    significance = jacobian.significance()
    spare_pairs = max(len(cloud.values) // 2 - fewest_pairs(len(centre)), 0)
    heard, loud = significance > _HEARD, significance > max(8, 2.5 * math.sqrt(spare_pairs))
    spreads = spread(cloud.values)
    slope = None if loud.any() else _pooled_slope(cloud, widths, heard)
    if slope is None:
        step, gains = -jacobian.solve(residual + jacobian.apply(centre - cloud.middle)), None
    else:
        # A saturated output has no spread, and its sign alone tells the way.
        lengths = np.where(spreads > 0, ratio(residual, spreads), np.sign(residual)) / slope
        step, gains = -widths * np.clip(lengths, -1.5, 1.5), ratio(widths, spreads) / slope
    units = np.where(noise > 0, np.maximum(noise, cloud.misfit), spreads)
    straight = bool(noise.any() and np.mean(ratio(noise, units)[noise > 0] ** 2) >= 0.4)
    if gains is not None:
        # Pooled gains hold farther from the root than a fitted Jacobian does.
        units = 1.4 * units
    near = is_lost_in_noise(here.mean(axis=0), len(here), units)
    leftover = residual + jacobian.apply(centre - cloud.middle + step)
    stalled = heard.mean() > 0.9 and not is_lost_in_noise(leftover, len(here), units)
    jumps = _on_plateau(cloud, here[0]) & ~met_noise
    if jumps.any() and not jacobian.singular:
        # Aim at a jump itself, which stays put as the cloud narrows. The smoothed root does not.
        halfway = jumps * (cloud.values.min(axis=0) + cloud.values.max(axis=0)) / 2
        if gains is None:
            step = step + jacobian.solve(halfway)
        else:
            step = np.where(jumps, np.clip(gains * (halfway - residual), -widths, widths), step)
    elif gains is None and not straight:
        step = _without_smoothing_bias(step, -jacobian.solve(here.mean(axis=0)), widths)
    drowned = not heard.any() and bool((spreads > 5 * (noise + np.abs(here).mean(axis=0))).all())
    # An output on a plateau has no noise, and its residual may be small however far its root is.
    awake = np.mean((noise == 0) & _on_plateau(cloud, here[0])) <= 0.3
    may_settle = bool(straight and near and awake and (gains is not None or heard.mean() >= 0.5))
    vague = not jacobian.singular and 0.2 < jacobian.relative_error < np.inf
    hides = straight and vague and bool(stalled or significance.min() > 2 * _HEARD)
    return Reading(step, heard, loud, gains, units, near, may_settle, hides, drowned)


def is_lost_in_noise(residual: np.ndarray, count: int, units: np.ndarray) -> bool:
    """A χ² test of a mean of `count` values, whose spreads are `units`."""
    dimension = len(residual)
    if (residual[units == 0] != 0).any():
        return False
    statistic = count * np.sum(ratio(residual, units) ** 2)
    return bool(statistic <= dimension + 2.5 * math.sqrt(2 * dimension))


def _on_plateau(cloud: Cloud, value: np.ndarray) -> np.ndarray:
    """Where `value` is an extreme of a cloud that also reaches the other sign."""
    low, high = cloud.values.min(axis=0), cloud.values.max(axis=0)
    return ((value == low) | (value == high)) & (low < 0) & (high > 0)


def _without_smoothing_bias(step: np.ndarray, own: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Smoothing moves the root of a skewed function, so the centre's `own` step can overrule."""
    lengths = own / widths
    if lengths @ (step / widths) >= 0:
        return step
    return own * min(0.5, np.abs(step / widths).max()) / np.abs(lengths).max()


def _pooled_slope(cloud: Cloud, widths: np.ndarray, heard: np.ndarray) -> float | None:
    """One slope for all, if the variables that are heard drive their own outputs the same way.

    Faint slopes are too noisy to invert one by one, and a saturated output shows none. In widths
    of the cloud and spreads of the outputs, they can borrow from each other.
    """
    slopes, own = cloud.jacobian.own_slopes()
    spreads = spread(cloud.values)
    slopes = ratio(slopes * widths, spreads)
    if len(heard) < 3 or not spreads.any():
        return None
    slope = float(slopes[spreads > 0].mean())
    agreeing = (own & heard & (slopes * slope > 0)).sum()
    opposing = (own & heard & (slopes * slope < 0)).any()
    consistent = abs(slope) > 0.6 * np.abs(slopes[spreads > 0]).mean()
    return slope if consistent and not opposing and agreeing >= max(2, heard.sum() / 2) else None
