"""A run of `optimize`: how its budget is divided among the calls, and what it saves."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from torchsa.core.checkpoints import encode, stamp
from torchsa.core.costs import SimulationError
from torchsa.core.devices import float64_device
from torchsa.core.interrupts import uninterrupted
from torchsa.core.modules import repeated_runs
from torchsa.core.pairing import Pairing, paired
from torchsa.core.ranks import mean_over_ranks
from torchsa.core.saved_state import Checkpointed, Fields, saved_fields, state_dict_attributes
from torchsa.core.streams import derive_seed
from torchsa.estimators.base import GradientEstimator
from torchsa.estimators.call import Objective
from torchsa.optim.newton.optimizer import answer_of
from torchsa.optim.newton.search import Search
from torchsa.optim.newton.solution import Solution, solution
from torchsa.risk.base import tracked_levels
from torchsa.risk.window import tail_shares
from torchsa.running.history import Rows, record, with_history
from torchsa.running.jobs import Call
from torchsa.solve.estimate import Estimate
from torchsa.solve.optima.problem import LimitedNewton
from torchsa.solve.optima.report import figures_of, result_of

# The way in and the first sweeps take about so many calls, and so many more for each coordinate.
_START_CALLS, _START_CALLS_EACH = 80, 6
# At first a call is sized for the start to take this share of the budget, between these counts.
_START_SHARE, _LEAST_ROWS, _MOST_FIRST_ROWS = 0.125, 4, 256
_FIRST_ROWS_TO_TOLERANCE = 32
# Later a call is sized for the work so far to equal so many starts. The cap bounds the memory.
_STARTS_SO_FAR, _MOST_ROWS = 1.0, 8192
# A risk measure's threshold comes from a call's own costs, and needs so many beyond it. A measure
# with many levels gives the outermost little weight, and is served at this tail.
_TAIL_ROWS, _SERVED_TAIL = 10, 0.02
# The improvement is measured by so many pairs of calls, on this share of the budget.
_PAIRS, _PAIRS_SHARE = 8, 0.02
# A call's replays vary, so it is only made if one that is so much dearer would fit.
_MARGIN = 1.25
# A cost that overflows so many times farther out than the start has no minimum, and is no error.
_RUNAWAY = 1e12
# A checkpoint keeps so many calls at a time, each with this share of the work so far.
_WITNESSES, _WITNESS_SHARE = 4, 1 / 128


class _OutOfBudget(Exception):
    """A step needs more calls than are left, and is given up."""


class Run(Checkpointed):
    """Steps of `Newton` whose calls grow with the work done, so that the way in stays cheap.

    Attributes:
        spent: The replications run so far.
        price: Those that a call runs for each of its own, with its replays.
        checked_price: The same for a call that runs the guards too.
        gains: For each pair of calls, the cost at the start less that at the answer.
    """

    checkpointed = ("problem", "start", "spent", "price", "checked_price", "history", "gains")

    def __init__(
        self,
        objective: Objective,
        estimator: GradientEstimator,
        optimizer: LimitedNewton,
        budget: int,
        tolerance: float | None,
        level: float,
        seed: int | None,
    ) -> None:
        self._given_seed = seed
        self._objective, self._estimator, self.optimizer = objective, estimator, optimizer
        self.budget, self.tolerance, self.level = budget, tolerance, level
        self.coordinates = optimizer.coordinates()
        self.region = region = self.coordinates.region()
        self.start = region.project(self.coordinates.read())
        self.problem = {
            "parameters": [list(param.shape) for param in self.coordinates.params],
            "bounds": [region.low.tolist(), region.high.tolist(), region.sums.tolist()],
            "limits": region.limits.tolist(),
            "maximize": optimizer.defaults["maximize"],
            "estimator": type(estimator).__name__,
        }
        self.spent, self.price, self.checked_price = 0, 1.0, 1.0
        self.history: Rows = []
        self.gains: list[float] = []
        self.done = False
        self._start_calls = _START_CALLS + _START_CALLS_EACH * len(self.start)
        self._least_rows = _least_rows(estimator)
        self._check_budget()

    def advance(self, bar: Any) -> None:
        before = self.spent
        try:
            if self.is_spent or self.is_precise:
                raise _OutOfBudget
            self._step()
        except _OutOfBudget:
            self._finish()
        except SimulationError:
            if np.abs(self.answer().point).max() < _RUNAWAY * (1 + np.abs(self.start).max()):
                raise
            self.done = True
        record(self.history, self.spent, lambda: result_of(self))
        bar.update(self.spent - before)

    def answer(self) -> Solution:
        """The search's answer, or the start if that is unconfirmed and clearly worse."""
        found, blank = answer_of(self.optimizer), solution(Search(self.start), self.region)
        if not found:
            return blank
        reached, gain = found[2], self.gain()
        # Under limits, a cost that rises may be the price of meeting them.
        is_worse = gain.mean + gain.reach(self.level) < 0 and not len(self.region.limits)
        if not is_worse or reached.fault in (None, "flat"):
            return reached
        errors = np.hypot(reached.value_errors, gain.error)
        values, freedom = reached.values + gain.mean, min(reached.value_freedom, _PAIRS - 1)
        return blank._replace(
            values=values, value_errors=errors, value_freedom=freedom, fault="worse"
        )

    def gain(self) -> Estimate:
        """The cost at the start less that at the search's answer. Any failed call voids it."""
        gains = np.array(self.gains)
        return Estimate.of(gains[:0] if np.isnan(gains).any() else gains)

    def result(self) -> Any:
        return with_history(result_of(self), self.history)

    def figures(self) -> dict[str, Any]:
        return figures_of(self) | {"estimator/replications": self._rows()}

    @property
    def is_precise(self) -> bool:
        """Judged between rounds alone, since a look after every step would pick lucky moments."""
        search = self.optimizer.search
        if self.tolerance is None or not search or not search.rounds or search.left < search.length:
            return False
        answer = self.answer()
        low, high = answer.interval(self.level, self.region)
        reach = np.maximum(high - answer.point, answer.point - low)
        return bool(np.isfinite(answer.errors).all() and (reach <= self.tolerance).all())

    @property
    def is_spent(self) -> bool:
        search = self.optimizer.search
        return self._affordable_calls(self._rows()) < (search.next_calls if search else 1)

    def _rows(self) -> int:
        """The next step's replications: a power of two, which every kind of sampling takes."""
        search = self.optimizer.search
        if not search or search.steps < 3:  # The price is not known until a call without guards.
            return self._least_rows
        work = self.price * self._start_calls
        first = min(_START_SHARE * self.budget / work, _MOST_FIRST_ROWS)
        if self.tolerance is not None:  # The budget is then only a cap.
            first = min(first, _FIRST_ROWS_TO_TOLERANCE)
        wanted = min(max(first, self.spent / (_STARTS_SO_FAR * work)), _MOST_ROWS)
        rows = max(2 ** round(math.log2(wanted)), self._least_rows)
        while rows > self._least_rows and self._affordable_calls(rows) < search.next_calls:
            rows //= 2
        return rows

    def _affordable_calls(self, rows: int) -> int:
        reserve = max(_PAIRS_SHARE * self.budget, 2 * _PAIRS * self._least_rows)
        guards = max(self.checked_price - self.price, 0) * rows
        return int((self.budget - self.spent - reserve - guards) / (_MARGIN * self.price * rows))

    def _step(self) -> None:
        rows, pairings = self._rows(), list[Pairing]()
        allowed = self._affordable_calls(rows)

        def closure(pairing: Pairing) -> torch.Tensor:
            if len(pairings) >= allowed:
                raise _OutOfBudget
            pairings.append(pairing)
            return self._estimator(self._objective)

        try:
            self.optimizer.advance(closure, rows)
        except _OutOfBudget:
            self._count(pairings, rows)
            raise
        with uninterrupted():
            self._count(pairings, rows)
            self.gains = []
        if self.optimizer.param_groups[0]["step"] == 3:
            self._check_budget()

    def _count(self, pairings: list[Pairing], rows: int) -> None:
        """A call that failed reports nothing, and counts as one run."""
        counts = torch.tensor([max(pairing.evaluations, rows) for pairing in pairings]).double()
        counts = mean_over_ranks(counts.to(float64_device(self.coordinates.params[0])))
        self.spent += round(counts.sum().item())
        for pairing, count in zip(pairings, counts.tolist()):
            if pairing.is_checked:
                self.checked_price = count / rows
            else:  # It rises at once, and falls slowly.
                self.price = max(count / rows, 0.9 * self.price + 0.1 * count / rows)

    def _check_budget(self) -> None:
        least = math.ceil(self._least_rows * (self._start_calls * self.price + 2 * _PAIRS))
        if self.budget < least:
            raise ValueError(
                f"Invalid budget={self.budget:,} for {len(self.start)} coordinates of this model, "
                f"which need {least:,} replications for a first answer. Raise the budget, or pass "
                "fewer params."
            )

    def _finish(self) -> None:
        """Measure the improvement, with fresh numbers that the start and the answer share."""
        share = min(_PAIRS_SHARE * self.spent, self.budget - self.spent) / (2 * _PAIRS)
        rows = max(2 ** int(math.log2(min(max(share, 1), _MOST_ROWS))), self._least_rows)
        if not self.gains and self.spent + 2 * _PAIRS * rows <= self.budget:
            points = self.start, self.answer().point
            seeds = [self._seed("improvement", pair) for pair in range(_PAIRS)]
            costs = self.rerun([Call(point, seed, rows) for seed in seeds for point in points])
            gains = costs[::2, 0] - costs[1::2, 0]
            with uninterrupted():
                self.gains, self.spent = gains.tolist(), self.spent + 2 * _PAIRS * rows
        self.done = True

    def _seed(self, *path: int | str) -> int:
        return derive_seed(self.optimizer.param_groups[0]["seed"], *path)

    def witnesses(self, is_due: bool) -> tuple[list[Call], np.ndarray] | None:
        if not is_due:
            return None
        share = min(max(_WITNESS_SHARE * self.spent, self._least_rows), _MOST_ROWS)
        point, rows = self.answer().point.copy(), 2 ** int(math.log2(share))
        calls = [Call(point, self._seed("witness", self.spent, k), rows) for k in range(_WITNESSES)]
        return calls, self.rerun(calls)

    def rerun(self, calls: Sequence[Call]) -> np.ndarray:
        iterate = self.coordinates.read()
        parts = [(part, dict(vars(part))) for part in self._estimator.modules()]
        try:
            values = torch.from_numpy(np.array([self._values(call) for call in calls]))
        finally:
            with uninterrupted():
                self.coordinates.write(iterate)
                for part, attributes in parts:
                    vars(part).update(attributes)
        return mean_over_ranks(values.to(float64_device(self.coordinates.params[0]))).cpu().numpy()

    def _values(self, call: Call) -> list[float]:
        """The mean cost and outputs. The answer stands without them, so a failure gives NaN."""
        self.coordinates.write(call.point)
        failed = [math.nan] * (1 + len(self.region.limits))
        pairing = Pairing(call.seed, False, None, call.replications)
        with paired(pairing), torch.no_grad(), repeated_runs([]) as buffers:
            try:
                values = self._estimator(self._objective).reshape(-1).tolist()
            except ValueError:
                return failed
            finally:
                buffers.restore()
        return values if len(values) == len(failed) else failed

    def state_dict(self) -> dict[str, Any]:
        state = stamp("optimize") | encode(saved_fields(self), "state")
        iterate = torch.from_numpy(self.coordinates.read())
        return {"run": state, "optimizer": self.optimizer.state_dict(), "iterate": iterate}

    def prepare_resume(self, saved: Any) -> Callable[[], None]:
        run = saved.get("run") if isinstance(saved, dict) else None
        attributes = state_dict_attributes(self, run, "optimize")
        if self._given_seed not in (None, seed := saved["optimizer"]["param_groups"][0]["seed"]):
            raise ValueError(
                f"Invalid seed={self._given_seed}: the checkpoint's run has seed={seed}. Pass that "
                "or None to resume it, or name another path."
            )

        def resume() -> None:
            self.optimizer.load_state_dict(saved["optimizer"])
            self.coordinates.write(saved["iterate"].numpy())
            vars(self).update(attributes)
            self.done = bool(self.gains) and (self.is_spent or self.is_precise)

        return resume

    def _check_loaded(self, attributes: Fields) -> None:
        for name, value in self.problem.items():
            if (saved := attributes["problem"].get(name)) != value:
                raise ValueError(
                    f"Invalid checkpoint, of a run whose {name} were {saved!r:.200}, and not "
                    f"{value!r:.200}. Repeat that run's arguments, or name another path."
                )


def _least_rows(estimator: GradientEstimator) -> int:
    if (levels := tracked_levels(estimator)) is None:
        return _LEAST_ROWS
    tails = tail_shares(levels)
    tail = tails.min() if tails.size == 1 else max(tails.min(), _SERVED_TAIL)
    return 2 ** math.ceil(math.log2(_TAIL_ROWS / tail))
