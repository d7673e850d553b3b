"""The adaptive scheme: x ← x̄ - J⁻¹ ȳ over the calls so far, with J measured along the way."""

import math
from typing import NamedTuple

import numpy as np

from torchsa.core.schedules import decay_factor
from torchsa.core.statistics import student_quantile
from torchsa.solve.roots.approach import SINGULAR, Site
from torchsa.solve.roots.jacobian import Jacobian, probe
from torchsa.solve.roots.residuals import Residuals
from torchsa.solve.roots.trial import Stage, Trial

_GROWTH = 0.15
# The share of the calls, the newest, that the answer rests on.
_KEPT = 0.92
# Pairs for each call at the iterate: the more the Jacobian is in doubt, the more it gets.
_MANY_PAIRS, _FEW_PAIRS = 0.15, 0.02
# Relative errors of the Jacobian: good enough, and too poor for an interval.
_SHARP, _VAGUE = 0.02, 0.35
_FEWEST_TO_STOP = 100


class _Round(NamedTuple):
    point: np.ndarray
    values: np.ndarray


def suits(trial: Trial, site: Site) -> bool:
    """Whether the calls that are left will resolve the Jacobian."""
    jacobian = site.cloud.jacobian
    pairs = len(site.cloud.values) / 2
    shrinkage = math.sqrt(pairs / (pairs + _MANY_PAIRS * trial.left / 3))
    return not jacobian.singular and jacobian.relative_error * shrinkage < _VAGUE / 2


def adaptive(trial: Trial, site: Site) -> Stage[None]:
    jacobian = site.cloud.jacobian
    assert isinstance(jacobian, Jacobian)
    residuals, rounds, count = Residuals(trial, site), list[_Round](), 0
    last_finite, width = site.centre, 1.0
    while trial.left and not trial.precise:
        size = min(max(8, 2 * trial.dimension, int(_GROWTH * count)), trial.left)
        share = np.clip(0.7 * jacobian.relative_error, _FEW_PAIRS, _MANY_PAIRS)
        pairs = min(math.ceil(share * size), (trial.left - size) // 2)
        values = yield from trial.replicate(trial.iterate, trial.seeds(size))
        if not len(values):
            trial.iterate = (trial.iterate + last_finite) / 2
            continue
        last_finite, count = trial.iterate, count + len(values)
        residuals.add(values)
        rounds = _without_oldest([*rounds, _Round(trial.iterate, values)], _KEPT * count)
        if pairs:
            narrower = _next_width(width, site, jacobian, count)
            points, ends = yield from probe(trial, trial.iterate, narrower * site.widths, pairs)
            jacobian = _refit(jacobian, points[0] - points[1], ends[0] - ends[1], narrower / width)
            width = narrower
        _step(trial, site, jacobian, rounds)
        trial.precise = (
            count >= _FEWEST_TO_STOP
            and trial.meets_tolerance(trial.half_width)
            and residuals.near_zero
        )
    residuals.conclude()


def _without_oldest(rounds: list[_Round], kept: float) -> list[_Round]:
    """The first rounds were far from the root, where the function need not be linear."""
    while sum(len(values) for _, values in rounds[1:]) >= kept:
        rounds = rounds[1:]
    return rounds


def _next_width(width: float, site: Site, jacobian: Jacobian, count: int) -> float:
    """The probes' share of the site's widths. The slopes' bias falls with its square."""
    if jacobian.relative_error < _SHARP:
        width = max(0.7 * width, 0.01)
    if site.linear:
        return width
    return min(width, 0.5 * decay_factor(count, 1 / 6, 10 * site.pairs))


def _refit(old: Jacobian, moves: np.ndarray, changes: np.ndarray, narrowing: float) -> Jacobian:
    """Add pairs to the fit. The older ones, which were wider and farther off, fade."""
    fading = narrowing * math.sqrt(max(0.5, 1 - len(moves) / len(old.moves)))
    return Jacobian(
        np.vstack([fading * old.moves, moves]), np.vstack([fading * old.changes, changes])
    )


def _step(trial: Trial, site: Site, jacobian: Jacobian, rounds: list[_Round]) -> None:
    """Move to the root of the linear model, and give the interval of J⁻¹ Σ J⁻ᵀ / n."""
    sizes = [len(values) for _, values in rounds]
    count = sum(sizes)
    middle = np.average([point for point, _ in rounds], axis=0, weights=sizes)
    error = jacobian.relative_error
    pooled = site.gains is not None and error > _VAGUE and count < 50 * trial.dimension
    solve = site.solve if pooled else jacobian.solve
    step = -solve(np.vstack([values for _, values in rounds]).mean(axis=0))
    trial.iterate = trial.estimate = trial.domain.project(middle + step)
    if jacobian.singular:
        trial.withhold_interval(SINGULAR)
    elif error > _VAGUE or count < 2 * len(rounds):
        trial.withhold_interval(
            "the Jacobian is singular or too noisy. Raise the budget, or average more draws a call"
        )
    else:
        deviations = np.vstack([values - values.mean(axis=0) for _, values in rounds])
        freedom = count - len(rounds)
        variance = jacobian.root_variance(deviations) / freedom + jacobian.step_variance(step)
        # An error in J makes the variance as unsure as a small sample would.
        freedom_left = 1 / (1 / freedom + 2 * error**2 / trial.dimension)
        trial.give_interval(student_quantile(trial.level, freedom_left) * np.sqrt(variance))
