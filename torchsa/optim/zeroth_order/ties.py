"""What to do when both runs of a pair keep giving the same loss, so that no step moves.

A loss that changes in jumps, as a count of sampled successes does, ties unless the perturbation
reaches a jump. But a flat loss ties too. Wider pairs tell the two apart, so after a streak of ties
they are tried. Ties are also how a sound run ends, on a hinge's zero or a perfect score. So where a
run has come to rest, a wider pair counts only if it finds something better.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsa.core.ranks import mean_over_ranks
from torchsa.optim.zeroth_order.seeded_estimate import SeededEstimate

RunPair = Callable[[SeededEstimate, int], Tensor]

DEFAULT_PERTURBATION = 1e-3
# Pairs that differ one time in twenty have hardly ever tied for so long.
STANDSTILL = 256
# A perturbation is tried at up to so many doublings, which take the default to about 1. A smaller
# given one is tried as far as that too.
_DOUBLINGS = 10
# So many ties in a row try wider pairs, and so many estimates without one halve a widened default.
# That leaves about three pairs in four apart. A narrower one takes rare, overlong steps.
_TIES_TO_WIDEN, _RUN_TO_NARROW = 2, 8
# A difference of under this share of the loss is float32's rounding, and no jump.
_ROUNDING = 16 * torch.finfo(torch.float32).eps
# Lasting ties are looked into at this interval, at which the trials add about a third to the runs.
_INTERVAL = 32
# A given perturbation that parts one pair in ten has this streak about one time in a thousand.
_TIES_TO_REFUSE = 64


class LossTies(NamedTuple):
    """The record of ties, which is the same on every rank.

    Attributes:
        idle: How many estimates in a row have tied.
        streak: The same without those at rest, or minus how many in a row have not tied.
        doublings: How often the default perturbation has been doubled.
        has_worked: Whether a pair has ever differed after only a few ties.
        best: The lowest cost so far. A tie there is at rest, once the perturbation has worked.
    """

    idle: int = 0
    streak: int = 0
    doublings: int = 0
    has_worked: bool = False
    best: float = math.inf

    def after(self, is_tied: bool, cost: float) -> "LossTies":
        """The record with one more estimate."""
        best = min(self.best, cost)
        if is_tied:
            streak = max(self.streak, 0) + (cost > best or not self.has_worked)
            return self._replace(idle=self.idle + 1, streak=streak, best=best)
        has_worked = self.has_worked or self.streak <= _TIES_TO_WIDEN
        if (streak := min(self.streak, 0) - 1) > -_RUN_TO_NARROW:
            return LossTies(0, streak, self.doublings, has_worked, best)
        return LossTies(0, 0, max(self.doublings - 1, 0), has_worked, best)

    def is_stuck(self, is_given: bool) -> bool:
        """Whether any wider pair that differs would show the perturbation to be too narrow."""
        if is_given:
            return not self.has_worked and _is_due(self.streak, _TIES_TO_REFUSE)
        is_round = self.streak >= _TIES_TO_WIDEN and self.streak.bit_count() == 1
        return is_round or _is_due(self.streak, _INTERVAL)


def widened(
    estimate: SeededEstimate, is_default: list[bool], ties: LossTies, run_pair: RunPair, sign: int
) -> tuple[SeededEstimate, LossTies, int]:
    """The estimate to make in place of this one, its record, and how many pairs were tried.

    `sign` turns the losses of `run_pair` into costs.
    """
    is_given = not any(is_default)
    is_stuck = ties.is_stuck(is_given)
    if not (is_stuck or _is_due(ties.idle, STANDSTILL if is_given else _INTERVAL)):
        return estimate, ties, 0
    most = _DOUBLINGS - ties.doublings
    if is_given:
        most = max(_DOUBLINGS, math.ceil(-math.log2(max(estimate.sizes))))
    for more in range(most + 1):
        factors = (2**more if is_free or is_given else 1 for is_free in is_default)
        trial = replace(estimate, sizes=[size * f for size, f in zip(estimate.sizes, factors)])
        gap, lowest, rounding = _compared(trial, run_pair, sign)
        if not more:
            level = lowest
        # Once the perturbation has worked, ties by rounding are those of a run that has converged.
        is_apart = rounding * ties.has_worked < gap < math.inf
        if more and is_apart and (is_stuck or lowest < level - rounding):
            if is_given:
                raise ValueError(
                    f"Invalid perturbation={estimate.sizes[0]:g}: both runs gave the same loss in "
                    f"{ties.idle} estimates in a row, though they differ at {trial.sizes[0]:g}. "
                    "Raise it at least that far, or leave it out to have it found."
                )
            return trial, ties._replace(streak=0, doublings=ties.doublings + more), more + 1
        if not math.isfinite(gap) or (gap and (is_stuck or not more)):
            break
    # A tie at rest adds nothing to the streak, which would then be due at every step.
    return estimate, ties._replace(streak=ties.streak + (is_stuck and ties.has_worked)), more + 1


def _is_due(count: int, least: int) -> bool:
    return count >= least and not count % _INTERVAL


def _compared(trial: SeededEstimate, run_pair: RunPair, sign: int) -> list[float]:
    """The gap between a pair's costs, the lower cost, and their rounding, over all ranks."""
    try:
        first, second = (sign * run_pair(trial, 0)).tolist()
    except Exception:  # Too wide for the model. Any other fault recurs in the estimate's own pairs.
        first = second = math.nan
    figures = [abs(first - second), min(first, second), _ROUNDING * abs(first)]
    return mean_over_ranks(torch.tensor(figures, dtype=torch.float64, device="cpu")).tolist()
