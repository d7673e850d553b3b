"""Random scaling: an interval for a mean of dependent iterates, from running sums.

    θ̄ ± c · √(V / n),   V = n⁻² Σₛ (Σₜ≤ₛ (θₜ - θ̄))²

V is no estimate of the variance, but the variance cancels in the ratio. So neither a Hessian nor a
batch length is needed. Lee, Liao, Seo and Shin, "Fast and robust online inference with stochastic
gradient descent via random scaling".

That holds in the limit. In a finite run the iterates' memory makes V too small, by an amount
that `memory.py` estimates.
"""

import bisect
import functools
import math

import torch
from torch import Tensor

from torchsa.inference import memory
from torchsa.inference.memory import IterateMemory, Move

Sums = dict[str, Tensor]
NAMES = (
    "origin",
    "sum",
    "square_sum",
    "previous",
    "last_step",
    *memory.MOMENTS,
    "partial_squares",
    "partial_moments",
    "batch_start",
    "batch_mean",
    "batch_variance",
    "latest_long_run",
    "earlier_long_run",
)
# Each batch is about a twelfth of the run so far, and the variance remembers about sixteen.
_BATCH_GROWTH, _BATCH_RATE = 13 / 12, 1 / 16
_BATCH_ENDS = sorted({math.ceil(_BATCH_GROWTH**power) for power in range(500)})
# A steady drift is worth 1.7 independent iterates, and a settled run many more.
_LEAST_WORTH = 2.5


@functools.cache
def critical_value(level: float) -> float:
    """The `level` quantile of |Z₀| / √Σₖ(Zₖ / πk)², for independent standard normals."""
    from scipy import integrate, optimize  # Slow to import.

    def tail(c: float) -> float:
        # Craig's form of the normal tail, with E[exp(-s²V/2)] = √(s / sinh s) inside it.
        def integrand(angle: float) -> float:
            s = c / math.sin(angle)
            return math.sqrt(2 * s / -math.expm1(-2 * s)) * math.exp(-s / 2)

        return 2 / math.pi * integrate.quad(integrand, 0, math.pi / 2)[0]

    return float(optimize.brentq(lambda c: tail(c) - (1 - level), 1e-9, 1e3))


def start(point: Tensor) -> Sums:
    """Sums are of the distance from the first iterate, so that they cancel few digits."""
    return {name: torch.zeros_like(point) for name in NAMES} | {"origin": point.clone()}


def add(sums: Sums, point: Tensor, count: int) -> Move:
    """Take in iterate number `count`, and say how it moved."""
    offset = point - sums["origin"]
    sums["square_sum"].addcmul_(offset, offset)
    partial = sums["sum"].add_(offset)
    sums["partial_squares"].addcmul_(partial, partial)
    sums["partial_moments"].add_(partial, alpha=count)
    move = Move(offset.sub(partial, alpha=1 / count), offset - sums["previous"], sums["last_step"])
    memory.add_to_coordinates(sums, move, count)
    sums["previous"], sums["last_step"] = offset, move.step
    if lengths := _batch_lengths(count):
        earlier, length = lengths
        batch_mean = (partial - sums["batch_start"]) / length
        # Successive differences need no overall mean, so an early transient is forgotten.
        estimate = (batch_mean - sums["batch_mean"]).square() / (1 / length + 1 / earlier)
        sums["batch_variance"].lerp_(estimate, _BATCH_RATE)
        sums["batch_mean"].copy_(batch_mean)
        sums["batch_start"].copy_(partial)
    if count.bit_count() == 1:
        sums["earlier_long_run"].copy_(sums["latest_long_run"])
        sums["latest_long_run"].copy_(long_run_variance(sums, memory.of_coordinates(sums, count)))
    return move


def _batch_lengths(count: int) -> tuple[int, int] | None:
    """If a batch ends at `count`, the lengths of the one before it and of itself."""
    place = bisect.bisect_left(_BATCH_ENDS, count)
    if place < 2 or _BATCH_ENDS[place] != count:
        return None
    before, start = _BATCH_ENDS[place - 2 : place]
    return start - before, count - start


def mean(sums: Sums, count: int) -> Tensor:
    return sums["origin"] + sums["sum"] / count


def scaling(sums: Sums, count: int) -> Tensor:
    """The V above."""
    shift = sums["sum"] / count
    squares = count * (count + 1) * (2 * count + 1) / 6
    total = sums["partial_squares"] - shift * (2 * sums["partial_moments"] - shift * squares)
    return total.clamp(min=0) / float(count) ** 2


def long_run_variance(sums: Sums, fitted: IterateMemory) -> Tensor:
    """n times the variance of the mean: the larger of two estimates, which fall short apart.

    Batch means do while batches are shorter than the iterates' memory. The formula for an
    autoregression does when the iterates mix several speeds.
    """
    return sums["batch_variance"].fmax(fitted.long_run_variance)


def earlier_long_run_variance(sums: Sums) -> Tensor:
    """`long_run_variance` as it stood a quarter to half of the way through the run."""
    return sums["earlier_long_run"]


def variance(sums: Sums, count: int) -> Tensor:
    """That of the iterates."""
    return (sums["square_sum"] / count - (sums["sum"] / count).square()).clamp(min=0)


def is_drifting(sums: Sums, count: int) -> Tensor:
    """Where the iterates are worth too few independent ones, by 6V for their long-run variance."""
    return ~(count * variance(sums, count) >= _LEAST_WORTH * 6 * scaling(sums, count))
