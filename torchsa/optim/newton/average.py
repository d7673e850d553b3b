"""The mean of where the steps aimed, in segments whose spread shows its error."""

from collections.abc import Callable

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.optim.newton import constants as c
from torchsa.saving.saved_state import Checkpointed

# Gives the least change of each entry that can matter, and what the square of its error costs.
Scales = Callable[[], tuple[np.ndarray, np.ndarray]]
_TINY = np.finfo(float).tiny


class Average(Checkpointed):
    """A mean, weighted by replications, that leaves out its beginning while that disagrees.

    It replaces its lists and arrays, and never edits them.

    Attributes:
        means: Each segment's mean, oldest first. The last one is still being filled.
        tallies: A column for each: its replications, and then its sums of (replications · x)² for
            each x of the `noises` that were added.
        unsettled: The first replications, which count only as far as they must.
        first: The first segment that counts.
        is_drifting: Whether even the least that it must keep disagrees with what came before.
    """

    checkpointed = ("means", "tallies", "unsettled", "first", "is_drifting")

    def __init__(self) -> None:
        self.means: list[np.ndarray] = []
        self.tallies = np.zeros((1, 0))
        self.unsettled, self.first, self.is_drifting = 0.0, 0, True

    @property
    def work(self) -> float:
        """All the replications that it was given."""
        return float(self.tallies[0].sum())

    @property
    def rows(self) -> float:
        """Those that count."""
        return float(self.tallies[0, self.first :].sum())

    @property
    def counted(self) -> np.ndarray:
        """The means of the segments that count, as rows."""
        return np.array(self.means[self.first :])

    def noises(self) -> np.ndarray:
        """The standard errors of the `noises`' means, if they are independent and centred."""
        return np.sqrt(self.tallies[1:, self.first :].sum(1)) / self.rows

    def mean(self, start: int | None = None, stop: int | None = None) -> np.ndarray:
        """Of the segments that count, or of these."""
        span = slice(self.first if start is None else start, stop)
        (*means, last), rows = self.means[span], self.tallies[0, span]
        # From the last, so that equal points have exactly that mean.
        return last + sum((mean - last) * share for mean, share in zip(means, rows / rows.sum()))

    def add(self, aim: np.ndarray, rows: float, noises: np.ndarray, scales: Scales) -> None:
        most = c.SEGMENTS if len(aim) <= c.DENSE else c.FEW_SEGMENTS
        new = np.append(rows, np.square(rows * noises))
        if self.means and self.tallies[0, -1] < self.work / most:
            self.tallies = np.column_stack([self.tallies[:, :-1], self.tallies[:, -1] + new])
            *older, last = self.means
            self.means = [*older, last + (aim - last) * (rows / self.tallies[0, -1])]
            return
        self.tallies = np.column_stack([self.tallies, new]) if self.means else new[:, None]
        self.means = [*self.means, aim]
        if len(self.means) > most:
            self._merge()
        self._truncate(*scales())

    def _merge(self) -> None:
        rows = self.tallies[0]
        at = int(np.argmin(rows[:-2] + rows[1:-1]))
        self.means = [*self.means[:at], self.mean(at, at + 2), *self.means[at + 2 :]]
        self.tallies = np.add.reduceat(self.tallies, np.delete(np.arange(len(rows)), at + 1), 1)

    def _truncate(self, grain: np.ndarray, weights: np.ndarray) -> None:
        """Leave out the beginning that makes the mean's variance least, as in White's MSER.

        A longer one costs more if that is chance, and so it must gain more clearly.
        """
        rows = self.tallies[0, :-1]
        if len(rows) < c.LEAST_SEGMENTS:
            self.first = len(self.means) // 2
            return
        some = slice(None, None, 1 + len(grain) // c.DENSE)
        means = np.array([mean[some] for mean in self.means[:-1]])
        means -= means[-1]
        visible = means * (np.abs(means).max(0) > grain[some])
        kept, counts = _tails(rows), np.arange(len(rows), 0, -1)
        sums, squares = _tails(rows[:, None] * means), _tails(rows[:, None] * means**2)
        last = min(int((kept >= c.KEPT * self.work).sum()), len(rows) - c.LEAST_SEGMENTS // 2)
        spreads = (squares - sums**2 / kept[:, None])[: last + 1].clip(0)
        variances = spreads / ((counts - 1) * kept)[: last + 1, None]
        variances = (variances + grain[some] ** 2)[:, moves := variances[0] > 0]
        lost = np.log(kept[0] / kept[: last + 1])
        # Many entries may each gain a little, or one that matters may gain much.
        each = np.log(variances + _TINY).sum(1) / max(moves.sum(), 1)
        total = np.log(variances @ weights[some][moves] + _TINY)
        best = max(_least(each, lost, max(moves.sum(), 1)), _least(total, lost, 1))
        # A steady drift has no knee, and shows only in how alike its segments are.
        if _likenesses(visible[best:], rows[best:])[0] > c.MOST_LIKENESS:
            best = last
        settled = int((rows.cumsum() <= self.unsettled).sum())
        self.first, self.is_drifting = min(max(best, settled), last - 1), best == last

    def errors(self, means: np.ndarray) -> tuple[np.ndarray, int]:
        """By batch means: the standard errors, and their degrees of freedom.

        `means` has a row for each segment that counts.
        """
        rows = self.tallies[0, self.first :]
        means = means - means[-1]
        means = means - rows @ means / rows.sum()
        numbers = ((rows.cumsum() - rows / 2) * c.BATCHES / rows.sum()).astype(int)
        weights = (numbers == np.unique(numbers)[:, None]) * rows
        freedom = max(len(weights) - 1, 1)
        variances = (np.square(weights @ means).T / weights.sum(1)).sum(1) / (freedom * rows.sum())
        # Neighbouring batches are alike in a search that forgets slowly.
        usual, each = _likenesses(means, rows)
        likeness = np.maximum(usual, each - len(rows) ** -0.5)  # Less its own standard error.
        # Kendall's correction, since a short series seems less alike than it is.
        likeness = np.clip(likeness + (1 + 3 * likeness) / len(rows), 0, c.MOST_LIKENESS)
        lost = 2 * likeness / (1 - likeness**2) * len(weights) / len(rows)
        return np.sqrt(variances * (1 + lost)), freedom


def _least(scores: np.ndarray, lost: np.ndarray, entries: int) -> int:
    """The best cut after the first, by the logs of variances that average so many entries."""
    return 1 + int((scores + (c.CLEAR + c.CLEAR_BY_CHANCE / entries**0.5) * lost)[1:].argmin())


def _likenesses(means: np.ndarray, rows: np.ndarray) -> tuple[float, np.ndarray]:
    """The correlation of successive segments: the mean over the entries that vary, and each."""
    scaled = (means - rows @ means / rows.sum()) * np.sqrt(rows)[:, None]
    squares = np.square(scaled).sum(0)
    each = ratio((scaled[1:] * scaled[:-1]).sum(0), squares)
    return each.sum() / max(np.count_nonzero(squares), 1), each


def _tails(values: np.ndarray) -> np.ndarray:
    """The sum from each row on."""
    return values[::-1].cumsum(0)[::-1]
