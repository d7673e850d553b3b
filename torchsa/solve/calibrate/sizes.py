"""Each parameter's size, which a start of 0 or of the wrong order does not tell."""

from typing import Any

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.solve.calibrate import constants as c
from torchsa.solve.calibrate.observed import Observed
from torchsa.solve.calibrate.probes import filled
from torchsa.solve.calibrate.sources import Source
from torchsa.solve.domain import Domain


def sizes_at(
    source: Source, observed: Observed, domain: Domain, point: np.ndarray, stream: Any, count: int
) -> np.ndarray:
    """Its start's, unless a share of that is hardly felt by the statistics, or throws them far."""
    sizes = np.where(point == 0, domain.scale(), np.abs(point))
    if (centre := filled(source.runs([point], stream, count)[0])) is None:
        return sizes
    gaps = np.abs(centre.mean(0) - observed.mean) * c.FIRST_PROBE
    units = np.max([centre.std(0), observed.variance**0.5, gaps], 0)
    ways, places = np.zeros(len(point)), np.arange(len(point))
    for _ in range(c.SIZE_TRIALS):
        moves = np.diag(c.FIRST_PROBE * sizes)[places]
        ends = [source.rounded(domain.project(point + move)) for move in (*moves, *-moves)]
        runs = map(filled, source.runs(ends, stream, count))
        changes = [np.inf if rows is None else _felt(rows - centre, units) for rows in runs]
        felt = np.reshape(changes, (2, -1)).max(0)
        has_room = c.FIRST_PROBE * sizes[places] < (domain.high - domain.low)[places]
        wanted = 1.0 * ((felt < c.FELT[0]) & has_room) - (felt > c.FELT[1])
        # One that has passed from too small to too large stays at the smaller.
        has_turned = wanted * ways[places] < 0
        sizes[places] *= c.SIZE_FACTOR ** np.where(has_turned, wanted.clip(max=0), wanted)
        ways[places], places = wanted, places[(wanted != 0) & ~has_turned]
        if not len(places):
            break
    return sizes


def _felt(changes: np.ndarray, units: np.ndarray) -> float:
    with np.errstate(over="ignore"):
        return float(ratio(np.abs(changes).mean(0), units).max())
