"""The cost and outputs of `optimize`'s answer so far, from the values and slopes of its steps."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchsa.optim.newton.metric import Metric
from torchsa.solve.figures import band, narrowest, windows

# So many stretches cover about the later half of the work.
_STRETCHES = 64


class Stretch(NamedTuple):
    """Some steps as one reading, with an entry for the cost and for each output.

    Attributes:
        rows: Their replications.
        point: Their mean.
        values: Those at `point`.
        slopes: The mean gradients.
        doubt: How far `values` may be off for another cause than noise.
    """

    rows: float
    point: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    doubt: np.ndarray


class Recent:
    """Steps are made around the answer, where the cost is higher, and their slopes say how much.

    The trapezoid rule carries each value to the steps' mean. That is exact for a quadratic, and a
    convex cost can differ by no more than the rule's own term, which therefore widens the band.
    """

    def __init__(self) -> None:
        self._stretches: deque[Stretch] = deque(maxlen=_STRETCHES)
        self._work = 0.0

    @np.errstate(all="ignore")
    def add(self, rows: int, point: np.ndarray, table: np.ndarray) -> None:
        """`table` has a row of the value and the gradient for the cost and for each output."""
        if not np.isfinite(table).all():
            return
        new = Stretch(rows, point, table[:, 0], table[:, 1:], np.zeros(len(table)))
        self._work += rows
        if self._stretches and self._stretches[-1].rows + rows < self._work / (2 * _STRETCHES):
            new = _joined([self._stretches.pop(), new])[0]
        self._stretches.append(new)

    @np.errstate(all="ignore")
    def bands(
        self, answer: np.ndarray, metric: Metric | None, sign: int, level: float
    ) -> np.ndarray | None:
        """An estimate and an interval for the cost and for each output, if the steps are enough."""
        found = []
        for window in windows(len(self._stretches)):
            whole, values = _joined(list(self._stretches)[window])
            # From there to the answer the slope is known, and the bend only roughly.
            move = answer - whole.point
            change, bend = whole.slopes @ move, np.zeros(len(whole.values))
            bend[0] = metric.length_of(move) ** 2 / 2 if metric else 0.0
            doubt = whole.doubt + bend + np.abs(change)
            found.append(band(values + change + sign * bend, doubt, level))
        return narrowest(found)


def _joined(stretches: Sequence[Stretch]) -> tuple[Stretch, np.ndarray]:
    """As one, and a row for each, whose plain mean and spread are those of its values."""
    rows, points, values, slopes, doubts = map(np.array, zip(*stretches))
    shares = rows / rows.sum()
    point, slope = shares @ points, np.tensordot(shares, slopes, 1)
    moves = point - points
    bends = np.einsum("kod,kd->ko", slopes - slope, moves) / 2
    values = values + moves @ slope.T + bends
    mean, doubt = shares @ values, shares @ doubts + np.abs(shares @ bends)
    whole = Stretch(rows.sum(), point, mean, slope, doubt)
    return whole, mean + (values - mean) * (len(rows) * shares[:, None])
