"""A search's answer so far, with its error bars and what they are worth."""

from typing import NamedTuple

import numpy as np

from torchsa.core.statistics import student_quantile
from torchsa.optim.newton import constants as c
from torchsa.optim.newton import curvature
from torchsa.optim.newton.model import Model
from torchsa.optim.newton.region import Region
from torchsa.optim.newton.search import Search

# An interval needs so many degrees of freedom behind its noise.
_LEAST_FREEDOM = 8
# A direction whose curvature is under this share of the metric's, once that has had its chance to
# fall, is flat. A coordinate is part of it past this share of its own variance.
_FLAT, _INVOLVED = 0.02, 1e-3
# It is not flat if its slope is so many standard errors.
_SLOPING = 5.0
# Past this relative error, a measured Hessian may hide a direction that is far flatter.
_BLURRED = 0.55

FAULTS = {
    "early": "too few steps were made near a minimum. Run longer, or see that the cost has one",
    "moving": "the search was still moving. Run longer, or add bounds if the cost has no minimum",
    "worse": "the search ended worse than its start, which is returned. Raise the budget",
    "infeasible": "no point in reach meets the limits. Widen them, or start elsewhere",
    "unclear": "some curvature is lost in the noise, so some intervals are not valid. Run longer",
    "flat": "the cost is flat in some direction, and the coordinates along it have no interval",
}


