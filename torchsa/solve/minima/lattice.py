"""The whole plans near a point that the model thinks best."""

import itertools

import numpy as np

from torchsa.solve.minima import constants as c
from torchsa.solve.minima.archive import in_frame
from torchsa.solve.minima.surface import Surface


def neighbours(
    surface: Surface, base: np.ndarray, tried: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Up to `count` plans near the whole point `base`, with whole parts that `tried` lacks."""
    region, is_whole = surface.region, surface.region.is_whole
    target = surface.centre + surface.frame @ surface.step().offset
    spread = rng.standard_normal((c.DRAWN_PLANS, len(base))) * rng.random((c.DRAWN_PLANS, 1))
    drawn = region.rounded(region.reflected(target, surface.frame, spread), base, rng)
    steps = np.eye(len(base))[is_whole]
    steps = np.vstack([steps, -steps])
    if len(steps) <= 2 * c.MOST_COUPLED:  # Under a budget, one more here takes one less there.
        steps = np.vstack([steps, (steps[:, None] + steps).reshape(-1, len(base))])
    plans = np.vstack([base + steps, drawn])
    plans = plans[region.holds(plans)]
    _, first = np.unique(np.vstack([tried, plans])[:, is_whole] + 0.0, axis=0, return_index=True)
    plans = plans[first[first >= len(tried)] - len(tried)]
    if not is_whole.all():
        distances = np.square(in_frame(surface.frame, np.where(is_whole, plans - target, 0)))
        nearest = plans[distances.sum(1).argsort()[: c.COMPLETED_PLANS * count]]
        plans = np.array([_completed(surface, plan) for plan in nearest]).reshape(-1, len(base))
    return plans[_best(surface, plans, count)]


def _completed(surface: Surface, plan: np.ndarray) -> np.ndarray:
    """With the continuous variables that suit its whole ones."""
    region = surface.region
    errors = [np.linalg.norm(fit.level_errors) for fit in surface.fits[1:]]
    step = surface.step(c.PLAN_MARGIN * np.array(errors), np.where(region.is_whole, plan, np.nan))
    found = np.where(region.is_whole, plan, surface.centre + surface.frame @ step.offset)
    return plan if step.is_blind else region.pulled_in(plan, found)


def _best(surface: Surface, plans: np.ndarray, count: int) -> list[int]:
    """The model may be off about a limit, so they come in turn from three margins."""
    offsets = in_frame(surface.frame, plans - surface.centre)
    cost, *outputs = (fit.at(offsets) for fit in surface.fits)
    orders = []
    for margin in (0, 1, -1):
        breach = np.zeros(len(plans))
        for fit, output, (low, high) in zip(surface.fits[1:], outputs, surface.limits):
            doubt = np.linalg.norm(fit.level_errors) + np.linalg.norm(fit.errors)
            excess = np.maximum(low - output, output - high) / (doubt + np.finfo(float).tiny)
            breach += (excess + c.PLAN_MARGIN * margin).clip(0)
        orders.append(np.lexsort([cost, breach]).tolist())
    return list(dict.fromkeys(itertools.chain(*zip(*orders))))[:count]
