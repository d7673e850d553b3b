"""What a round of the approach shows: a linear model on the cloud, and how far to trust it."""

import math
from functools import cached_property

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.solve.find_root import blocks
from torchsa.solve.find_root import constants as c
from torchsa.solve.find_root.cloud import Cloud, shortened
from torchsa.solve.find_root.jacobian import Jacobian, zero_mixes
from torchsa.solve.find_root.sample import CallSample, deviations, half_differences, spread


class LocalModel:
    """Its arrays have an entry for each output.

    Attributes:
        here, noise: The mean and the standard deviation of the values at the centre.
        values: The probes' values, as rows.
        misfit: Their spread about the model, from noise and from curvature.
        is_plateau: Whether probes gave the centre's very value, as a step function does.
        is_saturated: Whether on a plateau, and the noise is not what blurs such outputs' steps.
        is_curved: Whether curvature blurs the slopes more than noise does.
    """

    def __init__(self, sample: CallSample, cloud: Cloud, may_borrow: np.ndarray) -> None:
        """`may_borrow` marks the outputs that, on a plateau, take the others' slope."""
        self._sample, self._cloud = sample, cloud
        self.here, self.noise = sample.here.mean(axis=0), spread(sample.here)
        self._points, self.values = np.vstack(list(sample.probes)), np.vstack(list(sample.values))
        self.is_plateau = (self.values == sample.here[0]).sum(axis=0) > 1
        is_still = 2 * (self.is_plateau & (self.noise == 0)).sum() > self.is_plateau.sum()
        is_wide = _ends_oppose(sample.values[..., self.is_plateau])
        self.is_saturated = self.is_plateau & (is_still or is_wide)

        moves = half_differences(sample.probes)
        self._changes = half_differences(sample.values)
        self.jacobian = Jacobian(moves, self._changes, cloud, self.is_plateau & may_borrow)
        linear = blocks.apply(self.jacobian.slopes, cloud.in_widths(self._points - sample.centre))
        self.misfit = np.sqrt(((self.values - linear - self.here) ** 2).mean(axis=0))
        # Half the difference of two calls has the noise of one over √2.
        is_blurred = self.jacobian.misfit > c.CURVED * self.noise / math.sqrt(2)
        self.is_curved = is_blurred & ~self.is_plateau

    @property
    def reach(self) -> float:
        """The longest step in widths, which is as far as the function would stay straight."""
        if self.is_plateau.any() or self.jacobian.is_singular:
            return c.REACH
        response = blocks.row_lengths(self.jacobian.slopes)
        straightness = ratio(response, self.misfit + c.DIGITS * response).min()
        return float(np.clip(c.BENT * straightness, c.REACH, 1 / c.FASTEST))

    def newton_step(self, is_noisy: np.ndarray) -> np.ndarray:
        """In widths. `is_noisy` marks the outputs that have ever shown noise."""
        gain = np.where(self.is_saturated & self._changes.any(axis=0), c.GAIN, 1)
        step = -self.jacobian.solve(gain * self._residual(is_noisy), self.reach)
        if self.offset.any():
            move = -np.sign(self.jacobian.own) * self.offset / np.abs(self.offset).max()
            step = step + shortened(
                self._cloud.in_widths(c.SILENT_WIDTHS * move * self._cloud.widths), c.REACH
            )
        return step

    @cached_property
    def offset(self) -> np.ndarray:
        """The part of the residual that lies in a constant mix, in each output's spreads.

        Such a mix, as when one of several choices is never made, is like an output that is silent.
        """
        values = np.vstack([self.values, self._sample.here])
        spreads = spread(values)
        if not spreads.all():
            return np.zeros_like(spreads)
        mixes = zero_mixes(deviations(values)) * spreads
        offset = mixes.T @ (mixes @ (self.here / spreads))
        return offset * (np.abs(offset) > c.FEW_DIGITS)

    def _residual(self, is_noisy: np.ndarray) -> np.ndarray:
        """The centre's value if the function bends, and else the cloud's mean, which is surer.

        On a plateau only that mean tells the distance. Until noise shows, it aims at the edge.
        """
        here, smoothed = self.here, self.values.mean(axis=0)
        low, high = self.values.min(axis=0), self.values.max(axis=0)
        margin = (high - low) / (len(here) + 1)
        edge = np.clip(0, low + margin, high - margin)
        smoothed = smoothed - edge * ((low < 0) & (high > 0) & ~is_noisy)
        smoothed = np.where(is_noisy & (np.abs(here) < np.abs(smoothed)), here, smoothed)
        return np.where(self.is_plateau | (self.misfit <= c.CURVED * self.noise), smoothed, here)

    @property
    def crosses(self) -> np.ndarray:
        return (self.values.min(axis=0) <= 0) & (self.values.max(axis=0) >= 0)

    @property
    def is_at_vertex(self) -> bool:
        """Whether the cloud shows curvature and no slope, so that Newton's step is of no use."""
        bends = (self.misfit > c.CURVED * self.noise)[~self.is_plateau].any()
        return bool(bends and self.jacobian.spectrum.values.max() < 1)

    @property
    def least_point(self) -> np.ndarray:
        points = np.vstack([self._points, self._sample.centre])
        values = np.vstack([self.values, self.here])
        return points[(ratio(values, np.abs(values).mean(axis=0)) ** 2).sum(axis=1).argmin()]

    def is_lost_in_noise(self, is_noisy: np.ndarray) -> bool:
        """Whether the noise hides both the residual, and the curvature across the cloud."""
        is_unseen = self.is_plateau & ~is_noisy & (self.here != 0)
        if is_unseen.mean() > c.UNSEEN_SHARE or self.offset.any():
            return False
        units = np.where(self.noise > 0, self.noise, spread(self.values))
        if (self.here[units == 0] != 0).any():
            return False
        bend, distance = (np.mean(ratio(part, units) ** 2) for part in (self.misfit, self.here))
        return bool(bend <= c.CURVED**2 and len(self._sample.here) * distance <= c.LOST**2)


def _ends_oppose(values: np.ndarray) -> bool:
    """Whether the two ends of a pair tend to opposite values, so that the moves rule the noise."""
    standard = ratio(values - values.mean(axis=(0, 1)), values.std(axis=(0, 1)))
    products = standard[0] * standard[1]
    return bool(products.sum() < -c.LOST * np.linalg.norm(products))
