"""Robbins-Monro with averaging: x ← x - aₖ J⁻¹ y, for the rough J of the approach."""

import math

import numpy as np
import torch

from torchsa.core.constraints import Box
from torchsa.inference.confidence import Confidence
from torchsa.optim.robbins_monro import RobbinsMonro
from torchsa.solve.roots.approach import SINGULAR, Site
from torchsa.solve.roots.residuals import Residuals
from torchsa.solve.roots.trial import Stage, Trial

# Batches grow with the budget so as to leave about this many steps, up to a largest batch.
_STEPS, _LARGEST_BATCH = 400, 32
_BURN_IN, _FEWEST_STEPS = 20, 150
_REPORT_EVERY = 20


def averaged(trial: Trial, site: Site) -> Stage[None]:
    jacobian, domain = site.cloud.jacobian, trial.domain
    batch = int(np.clip(trial.left // _STEPS, 1, _LARGEST_BATCH))
    point = torch.from_numpy(site.centre.copy())
    optimizer = RobbinsMonro(
        [point],
        lr=min(0.05 * math.sqrt(batch), 0.2),
        average=None,
        constraint=Box(torch.from_numpy(domain.low), torch.from_numpy(domain.high)),
    )
    confidence = Confidence(optimizer, trial.level, burn_in=_BURN_IN, min_steps=_FEWEST_STEPS)
    residuals, last_finite, steps = Residuals(trial, site), site.centre, 0
    while trial.left and not trial.precise:
        trial.iterate = domain.project(point.numpy())
        values = yield from trial.replicate(trial.iterate, trial.seeds(min(batch, trial.left)))
        if len(values):
            last_finite, steps = trial.iterate, steps + 1
            residuals.add(values)
            # A short batch takes a short step, so that every call weighs the same.
            point.grad = torch.from_numpy(site.solve(values.sum(axis=0) / batch))
            optimizer.step()
        else:
            point.copy_(torch.from_numpy((trial.iterate + last_finite) / 2))
        if steps > _BURN_IN and (steps % _REPORT_EVERY == 0 or not trial.left):
            _report(trial, confidence, jacobian.singular)
            trial.precise = (
                trial.meets_tolerance(trial.half_width)
                and _is_within(trial, confidence)
                and residuals.near_zero
            )
    residuals.conclude()
    if steps >= _BURN_IN + _FEWEST_STEPS and not trial.failure and not jacobian.singular:
        _fail_if_drifting(trial, confidence)


def _fail_if_drifting(trial: Trial, confidence: Confidence) -> None:
    """On a shelf of the function, the residual can be too small to show while the root is far."""
    if confidence.interval()[0][1].isinf().double().mean() > 0.5:
        trial.failure = "No root was found: the iterates still drift. Raise the budget"


def _report(trial: Trial, confidence: Confidence, singular: bool) -> None:
    [(low, high)] = confidence.interval()
    trial.estimate = trial.domain.project(confidence.estimate()[0].numpy())
    if singular:
        trial.withhold_interval(SINGULAR)
        return
    trial.give_interval((high - low).numpy() / 2)
    if confidence.at_bound()[0].any():
        trial.withhold_interval("a bound held the iterates back")
    elif np.isinf(trial.half_width).any():
        trial.caveat = "the iterates are too few, or still drift"


def _is_within(trial: Trial, confidence: Confidence) -> bool:
    """`Confidence.within`, with a tolerance for each variable."""
    return trial.meets_tolerance(confidence._stopping_widths()[0].numpy())
