"""How the error of fitted inputs shifts an optimum.

Along a move of the inputs, the optimum keeps the gradient of the Lagrangian L balanced, and the
binding limits g met. So its shift Δx and that of the multipliers solve

    Δ∇L + Gᵀ·Δμ = 0,   Δg = 0

over the free moves, where G is the limits' Jacobian. Newton's steps find them, on shared random
numbers. The Hessian only speeds those up, so its bias and noise drop out. The least cost moves
by ΔL.
"""

import math
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchsa.core.statistics import pooled_for_hessian, student_quantile
from torchsa.inference.gauge import Gauge
from torchsa.inference.steps import natural_step, units_of
from torchsa.inference.widths import TRIAL_ROWS
from torchsa.optim.newton.constants import MOST_INTERVALS
from torchsa.solve.inputs import Inputs
from torchsa.solve.optimize.run import OptimumRun

# Newton's steps, of which the last so many are averaged. Their scatter is their error.
_STEPS, _AVERAGED = 6, 4
# The Hessian comes in so many groups, with this share of the work.
_GROUPS, _HESSIAN_SHARE = 3, 0.4
# Replays may be so much dearer than they were in the search.
_DEARER = 1.15
# Its differences span this share of a natural step, which takes about so many calls.
_WIDTH, _STEP_CALLS = 0.5, 8
# They span at most this share of the error that one replication leaves, over which the cost bends.
_BEND = 0.25
# And at least this share of the coordinate, or rounding would rule.
_LEAST_WIDTH = 1e-3
# Finding them takes at most this share of the work.
_STEP_SHARE = 0.1


def least_calls(inputs: Inputs, size: int) -> int:
    return 2 * _STEPS * inputs.calls + 2 * _GROUPS * size * (size <= MOST_INTERVALS)


class Shifts(NamedTuple):
    """The point's, with a column for each of the inputs' moves, and the errors that they make."""

    point: np.ndarray
    point_errors: np.ndarray
    price_errors: np.ndarray
    cost_error: float


