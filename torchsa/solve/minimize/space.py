"""A problem's feasible plans, as the free coordinates and the region that a search sees."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from torchsa.solve.domain import Domain
from torchsa.solve.minimize import constants as c
from torchsa.solve.minimize.region import PlanRegion

# A constraint holds if it is met to this share of its terms' sizes.
_ROUNDING = 1e-9
# Continuous points stay this share inside an inequality, so that it holds in any order of summing.
_MARGIN = 1e-11
# A coefficient of an equality among whole numbers is read as a fraction up to this denominator.
_DENOMINATOR = 10**6


class Faces(NamedTuple):
    """low <= normals · x <= high."""

    normals: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def with_bounds(self, domain: Domain) -> "Faces":
        bounds = np.eye(len(domain.start)), domain.low, domain.high
        return Faces(*map(np.concatenate, zip(bounds, self)))

    def broken(self, plans: np.ndarray) -> np.ndarray:
        rows, slack = plans @ self.normals.T, _ROUNDING * (np.abs(plans) @ np.abs(self.normals.T))
        return (rows < self.low - slack) | (rows > self.high + slack)

    def extreme(
        self, cost: np.ndarray, units: np.ndarray, is_whole: np.ndarray | None = None
    ) -> np.ndarray | None:
        """The point with the least linear `cost`, if any. The solver needs numbers near 1."""
        from scipy.optimize import milp  # Slow to import.

        units = units if is_whole is None else np.where(is_whole, 1, units)
        cost, sizes = cost * units, np.abs(self.normals * units).max(1)
        sizes[sizes == 0] = 1
        rows = self.normals * units / sizes[:, None], self.low / sizes, self.high / sizes
        options = {"bounds": (-np.inf, np.inf), "options": {"time_limit": 5}}
        cost = cost / (np.abs(cost).max() or 1)
        found = milp(cost, constraints=rows, integrality=is_whole, **options).x
        return None if found is None else found * units

    def ranges(self, rows: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The least and the greatest value of each of `rows`, if there is some point."""

        def end(row: np.ndarray, sign: int) -> float:
            found = self.extreme(sign * row, units)
            return -sign * math.inf if found is None else float(row @ found)

        return np.array([[end(row, sign) for row in rows] for sign in (1, -1)]).reshape(2, -1)


