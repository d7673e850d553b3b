"""Random scaling: an interval for a mean of dependent iterates, from running sums.

    θ̄ ± c · √(V / n),   V = n⁻² Σₛ (Σₜ≤ₛ (θₜ - θ̄))²

V is no estimate of the variance, but the variance cancels in the ratio. So neither a Hessian nor a
batch length is needed. Lee, Liao, Seo and Shin, "Fast and robust online inference with stochastic
gradient descent via random scaling".

That holds in the limit. In a finite run the iterates' memory makes V too small, which
`corrected_scaling` makes up for.
"""

import bisect
import functools
import math

import torch
from torch import Tensor

Sums = dict[str, Tensor]
NAMES = (
    "origin",
    "sum",
    "square_sum",
    "previous",
    "last_step",
    "recent_variance",
    "step_squares",
    "step_products",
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
# An autoregression's variance, weighted as in `add`, has a relative error of this times √(τ / n).
_VARIANCE_ERROR = math.sqrt(8 / 3)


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


def add(sums: Sums, point: Tensor, count: int) -> None:
    """Take in iterate number `count`."""
    offset = point - sums["origin"]
    sums["square_sum"].addcmul_(offset, offset)
    partial = sums["sum"].add_(offset)
    sums["partial_squares"].addcmul_(partial, partial)
    sums["partial_moments"].add_(partial, alpha=count)
    # Means with iterate t weighted by t: the memory grows as the gain decays, and transients end.
    rate, step = 2 / (count + 1), offset - sums["previous"]
    sums["recent_variance"].lerp_(offset.sub(partial, alpha=1 / count).square_(), rate)
    sums["step_squares"].mul_(1 - rate).addcmul_(step, step, value=rate)
    sums["step_products"].mul_(1 - rate).addcmul_(step, sums["last_step"], value=rate)
    sums["previous"].copy_(offset)
    sums["last_step"].copy_(step)
    if lengths := _batch_lengths(count):
        earlier, length = lengths
        batch_mean = (partial - sums["batch_start"]) / length
        # Successive differences need no overall mean, so an early transient is forgotten.
        variance = (batch_mean - sums["batch_mean"]).square() / (1 / length + 1 / earlier)
        sums["batch_variance"].lerp_(variance, _BATCH_RATE)
        sums["batch_mean"].copy_(batch_mean)
        sums["batch_start"].copy_(partial)
    if count.bit_count() == 1:
        sums["earlier_long_run"].copy_(sums["latest_long_run"])
        sums["latest_long_run"].copy_(long_run_variance(sums, count))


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


def corrected_scaling(sums: Sums, count: int) -> Tensor:
    """V, plus the τ(τ - 1) · variance / n that a memory of τ steps smooths out of it.

    The term is cubic in the iterates' variance, whose estimate is low in just the runs where V is.
    So that variance is taken one standard error high.
    """
    memory = _memory(sums, count).clamp(min=1)
    margin = 1 + _VARIANCE_ERROR * (memory / count).sqrt()
    lost = memory * (memory - 1) * sums["recent_variance"] / count
    return scaling(sums, count) + lost * margin**3


def long_run_variance(sums: Sums, count: int) -> Tensor:
    """n times the variance of the mean: the larger of two estimates, which fall short apart.

    Batch means do while batches are shorter than the iterates' memory. The formula for an
    autoregression does when the iterates mix several speeds.
    """
    autoregressive = (2 * _memory(sums, count) - 1) * sums["recent_variance"]
    return sums["batch_variance"].fmax(autoregressive)


def earlier_long_run_variance(sums: Sums) -> Tensor:
    """`long_run_variance` as it stood a quarter to half of the way through the run."""
    return sums["earlier_long_run"]


def _memory(sums: Sums, count: int) -> Tensor:
    """τ, the sum of the autocorrelations from lag 0 on, by a second-order autoregression.

    A first-order one would take the smooth path of an optimizer with momentum for a long memory.
    """
    decay = (sums["step_squares"] / (2 * sums["recent_variance"])).clamp(max=2)
    persistence = sums["step_products"] / sums["step_squares"]
    second_order = ((1 - decay - persistence) / (1 + persistence)).clamp(0, 1)
    inflation = (2 / decay - 1) * second_order
    # A coordinate that never moves gives 0 / 0.
    return ((inflation + 1) / 2).nan_to_num(nan=1).clamp(max=count)


def _variance(sums: Sums, count: int) -> Tensor:
    return (sums["square_sum"] / count - (sums["sum"] / count).square()).clamp(min=0)


def is_drifting(sums: Sums, count: int) -> Tensor:
    """Where the iterates are worth fewer than 2.5 independent ones.

    The mean of V is a sixth of the long-run variance. A steady drift is worth 1.7.
    """
    return ~(count * _variance(sums, count) >= 2.5 * 6 * scaling(sums, count))
