"""Differences whose widths are found from the function."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchsa.core.statistics import smoothing_share
from torchsa.core.tensors import as_real, wide_dtype
from torchsa.core.torch_internals import replace_children
from torchsa.estimators.base import GradientEstimator
from torchsa.estimators.differences.base import DEFAULT_PERTURBATION, Fitting, PerturbingEstimator
from torchsa.estimators.finite_difference import FiniteDifference
from torchsa.estimators.simulation import simulating_part
from torchsa.inference.gauge import Gauge
from torchsa.inference.steps import RESPONSE, natural_step, units_of

# Past so many coordinates, two runs for each take too long to stand in for a gradient.
MOST_DIFFERENCED = 100
# A width is tried against one so many times narrower, in so many groups, down so many rungs.
_RUNG, _GROUPS, _RUNGS = 4.0, 4, 12
# Three degrees of freedom give a larger t by chance 3% of the time, which only costs precision.
_CLEAR = 4.0
# With no noise to hide in, a bias of this share of the slope is left, and goes into the interval.
_NEGLIGIBLE = 1e-3
# About the calls that a coordinate's width takes: for its natural step, and on the rungs.
WIDTH_CALLS = 8 + 4 * _GROUPS
# Trials with more rows than this would show little more.
TRIAL_ROWS = 128


def widths_at(
    gauge: Gauge, point: np.ndarray, rows: float, pooled: float, of_slopes: bool = False
) -> np.ndarray:
    """For each coordinate, the width of a central difference of the values, or of the gradient.

    It is a share of the distance over which the noise blurs the cost, so that the bias stays under
    the standard error of `pooled` replications. It then narrows while a narrower one clearly gives
    another answer, after Lepski's rule for bandwidths. Each trial has so many rows.
    """
    # Half a kernel's share, since a difference's flat window has the larger bias.
    share = smoothing_share(math.ceil(pooled), gauge.sampling == "sobol") / 2
    centre, units, widths = gauge.attempt(point, "step", rows), units_of(point), []
    for place, unit in enumerate(units):
        axis = (np.arange(len(point)) == place).astype(float)
        step = centre and natural_step(gauge, point, centre, unit * axis, rows)
        if step is None:
            raise ValueError(
                f"Invalid params: the objective fails beside coordinate {place}, at "
                f"{point[place]:g}, so no difference can be taken there. Move it inside the "
                "model's range, or give a constraint."
            )

        def slopes(width: float, place: int = place, axis: np.ndarray = axis) -> np.ndarray:
            ends = [gauge.feasible(point + sign * width * axis) for sign in (1, -1)]
            return _slopes(gauge, ends, place, rows, of_slopes)

        # Twice the width is what is tried, since the difference from that one shows the bias.
        wide = 2 * min(share / RESPONSE, 0.5) * step.length * unit
        least = _RUNG * gauge.precision()[place] * abs(point[place])
        widths.append(_narrowed(slopes, wide, least, math.sqrt(rows / pooled)) / 2)
    return np.array(widths)


def _slopes(
    gauge: Gauge, ends: list[np.ndarray], place: int, rows: float, of_slopes: bool
) -> np.ndarray:
    """Each group's difference quotient for each output, and their rounding as a last row."""
    found, span, size = [], (ends[0] - ends[1])[place] or 1.0, 0.0
    for group in range(_GROUPS):
        sides = [gauge.attempt(end, ("rung", group), rows, of_slopes) for end in ends]
        if not (sides[0] and sides[1]):
            return np.full((_GROUPS + 1, 1), np.nan)
        upper, lower = (s.gradients[:, place] if of_slopes else s.values for s in sides if s)
        found.append((upper - lower) / span)
        size = np.maximum(size, sides[0].rounding * np.abs(upper) / span)
    return np.array([*found, size])


def _narrowed(
    slopes: Callable[[float], np.ndarray], width: float, least: float, precision: float
) -> float:
    """`precision` is the final standard error, as a share of one group's."""
    wide = slopes(width)
    for _ in range(_RUNGS):
        if width / _RUNG < least:
            break
        narrow = slopes(width / _RUNG)
        gaps = wide[:-1] - narrow[:-1]
        # The narrow one may have met none of the jumps that make the wide one noisy.
        noise = wide[:-1].std(0, ddof=1)
        error = np.maximum(gaps.std(0, ddof=1), math.sqrt(_RUNG) * noise) / math.sqrt(_GROUPS)
        gap = np.abs(gaps.mean(0))
        allowed = precision * noise + _NEGLIGIBLE * np.abs(narrow[:-1].mean(0))
        if (gap <= np.maximum(_CLEAR * error, allowed) + _CLEAR * narrow[-1]).all():
            break
        width, wide = width / _RUNG, narrow
    return width


def takes_differences(gauge: Gauge) -> bool:
    """Whether the estimator perturbs every parameter."""
    inner = simulating_part(gauge.estimator)
    return isinstance(inner, PerturbingEstimator) and inner.perturbs(gauge.params)


def has_default_width(gauge: Gauge) -> bool:
    inner = simulating_part(gauge.estimator)
    return takes_differences(gauge) and inner.perturbation is DEFAULT_PERTURBATION


def differenced(gauge: Gauge, widths: np.ndarray | None, stretch: float = 1) -> GradientEstimator:
    """The gauge's estimator, with differences of those widths inside any risk wrapper.

    An estimator that takes differences already keeps its kind, and with `None` its perturbation.
    """
    outer = gauge.estimator
    inner = simulating_part(outer)
    if not takes_differences(gauge):
        options: dict[str, Any] = {"horizon": inner.horizon, "sampling": inner.sampling}
        inner = FiniteDifference(gauge.params, seed=0, check=False, **options)
    assert isinstance(inner, PerturbingEstimator)
    sizes = [as_real(param.detach()).numel() for param in gauge.params]
    factors = np.full(sum(sizes), float(stretch)) * (1 if widths is None else widths)
    fittings = {
        param: Fitting(part.view_as(as_real(param)).to(param.device, wide_dtype(param)), constraint)
        for param, part, constraint in zip(
            gauge.params, torch.from_numpy(factors).split(sizes), gauge.constraints
        )
    }
    inner = inner.fitted(fittings, inner.perturbation if widths is None else 1.0)
    if outer is simulating_part(outer):
        return inner
    wrapper = copy.copy(outer)
    replace_children(wrapper, estimator=inner)
    return wrapper
