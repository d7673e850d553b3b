"""How `minimize` divides its calls among the stages and into batches."""

from typing import NamedTuple

from torchsa.solve.minima import constants as c
from torchsa.solve.minima import look
from torchsa.solve.minima.model import coefficients
from torchsa.solve.minima.region import Region


def least_budget(dimension: int, parallel: int = 1) -> int:
    return max(30 + 2 * dimension, c.LEAST_BATCHES * parallel)


class Budget(NamedTuple):
    """Every count but the last batch's is a multiple of `parallel`."""

    total: int
    parallel: int
    region: Region

    def filled(self, calls: float) -> int:
        """The least multiple of `parallel` that holds so many calls."""
        return -(-int(calls) // self.parallel) * self.parallel

    def within(self, calls: float) -> int:
        return int(calls) // self.parallel * self.parallel

    @property
    def dimension(self) -> int:
        return len(self.region.box.start)

    @property
    def sweeps(self) -> float:
        return self.total / (2 * self.dimension + 1)

    @property
    def method(self) -> str:
        """Each variable needs some sweeps to find its scale. With fewer, directions do better."""
        is_enough = self.sweeps >= c.LEAST_SWEEPS + c.SWEEPS_EACH * self.dimension**0.5
        return "coordinates" if is_enough and self.dimension <= c.MOST_COORDINATES else "directions"

    @property
    def has_model(self) -> bool:
        needed = c.CALLS_A_COEFFICIENT * coefficients(self.dimension)
        is_afforded = self.dimension <= c.MOST_COUPLED and self.total >= needed
        return not self.region.is_plain or (is_afforded and self.method == "coordinates")

    @property
    def has_polish(self) -> bool:
        is_afforded = self.sweeps >= c.LEAST_SWEEPS and self.dimension <= c.MOST_COORDINATES
        return self.region.is_plain and is_afforded

    @property
    def has_look(self) -> bool:
        return self.filled(look.size(self.dimension)) <= c.LOOK_SHARE * self.total

    @property
    def least_batch(self) -> float:
        return min(c.CHEAP_BATCH, c.CHEAP_BATCH_SHARE * self.total)

    @property
    def screening(self) -> int:
        return self.filled(
            min(max(c.SCREENING_SHARE * self.total, c.LEAST_CONTEST), c.MOST_CONTEST)
        )

    @property
    def contest(self) -> int:
        if self.region.is_whole.any():
            return max(self.within(c.WHOLE_CONTEST_SHARE * self.total), self.parallel)
        share = c.CONTEST_SHARE if self.has_model else c.SWEEPS_CONTEST_SHARE
        return self.filled(min(max(share * self.total, c.LEAST_CONTEST), c.MOST_CONTEST))

    @property
    def round(self) -> int:
        """The calls of one batch of the contest."""
        rounds = c.WHOLE_ROUNDS if self.region.is_whole.any() else c.ROUNDS
        return self.filled(max(self.contest / rounds, c.LEAST_CONTEST))

    @property
    def calibration(self) -> int:
        """The calls of each of its rounds."""
        is_needed = len(self.region.limits) and not self.region.is_whole.any()
        return self.filled(max(c.CALIBRATION_SHARE * self.total, 2)) if is_needed else 0

    @property
    def replications(self) -> int:
        least = min(max(c.SMALL_ESTIMATE_SHARE * self.total, c.LEAST_RUNS), c.ENOUGH_REPLICATIONS)
        return int(min(max(c.ESTIMATE_SHARE * self.total, least), c.MOST_CONTEST))

    @property
    def reserve(self) -> int:
        """The calls that come after the search."""
        estimate = self.replications + self.replications // 2
        return c.CALIBRATIONS * self.calibration + self.contest + estimate
