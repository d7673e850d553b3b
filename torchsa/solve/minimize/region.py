"""Where a search may call the function: a polytope, in which some coordinates are whole."""

from typing import NamedTuple

import numpy as np

from torchsa.feasible.programmes import nearest
from torchsa.solve.domain import Domain
from torchsa.solve.minimize import constants as c

# A whole point that is outside is drawn again from so much of the way to one that is inside.
_RETRIES = (1.0, 1.0, 0.8, 0.6, 0.45, 0.3, 0.2, 0.1)
# As shares of a row's size: its rounding, a safe margin, and a distance that is as good as none.
_ROUNDING, _INSIDE, _ON_BOUND = 1e-13, 1e-11, 1e-9


class PlanRegion(NamedTuple):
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
    def size(self) -> int:
        return len(self.is_whole)

    @property
    def is_plain(self) -> bool:
        """Whether bounds are all that it has."""
        return self.is_box and not self.is_whole.any() and not len(self.limits)

    def holds(self, points: np.ndarray) -> np.ndarray:
        return np.logical_not(self._broken(points).any(-1))

    def room(self, point: np.ndarray) -> np.ndarray:
        """Each row's distance to its nearer face."""
        rows = self.normals @ point
        return np.minimum(rows - self.low, self.high - rows)

    def pulled_in(self, centre: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Each point, or the nearest one inside. `centre` is one, which is the last resort."""
        points = self.box.project(points)
        if not self.is_box:
            for row in np.flatnonzero(~self.holds(rows := points.reshape(-1, self.size))):
                found = self.mended(rows[row], may_move_whole=True)
                rows[row] = found if self.holds(found) else centre
        return points

    def reflected(self, centre: np.ndarray, frame: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """centre + frame · offsets, mirrored in the faces that they cross.

        A function may be singular on a face, so the mirror stands a little short of it.
        """
        normals, rows = self.normals @ frame, self.normals @ centre
        lengths = np.linalg.norm(normals, axis=1)
        normals = normals / lengths[:, None]
        shares = np.where(self.normals[:, self.is_whole].any(1), 1, c.MIRROR) / lengths
        low, high = shares * (self.low - rows).clip(max=0), shares * (self.high - rows).clip(0)
        offsets, outside = offsets.copy(), np.arange(len(offsets))
        for _ in range(2 * len(centre) + 3):
            along = offsets[outside] @ normals.T
            excess = along - along.clip(low, high)
            if not (is_out := excess.any(1)).any():
                break
            outside, excess = outside[is_out], excess[is_out]
            worst = np.abs(excess).argmax(1)
            offsets[outside] -= 2 * excess[np.arange(len(worst)), worst, None] * normals[worst]
        else:  # A sharp corner takes too many mirrors.
            for row in outside:
                along = normals @ offsets[row]
                offsets[row] += (nearest(normals, low - along, high - along) or [0])[0]
        return self.pulled_in(centre, centre + offsets @ frame.T)

    def rounded(
        self, points: np.ndarray, anchor: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Whole points near `points`, and inside. `anchor` is one, which is the last resort."""
        if not self.is_whole.any():
            return points
        found, is_open = points.copy(), np.ones(points.shape, dtype=bool)
        for share in _RETRIES:
            tried = anchor + share * (points - anchor)
            tried = np.where(self.is_whole, np.floor(tried + rng.random(tried.shape)), tried)
            found = np.where(is_open, self.box.project(tried), found)
            for row in np.flatnonzero(~self.holds(found)):
                found[row] = self.mended(found[row])
            if not (is_open := self._broken(found) @ (self.normals != 0)).any():
                break
        return np.where(self.holds(found)[:, None], found, anchor)

    def mended(self, point: np.ndarray, may_move_whole: bool = False) -> np.ndarray:
        """With the least change of its continuous coordinates that brings it inside, if any."""
        units, rows = self.box.scale() * (may_move_whole | ~self.is_whole), self.normals @ point
        normals, low, high = self.normals * units, self.low - rows, self.high - rows
        # A little inside if there is room, so that no rounding leaves it out.
        for margin in (_INSIDE * np.abs(normals).sum(1), -_ROUNDING * np.abs(rows)) * bool(
            units.any()
        ):
            if found := nearest(normals, low + margin, high - margin):
                # A quantity that its switch has closed must end on its bound exactly.
                moved = point + units * found[0]
                is_low, is_high = np.abs(moved - self.box[1:]) <= _ON_BOUND * units
                held = np.where(is_low, self.box.low, np.where(is_high, self.box.high, moved))
                return held if self.holds(held) else moved
        return point

    def _broken(self, points: np.ndarray) -> np.ndarray:
        if self.is_box:
            return (points < self.low) | (points > self.high)
        rows = points @ self.normals.T
        slack = _ROUNDING * (np.abs(points) @ np.abs(self.normals.T))
        return (rows < self.low - slack) | (rows > self.high + slack)
