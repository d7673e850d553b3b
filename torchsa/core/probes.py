"""The two points at which a difference is taken."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsa.core.constraints import Constraint
from torchsa.core.tensors import widened


class Probes(NamedTuple):
    """(f(upper) - f(lower)) / (2 · perturbation) · weights estimates the gradient."""

    upper: Tensor
    lower: Tensor
    weights: Tensor


def straddle(
    point: Tensor, direction: Tensor, perturbation: float, constraint: Constraint | None
) -> Probes:
    """Probes near `point ± perturbation * direction` that are feasible and representable.

    Where the constraint or the dtype changes a coordinate's step, its weight makes up for it.
    """
    wanted = direction * perturbation
    centre = widened(point)
    # A step below the spacing of the dtype would vanish: in bf16, 1.0 + 0.001 is 1.0.
    spacing = centre.abs() * torch.finfo(point.dtype).eps
    step = wanted.abs().maximum(spacing * (wanted != 0)).copysign(wanted)
    if constraint is not None:
        centre, step = constraint._make_room(centre, step)
    upper, lower = (centre + step).to(point.dtype), (centre - step).to(point.dtype)
    taken = (widened(upper) - widened(lower)) / 2
    if constraint is not None:
        upper, lower = constraint.project(upper), constraint.project(lower)
    return Probes(upper, lower, (direction * (wanted / taken)).where(taken != 0, 0))
