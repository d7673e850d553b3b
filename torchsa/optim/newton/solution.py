"""A search's answer so far, with its error bars and what they are worth."""

from typing import NamedTuple

import numpy as np

from torchsa.core.statistics import student_quantile
from torchsa.optim.newton import constants as c
from torchsa.optim.newton.noises import Noises
from torchsa.optim.newton.region import Region
from torchsa.optim.newton.search import NewtonSearch

# A multiplier within this share of its reach from 0 is that of a limit which noise only touched.
_PRICED = 0.4

FAULTS = {
    "early": "too few steps were made near a minimum. Run longer, or see that the cost has one",
    "moving": "the search was still moving. Run longer, or add bounds if the cost has no minimum",
    "blind": "the cost has shown no slope. Start where it changes with the parameters",
    "many": f"a network, or a model of over {c.MOST_INTERVALS} coordinates, gets no intervals",
    "stepped": "whole numbers, and a cost made of steps, give the coordinates no intervals",
    "flat": "the cost is flat in some direction, or too nearly so for its noise, and the "
    "coordinates along it have no interval",
}


class Solution(NamedTuple):
    """The answer. A reach is how far an interval goes either way, and is infinite if none is valid.

    Attributes:
        point: The estimate of the minimum.
        centre: The same before the bounds are applied, about which the intervals lie.
        reach: Each coordinate's.
        outputs: Each output's mean over the steps that count.
        multipliers: Each output's, which is 0 unless its limit binds.
        multiplier_reach: Theirs.
        priced_reach: That of the least cost, from the doubt about where the limits lie.
        excess: The cost above the least that the noise alone is expected to leave.
        noise: One replication's standard deviation of the cost.
        fault: A key of `FAULTS`, or `None`.
    """

    point: np.ndarray
    centre: np.ndarray
    reach: np.ndarray
    outputs: np.ndarray
    multipliers: np.ndarray
    multiplier_reach: np.ndarray
    priced_reach: float
    excess: float
    noise: float
    fault: str | None

    def interval(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """Within the bounds, unless it is infinite."""
        is_valid = self.reach < np.inf
        ends = self.centre - self.reach, self.centre + self.reach
        low, high = (np.where(is_valid, end.clip(region.low, region.high), end) for end in ends)
        return np.minimum(low, self.point), np.maximum(high, self.point)

    def half_widths(self, region: Region) -> np.ndarray:
        """How far each interval reaches from the estimate, on its longer side."""
        low, high = self.interval(region)
        return np.maximum(high - self.point, self.point - low)


def solution(search: NewtonSearch, region: Region, level: float) -> Solution:
    average, size, count = search.average, len(search.point), len(region.limits)
    point, unknown = search.answer(region), np.full(size + count, np.inf)
    found = Solution(
        point=point,
        centre=point,
        reach=unknown[:size],
        outputs=search.level[1:],
        multipliers=np.zeros(count),
        multiplier_reach=unknown[size:],
        priced_reach=0.0,
        excess=0.0,
        noise=0.0,
        fault=_fault(search),
    )
    if search.metric is None:
        return found
    centre, multipliers, outputs = np.split(average.mean(), [size, size + count])
    noises = Noises.of(average.noises())
    found = found._replace(
        outputs=outputs,
        multipliers=multipliers,
        excess=noises.free**2 / (2 * search.metric.likeness),
        noise=noises.cost * average.rows**0.5,
    )
    if not search.age or not (search.has_intervals or count):
        return found
    priced_reach, reach = _reaches(search, region, point, level)
    is_priced = np.abs(multipliers) > reach[size:] * _PRICED
    if average.is_drifting:
        reach = unknown
    grain = c.ROUNDINGS * region.precision * np.abs(point) * region.is_inside(point)
    if search.has_corners:
        grain += c.CORNER * search.noisy_step()
    return found._replace(
        centre=point if region.sums else centre,
        reach=np.where(search.twin.has_met, np.hypot(reach[:size], grain), np.inf),
        multipliers=multipliers * is_priced,
        multiplier_reach=reach[size:],
        priced_reach=priced_reach,
    )


def _reaches(
    search: NewtonSearch, region: Region, point: np.ndarray, level: float
) -> tuple[float, np.ndarray]:
    """That of the cost from the limits, and those of the coordinates and the multipliers."""
    average, size, count = search.average, len(point), len(region.limits)
    means, is_free = average.counted[:, : size + count], region.is_inside(point)
    if region.sums:  # A sum's coordinates share a shift, which is no part of the answer.
        means[:, :size] = [region.nearest(row, search.springs) for row in means[:, :size]]
    costs = means[:, :size] @ (search.prices.slopes[0] * is_free) if count else 0 * means[:, 0]
    errors, freedom = average.errors(np.column_stack([costs, means]))
    # A few batches may agree by chance, but the steps' own noise is known well.
    least, noises = np.zeros(len(errors)), Noises.of(average.noises())
    least[: 1 + len(noises.steps)] = np.append(noises.limits, noises.steps)
    if search.metric and not count:  # A limit pulls by itself, whatever the metric.
        least *= max(1 / search.metric.most_pull, search.metric.shortfall)
    for places, _ in region.sums:
        least[1 + places] = 0
    reach = np.maximum(
        student_quantile(level, freedom) * errors, student_quantile(level, np.inf) * least
    )
    # Held coordinates echo perfectly, and hide from the probes how slowly the free ones forget.
    reach[1 : 1 + size][is_free] /= search.twin.pull ** (1 - is_free.mean())
    if search.metric and average.work >= c.FEW_ROWS * size * search.steps:
        # Jumps leave the metric short along a valley, where the batches then seem to agree.
        reach[1:] *= np.clip((c.KINKED / search.metric.likeness) ** 2, 1, c.MOST_WIDENING)
    return float(reach[0]), reach[1:]


def _fault(search: NewtonSearch) -> str | None:
    if search.metric is None:
        return "blind" if search.looks else "early"
    if not search.has_intervals:
        return "many"
    if not search.age:
        return "early"
    if search.average.is_drifting:
        return "moving"
    return None if search.twin.has_met.all() else "flat" if search.twin.work else "early"
