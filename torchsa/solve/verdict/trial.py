"""The whole inquiry into an answer: a contest, and then fresh runs of its winner."""

import math
from typing import NamedTuple

import numpy as np

from torchsa.solve.estimate import Estimate
from torchsa.solve.verdict.case import Case, Inquiry, Request
from torchsa.solve.verdict.contest import LEAST_REQUESTS, Contest

# The last fresh runs are at least so many requests, if the budget allows. The start and an earlier
# answer each share this part of them with the winner.
_LAST_REQUESTS, _PAIRED = 28, 0.22
# The contest's share of the verdict's budget, and its most rounds. A smooth answer gets a second
# round only if it loses the first.
_SHARE, _ROUNDS = 0.3, 2
_DISCRETE_SHARE, _DISCRETE_ROUNDS = 0.75, 6
# A discrete round wants so many times the least requests.
_ROUND = 6
# The start is returned if the winner is worse at this level.
_WORSE = 0.95

LEAST_BUDGET = LEAST_REQUESTS + _LAST_REQUESTS


class Findings(NamedTuple):
    """What fresh runs show.

    Attributes:
        point: The point to return.
        values: The cost and each output there.
        priced: The same for the Lagrangian.
        size: The replications of each of their runs.
        failures: The runs there that failed.
        improvement: The cost at the start less that at `point`.
        mended: What the start's breaches of the limits are worth, at their prices.
        progress: The priced cost of the earlier answer less that of `point`.
        gains: The contest's, for each round.
        rising: The share of the neighbours that looked dearer.
        doubt: The largest gain of a rival that was ahead in every run, clearly or not.
    """

    point: np.ndarray
    values: list[Estimate]
    priced: Estimate
    size: int
    failures: int
    improvement: Estimate
    mended: float
    progress: Estimate
    gains: list[float]
    rising: float
    doubt: float


class Trial:
    """Asks for values until it has `findings`. All its state follows from its case and its `log`.

    Attributes:
        requests: Those to answer next, or none once it has ended.
        findings: The outcome, unless it was only to hold the contest.
        log: The values that it has been told.
    """

    def __init__(self, case: Case, log: list[np.ndarray], is_last: bool = True) -> None:
        self.case, self._contest = case, Contest(case)
        self.findings: Findings | None = None
        self.log: list[np.ndarray] = []
        self._inquiry = self._inquire(is_last)
        self.requests: list[Request] = next(self._inquiry, [])
        for values in log:
            self.tell(values)

    @property
    def gains(self) -> list[float]:
        return self._contest.gains

    @property
    def champion(self) -> np.ndarray:
        return self.findings.point if self.findings else self._contest.champion

    def tell(self, values: np.ndarray) -> None:
        self.log = [*self.log, values]
        try:
            with np.errstate(invalid="ignore", over="ignore"):
                self.requests = self._inquiry.send(np.where(np.isfinite(values), values, np.nan))
        except StopIteration:
            self.requests = []

    def _inquire(self, is_last: bool) -> Inquiry[None]:
        case, contest = self.case, self._contest
        idle = 2 * max(case.parallel - 1, 0)  # The most that the two batches of a round may add.
        spare = case.budget - (_LAST_REQUESTS * case.least + idle // 2) * is_last
        least = LEAST_REQUESTS * case.least
        if case.is_discrete and spare >= least + idle:
            budget = min(int(_DISCRETE_SHARE * case.budget), spare) if is_last else spare
            rounds = int(np.clip(budget // (_ROUND * least + idle), 1, _DISCRETE_ROUNDS))
            for _ in range(rounds):
                yield from contest.round(max(budget // rounds - idle, least))
        else:
            budget = max(int(_SHARE * case.budget), least)
            while len(contest.gains) < _ROUNDS and all(contest.gains):
                if contest.spent + budget + idle > spare:
                    break
                yield from contest.round(budget)
        if is_last:
            left = case.budget - contest.spent
            size, workers = max(left // _LAST_REQUESTS, case.least), case.parallel or 1
            # The three points fill the workers, and leave some runs to the winner alone.
            paired = (
                min(math.ceil(3 * _PAIRED * left / workers), (left - size) // workers) * workers
            )
            yield from self._measure(size, max(paired // (3 * size), 2))

    def _measure(self, size: int, pairs: int) -> Inquiry[None]:
        """The winner's own winning runs are biased, so it is run again."""
        case, contest, point = self.case, self._contest, self._contest.champion
        own, start, earlier = yield from contest.runs(
            [point, case.start, case.earlier], pairs, size
        )
        improvement = case.gain(start - own, point - case.start, size, is_priced=False)
        progress = case.gain(earlier - own, point - case.earlier, size, is_priced=True)
        scatter = Estimate.of((start - own)[:, 0], case.is_robust).error
        benefit = improvement.reach(_WORSE) if case.is_sure else -scatter
        is_worse = improvement.mean + benefit < 0 or np.isnan(own).all()
        gains, count, kept = contest.gains, (case.budget - contest.spent) // size, [own]
        if is_worse and not np.isnan(start).any() and (case.excess(start.mean(0)) <= 0).all():
            point, gains, kept = case.start, [*gains, max(-improvement.mean, 0) * case.is_sure], []
        if np.array_equal(point, case.start):
            improvement = Estimate(0.0, 0.0, pairs)
        runs = np.vstack([*kept, (yield from contest.runs([point], max(count, 1), size))[0]])
        failures = int(np.isnan(runs).any(1).sum())
        values, priced = [Estimate.of(column) for column in runs.T], Estimate.of(case.priced(runs))
        self.findings = Findings(
            point=point,
            values=values,
            priced=priced,
            size=size,
            failures=failures,
            improvement=improvement,
            mended=float(np.abs(case.multipliers) @ case.excess(start.mean(0)).clip(0)),
            progress=progress,
            gains=gains,
            rising=contest.rising,
            doubt=contest.doubt,
        )
