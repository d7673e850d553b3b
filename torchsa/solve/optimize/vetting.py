"""The check of a search's gradient against values, and the differences that may take over."""

import numpy as np

from torchsa.estimators.simulation import simulating_part
from torchsa.inference.gauge import Gauge
from torchsa.inference.slope_check import FIRST_CALLS, SlopeCheck, first_gradients
from torchsa.inference.widths import (
    MOST_DIFFERENCED,
    TRIAL_ROWS,
    WIDTH_CALLS,
    has_default_width,
    takes_differences,
    widths_at,
)
from torchsa.saving.saved_state import Checkpointed
from torchsa.solve.checking import refusal, why_differenced
from torchsa.solve.optimize.model import Model
from torchsa.solve.optimize.schedule import UNPRICED_STEPS, Schedule

# A fault may show only near the start, or only near the answer. So there is a check after the
# first steps, and another at this share of the budget, which leaves enough to search again.
_SECOND_CHECK = 0.25
# Shares of the budget for each: for its first looks, and for all of it at most.
_SHARE, _MOST_SHARE = 0.015, 0.15
# The first widths serve for this share of the budget. They are found anew when the work has grown
# by the factor, and shrink by no more than that. Finding them takes the last share of the work.
_FIRST_WIDTHS, _WIDTH_GROWTH, _WIDTH_SHARE = 0.08, 3, 0.05


class Vetting(Checkpointed):
    """A step of it that fails changes nothing.

    Attributes:
        checks: Those made so far.
        switched: Why differences have taken over, if they have.
        widths: Theirs.
        due: The work at which to find them anew.
    """

    checkpointed = ("checks", "switched", "widths", "due")

    def __init__(self, model: Model, may_prefer: bool) -> None:
        self._model, self._may_prefer = model, may_prefer
        self.checks, self.switched, self.due = 0, "", 0
        self.widths: np.ndarray | None = None
        gauge = model.gauge("vetting")
        # A perturbation that the user has chosen is meant, bias and all.
        is_meant = takes_differences(gauge) and not has_default_width(gauge)
        self._is_wanted = simulating_part(gauge.estimator).check and not is_meant

    def is_due(self, schedule: Schedule, steps: int, is_ending: bool) -> bool:
        if self.widths is not None:
            return not is_ending and schedule.spent >= self.due
        if not self._is_wanted or self.checks > 1:
            return False
        if not self.checks:
            return is_ending or steps >= UNPRICED_STEPS
        return is_ending or schedule.spent >= _SECOND_CHECK * schedule.budget

    def step(self, schedule: Schedule, point: np.ndarray) -> tuple[int, dict[str, object]]:
        """The replications that it has taken, and the attributes to set."""
        gauge = self._model.gauge("vetting", self.checks, self.due)
        gauge.least_rows, gauge.most_rows = schedule.least_rows, schedule.most_rows
        changes: dict[str, object] = {}
        with gauge.borrowing():
            if self.widths is None:
                switched = self._check(gauge, schedule, point)
                changes = {"checks": self.checks + 1, "switched": switched}
            if changes.get("switched", self.switched):
                changes |= self._find_widths(gauge, schedule, point)
        return round(gauge.over_ranks(np.array([float(gauge.spent)]))[0]), changes

    def _check(self, gauge: Gauge, schedule: Schedule, point: np.ndarray) -> str:
        work, price = schedule.horizon(), schedule.price
        rows = gauge.granted(_SHARE * work / (10 * FIRST_CALLS * price))
        most = min(_MOST_SHARE * work, schedule.spare() / 2)
        if most < 2 * FIRST_CALLS * rows * price:
            return ""
        if not (gradients := first_gradients(gauge, point, rows)):
            return ""
        may_prefer = self._may_prefer and len(point) <= MOST_DIFFERENCED
        check = SlopeCheck(gauge, point, gradients, rows, price, joins_steps=True)
        ruling = check.ruling(_SHARE * work, most - FIRST_CALLS * rows * price, may_prefer)
        size, name = len(point), type(simulating_part(gauge.estimator)).__name__
        least = schedule.least_work(2 * size) + 2 * size * WIDTH_CALLS * gauge.granted(0)
        if size <= MOST_DIFFERENCED and least + most <= schedule.spare():
            return why_differenced(name, ruling)
        if ruling.fault:
            raise refusal(name, ruling.fault, size)
        return ""

    def _find_widths(
        self, gauge: Gauge, schedule: Schedule, point: np.ndarray
    ) -> dict[str, object]:
        size, done = len(point), 0 if self.widths is None else schedule.spent - schedule.begun
        work = max(_WIDTH_GROWTH * done, _FIRST_WIDTHS * schedule.horizon())
        rows = max(min(_WIDTH_SHARE * work / (size * WIDTH_CALLS), TRIAL_ROWS), gauge.granted(0))
        least = size * WIDTH_CALLS * rows
        if self.widths is not None and _WIDTH_GROWTH * least > schedule.spare():
            return {"due": schedule.budget}
        widths = widths_at(gauge, point, rows, work / (2 * size))
        if self.widths is not None:  # The search may be crossing a stretch with no noise.
            widths = np.maximum(widths, self.widths / _WIDTH_GROWTH)
        return {"widths": widths, "due": schedule.spent + round(max(work - done, 2 * least))}
