"""How far the parameters must move for the costs to feel it."""

import math
from typing import NamedTuple

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.inference.gauge import Gauge, Measurement

# A step aims to change a replication's cost by this share of its noise. Many rows then cross a
# jump, and the mean cost is still nearly straight.
RESPONSE = 0.3
# The first trial is this share of the direction. Each trial changes the step by at most the
# factor, and there are at most so many, which reach a million times nearer or farther.
_FIRST, _FACTOR, _TRIALS = 0.1, 4.0, 12
# A change of fewer roundings than these would leave little but rounding in a narrower difference.
_COST_ROUNDINGS, _POINT_ROUNDINGS = 3000, 16
# It takes so many rows to show the response, since a single one may have jumped by chance.
_FEW_ROWS = 4


class NaturalStep(NamedTuple):
    """A move along a direction.

    Attributes:
        length: As a multiple of the direction.
        largest: For each column of the costs, the largest change of a replication in any trial.
        is_blind: Whether the model failed before any replication changed.
    """

    length: float
    largest: np.ndarray
    is_blind: bool


def units_of(point: np.ndarray) -> np.ndarray:
    """Each coordinate's size, which is all that is known of its scale before any trial."""
    return np.where(point == 0, 1, np.abs(point))


def natural_step(
    gauge: Gauge, point: np.ndarray, centre: Measurement, direction: np.ndarray, rows: float
) -> NaturalStep | None:
    """The step that changes the costs by `RESPONSE` of their noise, or `None` if none is defined.

    `centre` is the measurement at `point`, from so many rows of the stream "step". A cost with no
    noise takes the first step that changes it.
    """
    is_moved = direction != 0
    grains = (gauge.precision() * np.abs(point))[is_moved] / np.abs(direction[is_moved])
    floor, ceiling = _POINT_ROUNDINGS * float(np.median(grains)), math.inf
    length, found, last = max(_FIRST, floor), None, 0.0
    largest, has_failed = np.zeros(centre.costs.shape[2]), False
    for _ in range(_TRIALS):
        ends = (gauge.feasible(point + sign * length * direction) for sign in (1, -1))
        sides = [side for end in ends if (side := gauge.attempt(end, "step", rows))]
        if len(sides) < 2 or any(side.costs.shape != centre.costs.shape for side in sides):
            has_failed = True
            if found:
                break
            length = ceiling = length / _FACTOR
            continue
        changes = np.abs([side.costs - centre.costs for side in sides])
        noise = np.max([_noise(each) for each in (centre, *sides)], axis=0)
        most = np.where(noise > 0, noise * RESPONSE * max(changes.shape[1] / _FEW_ROWS, 2), np.inf)
        change = np.minimum(changes, most).mean((0, 1, 2))
        figures = gauge.over_ranks(np.array([change, noise, changes.max((0, 1, 2))]))
        (change, noise), largest = figures[:2], np.maximum(largest, figures[2])
        response = float(ratio(change, noise).max()) or (RESPONSE if change.any() else 0.0)
        # A cost that is bounded, as a wave is, may never change by as much as the noise.
        if found and length > found and response < last * (length / found) ** 0.5:
            break
        if found and not last and change.any() and not noise.any():  # All its rows have jumped.
            response = RESPONSE * _FACTOR
        found, last = length, response
        if response > RESPONSE:
            ceiling = length
        else:
            floor = length
        factor = np.clip(RESPONSE / response, 1 / _FACTOR, _FACTOR) if response else _FACTOR
        if 0.5 < factor < 2 or ceiling < 1.5 * floor:
            break
        length *= factor
        if not floor < length < ceiling:
            length = math.sqrt(floor * ceiling) if 0 < floor * ceiling < math.inf else ceiling
    return None if found is None else NaturalStep(found, largest, has_failed and not largest.any())


def _noise(measurement: Measurement) -> np.ndarray:
    """Each column's mean deviation, if it has one, but not so small that rounding would rule."""
    costs = measurement.costs
    deviation = np.abs(costs - costs.mean(0)).mean((0, 1)) * np.ptp(costs, axis=0).any(0)
    least = _COST_ROUNDINGS / RESPONSE * measurement.rounding * np.abs(costs).mean((0, 1))
    return np.maximum(deviation, least * (deviation > 0))
