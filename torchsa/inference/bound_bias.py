"""How far a bound may have pushed the mean of the iterates from the optimum.

A bound cuts off the noise on one side, so the mean of iterates that touch it lies too far inside.
That shift falls only with the gain, and no variance shows it. Nor does the mean gradient, which at
such a point presses towards the bound whether or not the optimum is there.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsa.feasible.bounds import beside
from torchsa.feasible.constraints import Ball, Box, Constraint, Simplex
from torchsa.inference import memory, random_scaling
from torchsa.inference.memory import IterateMemory, Moments
from torchsa.inference.random_scaling import Sums

# For a reflected diffusion on a quadratic, the shift is a multiple of the share of iterates that
# are held, times the long-run deviation: 0.7 far from the bound, and at most 1.7, on it. Noise
# with a long tail towards the bound loses more at each touch, which adds about a half.
_SHIFT_PER_SHARE = 2.5
# Iterates that are densest at a bound have their mean within so many deviations of it. The even
# spread between two bounds is the worst case.
_DEVIATIONS_TO_BOUND = 3**0.5
# An interval reaches a little past its bound, so that rounding cannot exclude an optimum on it.
_PAST_BOUND = 1.01


class Bias(NamedTuple):
    """For each coordinate of one parameter.

    Attributes:
        own: The most that its own bound has pushed it inwards.
        room: How far out the optimum can be, since it is feasible.
        passed: The most that the bounds of coupled coordinates have moved it, either way.
    """

    own: Tensor
    room: Tensor
    passed: Tensor

    def added_to(self, half_widths: Tensor) -> Tensor:
        inwards = half_widths + self.passed
        return inwards.maximum((inwards + self.own).fmin(_PAST_BOUND * self.room))


def biases(
    sums: list[Sums],
    matrices: list[Moments],
    memories: list[IterateMemory],
    constraints: list[Constraint | None],
    count: int,
) -> list[Bias]:
    """A `Bias` for each parameter."""
    found = [_own_bias(*parts, count) for parts in zip(sums, memories, constraints)]
    own = [each.own for each in found]
    for block, entry in zip(memory.blocks(own) if any(constraints) else (), matrices):
        shifts = block.rows([own[place] for place in block.places])
        if shifts.any():
            passed = (memory.responses(entry, count) * shifts[:, None]).sum(2).flatten()
            sizes = [own[place].numel() for place in block.places]
            for place, part in zip(block.places, passed.split(sizes)):
                found[place] = found[place]._replace(passed=part.to(own[place]).view_as(own[place]))
    return found


def _own_bias(sums: Sums, fitted: IterateMemory, constraint: Constraint | None, count: int) -> Bias:
    zeros = torch.zeros_like(sums["held"])
    if constraint is None:
        return Bias(zeros, zeros, zeros)
    mean, room = random_scaling.mean(sums, count), zeros + torch.inf
    if isinstance(constraint, Box | Simplex):
        low, high = beside(constraint.low, mean), beside(constraint.high, mean)
        most = room = (mean - low).minimum(high - mean)
    elif isinstance(constraint, Ball):
        most = constraint.radius - (mean - beside(constraint.center, mean)).norm()
    else:
        most = _DEVIATIONS_TO_BOUND * random_scaling.variance(sums, count).sqrt()
    deviation = random_scaling.long_run_variance(sums, fitted).sqrt()
    shift = _SHIFT_PER_SHARE * sums["held"] / count * deviation
    return Bias(shift.minimum(most.clamp(min=0)).nan_to_num(0), room, zeros)
