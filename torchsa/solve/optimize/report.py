"""A run of `optimize` as a result for the user."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchsa.optim.newton.region import Region
from torchsa.optim.newton.solution import FAULTS, Solution
from torchsa.solve.estimate import BROKEN
from torchsa.solve.loop import new_result
from torchsa.solve.verdict.ruling import SUCCESS, Claims, failure, unused
from torchsa.solve.verdict.trial import Trial

# More names than this are made when they are read, since a network's would outweigh its weights.
_LISTED_NAMES = 1024
# Fresh runs that show this many times less noise than the search saw have missed a rare cost.
_MISSED = 2.0
_UNKNOWN = -math.inf, math.inf


class Names(Sequence[str]):
    """Each coordinate's name, such as `weight[2, 0]`."""

    def __init__(self, labels: list[str], shapes: list[tuple[int, ...]]) -> None:
        self._labels, self._shapes = labels, shapes
        self._ends = np.cumsum([0, *map(math.prod, shapes)])

    def __len__(self) -> int:
        return int(self._ends[-1])

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place := range(len(self))[place], range):
            return [self[each] for each in place]
        at = int(self._ends.searchsorted(place, side="right")) - 1
        index = np.unravel_index(place - self._ends[at], self._shapes[at])
        return self._labels[at] + (f"[{', '.join(map(str, index))}]" if index else "")


class OptimumReport:
    """Its inputs are costs to minimise, and `sign` turns them back into the user's."""

    def __init__(
        self, names: Names, region: Region, level: float, sign: int, tolerance: float | None
    ) -> None:
        self._names = list(names) if len(names) <= _LISTED_NAMES else names
        self._region, self._level, self._sign, self._tolerance = region, level, sign, tolerance

    def under_way(self, point: np.ndarray, found: Solution, values: np.ndarray) -> Any:
        """`values` are the search's own recent ones, for which no interval can be claimed."""
        result = new_result(
            x=point.copy(),
            names=self._names,
            interval=found._replace(point=point).interval(self._region),
            level=self._level,
            at_bound=self._region.on_bound(point),
            fun=self._sign * float(values[0]),
            fun_stderr=math.inf,
            fun_interval=_UNKNOWN,
            optimum_interval=_UNKNOWN,
            improvement=math.nan,
            improvement_interval=_UNKNOWN,
            success=False,
            message="The search is under way.",
        )
        if len(self._region.limits):
            prices, reach = np.abs(found.multipliers), found.multiplier_reach
            result.update(
                outputs=values[1:].copy(),
                outputs_stderr=np.full(len(prices), np.inf),
                binding=prices > 0,
                prices=prices,
                prices_interval=((prices - reach).clip(0), prices + reach),
            )
        return result

    def judged(self, trial: Trial, found: Solution, claims: Claims) -> Any:
        fresh = trial.findings
        assert fresh is not None
        fault = failure(trial.case, fresh, claims)
        # Noise only makes the intervals wide. Any other failure leaves them without a meaning.
        is_lost = fault is not None and fault.cause != "noisy"
        if is_lost:
            found = found._replace(reach=found.reach + np.inf)
            found = found._replace(multiplier_reach=found.multiplier_reach + np.inf)
        means, errors = np.array([[value.mean, value.error] for value in fresh.values]).T
        result = self.under_way(fresh.point, found, means)
        cost, usual = fresh.values[0], found.noise / math.sqrt(fresh.size)
        usual /= math.sqrt(max(cost.count, 1))
        if _MISSED * cost.error < usual and not np.array_equal(fresh.point, trial.case.start):
            cost = cost._replace(error=usual)
        low, high = cost.interval(self._level)
        # The limits are met only to within the search's noise, which moves the least cost too.
        below, above = (math.hypot(end - cost.mean, found.priced_reach) for end in (low, high))
        below += found.excess + sum(fresh.gains[-1:])
        if trial.case.is_discrete:  # It was chosen inside the limits, and not aimed at them.
            below += unused(trial.case, fresh, -BROKEN)
        if is_lost or found.fault == "many":  # What is left to gain cannot be told.
            below, above = math.inf, math.inf if is_lost and len(errors) > 1 else above
        result.update(
            fun_stderr=cost.error,
            fun_interval=self._signed(low, high),
            optimum_interval=self._signed(cost.mean - below, cost.mean + above),
            improvement=fresh.improvement.mean,
            improvement_interval=fresh.improvement.interval(self._level),
        )
        if len(errors) > 1:
            result.update(outputs_stderr=errors[1:])
        if fault and fault.cause == "infeasible":  # No price buys what cannot be had.
            result.update(prices=np.full(len(errors) - 1, np.nan))
        success, message = (False, fault.message) if fault else self._success(found)
        result.update(success=success, message=message)
        return result

    def _success(self, found: Solution) -> tuple[bool, str]:
        if self._tolerance is not None:
            if _is_missed(found.half_widths(self._region), found, self._tolerance):
                return False, "The budget ran out before the tolerance was met. Raise either."
            if not found.fault:
                return True, f"{SUCCESS} to within the tolerance."
        if found.fault in ("early", "moving"):
            return True, f"{SUCCESS}, but its coordinates need more budget for intervals."
        if found.fault in ("flat", "many", "stepped"):
            return True, f"{SUCCESS}, but {FAULTS[found.fault]}."
        return True, f"{SUCCESS}."

    def _signed(self, low: float, high: float) -> tuple[float, float]:
        return (low, high) if self._sign > 0 else (-high, -low)


def _is_missed(widths: np.ndarray, found: Solution, tolerance: float) -> bool:
    """A coordinate that can have no interval is not held to it."""
    return found.fault in ("early", "moving") or bool((widths[widths < np.inf] > tolerance).any())