class ShiftStudy:
    """At a run's answer. A table has a row for each output: its value, and then its gradient.

    It has a last row for the point, so that a change of tables shows the move that was made.
    """

    def __init__(self, run: OptimumRun, gauge: Gauge, inputs: Inputs, work: float) -> None:
        self._run, self._gauge, self._inputs, self._work = run, gauge, inputs, work
        self._result, self._region = run.result(), run.descent.region
        self._point, self._is_moved = self._result.x, ~run.descent.is_whole
        self._weights = np.append(run.sign, run.descent.solution().multipliers)
        self._reach = student_quantile(self._result.level, math.inf)
        self._errors = np.subtract(*self._result.interval[::-1]) / (2 * self._reach)
        self._price = _DEARER * run.schedule.price

    def shifts(self) -> Shifts:
        is_known = np.isfinite(self._errors) | self._result.at_bound
        if self._is_moved.any() and is_known[self._is_moved].all():
            with suppress(ValueError):  # The model fails beside the answer, or is flat there.
                return self._solved()
        still = np.zeros((len(self._point), self._inputs.moves.shape[1]))
        changes = self._changes(still, "cost", self._rows(1, self._inputs.calls), False)
        point, prices = np.full(len(still), np.inf), np.full(len(self._weights) - 1, np.inf)
        cost = float(np.linalg.norm(self._weights @ changes[:-1, 0]))
        return Shifts(still + np.nan, point, prices, cost)

    def _solved(self) -> Shifts:
        """Other inputs might free a bound or change which limits bind, so the wider one counts."""
        size, is_held, binds = len(self._point), self._result.at_bound, self._weights[1:] != 0
        self._measure_curvature()
        shifts = np.zeros((size, self._inputs.moves.shape[1]))
        rows, found = self._rows(1, _STEPS * (self._inputs.calls - 1) * self._price), []
        for step in range(_STEPS):
            found.append(self._changes(shifts, step, rows, True))
            recent = found[-max(step + 1 + _AVERAGED - _STEPS, 1) :]
            shifts = self._stepped(np.mean(recent, 0), is_held, binds)[:size]
        changes = np.mean(found[-_AVERAGED:], 0)

        def errors(*active: np.ndarray) -> np.ndarray:
            ends = np.array([self._stepped(each, *active) for each in found[-_AVERAGED:]])
            return np.sqrt((ends.mean(0) ** 2 + ends.var(0) / (_AVERAGED - 1)).sum(1))

        spreads = errors(is_held, binds)
        pulls = self._weights @ self._mean[:, 1:]
        pulls = self._region.along_sums(pulls, self._point, self._scale**-2)
        pushes = np.linalg.norm(np.tensordot(self._weights, changes[:-1, 1:], 1), axis=1)
        stays = is_held & (np.abs(pulls) > self._reach * pushes)
        slacks = np.abs(self._region.limits - self._mean[1:, :1]).min(1)
        may_bind = slacks < self._reach * np.linalg.norm(changes[1:-1, 0], axis=1)
        may_change = np.where(
            binds, np.abs(self._weights[1:]) < self._reach * spreads[size:], may_bind
        )
        if may_change.any() or (stays != is_held).any():
            with suppress(np.linalg.LinAlgError):  # More limits would bind than moves are free.
                spreads = np.maximum(spreads, errors(stays, binds ^ may_change))
        cost = float(np.linalg.norm(self._weights @ changes[:-1, 0]))
        return Shifts(shifts, spreads[:size], spreads[size:], cost)

    def _rows(self, share: float, calls: float) -> float:
        """Those of each of so many calls, which take that share of the work that is left."""
        spent = self._gauge.over_ranks(np.array([float(self._gauge.spent)]))[0]
        return max(share * (self._work - spent) / max(calls, 1), self._gauge.granted(0))

    def _table(self, point: np.ndarray, stream: Any, rows: float, slopes: bool = True) -> Any:
        how = {"pooled": pooled_for_hessian(rows), "joins_steps": True}
        point = self._gauge.feasible(point)
        if not (found := self._gauge.attempt(point, stream, rows, slopes, **how)):
            raise ValueError(f"The objective fails at or beside the answer, {self._point}.")
        table = np.column_stack(found[:2])
        return np.vstack([table, np.append(0, point)[: table.shape[1]]])

    def _changes(self, shifts: np.ndarray, stream: Any, rows: float, slopes: bool) -> np.ndarray:
        """The table's, for each of the inputs' moves together with its shift of the point."""
        measure = partial(self._table, stream=stream, rows=rows, slopes=slopes)
        return self._inputs.responses(lambda amounts: measure(self._point + shifts @ amounts))

    def _widths(self) -> np.ndarray:
        gauge, point = self._gauge, self._point
        rows = min(self._rows(_STEP_SHARE, _STEP_CALLS * len(point)), TRIAL_ROWS)
        centre, units = gauge.attempt(point, "step", rows), units_of(point)
        bends = _BEND * self._errors * math.sqrt(self._run.descent.search.average.rows)
        widths = np.where(np.isfinite(bends) & (bends > 0), bends, np.inf)
        for place in np.flatnonzero(self._is_moved):
            direction = units * (np.arange(len(point)) == place)
            step = centre and natural_step(gauge, point, centre, direction, rows)
            widths[place] = min(widths[place], _WIDTH * (step.length if step else 1) * units[place])
        return np.where(self._is_moved, np.maximum(widths, _LEAST_WIDTH * np.abs(point)), 0)

    def _measure_curvature(self) -> None:
        """Each group's Hessian, the mean table, and each coordinate's unit."""
        widths = self._widths()
        rows = self._rows(_HESSIAN_SHARE, 2 * _GROUPS * np.count_nonzero(widths) * self._price)
        moves, self._scale = np.diag(widths)[widths > 0], np.where(widths > 0, widths, 1)
        upper, lower = np.array(
            [
                [[self._table(end, ("hessian", g), rows) for end in ends] for g in range(_GROUPS)]
                for ends in (self._point + moves, self._point - moves)
            ]
        )
        changes, self._mean = upper - lower, (upper + lower).mean((0, 1))[:-1] / 2
        inverse = (
            np.linalg.pinv((changes[0, :, -1, 1:] / self._scale).T, _LEAST_WIDTH) / self._scale
        )
        self._hessians = np.einsum("o,gkop->gpk", self._weights, changes[:, :, :-1, 1:]) @ inverse
        metric, self._bases = self._run.descent.search.metric, dict[bytes, Any]()
        assert metric is not None
        self._whitened = np.linalg.inv(
            np.transpose([metric.move(row) for row in np.eye(len(widths))])
        )

    def _free(self, is_held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The free moves, which the search's metric finds alike, and the Hessian along them.

        That is drawn towards the metric's as far as it is noise, after James and Stein.
        """
        from scipy.linalg import null_space  # Slow to import.

        if is_held.tobytes() not in self._bases:
            numbers, scale = self._region.sum_numbers(), self._scale
            sums = (numbers == np.arange(numbers.max() + 1)[:, None]) * scale / scale.max()
            basis = np.eye(len(scale))[:, self._is_moved & ~is_held]
            basis = basis @ null_space(sums @ basis) if len(sums) and basis.size else basis
            free = scale[:, None] * basis
            free = free @ np.linalg.inv(np.linalg.qr(self._whitened @ free)[1])
            hessians = free.T @ (self._hessians + self._hessians.swapaxes(1, 2)) @ free / 2
            mean, noise = hessians.mean(0), hessians.var(0).sum() / (_GROUPS - 1)
            gap = mean - np.eye(len(mean)) * mean.trace() / max(len(mean), 1)
            pull = min(_GROUPS * noise / ((gap**2).sum() or 1), 1)
            self._bases[is_held.tobytes()] = free, mean - pull * gap
        return self._bases[is_held.tobytes()]

    def _stepped(self, changes: np.ndarray, is_held: np.ndarray, binds: np.ndarray) -> np.ndarray:
        """The shifts of the point and then of the multipliers, one step after those changes."""
        (free, hessian), size = self._free(is_held), len(self._point)
        normals = self._mean[1:, 1:][binds] @ free
        matrix = np.block([[hessian, normals.T], [normals, np.zeros((binds.sum(),) * 2)]])
        pushes = free.T @ np.tensordot(self._weights, changes[:-1, 1:], 1)
        steps = -np.linalg.solve(matrix, np.vstack([pushes, changes[1:-1, 0][binds]]))
        found = np.zeros((size + len(binds), steps.shape[1]))
        found[:size] = changes[-1, 1:] + free @ steps[: len(hessian)]
        found[size:][binds] = steps[len(hessian) :]
        return found
