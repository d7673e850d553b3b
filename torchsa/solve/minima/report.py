"""A search for a minimum as a result for the user, with what its evidence is worth."""

import math
from typing import Any

import numpy as np

from torchsa.solve.estimate import BROKEN, Estimate
from torchsa.solve.loop import new_result
from torchsa.solve.minima import constants as c
from torchsa.solve.minima.ending import Ending
from torchsa.solve.minima.problem import Problem
from torchsa.solve.minima.search import MinimumSearch
from torchsa.solve.race import breach

_UNKNOWN = Estimate(math.nan, math.nan, 0)


def result_of(search: MinimumSearch, problem: Problem, level: float) -> Any:
    count = len(search.region.limits)
    ending = search.ending or Ending(search.region, search.answer)
    found = [Estimate(*part) for part in ending.appraisal.estimates]
    cost, *outputs = found or [_UNKNOWN._replace(mean=search.value), *[_UNKNOWN] * count]
    gain = Estimate(*ending.appraisal.gain)
    message = "The search is not complete. This is the answer so far."
    fault = _fault(search, ending, cost, outputs, gain) if search.is_done else message
    message = fault or "The search is complete."
    if search.rare.phase == "ignored":
        message += " Some values were wild, with no sign that they move the minimum."
    if search.record.failures:
        message += f" {search.record.failures:,} values were not finite, and were left out."
    answer = problem.variables(ending.answer)
    result = new_result(
        x=answer,
        at_bound=problem.at_bound(answer),
        fun=cost.mean,
        fun_stderr=cost.error,
        fun_interval=cost.interval(level),
        improvement=gain.mean,
        improvement_interval=gain.interval(level),
        level=level,
        nfev=search.spent,
        nit=search.batches,
        success=not fault,
        message=message,
    )
    if count:
        means, errors = np.transpose([output[:2] for output in outputs])
        result.update(outputs=means, outputs_stderr=errors, binding=ending.binding.copy())
    return result


def _fault(
    search: MinimumSearch, ending: Ending, cost: Estimate, outputs: list[Estimate], gain: Estimate
) -> str:
    record, limits = search.record, search.region.limits
    if math.isnan(cost.mean):
        return "The function gave no finite value at x. Start where it is defined."
    for place, output in enumerate(outputs):
        if breach([output], limits[place : place + 1]) > BROKEN:
            return (
                f"Output {place} is outside its limits. Widen them or the bounds, or raise budget."
            )
    if record.lowest_value == record.highest_value and not outputs:
        return "The function never changed. Start elsewhere, or give bounds to show its scale."
    if search.fault or ending.fault:
        return search.fault or ending.fault
    is_late = search.polish is not None and cost.error > 0
    if not search.is_robust and (is_late or (record.spikes >= c.SPIKES and not search.model)):
        return (
            "A large cost came in a few calls, too few to weigh. Raise budget, or pass robust=True "
            "if those were faults."
        )
    # Sweeps alone have too few calls to spare for a proof, so there a clear fall must do.
    if not (ending.is_confirmed or (not search.model and gain.mean > gain.reach(c.EVIDENCE))):
        return (
            "Nothing shows that x is a minimum: the cost does not rise around it by more than its "
            "noise. Raise budget, or start elsewhere."
        )
    return ""
