"""An objective's values and gradients at any point, on random numbers that calls can share."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.core.modules import repeated_runs
from torchsa.core.pairing import Pairing, paired
from torchsa.core.streams import derive_seed
from torchsa.core.tensors import as_real, flatten, shaped_as
from torchsa.estimators.auto import Auto
from torchsa.estimators.base import GradientEstimator
from torchsa.estimators.call import Objective
from torchsa.estimators.simulation import simulating_part
from torchsa.feasible.constraints import Constraint
from torchsa.saving.interrupts import uninterrupted
from torchsa.simulation.draws import inversion

# It bounds a call's memory.
MOST_ROWS = 8192


class Measurement(NamedTuple):
    """The mean of some replications.

    Attributes:
        values: One for each output.
        gradients: A row for each output, which is empty unless they were asked for.
        costs: Each replication's, as `(rows, examples, columns)`.
        rounding: The size of one rounding of the costs, as a share of them.
        pairing: That of the last call, with what the estimator filled in.
    """

    values: np.ndarray
    gradients: np.ndarray
    costs: np.ndarray
    rounding: float
    pairing: Pairing


class Gauge:
    """Measures at points that are flat float64 arrays, and leaves the parameters as they were.

    Args:
        constraints: For each parameter, a set that no point may leave, or `None`.
        bar: Shows the replications that have been run.

    Attributes:
        estimator, seed, bar: They may be replaced.
        tape: The objective's, if it is to run there.
        least_rows, most_rows: The replications of one call.
        over_ranks: Makes figures the same on every rank that takes part.
        spent: The replications run so far.
        is_used: For each parameter, whether a gradient has reached it.
        shape: That of the estimator's result.
    """

    def __init__(
        self,
        objective: Objective,
        estimator: GradientEstimator,
        params: list[Tensor],
        seed: int,
        constraints: Sequence[Constraint | None] | None = None,
        batch: int | None = None,
        bar: Any = None,
    ) -> None:
        self._objective, self.estimator, self.params = objective, estimator, params
        self.seed, self.bar = seed, bar
        self._options = {} if batch is None else {"batch": batch}
        own = getattr(simulating_part(estimator), "constraint", None)
        self.constraints = [each or own for each in constraints or [None] * len(params)]
        self.sampling = simulating_part(estimator).sampling
        # Values must have the draws of the gradient's calls.
        self._inverted = inversion.ALL if isinstance(simulating_part(estimator), Auto) else ()
        self.tape: Any = None
        self.least_rows, self.most_rows = 2, MOST_ROWS
        self.over_ranks: Callable[[np.ndarray], np.ndarray] = np.asarray
        self.spent, self.is_used, self.shape = 0, [False] * len(params), torch.Size()

    def count(self, replications: int) -> None:
        self.spent += replications
        if self.bar is not None:
            self.bar.update(replications)

    def key(self, *path: int | str) -> int:
        return derive_seed(self.seed, *path)

    def point(self) -> np.ndarray:
        """Where the parameters are."""
        return _flat(self.params)

    def feasible(self, point: np.ndarray) -> np.ndarray:
        """The nearest point that the constraints and the dtypes allow."""
        pairs = zip(self.constraints, self.tensors(point))
        return _flat([tensor if each is None else each.project(tensor) for each, tensor in pairs])

    def tensors(self, vector: np.ndarray) -> list[Tensor]:
        """A flat vector in the parameters' shapes, dtypes and devices."""
        reals = [as_real(param.detach()) for param in self.params]
        parts = torch.tensor(vector, device="cpu").split([real.numel() for real in reals])
        return [
            shaped_as(part.view(real.shape), param).to(param.device)
            for part, real, param in zip(parts, reals, self.params)
        ]

    def precision(self) -> np.ndarray:
        """Each coordinate's relative rounding."""
        sizes = [as_real(param.detach()).numel() for param in self.params]
        return np.repeat([torch.finfo(param.dtype).eps for param in self.params], sizes)

    def granted(self, rows: float) -> int:
        """The most replications, up to `rows`, that one call can have under this sampling."""
        rows = int(min(max(rows, self.least_rows), self.most_rows))
        if self.sampling == "sobol":
            return 2 ** int(math.log2(rows))
        return max(rows - rows % 2, 1) if self.sampling == "antithetic" else rows

    def measure(
        self, point: np.ndarray | None, stream: Any, rows: float, slopes: bool = False, **how: Any
    ) -> Measurement:
        """From about so many replications. Equal streams share their numbers.

        `point=None` is where the parameters are, and `how` has fields of a `Pairing`.
        """
        calls = math.ceil(rows / self.most_rows)
        size, parts = self.granted(rows / calls), []
        with self._at(point):
            for call in range(calls):
                key = self.key(str(stream), call)
                pairing = replace(Pairing(key, False, replications=size), **how)
                pairing.inverted = self._inverted
                # A branch that goes another way at some other point says nothing of this one.
                pairing.tape = self.tape if point is None else copy.copy(self.tape)
                parts.append(self._call(pairing, slopes))
        values, gradients, costs, *rest = zip(*parts)
        means = np.mean(values, 0), np.mean(gradients, 0)
        return Measurement(*means, np.concatenate(costs), *(each[-1] for each in rest))

    def attempt(
        self, point: np.ndarray, stream: Any, rows: float, slopes: bool = False, **how: Any
    ) -> Measurement | None:
        """As the mean over the ranks, or `None` if the model is not defined at that point."""
        found = None
        try:
            found = self.measure(point, stream, rows, slopes, **how)
        except ValueError:  # As from a law that refuses its parameter.
            pass
        except Exception:
            if not self._fails(point, stream, rows, slopes, **how):  # So the point is not at fault.
                raise
        is_finite = found is not None and all(np.isfinite(part).all() for part in found[:2])
        if self.over_ranks(np.array([float(is_finite)]))[0] < 1 or found is None:
            return None
        table = self.over_ranks(np.column_stack(found[:2]))
        return found._replace(values=table[:, 0], gradients=table[:, 1:])

    def refuse_stale(self, *points: np.ndarray) -> None:
        """Show the guards a small call in torch at each point, so that they see what stays put."""
        tape, self.tape = self.tape, None
        try:
            with self.borrowing():
                for place, point in enumerate(points):
                    self.measure(point, ("stale", place), 1, True, is_checked=True)
        finally:
            self.tape = tape

    @contextmanager
    def borrowing(self) -> Iterator[None]:
        """What the estimator learns in the block is forgotten after it."""
        parts = [(part, dict(vars(part))) for part in self.estimator.modules()]
        try:
            yield
        finally:
            for part, attributes in parts:
                vars(part).update(attributes)

    def _fails(self, *args: Any, **how: Any) -> bool:
        try:
            self.measure(*args, **how)
        except Exception:
            return True
        return False

    @contextmanager
    def _at(self, point: np.ndarray | None) -> Iterator[None]:
        if point is None:
            yield
            return
        originals = [param.detach().clone() for param in self.params]
        try:
            self._write(self.tensors(point))
            yield
        finally:
            with uninterrupted():
                self._write(originals)

    def _write(self, tensors: list[Tensor]) -> None:
        for param, values in zip(self.params, tensors):
            param.data.copy_(values)  # So that a graph from outside the objective stays valid.

    def _call(self, pairing: Pairing, slopes: bool) -> Measurement:
        rows = pairing.replications or 0
        torch.clear_autocast_cache()  # Its casts would outlive a move of the parameters.
        try:
            with paired(pairing), torch.set_grad_enabled(slopes), repeated_runs([]) as buffers:
                surrogate = self.estimator(self._objective, **self._options)
                outputs = surrogate.reshape(-1)
                gradients = [self._gradient(each) if slopes else np.zeros(0) for each in outputs]
                buffers.restore()
        finally:  # A call that failed reports nothing, and counts as one run.
            self.count(max(pairing.evaluations, rows))
        self.shape, costs = surrogate.shape, pairing.costs[0]
        table = _array(costs).reshape(len(costs), self._options.get("batch", 1), -1)
        rounding = torch.finfo(costs.dtype).eps
        return Measurement(_array(outputs), np.array(gradients), table, rounding, pairing)

    def _gradient(self, output: Tensor) -> np.ndarray:
        if not output.requires_grad:
            return np.zeros_like(self.point())
        # The graph is kept for the other outputs, and for what was computed outside the objective.
        grads = torch.autograd.grad(output, self.params, retain_graph=True, allow_unused=True)
        self.is_used = [used or grad is not None for used, grad in zip(self.is_used, grads)]
        return _flat([torch.zeros_like(p) if g is None else g for p, g in zip(self.params, grads)])


def _flat(tensors: Sequence[Tensor]) -> np.ndarray:
    return _array(flatten(tensor.detach().cpu() for tensor in tensors))


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()
