"""A run of `optimize` whose intervals include the error of fitted inputs."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchsa.core.statistics import joint_reaches, ratio, student_quantile
from torchsa.running.history import with_history
from torchsa.running.jobs import ModelCall
from torchsa.solve.inputs import Inputs
from torchsa.solve.optimize.model import Model
from torchsa.solve.optimize.run import OptimumRun
from torchsa.solve.optimize.shifts import Shifts, ShiftStudy, least_calls

# A run that has met its tolerance early keeps the inputs' usual share, or so many rows a call.
_ROWS = 128


class RunWithInputs:
    """A run, and then one step that measures its `Shifts`. A checkpoint holds the run alone."""

    def __init__(self, run: OptimumRun, model: Model, inputs: Inputs, budget: int) -> None:
        self._run, self._model, self._inputs, self.budget = run, model, inputs, budget
        self.state_dict, self.figures = run.state_dict, run.figures
        self._shifts: Shifts | None = None
        self._spent = 0

    @property
    def spent(self) -> int:
        return self._run.spent + self._spent

    @property
    def done(self) -> bool:
        return self._shifts is not None

    def advance(self, bar: Any) -> None:
        run = self._run
        if not run.done:
            return run.advance(bar)
        run.compile()
        gauge = self._model.gauge("inputs", as_searched=True)
        gauge.bar, schedule = bar, run.schedule
        gauge.least_rows, gauge.most_rows = schedule.least_rows, schedule.most_rows
        least = _ROWS * least_calls(self._inputs, len(run.point())) * schedule.price
        work = (self.budget - run.budget) * run.spent / run.budget
        work = min(max(work, least), self.budget - run.spent)
        with gauge.borrowing():
            shifts = ShiftStudy(run, gauge, self._inputs, work).shifts()
        spent = round(gauge.over_ranks(np.array([float(gauge.spent)]))[0])
        vars(self).update(_shifts=shifts, _spent=spent)

    def result(self) -> Any:
        result, region = self._run.result(), self._run.descent.region
        size, count = len(result.x), len(region.limits)
        unknown = np.full((size, self._inputs.moves.shape[1]), np.nan)
        shifts = self._shifts or Shifts(
            unknown, np.full(size, np.inf), np.full(count, np.inf), np.inf
        )
        had = np.isfinite(np.subtract(*result.interval))
        reach = student_quantile(result.level, math.inf)
        (low, high), share = _widened(result.x, result.interval, reach * shifts.point_errors)
        is_valid = np.isfinite(high - low)
        ends, cost_share = _widened(result.fun, result.optimum_interval, reach * shifts.cost_error)
        result.update(
            interval=tuple(
                np.where(is_valid, e.clip(region.low, region.high), e) for e in (low, high)
            ),
            optimum_interval=tuple(map(float, ends)),
            input_share=share,
            optimum_input_share=float(cost_share),
            sensitivity=self._inputs.slopes(shifts.point),
            nfev=self.spent,
        )
        if count:
            prices = _widened(result.prices, result.prices_interval, reach * shifts.price_errors)[0]
            result.update(prices_interval=(prices[0].clip(0), prices[1]))
        if self.done and (had & ~is_valid).any():
            result.message += (
                " How the inputs move the answer could not be told, so it has no interval. Raise "
                "the budget, or see that the cost pins every coordinate down."
            )
        result.message += self._inputs.caveats
        return with_history(result, self._run.history)

    def prepare_resume(self, saved: Any) -> Callable[[], None]:
        return self._run.prepare_resume(saved)

    def witnesses(self, is_due: bool) -> tuple[list[ModelCall], np.ndarray] | None:
        return self._run.witnesses(is_due)

    def rerun(self, calls: Sequence[ModelCall]) -> np.ndarray:
        return self._run.rerun(calls)


def _widened(centre: Any, interval: Any, reach: Any) -> tuple[tuple[Any, Any], np.ndarray]:
    """By an independent error, and that error's share of the variance."""
    below, above = joint_reaches(centre, interval, reach)
    with np.errstate(invalid="ignore"):
        share = np.where(np.isfinite(below + above), ratio(2 * reach, below + above) ** 2, np.nan)
    return (centre - below, centre + above), share
