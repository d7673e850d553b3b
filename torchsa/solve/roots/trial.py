"""What the stages of one search share: its calls, its streams and its answer so far."""

from collections.abc import Generator
from typing import TypeVar

import numpy as np

from torchsa.core.streams import derive_seed
from torchsa.solve.domain import Domain

T = TypeVar("T")
# A stage yields points with their seeds, is sent their values, and returns what it found.
Stage = Generator[tuple[np.ndarray, list[int]], np.ndarray, T]

# The squares of larger values overflow, so they count as NaN.
_LARGEST = 1e140


class Trial:
    """One run of `find_root`. Stages call the function through it, and leave their answer in it."""

    def __init__(
        self, domain: Domain, budget: int, tolerance: np.ndarray | None, level: float, seed: int
    ) -> None:
        self.domain, self.budget, self.seed = domain, budget, seed
        self.tolerance, self.level = tolerance, level
        self.dimension = len(domain.start)
        self.calls = self.batches = self.lost = self._streams = 0
        self.iterate = self.estimate = domain.start
        self.residual = np.full(self.dimension, np.nan)
        self.withhold_interval("the search has not reached a root")
        self.precise = False
        self.failure: str | None = None

    @property
    def left(self) -> int:
        return self.budget - self.calls

    def seeds(self, count: int) -> list[int]:
        """Seeds that no call has had yet."""
        first, self._streams = self._streams, self._streams + count
        return [derive_seed(self.seed, "root", place) for place in range(first, self._streams)]

    def normals(self, count: int) -> np.ndarray:
        return np.random.default_rng(self.seeds(1)).standard_normal((count, self.dimension))

    def evaluate(self, points: np.ndarray, seeds: list[int]) -> Stage[np.ndarray]:
        """The values at `points`. A call that failed in any output is NaN in all."""
        values = yield points, seeds
        failed = ~(np.abs(values) < _LARGEST).all(axis=1, keepdims=True)
        self.calls += len(points)
        self.batches += 1
        self.lost += int(failed.sum())
        return np.where(failed, np.nan, values)

    def replicate(self, point: np.ndarray, seeds: list[int]) -> Stage[np.ndarray]:
        """The finite values at `point`, under each seed."""
        values = yield from self.evaluate(np.tile(point, (len(seeds), 1)), seeds)
        return finite_rows(values)

    def give_interval(self, half_width: np.ndarray) -> None:
        self.half_width, self.caveat = half_width, ""

    def withhold_interval(self, reason: str) -> None:
        self.half_width, self.caveat = np.full(self.dimension, np.inf), reason

    def meets_tolerance(self, half_width: np.ndarray) -> bool:
        return self.tolerance is not None and bool((half_width <= self.tolerance).all())


def finite_rows(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values[:, 0])]


def spread(values: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, which is exactly 0 for equal values."""
    return (values - values[0]).std(axis=0, ddof=1)
