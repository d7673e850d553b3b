"""What the doors do about a gradient that the check against values has found wanting."""

import math

from torchsa.estimators.base import GradientEstimator
from torchsa.estimators.guards.refusal import WrongGradient
from torchsa.inference.slope_check import Ruling
from torchsa.inference.widths import MOST_DIFFERENCED
from torchsa.risk.base import tracked_levels
from torchsa.risk.window import tail_shares

# The fewest replications of a call, for a gradient and for values.
_LEAST_ROWS, _LEAST_VALUE_ROWS = 4, 2
# A risk measure's threshold comes from a call's own costs, and needs so many beyond it. A measure
# with many levels gives the outermost little weight, and is served at this tail.
_TAIL_ROWS, _SERVED_TAIL = 10, 0.02


def why_differenced(estimator: str, ruling: Ruling) -> str:
    """A sentence for the result if differences should take over, or else an empty one."""
    if ruling.fault:
        return f"It went on with differences, since {estimator} was wrong: {ruling.fault}."
    if ruling.is_noisy:
        return f"It went on with differences, which are far less noisy here than {estimator}."
    return ""


def refusal(estimator: str, fault: str, coordinates: int) -> WrongGradient:
    cure = "Raise the budget, so that differences can stand in"
    if coordinates > MOST_DIFFERENCED:
        cure = f"Differences stand in for at most {MOST_DIFFERENCED} coordinates, so pass SPSA"
    return WrongGradient(
        f"Invalid objective: its gradient from {estimator} disagrees with its values. In fresh "
        f"runs, {fault}. Look for a jump that is not written as a comparison of a random tensor, "
        f"a detach, or a hand-written backward. {cure}, or give the estimator check=False if that "
        "slope is what you mean."
    )


def least_rows(estimator: GradientEstimator) -> tuple[int, int]:
    """The fewest replications of a call, for a gradient and for values."""
    if (levels := tracked_levels(estimator)) is None:
        return _LEAST_ROWS, _LEAST_VALUE_ROWS
    tails = tail_shares(levels)
    tail = tails.min() if tails.size == 1 else max(tails.min(), _SERVED_TAIL)
    rows = 2 ** math.ceil(math.log2(_TAIL_ROWS / tail))
    return rows, rows // 2
