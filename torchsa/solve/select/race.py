"""The values of candidates that run on shared seeds, and what they show."""

import math

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.saving.saved_state import Checkpointed
from torchsa.solve.estimate import Estimate

# An output without noise meets a limit if it is outside by no more than this share of its size.
_ROUNDING = 1e-9
# One plan fails more often than another at so many standard errors, which chance seldom gives.
_FAILS_MORE = 3.0


class Race(Checkpointed):
    """Run number n of every candidate has seed number n, so two compare on the runs of both.

    Attributes:
        values: For each candidate, a row for each run: the cost and then the outputs, or NaN.
    """

    checkpointed = ("values",)

    def __init__(self, count: int, limits: np.ndarray) -> None:
        self.limits, self.values = limits, [np.zeros((0, 1 + len(limits)))] * count

    @property
    def runs(self) -> np.ndarray:
        return np.array([len(values) for values in self.values])

    @property
    def failures(self) -> np.ndarray:
        return np.array([np.isnan(values[:, 0]).sum() for values in self.values])

    def learn(self, owners: np.ndarray, values: np.ndarray) -> None:
        """Add each row to its owner's runs. An infinite cost stands, whatever its outputs."""
        has_failed = np.isnan(values).any(1) & (values[:, 0] != np.inf)
        values = np.where(has_failed[:, None], np.nan, values)
        for i in np.unique(owners):
            self.values[i] = np.vstack([self.values[i], values[owners == i]])

    def mean(self, candidate: int, output: int = 0) -> Estimate:
        values = self.values[candidate][:, output]
        for infinity in (math.inf, -math.inf):
            if (values == infinity).any():
                return Estimate(infinity, 0.0, len(values))
        return Estimate.of(values)

    def difference(self, candidate: int, other: int) -> Estimate:
        """How much more `candidate` costs."""
        one, two = self.values[candidate][:, 0], self.values[other][:, 0]
        if np.isinf(one).any() or np.isinf(two).any():
            gap = self.mean(candidate).mean - self.mean(other).mean
            return Estimate(0.0 if candidate == other else gap, 0.0, len(one))
        paired = Estimate.of(one[: len(two)] - two[: len(one)])
        # The plan with fewer runs might have met the same events, or not, so all of this is unsure.
        unshared = _novelty(one, len(two)) - _novelty(two, len(one))
        return paired._replace(
            mean=paired.mean + unshared, error=math.hypot(paired.error, unshared)
        )

    def against_limits(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Which candidates surely meet all the limits, and which surely break one."""
        meets, breaks = np.ones(len(self.values), bool), np.zeros(len(self.values), bool)
        for output, limit in enumerate(self.limits, 1):
            low, high = self._intervals(output, level).T
            meets &= (_excess(low, limit) == 0) & (_excess(high, limit) == 0)
            breaks |= _excess(np.clip(limit[0], low, high), limit) > 0
        return meets, breaks

    def unfit(self) -> np.ndarray:
        """Which cannot win: they cost infinity, or fail clearly more often than the steadiest."""
        is_infinite = np.array([(values[:, 0] == np.inf).any() for values in self.values])
        shares = np.where(self.runs > 0, ratio(self.failures, self.runs), 1)
        steadiest = np.isnan(self.values[np.argmin(shares + is_infinite)][:, 0])
        fails_more = [_fails_more(np.isnan(values[:, 0]), steadiest) for values in self.values]
        return is_infinite | (shares == 1) | fails_more

    def leader(self) -> int:
        """The cheapest fit plan whose means meet the limits, or else the one that comes nearest."""
        if not len(fit := np.flatnonzero(~self.unfit())):
            finite = np.array([np.isfinite(values[:, 0]).sum() for values in self.values])
            return int(ratio(finite, self.runs).argmax())
        outputs = range(1, 1 + len(self.limits))
        means = np.array([[self.mean(i, output).mean for output in outputs] for i in fit])
        excess = _excess(means, self.limits.T)
        if not len(inside := fit[~excess.any(1)]):
            # As a share of each output's worst, so that no unit matters.
            worst = np.where(np.isinf(excess), 0, excess).max(0)
            return int(fit[(excess / np.where(worst > 0, worst, 1)).sum(1).argmin()])
        return self._cheapest(inside)

    def _cheapest(self, among: np.ndarray) -> int:
        """Go from each plan to the one that beats it most, and take the least clearly beaten.

        Pairs share different runs, so a rare cost can make three plans beat each other in a ring.
        """
        best, defeats = int(among[self.runs[among].argmax()]), {}
        while best not in defeats:
            gaps, errors = np.transpose([self.difference(i, best)[:2] for i in among])
            gaps = np.where(np.isnan(gaps), np.inf, gaps)
            with np.errstate(divide="ignore", over="ignore"):
                defeats[best] = (-gaps[gaps < 0] / np.nan_to_num(errors[gaps < 0])).max(initial=0)
            best = int(among[gaps.argmin()])
        return min(defeats, key=defeats.__getitem__)

    def _intervals(self, output: int, level: float) -> np.ndarray:
        """A `(low, high)` row for each candidate's mean.

        An output that never changed may hide an event, whose chance only the count of runs bounds.
        The event is as large as the plans that do change have shown, or else between 0 and 1.
        """
        means = [self.mean(i, output) for i in range(len(self.values))]
        seen = [v[:, output] for v, mean in zip(self.values, means) if mean.error > 0]
        ends = [float(end(values)) for values in seen for end in (np.nanmin, np.nanmax)]
        intervals = np.array([mean.interval(level) for mean in means])
        for i, (value, error, count, _) in enumerate(means):
            if error == 0 and math.isfinite(value):
                possible = [value, *(ends or [0, 1] * (value in (0, 1)))]
                chance = 1 - ((1 - level) / 2) ** (1 / count)
                intervals[i] += chance * (np.array([min(possible), max(possible)]) - value)
        return intervals


def _excess(means: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """How far each is outside its `(low, high)`, or 0."""
    nearest = means.clip(*limits)
    with np.errstate(invalid="ignore"):  # An infinite mean may have no limit on its side.
        excess = np.abs(means - nearest) - _ROUNDING * (1e-3 + np.abs(nearest))
    return np.where(means == nearest, 0, excess.clip(0))


def _novelty(costs: np.ndarray, shared: int) -> float:
    """What events of a kind that the first `shared` runs lack add to the mean cost.

    Ordinary noise sets new records too, and by more if its tail is long. So such an event is as
    many times further out than the record as the record is than a usual run.
    """
    first, later = (part[~np.isnan(part)] for part in (costs[:shared], costs[shared:]))
    if not (len(first) and len(later)):
        return 0.0
    first, later = first - np.median(first), later - np.median(first)
    record, usual = np.abs(first).max(), np.abs(first).mean()
    return float(later[np.abs(later) > record * ratio(record, usual)].sum() / len(costs))


def _fails_more(one: np.ndarray, two: np.ndarray) -> bool:
    """McNemar's test, on the seeds that both have run."""
    one, two = one[: len(two)], two[: len(one)]
    return bool(one.sum() - two.sum() > _FAILS_MORE * (one != two).sum() ** 0.5)
