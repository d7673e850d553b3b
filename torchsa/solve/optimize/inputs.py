"""What the error of fitted inputs adds to the intervals of an optimum.

An input's move changes the gradient of the Lagrangian L by Δ∇L and the binding limits by Δg. The
optimum and the multipliers then move by the solution of

    H·Δx + Gᵀ·Δμ = -Δ∇L,   G·Δx = -Δg

where H is L's Hessian and G the limits' Jacobian, over the free moves. The least cost moves by ΔL.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from torchsa.core.statistics import ratio, student_quantile
from torchsa.inference.gauge import Gauge
from torchsa.inference.steps import natural_step, units_of
from torchsa.inference.widths import TRIAL_ROWS
from torchsa.optim.newton import constants as c
from torchsa.optim.newton.coordinates import Coordinates
from torchsa.running.history import with_history
from torchsa.running.jobs import Call
from torchsa.solve.inputs import Inputs
from torchsa.solve.optimize.model import Model
from torchsa.solve.optimize.run import Run

# The measurements come in so many groups. Leaving each out in turn shows their own error.
_GROUPS = 4
# Replays may be so much dearer than they were in the search.
_DEARER = 1.25
# The Hessian's differences span this share of a natural step, which takes about so many calls.
_WIDTH, _STEP_CALLS = 0.5, 8
# They span at most this share of the error that one replication leaves, over which the cost bends.
_BEND = 0.25
# And at least this share of the coordinate, or rounding would rule.
_LEAST_WIDTH = 1e-3
# Finding them takes at most this share of the work.
_STEP_SHARE = 0.15


def least_calls(inputs: Inputs, coordinates: Coordinates) -> int:
    size = len(coordinates)
    return _GROUPS * (inputs.calls + 2 * size * (size <= c.MOST_INTERVALS))


class Shifts(NamedTuple):
    """Their responses, with a column for each of the inputs' moves, and their standard errors."""

    point: np.ndarray
    point_errors: np.ndarray
    price_errors: np.ndarray
    cost_error: float


class RunWithInputs:
    """A run, and then one step that measures its `Shifts`. A checkpoint holds the run alone."""

    def __init__(self, run: Run, model: Model, inputs: Inputs, budget: int) -> None:
        self._run, self._model, self._inputs, self.budget = run, model, inputs, budget
        self.state_dict, self.figures = run.state_dict, run.figures
        self._shifts: Shifts | None = None
        self._spent = 0

    @property
    def spent(self) -> int:
        return self._run.spent + self._spent

    @property
    def done(self) -> bool:
        return self._shifts is not None

    def advance(self, bar: Any) -> None:
        run = self._run
        if not run.done:
            return run.advance(bar)
        run.compile()
        gauge = self._model.gauge("inputs", as_searched=True)
        gauge.bar, gauge.least_rows, gauge.most_rows = (
            bar,
            run.schedule.least_rows,
            run.schedule.most_rows,
        )
        # A run that has met its tolerance early needs no more than its usual share.
        least = _GROUPS * 2 * (self._inputs.calls + len(run.point())) * gauge.least_rows
        work = (self.budget - run.budget) * min(run.spent / run.budget, 1)
        work = min(max(work, _STEP_CALLS * least * run.schedule.price), self.budget - run.spent)
        with gauge.borrowing():
            shifts = _Study(run, gauge, self._inputs, work).shifts()
        spent = round(gauge.over_ranks(np.array([float(gauge.spent)]))[0])
        vars(self).update(_shifts=shifts, _spent=spent)

    def result(self) -> Any:
        result, region = self._run.result(), self._run.descent.region
        size, count = len(result.x), len(region.limits)
        unknown = np.full((size, self._inputs.moves.shape[1]), np.nan)
        shifts = self._shifts or Shifts(
            unknown, np.full(size, np.inf), np.full(count, np.inf), np.inf
        )
        had = np.isfinite(np.subtract(*result.interval))
        reach = student_quantile(result.level, math.inf)
        (low, high), share = _widened(result.x, result.interval, reach * shifts.point_errors)
        is_valid = np.isfinite(high - low)
        ends, cost_share = _widened(result.fun, result.optimum_interval, reach * shifts.cost_error)
        result.update(
            interval=tuple(
                np.where(is_valid, e.clip(region.low, region.high), e) for e in (low, high)
            ),
            optimum_interval=tuple(map(float, ends)),
            input_share=share,
            optimum_input_share=float(cost_share),
            sensitivity=self._inputs.slopes(shifts.point),
            nfev=self.spent,
        )
        if count:
            prices = _widened(result.prices, result.prices_interval, reach * shifts.price_errors)[0]
            result.update(prices_interval=(prices[0].clip(0), prices[1]))
        if self.done and (had & ~is_valid).any():
            result.message += (
                " How the inputs move the answer could not be told, so it has no interval. Raise "
                "the budget, or see that the cost pins every coordinate down."
            )
        return with_history(result, self._run.history)

    def prepare_resume(self, saved: Any) -> Callable[[], None]:
        return self._run.prepare_resume(saved)

    def witnesses(self, is_due: bool) -> tuple[list[Call], np.ndarray] | None:
        return self._run.witnesses(is_due)

    def rerun(self, calls: Sequence[Call]) -> np.ndarray:
        return self._run.rerun(calls)


