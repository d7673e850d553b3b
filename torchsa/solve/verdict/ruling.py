"""Whether the findings amount to a success, and if not, the cause and the cure."""

import math
from typing import NamedTuple

import numpy as np

from torchsa.core.statistics import student_quantile
from torchsa.solve.verdict.case import Case
from torchsa.solve.verdict.contest import FEW, rounding
from torchsa.solve.verdict.trial import Findings

# A success leaves at most a twentieth of the possible gain. So what is seen to be left, which is
# only a part, may be this share of the improvement, and what the noise may leave this share.
_SEEN, _UNSEEN = 0.02, 0.04
# A cost this far above the least, as a share of one replication's noise, is near enough from any
# start. And a start within so many times what the noise leaves was as good as can be told, if
# that is at most the last share of one replication's noise.
_IMMATERIAL, _AS_GOOD, _SHARP = 1e-3, 3.0, 0.03
# The level at which a gain counts as seen.
_LEVEL = 0.9
# The cost rises around a point if it does at this share of the neighbours.
_RISING = 0.75
# Meeting the limits counts as at most this share of the cost, since far off their prices fail.
_MENDED = 0.25
# The chance that a limit which is just met is called broken, in any of the outputs.
_FALSE_BREACH = 0.02
# An output is well inside a limit at so many standard errors.
_WELL_INSIDE = 3.0

SUCCESS = "Found an optimum"
CAUSES = {
    "failed": "the model gave NaN, an infinity or an error in some runs at the answer. Mend the "
    "model there, or add bounds that keep it away",
    "runaway": "the cost fell ever faster, and seems to have no minimum. Add bounds, or check its "
    "sign",
    "infeasible": "no point in reach meets the limits of output {output}. Widen them or the "
    "bounds, or start elsewhere",
    "outside": "output {output} is still outside its limits. Raise the budget",
    "worse": "the search ended worse than its start, which is returned. Raise the budget",
    "beaten": "a point nearby was clearly better than the search's answer, and is returned. The "
    "search has stalled, so start again from here",
    "falling": "the cost was still falling. Raise the budget, or add bounds if it has no minimum",
    "noisy": "the noise leaves too much of the possible gain in doubt. Raise the budget",
    "kinds": "another setting of the choices was not ruled out. Raise the budget",
    "wall": "the search was held up at the edge of a region where the model gives NaN or an error. "
    "Add bounds that keep it out, or mend the model there",
    "flat": "the cost is flat around this point. Start where it changes with the parameters",
}


class Claims(NamedTuple):
    """What the search says of itself. It can only count against a success, but for `is_curved`.

    Attributes:
        excess: A bound on the cost above the least that its noise leaves.
        outputs: Their means near the answer, which stay outside limits that cannot be met.
        is_curved: Whether it has seen the cost pull it back to the answer.
        is_moving: Whether it was still under way.
        is_walled: Whether its calls were still failing often.
        has_run_away: Whether it left every plausible range. The case's answer is then the start,
            with no neighbours, and its earlier answer is where the search went.
    """

    excess: float
    outputs: np.ndarray
    is_curved: bool
    is_moving: bool
    is_walled: bool
    has_run_away: bool


class Failure(NamedTuple):
    """A key of `CAUSES`, and the output that it concerns."""

    cause: str
    output: int = 0

    @property
    def message(self) -> str:
        return f"No optimum was confirmed: {CAUSES[self.cause].format(output=self.output)}."


def failure(case: Case, found: Findings, claims: Claims) -> Failure | None:
    """Why the answer is no optimum, or `None` if it is one."""
    if claims.has_run_away:
        if (is_outside := case.excess(np.append(0, claims.outputs)) > 0).any():
            return Failure("infeasible", int(is_outside.argmax()))
        is_flat = found.progress.mean >= -found.progress.error
        return Failure("flat" if is_flat else "runaway")
    if found.failures:
        return Failure("failed")
    if broken := _broken_limit(case, found, claims):
        return broken
    if claims.is_walled:
        return Failure("wall")
    # From outside the limits, meeting them is a gain too, even at no change of cost.
    mended = min(found.mended, _MENDED * abs(found.values[0].mean))
    improvement = max(abs(found.improvement.mean), mended)
    improvement = math.inf if math.isnan(improvement) else improvement  # The start failed.
    cause = _seen_gain(case, found, claims, improvement)
    cause = cause or _unseen_gain(case, found, claims, improvement)
    return Failure(cause) if cause else None


