"""Choosing among a search's last candidates, and judging whether the winner is a minimum."""

import math

import numpy as np

from torchsa.core.statistics import student_quantile
from torchsa.solve.estimate import BROKEN, Estimate
from torchsa.solve.minima import constants as c
from torchsa.solve.minima.region import Region
from torchsa.solve.race import Race, breach

FALLS = "The function still falls beyond x. Raise budget, or bound it on that side."


class Contest(Race):
    """A race among points, each with a role.

    Attributes:
        key: The number of the batch that names its seeds.
        left: Its calls that are still to come.
        round_calls: Those of one batch.
        least_runs: So many must be run before a verdict, to meet a rare cost.
        deviation: That of one run's cost, which stands in for the noise that fewer runs show.
        slope_noise: Rows whose products with a move have one seed's variance as their square.
    """

    checkpointed = (
        *("points", "roles", "key", "left", "round_calls"),
        *("least_runs", "deviation", "slope_noise"),
    )

    def __init__(
        self,
        region: Region,
        is_robust: bool = False,
        key: int = 0,
        calls: int = 0,
        round_calls: int = 0,
    ) -> None:
        super().__init__(region.limits, is_robust)
        self.region, self.key, self.left, self.round_calls = region, key, calls, round_calls
        self.points = np.zeros((0, len(region.box.start)))
        self.roles: list[str] = []
        self.least_runs, self.deviation = 0, 0.0
        self.slope_noise = np.zeros((0, len(region.box.start)))

    def admit(self, role: str, points: np.ndarray, may_repeat: bool = False) -> None:
        for point in np.atleast_2d(points):
            if may_repeat or not (self.points == point).all(1).any():
                self.points, self.roles = np.vstack([self.points, point]), [*self.roles, role]
                self.enter(1)

    def place(self, point: np.ndarray) -> int:
        """That of a point which has been admitted."""
        return int((self.points == point).all(1).argmax())

    def next_runs(self, calls: int) -> list[tuple[int, int]]:
        """With limits, one whole plan gets more, to fix the outputs' levels for all."""
        if not len(self.limits) or "plan" not in self.roles:
            return super().next_runs(calls)
        runs, base = super().next_runs(calls - int(c.BASE_SHARE * calls)), self._base()
        first = len(self.values[base]) + sum(candidate == base for candidate, _ in runs)
        return runs + [(base, first + number) for number in range(calls - len(runs))]

    def mean(self, candidate: int, output: int = 0) -> Estimate:
        """Or the most-run candidate's plus the difference from it, if that has less error."""
        own, base = super().mean(candidate, output), self._base()
        if candidate == base or not own.count:
            return own
        level, values = super().mean(base, output), self.values[candidate][:, output]
        change = Estimate.of(values - self.values[base][: len(values), output])
        # A few runs may show too little noise, so the error to beat is from the many.
        error = math.hypot(level.error, change.error)
        if error < level.error * (level.count / own.count) ** 0.5:
            return own._replace(mean=level.mean + change.mean, error=error)
        return own

    def propose(self) -> tuple[np.ndarray, np.ndarray]:
        """The next points, and the number of each one's seed."""
        entrants, numbers = np.transpose(self.next_runs(min(self.round_calls, self.left)))
        return self.points[entrants], numbers

    def learn_round(self, values: np.ndarray) -> None:
        self.learn(self.next_runs(len(values)), values)
        self.left -= len(values)
        if min(len(self.values[i]) for i in self.live) >= max(c.LEAST_RUNS, self.least_runs):
            self.drop(c.DROP_LEVEL, self._eligible())

    def winner(self) -> int:
        eligible = [i for i in self._eligible() if len(self.values[i])]
        if eligible and "plan" in self.roles:
            live = [i for i in eligible if i in self.live]
            usual = np.median([len(self.values[i]) for i in live] or [0])
            proven = [i for i in live if 2 * len(self.values[i]) >= usual]
            return self.leader(proven or eligible, c.AIM)
        winner = 0
        for rival in eligible[1:]:
            if self._beats(rival, winner):
                winner = rival
        return winner

    def binding(self, winner: int) -> np.ndarray:
        """The limits that kept some cheaper plan from winning."""
        found = np.zeros(len(self.limits), dtype=bool)
        for rival in self._eligible():
            if self.difference(rival, winner).mean < 0:
                for place, ends in enumerate(self.limits):
                    found[place] |= breach([self.mean(rival, 1 + place)], [ends]) > -c.AIM
        return found

    def is_surrounded(self, winner: int) -> bool:
        """Whether the points around the winner are higher: some clearly, and none lower."""
        ring = [i for i, role in enumerate(self.roles) if role == "ring"]
        rises = [self.difference(i, winner) for i in ring]
        if not ring or any(rise.mean < -rise.reach(c.DROP_LEVEL) for rise in rises):
            return False
        # The noise of the slope cancels in the mean of two opposite points.
        runs = min(len(self.values[i]) for i in (*ring, winner))
        around = np.mean([self.values[i][:runs, 0] for i in ring], axis=0)
        rises.append(Estimate.of(around - self.values[winner][:runs, 0], self.is_robust))
        return any(rise.mean > rise.reach(c.EVIDENCE) for rise in rises)

    def fault(self, answer: np.ndarray, winner: int) -> str:
        """Why the search's `answer` is no minimum, from the point that goes as far again."""
        if "onward" not in self.roles or (self.points[winner] == self.region.box.start).all():
            return ""
        onward, base = self.roles.index("onward"), self.place(answer)
        way, rise = np.abs(self.points[onward] - answer), self.difference(onward, base)
        if not way.any() or rise.count < max(2, self.least_runs):
            return ""
        margin = rise.reach(c.ONWARD_LEVEL)
        if rise.mean < -margin:
            return FALLS
        fall = self.difference(self.place(self.region.box.start), winner).mean
        is_far = (way > c.VERY_FAR * self.region.box.scale()).any()
        if is_far and rise.mean <= margin and rise.mean + margin < c.LEVEL_SHARE * fall:
            return (
                "The function levels off, and does not rise beyond x: it may have no minimum. "
                "Bound it on that side."
            )
        return ""

    def _base(self) -> int:
        return max(range(len(self.values)), key=lambda i: len(self.values[i]))

    def _eligible(self) -> list[int]:
        return [i for i, role in enumerate(self.roles) if role in c.LEADS]

    def _beats(self, rival: int, holder: int) -> bool:
        if self.fails_more(holder, rival) or self.fails_more(rival, holder):
            return self.fails_more(holder, rival)
        if self.breach(rival) > -c.AIM:
            return False
        gain = self.difference(holder, rival)
        known = np.linalg.norm(self.slope_noise @ (self.points[rival] - self.points[holder]))
        least = max(float(known), self.deviation * (gain.count < self.least_runs))
        gain = gain._replace(error=max(gain.error, least / max(gain.count, 1) ** 0.5))
        # Few runs leave the error itself in doubt.
        few, many = (student_quantile(c.DROP_LEVEL, n) for n in (max(gain.count - 1, 1), math.inf))
        lead = c.LEADS[self.roles[rival]] * min(few / many, c.MOST_DOUBT)
        return self.breach(holder) > BROKEN or gain.mean > lead * gain.error


def onward(region: Region, answer: np.ndarray) -> np.ndarray:
    """As far again, in the variables that have gone far with no bound ahead."""
    box = region.box
    travel = answer - box.start
    is_open = np.isinf(np.where(travel > 0, box.high, box.low))
    return box.project(answer + travel * (is_open & (np.abs(travel) > c.FAR * box.scale())))
