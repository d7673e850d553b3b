"""The result of a search of format 2 whose contest was over."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchsa.saving.saved_state import Fields
from torchsa.solve.estimate import Estimate
from torchsa.solve.minimize.ledger import Calls

# Release 0.2's verdict: a limit was broken by so many errors, beyond this share of a size with
# this floor, and a fall from the start was clear at this level.
_BROKEN, _ROUNDING, _FLOOR, _EVIDENCE = 2.0, 1e-9, 1e-3, 0.99
_UNCHANGED = "The function never changed. Start elsewhere, or give bounds to show its scale."
_RARE = (
    "A large cost came in a few calls, too few to weigh. Raise budget, or pass robust=True if "
    "those were faults."
)
_UNPROVEN = (
    "Nothing shows that x is a minimum: the cost does not rise around it by more than its noise. "
    "Raise budget, or start elsewhere."
)


def settled(fields: Fields) -> Fields:
    """All that its result owed to the stages before the last batch."""
    record, ending, is_robust = fields["record"], fields["ending"], fields["is_robust"]
    is_flat = record["lowest_value"] == record["highest_value"] and not len(ending["binding"])
    has_spikes = record["spikes"] > 0 and not fields["model"] and not is_robust
    fault = fields["fault"] or ending["fault"] or (_RARE if has_spikes else "")
    return {
        "fault": _UNCHANGED if is_flat else fault,
        "must_be_exact": bool(fields["polish"]) and not is_robust,
        "is_confirmed": ending["is_confirmed"],
        "has_model": bool(fields["model"]),
        "was_wild": fields["rare"]["phase"] == "ignored",
        "failures": record["failures"],
        "binding": ending["binding"],
        "deviation": ending["appraisal"]["deviation"],
    }


def appraised(
    case: Fields, last: Calls, limits: np.ndarray, level: float, is_robust: bool
) -> Fields:
    """The result, from what was `settled` and the last batch. The start's runs come first."""
    pairs, costs = len(last.seeds) - len(set(last.seeds)), last.costs
    outputs = np.where(np.isnan(costs)[:, None], np.nan, last.values)[pairs:, 1:]
    cost, gain = (
        found._replace(error=max(found.error, case["deviation"] / max(found.count, 1) ** 0.5))
        for values in (costs[pairs:], costs[:pairs] - costs[pairs : 2 * pairs])
        for found in [Estimate.of(values, is_robust)]
    )
    case = case | {"failures": case["failures"] + int(np.isnan(costs).sum())}
    return figures(case, [cost, *map(Estimate.of, outputs.T)], gain, limits, level)


def figures(
    case: Fields, estimates: Sequence[Any], gain: Any, limits: np.ndarray, level: float
) -> Fields:
    """The same, from the fields of an `Estimate` for the cost, for each output and for the gain."""
    gain, cost, *outputs = (Estimate(*each) for each in (gain, *estimates))
    fault = _fault(case, cost, outputs, gain, limits)
    message = fault or "The search is complete."
    if case["was_wild"]:
        message += " Some values were wild, with no sign that they move the minimum."
    if case["failures"]:
        message += f" {case['failures']:,} values were not finite, and were left out."
    found = {"success": not fault, "message": message}
    found.update(fun=cost.mean, fun_stderr=cost.error, fun_interval=cost.interval(level))
    found.update(improvement=gain.mean, improvement_interval=gain.interval(level))
    if outputs:
        means, errors = np.transpose([output[:2] for output in outputs])
        found.update(outputs=means, outputs_stderr=errors, binding=case["binding"])
    return found


def _fault(
    case: Fields, cost: Estimate, outputs: list[Estimate], gain: Estimate, limits: np.ndarray
) -> str:
    if math.isnan(cost.mean):
        return "The function gave no finite value at x. Start where it is defined."
    for place, ((mean, error, *_), (low, high)) in enumerate(zip(outputs, limits)):
        excess = max(low - mean, mean - high) - _ROUNDING * (_FLOOR + abs(mean))
        if not excess <= _BROKEN * np.nan_to_num(error):
            return (
                f"Output {place} is outside its limits. Widen them or the bounds, or raise budget."
            )
    if case["fault"] or (case["must_be_exact"] and cost.error > 0):
        return case["fault"] or _RARE
    has_fallen = not case["has_model"] and gain.mean > gain.reach(_EVIDENCE)
    return "" if case["is_confirmed"] or has_fallen else _UNPROVEN
