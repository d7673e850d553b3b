"""Retrospective approximation: solve ever larger samples with fixed seeds, and pool the roots."""

import math

import numpy as np

from torchsa.core.statistics import ratio, student_quantile
from torchsa.solve.roots.approach import SINGULAR, Site
from torchsa.solve.roots.residuals import Residuals
from torchsa.solve.roots.trial import Stage, Trial

_GROWTH = 1.15
_MOST_STEPS = 3
_FEWEST_FOR_INTERVAL, _FEWEST_TO_STOP = 5, 12


def retrospective(trial: Trial, site: Site) -> Stage[None]:
    residuals, size = Residuals(trial, site), max(8, 2 * trial.dimension)
    roots, sizes = list[np.ndarray](), list[int]()
    trial.iterate = site.centre
    while trial.left >= 2 and not trial.precise:
        size = min(size, trial.left // 2)
        start = trial.estimate
        solved = yield from _solve_sample(trial, site, start, trial.seeds(size))
        if solved is None:
            trial.estimate = (start + site.centre) / 2
            continue
        trial.iterate, values = solved
        residuals.add(values)
        roots.append(trial.iterate)
        sizes.append(len(values))
        _pool(trial, site, np.array(roots), np.array(sizes))
        trial.precise = _is_within(trial, len(roots)) and residuals.near_zero
        size = math.ceil(_GROWTH * size)
    residuals.conclude()


def _solve_sample(
    trial: Trial, site: Site, point: np.ndarray, seeds: list[int]
) -> Stage[tuple[np.ndarray, np.ndarray] | None]:
    """The root of the mean under `seeds`, to half its noise, and the last values on the way."""
    solve, project = site.solve, trial.domain.project
    values = yield from trial.replicate(point, seeds)
    if not len(values):
        return None
    gain = 1.0
    for _ in range(_MOST_STEPS):
        residual = ratio(values.mean(axis=0), site.noise)
        noise = ratio(values, site.noise).var(axis=0).sum() / len(values)
        if residual @ residual <= noise / 4 or trial.left < len(seeds):
            break
        candidate = project(point - gain * solve(values.mean(axis=0)))
        tried = yield from trial.replicate(candidate, seeds)
        if not len(tried):
            gain /= 4
            continue
        # The share of the residual that the step removed: 1 is ideal, and 2 gains nothing.
        removed = 1 - ratio(tried.mean(axis=0), site.noise) @ residual / (residual @ residual)
        gain *= float(np.clip(1 / removed, 1 / 4, 2)) if removed > 0 else 2
        if removed < 2:
            point, values = candidate, tried
    # A last step costs no call, and keeps the root from leaning towards its start.
    return project(point - min(gain, 1) * solve(values.mean(axis=0))), values


def _pool(trial: Trial, site: Site, roots: np.ndarray, sizes: np.ndarray) -> None:
    """The samples are independent, so the scatter of their roots gives the interval."""
    mean = np.average(roots, axis=0, weights=sizes)
    trial.estimate = trial.domain.project(mean)
    if site.cloud.jacobian.singular:
        trial.withhold_interval(SINGULAR)
    elif len(roots) < _FEWEST_FOR_INTERVAL:
        trial.withhold_interval("too few samples were solved")
    elif (trial.domain.room(roots[len(roots) // 2 :]) <= 0).any():
        trial.withhold_interval("a bound held the iterates back")
    else:
        variance = sizes @ (roots - mean) ** 2 / (len(roots) - 1) / sizes.sum()
        trial.give_interval(student_quantile(trial.level, len(roots) - 1) * np.sqrt(variance))


def _is_within(trial: Trial, samples: int) -> bool:
    """Whether the interval is narrow enough, and not just by chance."""
    return samples >= _FEWEST_TO_STOP and trial.meets_tolerance(trial.half_width)
