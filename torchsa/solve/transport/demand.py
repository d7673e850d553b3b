"""Demand, as weighted points or as a sampler."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from torchsa.core.arrays import as_array, refuse_entries
from torchsa.core.checks import required_arguments
from torchsa.core.streams import derive_seed, seeded_torch
from torchsa.solve.transport.costs import Cost

LARGEST_BATCH = 2**18


class Batch(NamedTuple):
    """Points as the user gave them, and their shares of the demand."""

    points: np.ndarray
    weights: np.ndarray


def batch_size(wanted: float) -> int:
    """A power of two, which the search for candidates halves evenly."""
    return int(np.clip(2 ** np.ceil(np.log2(wanted)), 4096, LARGEST_BATCH))


def least_share(shares: np.ndarray) -> float:
    """The share that sample sizes are set for. A far smaller one would take too long."""
    return max(float(shares.min()), 0.05 / len(shares))


def as_points(name: str, value: Any, dimension: int | None = None) -> np.ndarray:
    """A row for each point. A flat vector is one point, or many on a line."""
    points = as_array(name, value)
    if points.ndim < 2:
        points = points.reshape(-1, dimension if points.size == dimension else 1)
    if points.ndim > 2 or not points.shape[1] or dimension not in (None, points.shape[1]):
        columns = "a column for each coordinate" if dimension is None else f"{dimension} columns"
        raise ValueError(
            f"Invalid {name} of shape {np.shape(value)}. Use a row for each point, with {columns}"
            f"{'' if dimension is None else ', as the sites have'}."
        )
    return points


def as_amounts(name: str, value: Any, count: int, what: str) -> np.ndarray:
    amounts = np.atleast_1d(as_array(name, value).squeeze())
    if amounts.shape != (count,):
        raise ValueError(
            f"Invalid {name} of shape {amounts.shape}. Use one number for each of the {count:,} "
            f"{what}."
        )
    refuse_entries(name, amounts, amounts < 0, "Use numbers >= 0.")
    return amounts


class Demand:
    """Draws batches, each from a stream of its own.

    Attributes:
        size: The count of points, which is infinite for a sampler.
    """

    size = np.inf

    def __init__(self, seed: int) -> None:
        self._seed, self._draws = seed, 0

    def draw(self, count: int) -> Batch:
        self._draws += 1
        return self._draw(count, derive_seed(self._seed, "demand", self._draws))

    def _draw(self, count: int, seed: int) -> Batch:
        raise NotImplementedError

    def census(self, count: int) -> Iterator[Batch]:
        """All of the demand, or `count` fresh draws of it, in batches whose weights sum to 1."""
        for start in range(0, count, LARGEST_BATCH):
            points, _ = self.draw(min(LARGEST_BATCH, count - start))
            yield Batch(points, np.full(len(points), 1 / count))


class Sampled(Demand):
    def __init__(self, sampler: Callable[..., Any], dimension: int, cost: Cost, seed: int) -> None:
        super().__init__(seed)
        self._sampler, self._dimension, self._cost = sampler, dimension, cost
        self._takes_rng = required_arguments("demand", sampler) == 2

    def _draw(self, count: int, seed: int) -> Batch:
        with seeded_torch(seed):
            drawn = self._sampler(*[count, np.random.default_rng(seed)][: 1 + self._takes_rng])
        points = as_points("demand(n)", drawn, self._dimension)
        if len(points) != count:
            raise ValueError(
                f"Invalid demand, which gave {len(points):,} points for n={count}. Return n points."
            )
        self._cost.check("demand(n)", points)
        return Batch(points, np.full(count, 1 / count))


class Listed(Demand):
    def __init__(self, points: np.ndarray, weights: Any, seed: int) -> None:
        super().__init__(seed)
        self.size = len(points)
        given = np.ones(len(points)) if weights is None else weights
        amounts = as_amounts("weights", given, len(points), "points of demand")
        if not amounts.any():
            raise ValueError("Invalid demand, with no point of positive weight. Give at least one.")
        self.whole = Batch(points, amounts / amounts.sum())
        self._ends = self.whole.weights.cumsum()

    def _draw(self, count: int, seed: int) -> Batch:
        if count >= self.size:
            return self.whole
        # One draw from each of `count` equal slices of the weight.
        marks = (np.arange(count) + np.random.default_rng(seed).random(count)) / count
        rows = self._ends.searchsorted(marks * self._ends[-1], "right").clip(
            max=len(self._ends) - 1
        )
        return Batch(self.whole.points[rows], np.full(count, 1 / count))

    def census(self, count: int) -> Iterator[Batch]:
        for start in range(0, len(self._ends), LARGEST_BATCH):
            yield Batch(*(part[start : start + LARGEST_BATCH] for part in self.whole))
