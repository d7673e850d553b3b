"""The calls that were made at the iterates, as moments for each round."""

from typing import NamedTuple

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.saving.saved_state import Checkpointed, Fields, migration
from torchsa.solve.find_root import blocks
from torchsa.solve.find_root import constants as c
from torchsa.solve.find_root.cloud import Cloud
from torchsa.solve.find_root.sample import CallSample, deviations


class Window(NamedTuple):
    """Some rounds, pooled.

    Attributes:
        middle, mean: The mean of their calls' places, and of their values.
        covariance: Of one call's values, about its own round's mean.
    """

    is_kept: np.ndarray
    count: int  # type: ignore[assignment]
    freedom: int
    middle: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray

    @property
    def noise(self) -> np.ndarray:
        return np.sqrt(blocks.diagonal(self.covariance))


class Rounds(Checkpointed):
    """Arrays with a row for each round. `roots` holds what the method made of each."""

    checkpointed = ("counts", "centres", "means", "squares", "skews", "roots", "failures")

    def __init__(self, dimension: int) -> None:
        self.counts, self.failures = np.zeros((2, 0), dtype=int)
        self.centres, self.means, self.skews, self.roots = np.zeros((4, 0, dimension))
        self.squares = np.zeros((0, *blocks.from_diagonal(np.zeros(dimension)).shape))

    @migration(from_format=2)
    def _add_failures(self, fields: Fields) -> None:
        fields["failures"] = np.zeros_like(fields["counts"])  # Where calls failed was not kept.

    def add(self, sample: CallSample, inverse: np.ndarray) -> None:
        """`inverse` maps values to moves of the root, whose skew the interval needs."""
        centre, values = sample.centre, sample.here
        errors = deviations(values)
        moves = -blocks.apply(inverse, errors)
        skew = (ratio(moves, np.sqrt((moves**2).sum(axis=0))) ** 3).sum(axis=0)
        row = (
            len(values),
            centre,
            values.mean(axis=0),
            blocks.products(errors, errors),
            skew,
            centre,
            sample.failed_here,
        )
        for name, entry in zip(self.checkpointed, row):
            setattr(self, name, np.concatenate([getattr(self, name), [entry]]))

    def near(self, point: np.ndarray, cloud: Cloud) -> Window:
        """The rounds in the linear range about `point`, and the recent ones."""
        distances = np.abs(cloud.in_widths(self.centres - point)).max(axis=1)
        is_near = distances <= c.WINDOW
        if len(point) > c.DENSE_LIMIT:  # The model lacks the couplings, so its range is no guide.
            recent = self.centres[self.is_recent]
            sizes = ratio(self.centres - recent.mean(axis=0), recent.std(axis=0)) ** 2
            # What is left of the start still biases a mean, so wait as long again.
            is_near[: 2 * (sizes.mean(axis=1) <= c.UNSETTLED).argmax()] = False
        return self.pooled(is_near | self.is_recent)

    @property
    def is_recent(self) -> np.ndarray:
        return self.counts.cumsum() > (1 - c.RECENT) * self.counts.sum()

    def pooled(self, is_kept: np.ndarray) -> Window:
        counts = self.counts[is_kept]
        count, freedom = int(counts.sum()), int((counts - 1).sum())
        middle, mean = (self.average(rows, is_kept) for rows in (self.centres, self.means))
        covariance = self.squares[is_kept].sum(axis=0) / max(freedom, 1)
        return Window(is_kept, count, freedom, middle, mean, covariance)

    def average(self, rows: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
        counts, rows = self.counts[is_kept], rows[is_kept]
        return rows[-1] + counts @ (rows - rows[-1]) / counts.sum()

    def skew(self, window: Window, inverse: np.ndarray) -> np.ndarray:
        """Of one call's effect on the root."""
        squares = (inverse @ self.squares[window.is_kept] * inverse).sum(axis=-1)
        squares = np.abs(squares.reshape(len(squares), -1))
        shares = ratio(squares, squares.sum(axis=0))
        return np.sqrt(window.count) * (self.skews[window.is_kept] * shares**1.5).sum(axis=0)