def _outside(case: Case, found: Findings) -> tuple[np.ndarray, np.ndarray]:
    """How far each output is outside its limits, and the standard error."""
    means, errors = np.array([[value.mean, value.error] for value in found.values]).T
    return case.excess(means) - rounding(means[1:]), errors[1:]


def unused(case: Case, found: Findings, errors: float) -> float:
    """The worth of the room that is left inside the limits that bind, less so many errors."""
    (outside, error), binds = _outside(case, found), case.multipliers != 0
    return float(np.abs(case.multipliers[binds]) @ (-outside - errors * error)[binds].clip(0))


def _broken_limit(case: Case, found: Findings, claims: Claims) -> Failure | None:
    if not len(case.limits):
        return None
    outside, errors = _outside(case, found)
    clear = student_quantile(1 - 2 * _FALSE_BREACH / len(errors), found.priced.count - 1)
    usual = case.excess(np.append(0, claims.outputs)) - rounding(claims.outputs)
    if (is_stuck := (usual > clear * errors) & (outside > -clear * errors)).any():
        return Failure("infeasible", int(is_stuck.argmax()))
    is_broken = outside > clear * errors
    return Failure("outside", int(is_broken.argmax())) if is_broken.any() else None


def _seen_gain(case: Case, found: Findings, claims: Claims, improvement: float) -> str | None:
    """The cause, if the fresh runs show that the cost can be lowered further."""
    least = rounding(found.values[0].mean)
    slight = max(_SEEN * improvement, _AS_GOOD * claims.excess, least)
    # A search that has been seen to settle gets the benefit of the doubt.
    reach = found.progress.reach(_LEVEL)
    is_falling = found.progress.mean > (reach + slight if claims.is_curved else max(reach, slight))
    if case.is_discrete:  # The contest was meant to move it, but must have come to rest.
        # Gains in many coordinates show that there are others.
        is_wide = np.count_nonzero(found.point != case.answer) > FEW
        is_resting = sum(found.gains if is_wide else found.gains[-1:]) <= slight
        return "falling" if not is_resting or (is_falling and claims.is_moving) else None
    if sum(found.gains) > slight:
        if np.array_equal(found.point, case.start):
            return "noisy" if claims.is_moving else "worse"
        return "falling" if claims.is_moving else "beaten"
    return "falling" if is_falling or (found.doubt > slight and not claims.is_curved) else None


def _unseen_gain(case: Case, found: Findings, claims: Claims, improvement: float) -> str | None:
    """The cause, if nothing shows a minimum, or if the noise may hide too much."""
    has_gained = improvement > found.improvement.reach(_LEVEL) or improvement == math.inf
    if not (has_gained or claims.is_curved or found.rising >= _RISING):
        return "noisy" if claims.excess > rounding(found.values[0].mean) else "flat"
    left = claims.excess
    if not case.is_discrete or len(found.point) > FEW:  # A few steps cannot use up all slack.
        left += unused(case, found, _WELL_INSIDE)
    at_most = improvement + found.improvement.error + left
    noise = found.priced.error * math.sqrt(found.priced.count * found.size)
    least = rounding(found.values[0].mean)
    is_sharp = claims.is_curved and claims.excess <= max(_SHARP * noise, least)
    if is_sharp and at_most <= (_AS_GOOD + 1) * claims.excess:
        return None
    return "noisy" if left > max(_UNSEEN * improvement, _IMMATERIAL * noise, least) else None
