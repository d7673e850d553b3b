"""Where a search may call the function: a polytope, in which some coordinates are whole."""

from typing import NamedTuple

import numpy as np

from torchsa.solve.domain import Domain

# A whole point that is outside is drawn again from so much of the way to one that is inside.
_RETRIES = (1.0, 1.0, 0.8, 0.6, 0.45, 0.3, 0.2, 0.1)
_ROUNDING = 1e-13


class Region(NamedTuple):
    """The points with low <= normals · x <= high. It has no equalities.

    Attributes:
        box: The start, and each coordinate's range within the region.
        normals: A row for each bound and each inequality.
        low: Each row's lower end.
        high: Its upper end.
        extents: How far each row can vary within the region.
        is_whole: The coordinates that take whole numbers.
        limits: A `(low, high)` row for each output after the cost.
        is_box: Whether the rows are the coordinates themselves.
    """

    box: Domain
    normals: np.ndarray
    low: np.ndarray
    high: np.ndarray
    extents: np.ndarray
    is_whole: np.ndarray
    limits: np.ndarray
    is_box: bool

    @property
    def is_plain(self) -> bool:
        """Whether bounds are all that it has."""
        return self.is_box and not self.is_whole.any() and not len(self.limits)

    def holds(self, points: np.ndarray) -> np.ndarray:
        rows = points @ self.normals.T
        slack = _ROUNDING * (np.abs(points) @ np.abs(self.normals.T))
        return ((rows >= self.low - slack) & (rows <= self.high + slack)).all(-1)

    def pulled_in(self, centre: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Each point, or the last one inside on the way to it from `centre`."""
        if self.is_box:
            return self.box.project(points)
        moves, rows = (points - centre) @ self.normals.T, self.normals @ centre
        room = np.where(moves > 0, self.high - rows, rows - self.low).clip(0)
        sizes = np.abs(moves)
        shares = np.divide(room, sizes, np.ones_like(sizes), where=sizes > room).min(
            -1, keepdims=True
        )
        shares = np.where(self.holds(points)[..., None], 1, shares)
        return np.where(shares == 1, points, centre + shares * (points - centre))

    def reflected(self, centre: np.ndarray, frame: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """centre + frame · offsets, mirrored in the faces that they cross.

        Clipping would pile points on a face, where a function may be singular.
        """
        normals, rows = self.normals @ frame, self.normals @ centre
        lengths = np.linalg.norm(normals, axis=1)
        normals = normals / lengths[:, None]
        low, high = (self.low - rows) / lengths, (self.high - rows) / lengths
        offsets, outside = offsets.copy(), np.arange(len(offsets))
        for _ in range(3 * len(rows) + 3):
            along = offsets[outside] @ normals.T
            excess = along - along.clip(low, high)
            if not (is_out := excess.any(1)).any():
                break
            outside, excess = outside[is_out], excess[is_out]
            worst = np.abs(excess).argmax(1)
            offsets[outside] -= 2 * excess[np.arange(len(worst)), worst, None] * normals[worst]
        return self.pulled_in(centre, centre + offsets @ frame.T)

    def rounded(
        self, points: np.ndarray, anchor: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Whole points near `points`, and inside. `anchor` is one, which is the last resort."""
        if not self.is_whole.any():
            return points
        found, waiting = np.tile(anchor, (len(points), 1)), np.arange(len(points))
        for share in _RETRIES:
            tried = anchor + share * (points[waiting] - anchor)
            tried = np.where(self.is_whole, np.floor(tried + rng.random(tried.shape)), tried)
            tried = self.box.project(tried)
            is_inside = self.holds(tried)
            found[waiting[is_inside]] = tried[is_inside]
            if not len(waiting := waiting[~is_inside]):
                break
        return found
