"""Whether a parameter's iterates have settled, and how wide their intervals then are."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsa.inference import random_scaling
from torchsa.inference.bound_bias import Bias
from torchsa.inference.gradients import GradientEvidence
from torchsa.inference.memory import IterateMemory, variance_margin

# A run must be so many memories long. A random walk, whose memory never ends, seems to be that
# long one time in fifty.
_LEAST_MEMORIES = 15
# A loop on `within` gives chance a try at every step, so stopping takes a length that a random
# walk reaches in about one such loop in 100. More would be dear: under the default decay, twice
# the memories take over five times the steps.
_MEMORIES_TO_STOP = 30
# V is below these shares of the long-run variance about one time in ten, and nine times in ten.
_LOW_SCALING, _USUAL_SCALING = 0.044, 0.347

DIVERGED = "not finite: lower the gain"
DRIFTING = "still drifting: run longer, or raise burn_in or the gain"
STALLED = "stalled, with a gradient but no progress: raise the gain, or use a wider dtype"
_TOO_SLOW = "too slow, with a memory over 1/{} of the run: run longer, or raise the gain"
SLOW, SLOW_TO_STOP = _TOO_SLOW.format(_LEAST_MEMORIES), _TOO_SLOW.format(_MEMORIES_TO_STOP)


class Verdict(NamedTuple):
    """A value for each coordinate of one parameter.

    Attributes:
        half_widths: The interval's, which are infinite where there is a fault.
        stopping_widths: What the tolerance must reach for the run to stop.
        faults: Where each reason to withhold the interval holds, the gravest first.
    """

    half_widths: Tensor
    stopping_widths: Tensor
    faults: dict[str, Tensor]


def judge(
    sums: random_scaling.Sums,
    memory: IterateMemory,
    evidence: GradientEvidence,
    bias: Bias,
    count: int,
    level: float,
) -> Verdict:
    """A coordinate that is pressed against its bound has settled, unless it only just got there."""
    is_searching = ~(evidence.pressed | evidence.converged)
    is_stuck = evidence.pushed & (sums["step_squares"] == 0)
    faults = {
        DIVERGED: ~random_scaling.mean(sums, count).isfinite(),
        DRIFTING: random_scaling.is_drifting(sums, count),
        STALLED: is_searching & (evidence.sloping | is_stuck),
        SLOW: is_searching & (_LEAST_MEMORIES * memory.steps > count),
    }
    is_faulty = torch.stack(list(faults.values())).any(0)
    factor = random_scaling.critical_value(level) / count**0.5
    earlier = random_scaling.earlier_long_run_variance(sums)
    variance = random_scaling.long_run_variance(sums, memory).fmax(earlier)
    scaling = random_scaling.scaling(sums, count) + memory.lost_scaling
    # The narrowest intervals are so by chance, and they are the first to miss under a small bias.
    # The long-run variance goes as the square of the iterates', and takes its margin twice.
    floor = _LOW_SCALING * variance * variance_margin(memory.steps, count) ** 2
    widths = (factor * scaling.maximum(floor).sqrt()).masked_fill(is_faulty, torch.inf)
    stopping = widths.maximum(usual_width(variance, count, level))
    is_short = is_searching & (_MEMORIES_TO_STOP * memory.steps > count)
    stopping = stopping.masked_fill(is_short, torch.inf)
    return Verdict(bias.added_to(widths), bias.added_to(stopping), faults)


def usual_width(long_run_variance: Tensor, count: int, level: float) -> Tensor:
    """The half-width that nine intervals in ten stay under."""
    return (
        random_scaling.critical_value(level) * (_USUAL_SCALING * long_run_variance / count).sqrt()
    )
