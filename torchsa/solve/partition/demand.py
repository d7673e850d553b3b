"""Demand, as weighted points or as a sampler."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsa.core.checks import required_arguments
from torchsa.core.streams import derive_seed, seeded_torch
from torchsa.solve.partition.coordinates import SiteColumns
from torchsa.solve.partition.costs import Cost
from torchsa.solve.partition.tables import LabelledTable, as_amounts

LARGEST_BATCH = 2**18


class DemandBatch(NamedTuple):
    """Points in the user's units, and their shares of the demand."""

    points: np.ndarray
    weights: np.ndarray


def batch_size(wanted: float) -> int:
    """A power of two, which the search for candidates halves evenly."""
    return int(np.clip(2 ** np.ceil(np.log2(wanted)), 4096, LARGEST_BATCH))


def least_share(shares: np.ndarray) -> float:
    """The share that sample sizes are set for. A far smaller one would take too long."""
    return max(float(shares.min()), 0.05 / len(shares))


class Demand:
    """Draws batches, each from a stream of its own.

    Attributes:
        size: The count of points, which is infinite for a sampler.
    """

    size = np.inf

    def __init__(self, seed: int) -> None:
        self._seed, self._draws = seed, 0

    def draw(self, count: int) -> DemandBatch:
        self._draws += 1
        return self._draw(count, derive_seed(self._seed, "demand", self._draws))

    def _draw(self, count: int, seed: int) -> DemandBatch:
        raise NotImplementedError

    def census(self, count: int) -> Iterator[DemandBatch]:
        """All of the demand, or `count` fresh draws of it, in batches whose weights sum to 1."""
        for start in range(0, count, LARGEST_BATCH):
            points, _ = self.draw(min(LARGEST_BATCH, count - start))
            yield DemandBatch(points, np.full(len(points), 1 / count))


class Sampled(Demand):
    def __init__(
        self, sampler: Callable[..., Any], coordinates: SiteColumns, cost: Cost, seed: int
    ) -> None:
        super().__init__(seed)
        self._sampler, self._coordinates, self._cost = sampler, coordinates, cost
        self._takes_rng = required_arguments("demand", sampler) == 2

    def _draw(self, count: int, seed: int) -> DemandBatch:
        with seeded_torch(seed):
            drawn = self._sampler(*[count, np.random.default_rng(seed)][: 1 + self._takes_rng])
        points = self._coordinates.read("demand(n)", drawn, remember=True).values
        if len(points) != count:
            raise ValueError(
                f"Invalid demand, which gave {len(points):,} points for n={count}. Return n points."
            )
        self._cost.check("demand(n)", points)
        return DemandBatch(points, np.full(count, 1 / count))


class Listed(Demand):
    def __init__(self, table: LabelledTable, weights: Any, seed: int) -> None:
        super().__init__(seed)
        points = table.values
        self.names: Sequence[Hashable] = table.row_names
        self.size = len(points)
        given = np.ones(len(points)) if weights is None else weights
        amounts = as_amounts("weights", given, "demand", len(points), table.rows)
        if not amounts.any():
            raise ValueError("Invalid demand, with no point of positive weight. Give at least one.")
        self.whole = DemandBatch(points, amounts / amounts.sum())
        self._ends = self.whole.weights.cumsum()

    def _draw(self, count: int, seed: int) -> DemandBatch:
        if count >= self.size:
            return self.whole
        # One draw from each of `count` equal slices of the weight.
        marks = (np.arange(count) + np.random.default_rng(seed).random(count)) / count
        rows = self._ends.searchsorted(marks * self._ends[-1], "right").clip(
            max=len(self._ends) - 1
        )
        return DemandBatch(self.whole.points[rows], np.full(count, 1 / count))

    def census(self, count: int) -> Iterator[DemandBatch]:
        for start in range(0, len(self._ends), LARGEST_BATCH):
            yield DemandBatch(*(part[start : start + LARGEST_BATCH] for part in self.whole))
