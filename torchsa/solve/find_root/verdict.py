"""What the calls near the root allow one to say of it."""

from typing import NamedTuple

import numpy as np

from torchsa.core.statistics import ratio, student_quantile
from torchsa.inference.random_scaling import critical_value
from torchsa.solve.estimate import Estimate
from torchsa.solve.find_root import blocks
from torchsa.solve.find_root import constants as c
from torchsa.solve.find_root.jacobian import Jacobian
from torchsa.solve.find_root.sample import spread
from torchsa.solve.find_root.window import Rounds, Window

# Why there is no interval. Only a singular root is a success without one.
TOO_FEW, NOT_ZERO, NO_CROSSING, SINGULAR = "too few", "not zero", "no crossing", "singular"
FAILED, OUTSIDE, REFUTED = "failed", "outside", "refuted"


class RootLine(NamedTuple):
    """The root of the linear model, its standard error, and its interval's half-width."""

    root: np.ndarray
    error: np.ndarray
    half_width: np.ndarray


def linear_root(
    rounds: Rounds, window: Window, inverse: np.ndarray, relative_error: float, level: float
) -> RootLine:
    """x̄ - J⁻¹ ȳ, with the interval of J⁻¹ Σ J⁻ᵀ / n, widened for skew and for the error of J."""
    step = -blocks.apply(inverse, window.mean)
    error = root_noise(window, inverse) / np.sqrt(window.count)
    # A variable that noise does not reach still has the error of its steps.
    recent = rounds.pooled(rounds.is_recent)
    drift = np.abs(recent.middle - blocks.apply(inverse, recent.mean) - window.middle - step)
    excess = (drift - c.SIGNIFICANT * error).clip(0)
    # An error in J makes the variance as unsure as a small sample would.
    unsure = 2 * relative_error**2 / inverse.shape[-1]
    freedom = max(1 / (1 / window.freedom + unsure), 1)
    skews = rounds.skew(window, inverse) * np.sqrt(freedom / window.count)
    # An interval is slow to form, so variables of about the same skew share one.
    kinds, index = np.unique(skews.round(1), return_inverse=True)
    units = [Estimate(0.0, 1.0, round(freedom) + 1, skew) for skew in kinds]
    multiples = np.array([np.abs(unit.interval(level)).max() for unit in units])[index]
    total = np.hypot(error, relative_error * step) + excess
    return RootLine(window.middle + step, error, multiples * total)


def self_normalised(rounds: Rounds, window: Window, level: float) -> np.ndarray:
    """Random scaling's half-width for the mean of the rounds' roots, which needs no Jacobian."""
    shares = rounds.counts[window.is_kept] / window.count
    departures = rounds.roots[window.is_kept] - rounds.average(rounds.roots, window.is_kept)
    return critical_value(level) * np.sqrt(shares @ (shares[:, None] * departures).cumsum(0) ** 2)


def root_noise(window: Window, inverse: np.ndarray) -> np.ndarray:
    """The standard deviation of one call's effect on the root."""
    return np.sqrt(np.abs((inverse @ window.covariance * inverse).sum(axis=-1))).ravel()


def stays_zero(fresh: np.ndarray, window: Window, jacobian: Jacobian) -> bool:
    """Whether values that had no part in choosing the answer average to zero there.

    They may be off by their own noise, and by the answer's error, which that of `window` caused.
    """
    # A few calls may miss a rare event, or be the first to meet one.
    noise = np.maximum(window.noise, spread(fresh)) if len(fresh) > 1 else window.noise
    response = np.maximum(noise, blocks.row_lengths(jacobian.slopes))
    error = np.hypot(noise / np.sqrt(len(fresh)), response / np.sqrt(window.count))
    multiple = student_quantile(1 - c.FALSE_REFUSAL / len(noise), window.freedom)
    return bool((np.abs(fresh.mean(axis=0)) <= multiple * error).all())


def is_zero(window: Window, jacobian: Jacobian) -> bool:
    """Whether the mean is lost in the noise, in each output and in each principal mix of them.

    A mix can be far below each output's noise, as when one of several choices is seldom made.
    """
    response = blocks.row_lengths(jacobian.slopes)
    noise = np.where(window.noise > 0, window.noise, response)
    allowed = c.NOT_ZERO / np.sqrt(window.count)
    if (np.abs(window.mean) > allowed * noise).any():
        return False
    if window.covariance.shape[-1] == 1:
        return True
    covariance = window.covariance[0]
    principal = ratio(np.linalg.eigh(ratio(covariance, np.outer(noise, noise)))[1].T, noise)
    mixes = np.vstack([principal, jacobian.constant_mixes])
    variances = np.abs((mixes @ covariance * mixes).sum(axis=1))
    spreads = np.sqrt(np.maximum(variances, ((mixes @ jacobian.slopes[0]) ** 2).sum(axis=1)))
    rounding = np.sqrt(c.DIGITS) * np.abs(mixes) @ noise
    return bool((np.abs(mixes @ window.mean) <= allowed * spreads + rounding).all())
