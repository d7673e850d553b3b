"""A run of `derivatives`: its calls within the budget, their check, and the figures so far."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from torchsa.core.pairing import Pairing, is_checked
from torchsa.core.statistics import pooled_for_hessian, ratio, smoothing_share
from torchsa.estimators.call import NeedsOneRow
from torchsa.estimators.guards.refusal import WrongGradient
from torchsa.estimators.guards.staleness import StaleGraph
from torchsa.estimators.simulation import simulating_part
from torchsa.estimators.taping.check import CHECKED_ROWS
from torchsa.inference.gauge import MOST_ROWS, Gauge, Measurement
from torchsa.inference.repeats import refuse_repeats
from torchsa.inference.slope_check import FIRST_CALLS, Ruling, SlopeCheck
from torchsa.inference.steps import RESPONSE
from torchsa.inference.widths import (
    MOST_DIFFERENCED,
    TRIAL_ROWS,
    WIDTH_CALLS,
    differenced,
    has_default_width,
    takes_differences,
    widths_at,
)
from torchsa.saving.interrupts import uninterrupted
from torchsa.solve.checking import least_rows, refusal, why_differenced
from torchsa.solve.compiling import Compilation
from torchsa.solve.derivatives.intervals import Figure, Series, unseen_count

# Error bars come from the scatter of at least so many calls, and of about so many if they can.
_LEAST_CALLS, _CALLS = 8, 32
# A first call of so many rows shows what a replication costs.
_TRIAL_ROWS = 32
# The slower guards run on the powers of two up to this, which is enough at fixed parameters.
_CHECKED_CALLS = 4
# The tape runs blocks of so many rows.
_TAPED_ROWS = 64
# Shares of the budget: for the check's first looks, for all of it at most, and for finding widths.
_CHECK_SHARE, _MOST_CHECK_SHARE, _WIDTH_SHARE = 0.035, 0.4, 0.05
# Replays may be so much dearer than in the call that priced them.
_DEARER = 1.25
# One difference in so many is taken again at another width, which shows its bias.
_STRETCHED = 4
# A gradient may be off by so many roundings, and its sum over the rows by as many for each root.
_ROUNDINGS = 4
# How torch and NumPy refuse to take several rows as one Python number or truth.
_NOT_A_NUMBER = re.compile("is ambiguous|converted to (a )?(Python )?[Ss]calar")


class Study:
    """Its parameters never move.

    Attributes:
        values, gradients, hessians: The calls so far, with a row for each output.
        ruling: That of the check against values, once it has been made.
        switched: Why differences have taken over, if they have.
    """

    def __init__(
        self, gauge: Gauge, compilation: Compilation, budget: int, order: int, may_prefer: bool
    ) -> None:
        self._may_prefer = may_prefer
        self._gauge, self._compilation, self._budget = gauge, compilation, budget
        self._point = gauge.point()
        # The gradient's point, and two for each column of the Hessian.
        self._points = 1 + 2 * len(self._point) * (order == 2)
        self.values, self.gradients, self.hessians = Series(), Series(), Series()
        self.ruling: Ruling | None = None
        self.switched = ""
        self._widths: np.ndarray | None = None
        self._steps = np.zeros(0)  # The Hessian's widths.
        self._rows = self._pooled = self._dearest = self._calls = 0
        self._price, self._has_draws, self._rounding = 1.0, False, gauge.precision().max()

    def run(self) -> None:
        gauge, compilation = self._gauge, self._compilation
        self._require(2 * (_LEAST_CALLS * self._points + _TRIAL_ROWS))
        rows = self._budget / (_CALLS * self._points)
        gauge.count(compilation.begin(rows, joins_steps=False))
        compilation.inspect(pairing := Pairing(gauge.key("guards"), True, self._budget))
        gauge.count(pairing.evaluations)
        gauge.most_rows = compilation.most_rows(MOST_ROWS)
        self._try(slopes=not has_default_width(gauge))
        if has_default_width(gauge):
            self._take_differences()
        self._plan()
        first = [self._add_gradient() for _ in range(FIRST_CALLS)]
        refuse_repeats(gauge, first)
        if not takes_differences(gauge) and simulating_part(gauge.estimator).check:
            # Values cannot follow a tensor from outside the objective, though the gradient does.
            with suppress(StaleGraph):
                self._check({(False, count): call.gradients for count, call in enumerate(first)})
        end = gauge.spent + (self._budget - gauge.spent) / self._points
        end -= (self._points - 1) * self._dearest * FIRST_CALLS / self._points
        while self.gradients.calls.count < _LEAST_CALLS or self._affords(1, end):
            self._add_gradient()
        if not all(gauge.is_used):
            raise ValueError(
                f"Invalid params: the cost never uses parameter {gauge.is_used.index(False)}. "
                "Leave it out, or read it inside the objective."
            )
        if self._points > 1:
            self._add_hessians()
        if compilation.tape is not None:
            gauge.count(compilation.check())
            if compilation.tape is None:
                raise WrongGradient(
                    f"The objective changed while derivatives ran. {compilation.reason} Keep it "
                    "the same from call to call, or pass compile=False."
                )

    def figures(self, level: float) -> dict[str, Figure]:
        """Those that have had enough calls for an error."""
        named = {"value": self.values, "gradient": self.gradients, "hessian": self.hessians}
        found = {name: each.figure(level) for name, each in named.items() if each.calls.count > 1}
        if "value" not in found or "gradient" not in found:
            return {}
        # An event that never came may still have a small chance.
        chance = unseen_count(level) / (self.values.calls.count * self._rows)
        jumps, steps = np.zeros((1, 1)), np.zeros(1)
        if self.ruling and self.ruling.unseen is not None and self.ruling.steps is not None:
            jumps, steps = self.ruling.unseen, self.ruling.steps
            jumps = jumps if len(jumps) == len(found["value"].mean) else jumps.max(0, keepdims=True)
        if self._has_draws and not (jumps.any() or any(f.error.any() for f in found.values())):
            return {name: figure.widened(np.inf) for name, figure in found.items()}
        widths = smoothing_share(self._pooled, is_even=False) * steps / RESPONSE
        reaches = chance * jumps.sum(1), chance * ratio(jumps, widths)
        return found | {name: found[name].widened(by) for name, by in zip(named, reaches)}

    def once_more(self, work: float) -> np.ndarray:
        """The figures from about so many replications, which are the same at every such call.

        It has a row for each output, with its value, its gradient and its Hessian end to end.
        """
        gauge, parts = self._gauge, []
        rows = work / (_DEARER * self._points * self._price)
        calls = math.ceil(rows / gauge.most_rows)
        for call in range(calls):
            stream, size = ("again", call), gauge.granted(rows / calls)
            found = self._measure(stream, size, True, self._point, may_check=False)
            hessian = [self._hessian(stream, size)] if self._points > 1 else []
            figures = found.values, found.gradients, *hessian
            parts.append(np.hstack([each.reshape(len(found.values), -1) for each in figures]))
        return np.mean(parts, 0)

    def _try(self, slopes: bool) -> None:
        """A first call. An objective that can take only one row gets one in each call."""
        gauge = self._gauge
        gauge.least_rows, self._pooled = least_rows(gauge.estimator)[1], self._budget
        try:
            self._measure("trial", _TRIAL_ROWS, slopes)
        except (ValueError, RuntimeError, TypeError) as error:
            if not (isinstance(error, NeedsOneRow) or _NOT_A_NUMBER.search(str(error))):
                raise
            gauge.least_rows = gauge.most_rows = 1
            self._measure("trial", 1, slopes)

    def _plan(self) -> None:
        """Size the calls so that what is left of the budget holds about `_CALLS` at each point."""
        gauge = self._gauge
        rows, before = gauge.granted(_TRIAL_ROWS / (1 + 3 * takes_differences(gauge))), gauge.spent
        self._measure("price", rows, may_check=False)
        self._price = price = (gauge.spent - before) / rows
        left, least = (self._budget - gauge.spent) / self._points, gauge.granted(0)
        self._require(gauge.spent + math.ceil(2 * _LEAST_CALLS * self._points * least * price))
        if gauge.tape is not None:  # Fewer rows take as long, and show no spread.
            least = max(least, min(_TAPED_ROWS, int(left / (4 * _LEAST_CALLS * price))))
        self._rows = gauge.granted(max(left / (_CALLS * price), least))
        self._dearest, self._pooled = math.ceil(self._rows * price), max(int(left / price), 1)

    def _check(self, gradients: dict[Any, np.ndarray]) -> None:
        gauge = self._gauge
        needed = 2 * _LEAST_CALLS * self._points * self._dearest
        most = min(_MOST_CHECK_SHARE * self._budget, self._budget - gauge.spent - needed)
        check = SlopeCheck(gauge, self._point, gradients, self._rows, self._price)
        may_prefer = self._may_prefer and len(self._point) <= MOST_DIFFERENCED
        ruling = check.ruling(_CHECK_SHARE * self._budget, most, may_prefer)
        size, name = len(self._point), type(simulating_part(gauge.estimator)).__name__
        least = 2 * size * (WIDTH_CALLS + 4 * _LEAST_CALLS * self._points) * gauge.granted(0)
        is_affordable = size <= MOST_DIFFERENCED and gauge.spent + least <= self._budget
        if ruling.fault and not is_affordable:
            raise refusal(name, ruling.fault, size)
        if switched := is_affordable and why_differenced(name, ruling):
            with uninterrupted():
                self.values, self.gradients, self.switched = Series(), Series(), switched
            self._take_differences()
            self._plan()
        self.ruling = ruling

    def _take_differences(self) -> None:
        gauge, size = self._gauge, len(self._point)
        self._require(gauge.spent + size * WIDTH_CALLS * gauge.granted(0))
        pooled = max((self._budget - gauge.spent) / (2 * size * self._points), 1)
        self._widths = widths_at(gauge, self._point, self._width_rows(1), pooled)
        gauge.estimator = differenced(gauge, self._widths)

    def _width_rows(self, price: float) -> float:
        rows = _WIDTH_SHARE * self._budget / (len(self._point) * WIDTH_CALLS * price)
        return max(min(rows, TRIAL_ROWS), self._gauge.granted(0))

    def _add_gradient(self) -> Measurement:
        gauge, series = self._gauge, self.gradients
        stream = self.switched != "", series.calls.count
        found = self._measure(stream, self._rows, is_repeated=True)
        if takes_differences(gauge):
            if self._widths is not None:
                series.rounding = found.rounding * np.abs(found.values)[:, None] / self._widths
            # Its own value is the mean of runs at other points.
            found = self._measure(stream, self._rows, False)._replace(gradients=found.gradients)
            self._stretch(series, found.gradients, lambda by: self._stretched(stream, by))
        with uninterrupted():
            self.values.calls.add(found.values)
            series.calls.add(found.gradients)
        return found

    def _stretched(self, stream: object, stretch: float) -> np.ndarray:
        gauge, usual = self._gauge, self._gauge.estimator
        try:
            gauge.estimator = differenced(gauge, self._widths, stretch)
            return self._measure(stream, self._rows, may_check=False).gradients
        finally:
            gauge.estimator = usual

    def _stretch(
        self, series: Series, usual: np.ndarray, again: Callable[[float], np.ndarray]
    ) -> None:
        if series.calls.count % _STRETCHED == 0:
            try:
                series.add_stretched(usual, again(2), 2)
            except ValueError:  # The wider step has left the model's range.
                series.add_stretched(usual, again(0.5), 0.5)

    def _add_hessians(self) -> None:
        gauge, series, size = self._gauge, self.hessians, len(self._point)
        with gauge.borrowing():
            widths = widths_at(
                gauge, self._point, self._width_rows(self._price), self._pooled, True
            )
        gauge.refuse_stale(self._point, gauge.feasible(self._point + widths))
        grain = _ROUNDINGS * (self._rounding + np.finfo(float).eps * math.sqrt(self._rows))
        rounding = grain * np.abs(self.gradients.calls.mean)[..., None] / widths
        series.rounding = np.maximum(rounding, rounding.swapaxes(1, 2))

        self._steps = widths

        def hessian(stretch: float) -> np.ndarray:
            return self._hessian(("hessian", series.calls.count), self._rows, stretch)

        while series.calls.count < _LEAST_CALLS or self._affords(2 * size, self._budget, series):
            self._stretch(series, found := hessian(1), hessian)
            series.calls.add(found)

    def _hessian(self, stream: object, rows: int, stretch: float = 1) -> np.ndarray:
        pooled, columns = pooled_for_hessian(self._pooled), []
        for place, move in enumerate(np.diag(stretch * self._steps)):
            ends = [self._gauge.feasible(self._point + sign * move) for sign in (1, -1)]
            upper, lower = (self._measure(stream, rows, True, at, pooled=pooled) for at in ends)
            columns.append((upper.gradients - lower.gradients) / (ends[0] - ends[1])[place])
        matrix = np.stack(columns, axis=-1)
        return (matrix + matrix.swapaxes(1, 2)) / 2

    def _affords(self, calls: int, limit: float, series: Series | None = None) -> bool:
        """Whether so many more calls stay within `limit`, even if they are a little dearer."""
        is_stretched = series is not None or takes_differences(self._gauge)
        calls *= 1 + (is_stretched and (series or self.gradients).calls.count % _STRETCHED == 0)
        reserve = CHECKED_ROWS * (self._gauge.tape is not None)
        return self._gauge.spent + (calls + 0.5) * self._dearest + reserve <= limit

    def _measure(
        self,
        stream: object,
        rows: int,
        slopes: bool = True,
        point: np.ndarray | None = None,
        may_check: bool = True,
        **how: object,
    ) -> Measurement:
        gauge = self._gauge
        self._calls += slopes
        checks = may_check and self._calls <= _CHECKED_CALLS and is_checked(self._calls)
        gauge.tape, before = self._compilation.tape, gauge.spent
        how = {"is_checked": checks, "pooled": self._pooled} | how
        found = gauge.measure(point, stream, min(rows, gauge.most_rows), slopes, **how)
        self._dearest = max(self._dearest, 0 if checks else gauge.spent - before)
        self._has_draws |= found.pairing.has_draws
        self._rounding = max(self._rounding, found.rounding)
        return found

    def _require(self, least: int) -> None:
        if self._budget < least:
            raise ValueError(
                f"Invalid budget={self._budget}, which is too small for error bars here. Use at "
                f"least {least:,}, and thousands for each coordinate to get useful ones."
            )