class Space:
    """A *plan* has every variable, and a *point* only those that no equality or bound has fixed.

    Attributes:
        domain: The plans' start and bounds.
        region: Where the points may go.
        kept: The variable that names each of their coordinates.
    """

    def __init__(
        self, domain: Domain, is_whole: np.ndarray, faces: Faces, limits: np.ndarray
    ) -> None:
        low, high = (
            np.where(is_whole, whole(end), end)
            for whole, end in ((np.ceil, domain.low), (np.floor, domain.high))
        )
        self.domain, self.is_whole, self.faces = Domain(domain.start, low, high), is_whole, faces
        self.kept = kept = np.flatnonzero(low < high)
        self._basis: np.ndarray | None = None
        if faces.normals[:, kept].any():
            self.region = self._polytope(faces.with_bounds(self.domain), limits)
        else:
            box = Domain(domain.start[kept], low[kept], high[kept])
            normals = np.eye(len(kept)) if len(kept) <= c.MOST_MODELLED else np.zeros(0)
            rows = normals, box.low, box.high, box.high - box.low
            self.region = PlanRegion(box, *rows, is_whole[kept], limits, True)

    def fixing(self, is_fixed: np.ndarray, plan: np.ndarray) -> "Space":
        """The plans that share those variables with `plan`, which is their start."""
        low, high = np.where(is_fixed, plan, self.domain[1:])
        return Space(Domain(plan, low, high), self.is_whole, self.faces, self.region.limits)

    def plans(self, points: np.ndarray) -> np.ndarray:
        start = self.domain.start
        if self._basis is None:
            plans = np.tile(start, (*points.shape[:-1], 1))
            plans[..., self.kept] = points
        else:
            plans = start + (points - start[self.kept]) @ self._basis.T
        return self.domain.project(plans)

    def points(self, plans: np.ndarray) -> np.ndarray:
        if self._basis is None or np.array_equal(self._basis[self.kept], np.eye(len(self.kept))):
            return plans[..., self.kept]
        start, units = self.domain.start, self.domain.scale()
        inverse = np.linalg.pinv(self._basis / units[:, None] * units[self.kept])
        points = start[self.kept] + (plans - start) / units @ inverse.T * units[self.kept]
        return np.where(self.region.is_whole, points.round(), points)

    def spans(self, plans: np.ndarray) -> np.ndarray:
        """Which of them meet its equalities."""
        gaps = np.abs(self.plans(self.points(plans)) - plans)
        return (gaps <= _ROUNDING * (np.abs(plans) + self.domain.scale())).all(-1)

    def holds(self, plan: np.ndarray) -> bool:
        is_inside = (self.domain.room(plan) >= 0).all()
        return bool(is_inside and not self.faces.broken(plan).any())

    def at_bound(self, plan: np.ndarray) -> np.ndarray:
        slack = 0 if self.region.is_box else _ROUNDING * self.domain.scale()
        return self.domain.room(plan) <= slack

    def _polytope(self, faces: Faces, limits: np.ndarray) -> PlanRegion:
        (normals, low, high), start, units = faces, self.domain.start, self.domain.scale()
        rows, sizes = normals @ start, np.abs(normals) @ np.abs(start)
        least, most = faces.ranges(normals, units)
        # Two inequalities may make an equality, which leaves no room for a step either.
        is_equal = most - least <= _ROUNDING * sizes
        self.kept, basis = _null_lattice(normals[is_equal], self.is_whole)
        origin, is_whole = start[self.kept], self.is_whole[self.kept]
        if not np.array_equal(basis, np.eye(len(start))[:, self.kept]):
            self._basis = basis
        reduced = normals @ basis
        is_row = ~is_equal & reduced.any(1)
        # The start may be on a face. Bounds need no margin, since they are clipped, and a switch
        # that is off leaves room for none.
        has_margin = (np.arange(len(rows)) >= len(start)) & ~reduced[:, is_whole].any(1)
        margin = has_margin * _MARGIN * np.maximum(sizes, np.nan_to_num(most - least, posinf=0))
        shift = reduced @ origin - rows
        low, high = np.minimum(low + margin, rows) + shift, np.maximum(high - margin, rows) + shift
        faces = Faces(reduced[is_row], low[is_row], high[is_row])
        ends = faces.ranges(np.eye(len(origin)), units[self.kept])
        ends = np.where(
            is_whole, [np.ceil(ends[0] - _ROUNDING), np.floor(ends[1] + _ROUNDING)], ends
        )
        box = Domain(origin, np.minimum(ends[0], origin), np.maximum(ends[1], origin))
        return PlanRegion(box, *faces, (most - least)[is_row], is_whole, limits, False)


def _null_lattice(equalities: np.ndarray, is_whole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns that span the moves which keep the equalities, and a variable that names each.

    Each equality eliminates a continuous column if it can. Otherwise Euclid's algorithm on the
    whole columns leaves one to drop, and whole multiples of the rest reach every whole point.
    """
    kept, basis = np.arange(len(is_whole)), np.eye(len(is_whole))
    for equality in equalities:
        row = equality @ basis
        row[np.abs(row) <= _ROUNDING * (np.abs(equality) @ np.abs(basis))] = 0
        if not row.any():
            continue
        if (continuous := np.abs(row) * ~is_whole[kept]).any():
            pivot = int(continuous.argmax())
            basis = basis - np.outer(basis[:, pivot], row / row[pivot])
        else:
            shares = [Fraction(v).limit_denominator(_DENOMINATOR) for v in row / np.abs(row).max()]
            unit = math.lcm(*(share.denominator for share in shares))
            terms = [int(share * unit) for share in shares]
            while True:
                pivot = min(np.flatnonzero(terms), key=lambda column: abs(terms[column]))
                if np.count_nonzero(terms) == 1:
                    break
                times = [round(Fraction(term, terms[pivot])) for term in terms]
                times[pivot] = 0
                terms = [term - n * terms[pivot] for term, n in zip(terms, times)]
                basis = basis - np.outer(basis[:, pivot], np.array(times, dtype=float))
        kept, basis = np.delete(kept, pivot), np.delete(basis, pivot, 1)
    return kept, basis
