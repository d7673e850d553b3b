"""Atoms at which a risk measure's gradient is wrong, and refused, or is zero, and warned of."""

from collections.abc import Collection

from torchsa.core.lines import users_line
from torchsa.estimators.guards.refusal import refuse
from torchsa.risk.atoms import Atoms

# One short run can show the signs of a moving atom by chance. So many in a row hardly do.
_CALLS_IN_A_ROW = 6


class AtomGuard:
    """It warns once. No number depends on it, so a checkpoint need not hold it."""

    def __init__(self, owner: str) -> None:
        self._owner = owner
        self._streaks: dict[str, dict[int, int]] = {}
        self._has_warned = False

    def check_placed(self, atoms: Atoms, checks: bool) -> None:
        is_lost = self._persists("unplaced", atoms.unplaced, atoms.undecided) or atoms.vanished
        if is_lost and checks:
            refuse(
                users_line(),
                f"{self._owner} has a level on an atom of the costs (a value that they "
                f"take again and again), and replications={atoms.runs.shape[2]} is too few to "
                "follow it as the parameters change. The value and the gradient would be biased. "
                f"Use replications={atoms.needed} or more.",
            )

    def check_slope(self, flat: Collection[int]) -> None:
        if self._persists("flat", flat, ()) and not self._has_warned:
            self._has_warned = True
            users_line().warn(
                f"{self._owner} has its level on an atom of the costs (a value that they take "
                "again and again) that the parameters do not move. The quantile is flat there, so "
                "its gradient is zero. Use sa.Distortion(estimator, sa.CVaR(level)), which also "
                "follows the atom's probability.",
            )

    def _persists(self, kind: str, streams: Collection[int], undecided: Collection[int]) -> bool:
        before = self._streaks.get(kind, {})
        streaks = {stream: before[stream] for stream in undecided if stream in before}
        streaks |= {stream: before.get(stream, 0) + 1 for stream in streams}
        self._streaks[kind] = streaks
        return max(streaks.values(), default=0) >= _CALLS_IN_A_ROW
