"""The result of `find_root`, with a message that says what was found and what to do if not."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchsa.solve.domain import Domain
from torchsa.solve.find_root import verdict
from torchsa.solve.loop import new_result

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_FAILURES = {
    verdict.FAILED: (
        "No root was confirmed: fun was NaN or infinite in some calls at x, and the mean of the "
        "others may be biased. Mend fun there, or return a number for such a run."
    ),
    verdict.OUTSIDE: (
        "No root was found within the bounds: the calls point to one just beyond them. Widen the "
        "bounds, or raise the budget."
    ),
    verdict.REFUTED: (
        "No root was confirmed: fresh calls at x do not average to zero. fun may jump across zero "
        "there, or drift over time. If not, raise the budget."
    ),
    verdict.TOO_FEW: "No root was confirmed: too few calls were left near it. Raise the budget.",
    verdict.NO_CROSSING: (
        "No root was confirmed: fun is near zero at x, but was not seen to change its sign there. "
        "It may only tend to zero, or be flat or singular. If there is a root, raise the budget."
    ),
    verdict.NOT_ZERO: (
        "No root was found: the mean of fun stays away from zero. There may be none; if there is "
        "one, start nearer to it or raise the budget."
    ),
}


class RootFinding(NamedTuple):
    """`fault` is one of `verdict`'s, or "" if the half-widths hold."""

    point: np.ndarray
    residual: np.ndarray
    half_width: np.ndarray
    fault: str


def result_of(
    finding: RootFinding,
    domain: Domain,
    tolerance: np.ndarray,
    *,
    is_done: bool,
    failed: int,
    **fields: Any,
) -> "OptimizeResult":
    point, is_held = finding.point, domain.room(finding.point) <= 0
    half_width = np.full_like(point, np.inf) if finding.fault else finding.half_width
    is_short = tolerance.any() and not (half_width <= tolerance).all()
    success = is_done and finding.fault not in _FAILURES and not is_short
    if not is_done:
        message = "The search is under way."
    elif finding.fault in _FAILURES:
        message = _why_no_root(finding, is_held)
    elif is_short:
        message = "The budget ran out before the tolerance was met. Raise either."
    else:
        message = "Found a root to within the tolerance." if tolerance.any() else "Found a root."
    if finding.fault == verdict.SINGULAR:
        message += (
            " No interval is valid: the Jacobian is singular, or too nearly so for this budget, "
            "and the root may not be unique."
        )
    if failed:
        message += f" {failed} calls were NaN or infinite, and were left out."
    return new_result(
        x=point.copy(),
        fun=finding.residual.copy(),
        interval=(point - half_width, point + half_width),
        at_bound=is_held,
        success=success,
        message=message,
        **fields,
    )


def _why_no_root(finding: RootFinding, is_held: np.ndarray) -> str:
    if np.isnan(finding.residual).any():
        return "No root was found: fun was NaN or infinite wherever it was tried. Start elsewhere."
    if is_held.any() and finding.fault != verdict.FAILED:
        return (
            f"No root was found within the bounds: x[{is_held.argmax()}] is held at its bound. "
            "Widen the bounds, or start elsewhere."
        )
    return _FAILURES[finding.fault]
