"""A model's replications at any point, whether it is written in torch or not."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.arrays import as_array
from torchsa.core.pairing import Pairing
from torchsa.core.simulators import Simulator, failure
from torchsa.core.streams import derive_seed
from torchsa.estimators.auto import Auto
from torchsa.feasible.constraints import Box
from torchsa.inference.gauge import MOST_ROWS, Gauge
from torchsa.inference.repeats import refuse_repeats
from torchsa.inference.slope_check import FIRST_CALLS
from torchsa.running.jobs import ModelCall
from torchsa.solve.calibrate import constants as c
from torchsa.solve.calibrate.observed import Observed
from torchsa.solve.compiling import Compilation
from torchsa.solve.domain import Domain

# Replays may be so much dearer than they were in the last call.
_DEARER = 1.5
# So many calls of so many rows are kept in a checkpoint.
_WITNESSES, _WITNESS_ROWS = 4, 16


class OutOfBudget(Exception):
    """The runs that were asked for would pass the budget, so none was made."""


class Source:
    """Equal streams share their random numbers.

    Attributes:
        rounding, precision: Those of the statistics and of the parameters, as shares of them.
        bar: Shows the replications.
    """

    _saved: tuple[str, ...] = ("seed", "spent", "rounding")

    def __init__(self, observed: Observed, budget: int, seed: int) -> None:
        self._observed, self.budget, self.seed = observed, budget, seed
        self.spent, self.rounding = 0, float(np.finfo(float).eps)
        self.precision = self.rounding
        self.bar: Any = None

    def runs(
        self, points: Sequence[np.ndarray], stream: Any, count: int, are_tried: bool = True
    ) -> list[np.ndarray]:
        """For each point, a row of statistics for each replication.

        Where points `are_tried`, one that the model refuses, such as a negative scale, gives NaN.
        """
        raise NotImplementedError

    def rounded(self, point: np.ndarray) -> np.ndarray:
        """As the model will get it."""
        return point

    def witnesses(
        self, point: np.ndarray, is_due: bool
    ) -> tuple[list[ModelCall], np.ndarray] | None:
        raise NotImplementedError

    def rerun(self, calls: Sequence[ModelCall]) -> np.ndarray:
        raise NotImplementedError

    def update(self, replications: int) -> None:
        """Count them, as a progress bar does."""
        self.spent += replications
        if self.bar is not None:
            self.bar.update(replications)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("budget", *self._saved)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update({name: state_dict[name] for name in self._saved})

    def _afford(self, replications: float) -> None:
        if self.spent + replications > self.budget:
            raise OutOfBudget


class Function(Source):
    """`model(x, rng)`, with one call for each replication."""

    def __init__(self, simulator: Simulator, executor: Executor | None, *args: Any) -> None:
        super().__init__(*args)
        self._simulator, self._executor = simulator, executor
        self._kept: tuple[list[ModelCall], np.ndarray] | None = None

    def runs(
        self, points: Sequence[np.ndarray], stream: Any, count: int, are_tried: bool = True
    ) -> list[np.ndarray]:
        self._afford(len(points) * count)
        seeds = np.random.default_rng(derive_seed(self.seed, str(stream))).integers(
            2**62, size=count
        )
        calls = [ModelCall(point, seed) for point in points for seed in seeds.tolist()]
        rows = self._rows(calls, are_tried, self.update)
        if not are_tried:
            self._kept = calls[:_WITNESS_ROWS], rows[:_WITNESS_ROWS]
        return np.split(rows, len(points))

    def witnesses(
        self, point: np.ndarray, is_due: bool
    ) -> tuple[list[ModelCall], np.ndarray] | None:
        return self._kept

    def rerun(self, calls: Sequence[ModelCall]) -> np.ndarray:
        return self._rows(calls, True, lambda _: None)

    def _rows(
        self, calls: Sequence[ModelCall], are_tried: bool, count: Callable[[int], None]
    ) -> np.ndarray:
        rows = np.full((len(calls), self._observed.size), np.nan)
        runs = [(call.point, call.seed) for call in calls]
        quiet: Any = "ignore" if are_tried else None
        with self._simulator.submitted(runs, self._executor) as pending, np.errstate(all=quiet):
            for row, (point, seed), wait in zip(rows, runs, pending):
                try:
                    returned = wait()
                except Exception as error:
                    if not (are_tried and isinstance(error, ValueError | ArithmeticError)):
                        raise failure(self._simulator.given(point), seed, error) from error
                    returned = math.nan
                count(1)
                row[:] = self._checked(returned)
        return rows

    def _checked(self, returned: Any) -> np.ndarray:
        observed = self._observed
        values = as_array("model's result", observed.ordered(returned), finite=False)
        if values.size != observed.size and (values.size != 1 or np.isfinite(values).all()):
            raise observed.misfit(values.shape, "one number for each")
        return values.ravel()


class TorchModel(Source):
    """`model(sim)`, under `Auto`, and on the tape if it can be.

    Attributes:
        price: The replications that a gradient runs for each of its own.
    """

    _saved = ("seed", "spent", "rounding", "price")

    def __init__(
        self, model: Any, params: list[Tensor], domain: Domain, compile: bool, *args: Any
    ) -> None:
        super().__init__(*args)
        objective, estimator = _stacking(model, self._observed), Auto(seed=0)
        self.compilation = Compilation(objective, params, estimator, None, self.budget, compile)
        self._gauge = gauge = Gauge(objective, estimator, params, 0, bar=self)
        ends = (torch.from_numpy(end).split([p.numel() for p in params]) for end in domain[1:])
        gauge.constraints = [
            Box(low.view(param.shape), high.view(param.shape))
            for param, low, high in zip(params, *ends)
        ]
        self.price, self._has_begun, self.precision = 1.0, False, float(gauge.precision().max())

    def begin(self, point: np.ndarray) -> None:
        """Record the model and show it to the guards, once in each process."""
        if self._has_begun:
            return
        gauge, compilation, paid, price = self._gauge, self.compilation, self.spent, self.price
        self.write(point)
        first = [self._measure(None, ("first", call), 1) for call in range(FIRST_CALLS)]
        if (shape := (*gauge.shape,)) != (self._observed.size,) and (
            shape or self._observed.size > 1
        ):
            raise self._observed.misfit(("sim.n", *shape), "a column for each")  # type: ignore[arg-type]
        refuse_repeats(gauge, first)
        nudge = np.maximum(c.TINY**0.5 * np.abs(point), c.TINY**3)
        gauge.refuse_stale(*(gauge.feasible(point + sign * nudge) for sign in (1, -1)))
        self.update(compilation.begin(self.budget * c.MOST_SHARE / c.GROUPS**2, joins_steps=True))
        compilation.inspect(pairing := Pairing(self.seed, True, self.budget))
        self.update(pairing.evaluations)
        gauge.most_rows, before = compilation.most_rows(MOST_ROWS), self.spent
        self._measure(None, "price", c.LEAST_ROWS, True, joins_steps=True, pooled=self.budget)
        self.price, self._has_begun = (self.spent - before) / c.LEAST_ROWS, True
        if paid:  # A resumed run has paid for all this.
            self.spent, self.price = paid, price

    def runs(
        self, points: Sequence[np.ndarray], stream: Any, count: int, are_tried: bool = True
    ) -> list[np.ndarray]:
        self._afford(len(points) * count)
        failed = np.full((count, self._observed.size), np.nan)
        found = [self._measure(point, stream, count, is_tried=are_tried) for point in points]
        return [each.costs[:, 0] if each else failed for each in found]

    def gradients(self, point: np.ndarray, stream: Any, work: float) -> tuple[np.ndarray, int]:
        """The Jacobians of a few groups of replications, and the count in each."""
        rows, before = max(int(work / (c.GROUPS * self.price)), self._gauge.granted(0)), self.spent
        self._afford(_DEARER * c.GROUPS * rows * self.price)
        how: dict[str, Any] = {"joins_steps": True, "pooled": c.GROUPS**2 * rows}
        found = [self._measure(point, (stream, k), rows, True, **how) for k in range(c.GROUPS)]
        self.price = (self.spent - before) / (c.GROUPS * rows)
        return np.array([each.gradients for each in found]), rows

    def check_tape(self, point: np.ndarray) -> None:
        self.write(point)
        self.update(self.compilation.check())

    def rounded(self, point: np.ndarray) -> np.ndarray:
        return self._gauge.feasible(point)

    def write(self, point: np.ndarray) -> None:
        for param, values in zip(self._gauge.params, self._gauge.tensors(point)):
            param.detach().copy_(values)

    def witnesses(
        self, point: np.ndarray, is_due: bool
    ) -> tuple[list[ModelCall], np.ndarray] | None:
        if not is_due:
            return None
        seeds = (derive_seed(self.seed, "witness", self.spent, k) for k in range(_WITNESSES))
        calls = [ModelCall(point, seed, _WITNESS_ROWS) for seed in seeds]
        return calls, self.rerun(calls)

    def rerun(self, calls: Sequence[ModelCall]) -> np.ndarray:
        """In torch, whose draws are the same whether or not a run has a tape."""
        gauge, rows = copy.copy(self._gauge), np.full((len(calls), self._observed.size), np.nan)
        gauge.tape = gauge.bar = None
        for row, call in zip(rows, calls):
            gauge.seed = call.seed
            if found := gauge.attempt(call.point, "witness", call.replications):
                row[:] = found.values
        return rows

    def _measure(self, point: Any, *args: Any, is_tried: bool = False, **how: Any) -> Any:
        gauge = self._gauge
        gauge.tape, gauge.seed = self.compilation.tape, self.seed
        if found := (gauge.attempt if is_tried else gauge.measure)(point, *args, **how):
            self.rounding = found.rounding
        return found


def _stacking(model: Any, observed: Observed) -> Any:
    """The model, with statistics that it returns apart as columns in the data's order."""

    @functools.wraps(model, updated=())
    def objective(*sim: Any) -> Any:
        returned = observed.ordered(model(*sim))
        if isinstance(returned, list | tuple) and all(isinstance(r, Tensor) for r in returned):
            return torch.stack(torch.broadcast_tensors(*returned), dim=-1)
        return returned

    return objective
