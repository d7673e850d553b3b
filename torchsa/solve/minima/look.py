"""A wide look along each axis, for a dip that the sweeps have stepped over or never reached."""

import numpy as np

from torchsa.solve.domain import Domain
from torchsa.solve.minima import constants as c


def size(dimension: int) -> int:
    return 1 + c.LOOKS * dimension


def points(box: Domain, centre: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`centre`, then for each variable, even steps along its way from the start, and past it."""
    way = np.maximum(np.abs(centre - box.start) / 2, box.scale())
    low, high = (
        box.project(np.minimum(centre, box.start) - way),
        box.project(np.maximum(centre, box.start) + way),
    )
    shares = (np.arange(c.LOOKS)[:, None] + rng.uniform(0.25, 0.75, len(centre))) / c.LOOKS
    levels = low + shares * (high - low)
    rows = np.where(np.eye(len(centre), dtype=bool)[:, None], levels, centre)
    return np.vstack([centre, *rows])


def finds(looked: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The lowest points of the few variables that did best, if they are lower than the centre."""
    costs = np.nan_to_num(costs, nan=np.inf)
    table = costs[1:].reshape(-1, c.LOOKS)
    best = 1 + c.LOOKS * np.arange(len(table)) + table.argmin(1)
    best = best[costs[best].argsort()[: c.FINDS]]
    return looked[best[costs[best] < costs[0]]]