class Solution(NamedTuple):
    """The answer. Errors are infinite where none is valid.

    Attributes:
        point: The estimate of the minimum.
        errors: Each coordinate's standard error.
        values: The cost and each output there.
        value_errors: Their standard errors.
        freedom: The degrees of freedom behind `errors`, with the curvature's own doubt.
        value_freedom: Those behind `value_errors`.
        on_bound: The coordinates on a bound.
        multipliers: Each output's, which is not zero if its limit binds.
        fault: A key of `FAULTS`, or `None`.
    """

    point: np.ndarray
    errors: np.ndarray
    values: np.ndarray
    value_errors: np.ndarray
    freedom: float
    value_freedom: float
    on_bound: np.ndarray
    multipliers: np.ndarray
    fault: str | None

    def reach(self, level: float) -> np.ndarray:
        return student_quantile(level, self.freedom) * self.errors

    def interval(self, level: float, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """Within the bounds, unless it is infinite."""
        reach = self.reach(level)
        ends = (self.point + sign * reach for sign in (-1, 1))
        low, high = (np.where(reach < np.inf, e.clip(region.low, region.high), e) for e in ends)
        return low, high


def solution(search: Search, region: Region) -> Solution:
    """The covariance is H⁻¹ΣH⁻¹ / n on the moves that the bounds and limits leave free."""
    model, outputs = search.model(region), len(region.limits)
    blank = Solution(
        point=search.last_good,
        errors=np.full(len(search.point), np.inf),
        values=np.full(1 + outputs, np.nan),
        value_errors=np.full(1 + outputs, np.inf),
        freedom=1.0,
        value_freedom=1.0,
        on_bound=region.on_bound(search.last_good) != 0,
        multipliers=np.zeros(outputs),
        fault="early",
    )
    if model is None:
        return blank
    pool, point = model.pool, region.project(model.plan.point)
    is_near = not model.is_far(pool.point, point, c.STALE)
    if not is_near:  # That step has not been checked, so the answer is where the search stands.
        last = search.rounds[-1]
        errors = model.value_noise() / last.rows**0.5 if pool.freedom else blank.value_errors
        return blank._replace(
            values=last.table[:, 0],
            value_errors=errors,
            value_freedom=max(pool.freedom, 1),
            fault="moving" if model.plan.is_feasible else "infeasible",
        )
    values = pool.table[:, 0] + pool.table[:, 1:] @ (point - pool.point)
    hessian = model.metric - model.penalty
    move = point - pool.point
    values[0] += move @ hessian @ move / 2
    if search.sweeps:  # A limit that only its tangent can meet shows here.
        rows = [sweep.rows for sweep in search.sweeps]
        bends = np.average([sweep.hessians for sweep in search.sweeps], axis=0, weights=rows)
        values[1:] += bends[1:] @ move @ move / 2
    else:
        values[1:] = pool.table[1:, 0]
    known = blank._replace(
        point=point,
        values=values,
        value_errors=model.value_noise() / pool.rows**0.5,
        value_freedom=max(pool.freedom, 1),
        on_bound=region.on_bound(point) != 0,
        multipliers=model.plan.multipliers,
    )
    if not model.plan.is_feasible:
        return known._replace(fault="infeasible")
    sweeps = [sweep for sweep in search.sweeps if sweep.is_probed[model.is_probed].all()]
    if pool.freedom < _LEAST_FREEDOM or (model.frame.size and len(sweeps) < 2):
        return known
    errors, doubt, fault = _errors(model, sweeps)
    return known._replace(errors=errors, freedom=1 / (1 / pool.freedom + 2 * doubt**2), fault=fault)


def _errors(model: Model, sweeps: list[curvature.Sweep]) -> tuple[np.ndarray, float, str | None]:
    """Each coordinate's standard error, the relative error of those, and any fault."""
    frame, pool = model.frame, model.pool
    if not frame.size:
        return np.zeros(len(frame)), 0.0, None
    binding = np.flatnonzero(model.plan.multipliers)
    jacobian = pool.table[1 + binding, 1:] @ frame
    # The limits fix some moves, by their own noise. The curvature fixes the rest.
    across = np.linalg.pinv(jacobian)
    free = np.linalg.svd(jacobian)[2][len(binding) :].T if len(binding) else np.eye(frame.shape[1])
    rows = np.array([sweep.rows for sweep in sweeps])
    matrices = curvature.in_frame(sweeps, model.weights, frame)
    reduced = free.T @ matrices @ free
    found = curvature.along(reduced, rows, np.linalg.eigh(curvature.convex(reduced, rows))[1])
    is_flat = (np.abs(found.values) < _FLAT) & (found.errors < _FLAT)
    directions = free @ found.directions
    # A direction may only seem flat: too few replications leave some unseen, and it may slope.
    slopes = np.abs(model.slope @ frame @ directions) - c.CERTAIN * model.rounding.max()
    chance = pool.noise(model.functionals((frame @ directions).T)) / pool.rows**0.5
    is_flat &= (slopes <= _SLOPING * chance) & (rows.sum() > 2 * len(slopes))
    is_unclear = ~is_flat & (found.values < np.maximum(2 * found.errors, _FLAT))
    inverse = (directions / np.where(is_flat | is_unclear, np.inf, found.values)) @ directions.T
    by_limits = across - inverse @ np.tensordot(rows / rows.sum(), matrices, 1) @ across
    weights = model.functionals(frame @ inverse @ frame.T, is_augmented=False)
    weights[:, (1 + binding) * pool.table.shape[1]] += frame @ by_limits
    errors = pool.noise(weights) / pool.rows**0.5
    # Without noise, the last step and the dtype bound the error.
    rounding = model.region.precision * np.abs(model.plan.point) + np.abs(frame) @ model.rounding
    errors = np.hypot(errors, rounding * model.is_probed)
    is_clear, doubt = ~(is_flat | is_unclear), 0.0
    if is_clear.any():
        doubt = float(np.mean(np.square(found.errors / found.values)[is_clear])) ** 0.5
        # The answer is a step away from the rounds, and the step is as wrong as the curvature.
        unit = directions[:, is_clear] / np.sqrt(found.values[is_clear])
        spread = curvature.relative_error(unit.T @ matrices @ unit, rows)
        step = model.in_frame(pool.point - model.plan.point) @ unit
        lag = frame @ unit @ (step * (1 - found.values[is_clear]))
        blur = spread * np.sqrt(np.square(frame @ unit).sum(1) * np.square(step).mean())
        errors = np.hypot(errors, np.hypot(lag, blur))
        is_unclear |= is_clear & (spread > _BLURRED)
    loose = np.square(frame @ directions[:, is_flat | is_unclear]).sum(1)
    errors[loose > _INVOLVED * np.square(frame).sum(1)] = np.inf
    return errors, doubt, "unclear" if is_unclear.any() else "flat" if is_flat.any() else None
