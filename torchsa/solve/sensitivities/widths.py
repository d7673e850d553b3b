"""How far a coordinate must move to matter, which sets the width of its difference."""

import math

import torch
from torch import Tensor

from torchsa.solve.sensitivities.sampler import Sampler

# A trial step aims to change the costs, or the gradient, by this share of their own size.
_TARGET = 0.3
# Each trial changes the step by at most this factor, and there are at most so many.
_FACTOR, _TRIALS = 16.0, 8
_TRIAL_REPLICATIONS = 128


def natural_scale(sampler: Sampler, coordinate: int, gradient_size: Tensor) -> float:
    """The step that would change a replication's cost by its noise, or its gradient by its size.

    Either is a distance over which the gradient may bend, so the shorter one is taken.
    """
    step, ceiling = 0.1 * (abs(sampler.entry(coordinate).item()) or 1.0), math.inf
    usual, sampler.replications = (
        sampler.replications,
        min(sampler.replications, _TRIAL_REPLICATIONS),
    )
    try:
        costs = sampler.measure("scale")[2]
        sizes = (costs - costs.mean(0)).abs().mean(0), gradient_size
        for _ in range(_TRIALS):
            try:
                change = _change(sampler, coordinate, step, *sizes)
            except ValueError:  # The step has left the range of a law's parameter.
                step = ceiling = step / 4
                continue
            factor = min(max(_TARGET / change, 1 / _FACTOR), _FACTOR) if change else _FACTOR
            earlier, step = step, min(step * factor, ceiling)
            if 0.5 < step / earlier < 2:
                break
    finally:
        sampler.replications = usual
    return step / _TARGET


def _change(
    sampler: Sampler, coordinate: int, step: float, noise: Tensor, gradient_size: Tensor
) -> float:
    ends = []
    for signed in (step, -step):
        with sampler.moved(coordinate, signed):
            ends.append(sampler.measure("scale"))
    (_, upper, ahead), (_, lower, behind) = ends
    changes = torch.cat(
        [
            (ahead - behind).abs().mean(0) / (2 * noise),
            (upper - lower)[:, coordinate].abs() / (2 * gradient_size),
        ]
    )
    return changes.nan_to_num(0, 0).max().item()
