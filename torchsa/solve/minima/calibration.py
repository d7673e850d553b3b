"""The model's last step, with the outputs' levels corrected by runs at its minimum."""

import numpy as np

from torchsa.solve.estimate import Estimate
from torchsa.solve.minima import constants as c
from torchsa.solve.minima.archive import in_frame
from torchsa.solve.minima.surface import Surface


def model_minimum(surface: Surface, misses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The minimum, one standard error inside the limits, and which of those bind.

    A wide quadratic is biased in level. `misses` has a row for each run near the minimum, of the
    outputs less their fits, and corrects that.
    """
    count = len(surface.region.limits)
    margins = np.array([np.linalg.norm(fit.level_errors) for fit in surface.fits[1:]])
    surface = corrected(surface, misses)
    if len(misses) > 1:
        margins[:count] = np.nan_to_num([Estimate.of(column).error for column in misses.T])
    step = surface.step(c.AIM * margins)
    # The steps are linear in the outputs, so a second one takes in their curvature.
    bends = [step.offset @ fit.hessian @ step.offset / 2 for fit in surface.fits[1 : 1 + count]]
    if count:
        step = surface.shifted(np.array(bends)).step(c.AIM * margins)
    box, point = surface.region.box, surface.centre + surface.frame @ step.offset
    near = c.ON_FACE * np.hypot.reduce(surface.frame, axis=1)
    point = np.where(
        point - box.low < near, box.low, np.where(box.high - point < near, box.high, point)
    )
    return surface.region.pulled_in(surface.centre, point), step.multipliers[:count] != 0


def corrected(surface: Surface, misses: np.ndarray) -> Surface:
    """With each output's level moved by its mean miss, as far as that is more than noise."""
    shifts = []
    for fit, miss in zip(surface.fits[1:], map(Estimate.of, misses.T)):
        doubt = max(np.square(fit.level_errors).sum(), miss.mean**2 - miss.error**2)
        shifts.append(miss.mean * (doubt / (doubt + miss.error**2) if miss.error > 0 else 1))
    return surface.shifted(np.nan_to_num(shifts))


def misses_at(surface: Surface, point: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The outputs of runs at `point`, less their fits."""
    offset = in_frame(surface.frame, point - surface.centre)
    return values[:, 1:] - [fit.at(offset) for fit in surface.fits[1 : values.shape[1]]]
