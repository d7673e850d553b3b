"""The measurements that the answer is averaged from, in rounds that each stayed at one point."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Reading(NamedTuple):
    """One call. `table` has a row for the cost and one for each output: its value and gradient."""

    point: np.ndarray
    table: np.ndarray
    rows: float

    @property
    def values(self) -> np.ndarray:
        return self.table[:, 0]

    @property
    def gradients(self) -> np.ndarray:
        return self.table[:, 1:]


# Calls the closure on this step's random numbers. It gives `None` if the point is out of range.
Measure = Callable[[np.ndarray], Reading | None]


class Round(NamedTuple):
    """Readings, pooled.

    Attributes:
        point: Their mean point.
        table: Their mean table.
        rows: Their replications.
        steps: Their count.
        scatter: The weighted sum of squares of the flattened tables about their own round's mean.
        freedom: Its degrees of freedom.
    """

    point: np.ndarray
    table: np.ndarray
    rows: float
    steps: int
    scatter: np.ndarray
    freedom: int

    @classmethod
    def of(cls, reading: Reading) -> "Round":
        size = reading.table.size
        return cls(reading.point, reading.table, reading.rows, 1, np.zeros((size, size)), 0)

    def plus(self, reading: Reading) -> "Round":
        """With one more reading at the same point."""
        share, change = reading.rows / (self.rows + reading.rows), reading.table - self.table
        return self._replace(
            table=self.table + share * change,
            rows=self.rows + reading.rows,
            steps=self.steps + 1,
            scatter=self.scatter + np.outer(self.rows * share * change, change),
            freedom=self.freedom + 1,
        )

    def noise(self, weights: np.ndarray) -> np.ndarray:
        """One replication's standard deviation of each row of `weights` times the table."""
        variances = ((weights @ self.scatter) * weights).sum(-1) / max(self.freedom, 1)
        return np.sqrt(variances.clip(0))


def pooled(rounds: list[Round]) -> Round:
    """As one. Where the gradient is linear, the mean table belongs to the mean point."""
    rows = sum(part.rows for part in rounds)
    last = rounds[-1].point  # From here, so that equal points have exactly that mean.
    point = last + sum((part.point - last) * (part.rows / rows) for part in rounds)
    table = np.sum([part.table * (part.rows / rows) for part in rounds], axis=0)
    # A curved output's mean value is off by half the covariance of its slopes with the points.
    for part in rounds:
        bend = (part.table[:, 1:] - table[:, 1:]) @ (part.point - point)
        table[:, 0] -= part.rows / rows * bend / 2
    return Round(
        point,
        table,
        rows,
        sum(part.steps for part in rounds),
        sum(part.scatter for part in rounds),  # type: ignore[arg-type]
        sum(part.freedom for part in rounds),
    )


def lightest_pair(rows: list[float]) -> int:
    """The place of the two neighbours with the fewest replications."""
    return int(np.argmin(np.add(rows[:-1], rows[1:])))
