"""Candidates that run on shared seeds, and drop out once they are clearly worse."""

import heapq
from collections.abc import Iterable
from typing import Any

import numpy as np

from torchsa.core.saved_state import Checkpointed
from torchsa.core.statistics import ratio, student_quantile
from torchsa.solve.estimate import Estimate


class Race(Checkpointed):
    """Run number n of every candidate has seed number n, so two compare on the runs of both.

    It replaces its lists and arrays, and never edits them.

    Attributes:
        values: For each candidate, a row for each run: the cost and then the outputs, or NaN.
        live: The candidates that have not dropped out.
    """

    checkpointed: tuple[str, ...] = ("values", "live", "is_robust")

    def __init__(self, limits: np.ndarray, is_robust: bool = False) -> None:
        self.limits, self.is_robust = limits, is_robust
        self.values: list[np.ndarray] = []
        self.live: list[int] = []

    def enter(self, count: int) -> None:
        self.live = [*self.live, *range(len(self.values), len(self.values) + count)]
        self.values = [*self.values, *[np.zeros((0, 1 + len(self.limits)))] * count]

    def next_runs(self, calls: int) -> list[tuple[int, int]]:
        """So many pairs of a candidate and a run's number, for those with the fewest runs."""
        queue, runs = sorted((len(self.values[i]), i) for i in self.live), []
        for _ in range(calls):
            number, candidate = queue[0]
            runs.append((candidate, number))
            heapq.heapreplace(queue, (number + 1, candidate))
        return runs

    def learn(self, runs: list[tuple[int, int]], values: np.ndarray) -> None:
        owners = np.array([candidate for candidate, _ in runs])
        self.values = [np.vstack([old, values[owners == i]]) for i, old in enumerate(self.values)]

    def mean(self, candidate: int, output: int = 0) -> Estimate:
        # A limit is for a mean, such as the chance of a rare event.
        return Estimate.of(self.values[candidate][:, output], self.is_robust and not output)

    def difference(self, candidate: int, other: int) -> Estimate:
        """How much more `candidate` costs."""
        one, two = self.values[candidate][:, 0], self.values[other][:, 0]
        return Estimate.of(one[: len(two)] - two[: len(one)], self.is_robust)

    def breach(self, candidate: int) -> float:
        """The most standard errors by which an output is outside its limits. Negative is inside."""
        outputs = [self.mean(candidate, 1 + place) for place in range(len(self.limits))]
        return breach(outputs, self.limits)

    def fails_more(self, candidate: int, other: int, multiple: float = 2.0) -> bool:
        """Whether it returns NaN clearly more often: always, or by McNemar's test."""
        one, two = (np.isnan(self.values[i][:, 0]) for i in (candidate, other))
        if len(one) and one.all() and not two.all():
            return True
        one, two = one[: len(two)], two[: len(one)]
        return bool(one.sum() - two.sum() > multiple * (one != two).sum() ** 0.5)

    def leader(self, among: list[int], margin: float = 0.0) -> int:
        """The cheapest of those that are `margin` standard errors inside their limits.

        If there are none, it is the one whose means come nearest. Standard errors only break
        ties, since a plan that is far outside may be few of its own large ones away.
        """
        among = [i for i in among if not any(self.fails_more(i, j) for j in among)] or among
        breaches = {i: self.breach(i) for i in among}
        inside = [i for i in among if breaches[i] <= -margin]
        if not inside:
            return min(zip(self._excesses(among), breaches.values(), among))[2]
        base = max(inside, key=lambda i: len(self.values[i]))
        return min(inside, key=lambda i: np.nan_to_num(self.difference(i, base).mean, nan=np.inf))

    def drop(self, level: float, among: list[int] | None = None) -> None:
        """Drop those that, at a two-sided `level`, cannot be the best of `among` or of all."""
        among = [i for i in self.live if among is None or i in among]
        multiple = student_quantile(level, max(min(len(self.values[i]) for i in among) - 1, 1))
        # Only one that surely meets the limits can rule out dearer ones.
        best, hopeful = self.leader(among, multiple), self.leader(among)
        is_sure = self.breach(best) <= -multiple
        self.live = [
            i
            for i in self.live
            if i in (best, hopeful)
            or not (
                self.fails_more(i, best, multiple)
                or self.breach(i) > multiple
                or (is_sure and self.difference(i, best).interval(level)[0] > 0)
            )
        ]

    def _excesses(self, among: list[int]) -> np.ndarray:
        """How far each is outside the limits, with each output as a share of its worst."""
        outputs = range(1, 1 + len(self.limits))
        means = np.array([[self.mean(i, output).mean for output in outputs] for i in among])
        excess = np.abs(means - means.clip(*self.limits.T))
        shares = ratio(excess, np.nan_to_num(excess).max(0))
        return np.where(np.isnan(means).any(1), np.inf, shares.sum(1))


# An output without noise meets a limit if it is outside by no more than this share of its size.
_ROUNDING = 1e-9


def breach(outputs: list[Estimate], limits: Iterable[Any]) -> float:
    """The most standard errors by which an output is outside its limits. Negative is inside."""
    worst = -np.inf
    for output, (low, high) in zip(outputs, limits):
        excess = max(low - output.mean, output.mean - high) - _ROUNDING * (1e-3 + abs(output.mean))
        if np.isnan(excess):
            return np.inf
        worst = max(worst, excess / output.error if output.error > 0 else excess * np.inf)
    return worst
