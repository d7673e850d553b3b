"""A user's variables and constraints, as the coordinates and the region that a search sees."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from torchsa.core.arrays import as_array, refuse_entries
from torchsa.solve.domain import Domain, as_domain, as_limits
from torchsa.solve.minima.region import Region

# The model stage keeps a dense frame, and a region takes two linear programmes for each row.
MOST_PLAN_VARIABLES = 200
# A constraint holds if it is met to this share of its terms' sizes.
_ROUNDING = 1e-9
# Continuous points stay this share inside an inequality, so that it holds in any order of summing.
_MARGIN = 1e-11
# A coefficient of an equality among whole numbers is read as a fraction up to this denominator.
_DENOMINATOR = 10**6


class Problem:
    """Equalities and fixed variables are eliminated, so every coordinate is free.

    Attributes:
        domain: The user's start and bounds.
        region: Where the coordinates may go.
        terms: Everything but the domain that tells one problem from another.
    """

    def __init__(
        self, x0: Any, bounds: Any, integrality: Any, constraints: Any, limits: Any
    ) -> None:
        self.domain = start, low, high = as_domain(x0, bounds)
        self._is_whole = is_whole = _as_integrality(integrality, start)
        matrix, lower, upper = _as_constraints(constraints, len(start))
        ends = as_limits(limits)
        self.terms = {
            "integrality": np.flatnonzero(is_whole).tolist(),
            "constraints": np.column_stack([matrix, lower, upper]).tolist(),
            "limits": ends.tolist(),
        }
        if len(start) > MOST_PLAN_VARIABLES and any(self.terms.values()):
            raise ValueError(
                f"Invalid x0 with {len(start):,} variables: integrality, constraints and limits "
                f"take at most {MOST_PLAN_VARIABLES}. Tie some variables together."
            )
        self._low = low = np.where(is_whole, np.ceil(low), low)
        self._high = high = np.where(is_whole, np.floor(high), high)
        self._kept = np.flatnonzero(low < high)
        self._basis: np.ndarray | None = None
        if len(matrix):
            faces = (
                np.vstack([np.eye(len(start)), matrix]),
                np.append(low, lower),
                np.append(high, upper),
            )
            self._check_start(*faces)
            self.region = self._polytope(*faces, ends)
        else:
            box = Domain(start[self._kept], low[self._kept], high[self._kept])
            normals = np.eye(len(self._kept)) if len(start) <= MOST_PLAN_VARIABLES else np.zeros(0)
            rows = normals, box.low, box.high
            self.region = Region(box, *rows, box.high - box.low, is_whole[self._kept], ends, True)
        if not len(self._kept):
            named = f"constraints={constraints!r} and bounds" if len(matrix) else f"{bounds=!r}"
            raise ValueError(f"Invalid {named}, which fix every variable. Widen one.")

    def variables(self, points: np.ndarray) -> np.ndarray:
        """The user's variables at the search's coordinates."""
        start = self.domain.start
        if self._basis is None:
            whole = np.tile(start, (*points.shape[:-1], 1))
            whole[..., self._kept] = points
        else:
            whole = start + (points - start[self._kept]) @ self._basis.T
        return whole.clip(self._low, self._high)

    def at_bound(self, variables: np.ndarray) -> np.ndarray:
        room = Domain(variables, self._low, self._high).room(variables)
        return room <= (0 if self.region.is_box else _ROUNDING * np.abs(variables).max())

    def _check_start(self, normals: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        start, count = self.domain.start, len(self.domain.start)
        rows, slack = normals @ start, _ROUNDING * (np.abs(normals) @ np.abs(start))
        if not (is_broken := (rows < low - slack) | (rows > high + slack)).any():
            return
        if (found := _extreme(np.zeros(count), normals, low, high, self._is_whole)) is None:
            raise ValueError(
                "Invalid constraints, which no point meets within the bounds"
                f"{' in whole numbers' * bool(self._is_whole.any())}. Widen or drop one."
            )
        row = int(is_broken.argmax())
        raise ValueError(
            f"Invalid x0, at which row {row - count} of the constraints is {rows[row]:.10g}, "
            f"outside ({low[row]:g}, {high[row]:g}). Start where they hold, such as "
            f"{np.array2string(found + 0.0, separator=', ', threshold=50)}."
        )

    def _polytope(
        self, normals: np.ndarray, low: np.ndarray, high: np.ndarray, limits: np.ndarray
    ) -> Region:
        start = self.domain.start
        rows, sizes = normals @ start, np.abs(normals) @ np.abs(start)
        least, most = _ranges(normals, normals, low, high)
        # Two inequalities may make an equality, which leaves no room for a step either.
        is_equal = most - least <= _ROUNDING * sizes
        self._kept, basis = _null_lattice(normals[is_equal], self._is_whole)
        origin, is_whole = start[self._kept], self._is_whole[self._kept]
        if not np.array_equal(basis, np.eye(len(start))[:, self._kept]):
            self._basis = basis
        reduced = normals @ basis
        is_row = ~is_equal & reduced.any(1)
        # The start may be on a face. Bounds need no margin, since they are clipped.
        has_margin = (np.arange(len(rows)) >= len(start)) & reduced[:, ~is_whole].any(1)
        margin = has_margin * _MARGIN * np.maximum(sizes, np.nan_to_num(most - least, posinf=0))
        shift = reduced @ origin - rows
        low, high = np.minimum(low + margin, rows) + shift, np.maximum(high - margin, rows) + shift
        faces = reduced[is_row], low[is_row], high[is_row]
        ends = _ranges(np.eye(len(origin)), *faces)
        ends = np.where(
            is_whole, np.trunc(ends + np.copysign(_ROUNDING, ends) - origin) + origin, ends
        )
        box = Domain(origin, np.minimum(ends[0], origin), np.maximum(ends[1], origin))
        return Region(box, *faces, (most - least)[is_row], is_whole, limits, False)


def _as_integrality(integrality: Any, start: np.ndarray) -> np.ndarray:
    flags = as_array("integrality", False if integrality is None else integrality)
    if flags.shape not in ((), start.shape):
        raise ValueError(
            f"Invalid integrality of shape {flags.shape} for an x0 of length {len(start)}. Use "
            "one bool, or one for each variable."
        )
    refuse_entries("integrality", flags, (flags != 0) & (flags != 1), "Use True or False.")
    is_whole = np.broadcast_to(flags == 1, start.shape)
    cure = "Start at a whole number, since integrality asks for one."
    refuse_entries("x0", start, is_whole & (start != start.round()), cure)
    return is_whole


def _as_constraints(constraints: Any, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of all of them, with their lower and upper ends."""
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    parts = [np.zeros((0, count + 2))]
    for constraint in [] if constraints is None else listed:
        if not all(hasattr(constraint, name) for name in ("A", "lb", "ub")):
            raise TypeError(
                f"Invalid constraints, with {constraint!r:.80}. Use scipy.optimize."
                "LinearConstraint. For any other, return its value as an output and give limits=."
            )
        dense = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
        matrix = np.atleast_2d(as_array("constraints.A", dense))
        if matrix.shape[1] != count:
            raise ValueError(
                f"Invalid constraints with {matrix.shape[1]} columns for an x0 of length {count}. "
                "Give each row one coefficient for each variable."
            )
        ends = [np.broadcast_to(end, len(matrix)) for end in (constraint.lb, constraint.ub)]
        parts.append(np.column_stack([matrix, *ends]))
    table = np.vstack(parts)
    if not (table[:, -2] <= table[:, -1]).all():
        raise ValueError("Invalid constraints, which no point meets. Use lb <= ub in each row.")
    return table[:, :-2], table[:, -2], table[:, -1]


def _extreme(
    cost: np.ndarray, normals: np.ndarray, low: np.ndarray, high: np.ndarray, is_whole: Any = None
) -> np.ndarray | None:
    """The point within the rows that has the least linear `cost`, if there is one."""
    from scipy.optimize import milp  # Slow to import.

    options = {"integrality": is_whole, "bounds": (-np.inf, np.inf), "options": {"time_limit": 5}}
    return milp(cost, constraints=(normals, low, high), **options).x


def _ranges(rows: np.ndarray, normals: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The least and the greatest value of each of `rows` within a polytope that is not empty."""

    def end(row: np.ndarray, sign: int) -> float:
        found = _extreme(sign * row / (np.abs(row).max() or 1), normals, low, high)
        return -sign * math.inf if found is None else float(row @ found)

    return np.array([[end(row, sign) for row in rows] for sign in (1, -1)]).reshape(2, -1)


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