class _Study:
    """At a run's answer. A table has a row for each output: its value, and then its gradient."""

    def __init__(self, run: Run, gauge: Gauge, inputs: Inputs, work: float) -> None:
        self._run, self._gauge, self._inputs, self._work = run, gauge, inputs, work
        self._result, self._region = run.result(), run.descent.region
        self._point, self._multipliers = self._result.x, run.descent.solution().multipliers
        self._reach, self._rows = student_quantile(self._result.level, math.inf), 0.0
        self._is_moved = ~run.descent.is_whole
        self._widths = np.subtract(*self._result.interval[::-1]) / (2 * self._reach)
        is_known = np.isfinite(self._widths) | self._result.at_bound
        self._has_slopes = bool(self._is_moved.any() and is_known[self._is_moved].all())

    def shifts(self) -> Shifts:
        gauge, inputs, size = self._gauge, self._inputs, len(self._point)
        widths = self._hessian_widths() if self._has_slopes else np.zeros(0)
        price = _DEARER * self._run.schedule.price if self._has_slopes else 1
        calls = _GROUPS * (inputs.calls + 2 * np.count_nonzero(widths))
        spent = gauge.over_ranks(np.array([float(gauge.spent)]))[0]
        self._rows = max((self._work - spent) / (calls * price), gauge.granted(0))
        responses = inputs.responses(lambda: self._tables(self._point))
        signs = np.append(self._run.sign, self._multipliers)
        cost = float(np.linalg.norm(signs @ responses[:, :, 0].mean(0)))
        moves, prices = np.full((size, inputs.moves.shape[1]), np.nan), len(signs) - 1
        errors = np.full(size + prices, np.inf)
        if self._has_slopes:
            with suppress(ValueError):  # The model fails beside the answer, or is flat there.
                moves, errors = self._solved(*self._curvatures(widths), responses)
        return Shifts(moves, errors[:size], errors[size:], cost)

    def _tables(self, point: np.ndarray) -> np.ndarray:
        """One for each group."""
        how = {"pooled": math.ceil(_GROUPS * self._rows**0.75), "joins_steps": True}
        calls = [
            self._gauge.attempt(point, group, self._rows, self._has_slopes, **how)
            for group in range(_GROUPS)
        ]
        if not all(calls):
            raise ValueError(f"The objective fails at or beside the answer, {self._point}.")
        return np.array([np.column_stack(call[:2]) for call in calls if call])

    def _hessian_widths(self) -> np.ndarray:
        gauge, point = self._gauge, self._point
        rows = _STEP_SHARE * self._work / (_STEP_CALLS * len(point))
        rows = min(max(rows, gauge.granted(0)), max(TRIAL_ROWS, gauge.least_rows))
        centre, units = gauge.attempt(point, "step", rows), units_of(point)
        bends = _BEND * self._widths * math.sqrt(self._run.descent.search.average.rows)
        widths = np.where(np.isfinite(bends) & (bends > 0), bends, np.inf)
        for place in np.flatnonzero(self._is_moved):
            direction = units * (np.arange(len(point)) == place)
            step = centre and natural_step(gauge, point, centre, direction, rows)
            widths[place] = min(widths[place], _WIDTH * (step.length if step else 1) * units[place])
        return np.where(self._is_moved, np.maximum(widths, _LEAST_WIDTH * np.abs(point)), 0)

    def _curvatures(self, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Moves that stay feasible, the tables' changes along them, and the tables' mean."""
        spans, changes, means = [], [], []
        for move in np.diag(widths)[widths > 0]:
            ends = [self._gauge.feasible(self._point + sign * move) for sign in (1, -1)]
            upper, lower = map(self._tables, ends)
            spans.append(ends[0] - ends[1])
            changes.append(upper - lower)
            means.append((upper + lower) / 2)
        return np.transpose(spans), np.stack(changes, -1), np.mean(means, 0)

    def _solved(
        self, spans: np.ndarray, changes: np.ndarray, means: np.ndarray, responses: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The point's responses, and the errors of the point and the prices.

        Other inputs might free a bound or change which limits bind, so the wider error is taken.
        """
        size, is_held, binds = len(self._point), self._result.at_bound, self._multipliers != 0
        scale = np.abs(spans).max(1)
        scale = np.where(scale > 0, scale, 1)
        inverse = np.linalg.pinv(spans / scale[:, None], _LEAST_WIDTH) / scale
        signs = np.append(self._run.sign, self._multipliers)

        def solve(groups: Any, is_held: np.ndarray, binds: np.ndarray) -> np.ndarray:
            change, mean, response = (part[groups].mean(0) for part in (changes, means, responses))
            free = scale[:, None] * self._free_moves(is_held, scale)
            hessian = free.T @ np.tensordot(signs, change[:, 1:], 1) @ inverse @ free
            normals = mean[1:, 1:][binds] @ free
            matrix = np.block(
                [[(hessian + hessian.T) / 2, normals.T], [normals, np.zeros((binds.sum(),) * 2)]]
            )
            pushes = np.vstack(
                [free.T @ np.tensordot(signs, response[:, 1:], 1), response[1:, 0][binds]]
            )
            moves, pulls = np.split(-np.linalg.solve(matrix, pushes), [free.shape[1]])
            found = np.zeros((size + len(binds), pushes.shape[1]))
            found[:size], found[size:][binds] = free @ moves, pulls
            return found

        def errors(*active: np.ndarray) -> np.ndarray:
            others = [solve(np.arange(_GROUPS) != group, *active) for group in range(_GROUPS)]
            squares = solve(slice(None), *active) ** 2 + (_GROUPS - 1) * np.var(others, 0)
            return np.sqrt(squares.sum(1))

        moves, found = solve(slice(None), is_held, binds), errors(is_held, binds)
        reaches = self._reach * np.linalg.norm(responses.mean(0), axis=-1)
        pulls = self._region.along_sums(signs @ means.mean(0)[:, 1:], self._point, scale**-2)
        pushes = np.linalg.norm(np.tensordot(signs, responses.mean(0)[:, 1:], 1), axis=-1)
        stays = is_held & (np.abs(pulls) > self._reach * pushes)
        slack = np.abs(self._region.limits - means.mean(0)[1:, :1]).min(1)
        may_change = np.where(
            binds, np.abs(signs[1:]) < self._reach * found[size:], slack < reaches[1:, 0]
        )
        if may_change.any() or (stays != is_held).any():
            with suppress(np.linalg.LinAlgError):  # More limits would bind than moves are free.
                found = np.maximum(found, errors(stays, binds ^ may_change))
        return moves[:size], found

    def _free_moves(self, is_held: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """A basis of those that keep each sum, in units of `scale`."""
        from scipy.linalg import null_space  # Slow to import.

        numbers = self._region.sum_numbers()
        sums = (numbers == np.arange(numbers.max() + 1)[:, None]) * scale / scale.max()
        basis = np.eye(len(scale))[:, self._is_moved & ~is_held]
        return basis @ null_space(sums @ basis) if len(sums) and basis.size else basis


def _widened(centre: Any, interval: Any, reach: Any) -> tuple[tuple[Any, Any], np.ndarray]:
    """By an independent error, and that error's share of the variance."""
    low, high = (np.abs(np.subtract(end, centre)) for end in interval)
    below, above = np.hypot(low, reach), np.hypot(high, reach)
    with np.errstate(invalid="ignore"):
        share = np.where(np.isfinite(below + above), ratio(2 * reach, below + above) ** 2, np.nan)
    return (centre - below, centre + above), share
