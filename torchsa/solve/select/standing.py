"""Who leads a race, who may yet beat it, and whether that amounts to a success."""

import math

import numpy as np

from torchsa.solve.select.candidates import Candidates
from torchsa.solve.select.race import Race


class Standing:
    """Judged afresh from all the runs, so that a plan which was behind can come back.

    Attributes:
        rivals: Those that may meet the limits and cost less than `best` by over the tolerance.
    """

    def __init__(self, race: Race, tolerance: float, level: float) -> None:
        self._race, self._tolerance = race, tolerance
        self.best, self._is_unfit = race.leader(), race.unfit()
        self._meets, self._breaks = race.against_limits(level)
        self.rivals = [
            int(i)
            for i in np.flatnonzero(~self._is_unfit & ~self._breaks)
            if i != self.best
            and (
                self._breaks[self.best]
                or not race.difference(i, self.best).interval(level)[0] >= -tolerance
            )
        ]

    def fault(self, candidates: Candidates) -> str:
        """Why the leader is not shown to be the best, or ""."""
        race, best, title = self._race, self.best, candidates.title(self.best)
        if math.isnan(cost := race.mean(best).mean):
            return "The function gave no finite value. Give candidates where it is defined."
        if math.isinf(cost):
            return f"{title} leads, but its mean cost is {cost}. Give plans whose costs are finite."
        if failures := race.failures[best]:
            return (
                f"{title} leads, but {failures:,} of its calls gave NaN, so its mean is unknown. "
                "Mend the function, or return the cost of such a run."
            )
        if self._breaks[best] and not self.rivals:
            return "No candidate meets the limits. Widen them, or add candidates."
        if not self._meets[best]:
            return f"{title} may not meet the limits. Raise budget, or widen them."
        if self.rivals:
            return (
                f"{title} leads, but the budget ran out with {1 + len(self.rivals)} still in "
                "doubt. Raise budget or tolerance."
            )
        return ""

    def conclusion(self, candidates: Candidates) -> str:
        if len(candidates) == 1:
            return "The plan is evaluated."
        among = " of the plans that work" * bool(self._race.failures[self._is_unfit].any())
        within = ", to within the tolerance" * bool(self._tolerance)
        return f"{candidates.title(self.best)} is the best{among}{within}."
