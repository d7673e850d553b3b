"""How release 0.2 kept its points inside a region."""

import numpy as np

from torchsa.solve.minimize.region import PlanRegion

# Its numbers: the shares of the way at which a whole point was drawn again, a row's slack as a
# share of its terms, and the mirrors for each row.
_RETRIES, _ROUNDING, _MIRRORS = (1.0, 1.0, 0.8, 0.6, 0.45, 0.3, 0.2, 0.1), 1e-13, 3


def holds(region: PlanRegion, points: np.ndarray) -> np.ndarray:
    rows = points @ region.normals.T
    slack = _ROUNDING * (np.abs(points) @ np.abs(region.normals.T))
    return ((rows >= region.low - slack) & (rows <= region.high + slack)).all(-1)


def pulled_in(region: PlanRegion, centre: np.ndarray, points: np.ndarray) -> np.ndarray:
    if region.is_box:
        return region.box.project(points)
    moves, rows = (points - centre) @ region.normals.T, region.normals @ centre
    room, sizes = np.where(moves > 0, region.high - rows, rows - region.low).clip(0), np.abs(moves)
    shares = np.divide(room, sizes, np.ones_like(sizes), where=sizes > room).min(-1)
    is_kept = holds(region, points) | (shares == 1)
    return np.where(is_kept[:, None], points, centre + shares[:, None] * (points - centre))


def reflected(
    region: PlanRegion, centre: np.ndarray, frame: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    normals, rows = region.normals @ frame, region.normals @ centre
    lengths = np.linalg.norm(normals, axis=1)
    normals = normals / lengths[:, None]
    low, high = (region.low - rows) / lengths, (region.high - rows) / lengths
    offsets, outside = offsets.copy(), np.arange(len(offsets))
    for _ in range(_MIRRORS * (len(rows) + 1)):
        along = offsets[outside] @ normals.T
        excess = along - along.clip(low, high)
        outside, excess = outside[excess.any(1)], excess[excess.any(1)]
        worst = np.abs(excess).argmax(1)
        offsets[outside] -= 2 * excess[np.arange(len(worst)), worst, None] * normals[worst]
    return pulled_in(region, centre, centre + offsets @ frame.T)


def rounded(
    region: PlanRegion, points: np.ndarray, anchor: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    found, waiting = np.tile(anchor, (len(points), 1)), np.arange(len(points))
    for share in _RETRIES:
        tried = anchor + share * (points[waiting] - anchor)
        tried = np.where(region.is_whole, np.floor(tried + rng.random(tried.shape)), tried)
        is_inside = holds(region, tried := region.box.project(tried))
        found[waiting[is_inside]], waiting = tried[is_inside], waiting[~is_inside]
    return found
