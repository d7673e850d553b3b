"""Calls of an estimator at and near the parameters, within a budget."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchsa.core.modules import repeated_runs
from torchsa.core.pairing import Pairing, is_checked, paired
from torchsa.core.streams import derive_seed
from torchsa.core.tensors import flatten
from torchsa.estimators.auto import Auto
from torchsa.estimators.base import GradientEstimator
from torchsa.estimators.call import Objective
from torchsa.estimators.simulation import simulating_part
from torchsa.estimators.taping.check import CHECKED_ROWS
from torchsa.solve.compiling import Compilation

# The first call shows what a replication costs. No call is larger than the second figure, which
# bounds the memory.
_TRIAL_REPLICATIONS, _MOST_REPLICATIONS = 32, 8192
# The slower guards run on these first few powers of two, which is enough at fixed parameters.
_CHECKED_CALLS = 4
# The tape runs blocks of so many rows.
_TAPED_ROWS = 64


class Sampler:
    """Measures values and gradients, as float64 with a row for each output.

    Attributes:
        spent: The replications run so far.
        replications: Those of each call.
        pooled: About how many will be averaged at each point.
        is_even: Whether a call's rows are Sobol points.
    """

    def __init__(
        self,
        objective: Objective,
        params: list[Tensor],
        estimator: GradientEstimator | None,
        budget: int,
        seed: int,
        bar: Any,
        compile: bool,
    ) -> None:
        self._estimator = Auto(seed=0) if estimator is None else estimator
        inner = simulating_part(self._estimator)
        if any(param.is_complex() for param in params):
            raise TypeError(
                "Invalid params that are complex. Pass their two parts as real tensors."
            )
        self._objective, self._params, self._seed, self._bar = objective, params, seed, bar
        self.compilation = Compilation(objective, params, self._estimator, None, budget, compile)
        self._sampling, self.is_even = inner.sampling, inner.sampling == "sobol"
        self.budget = self.pooled = budget
        self.spent, self.replications = 0, _TRIAL_REPLICATIONS
        self._calls = self._dearest = 0
        self._is_used = [False] * len(params)
        self._is_scalar = True

    def plan(self, calls: int, least_calls: int, points: int) -> None:
        """Size the calls so that the budget holds about `calls` of them."""
        self.pooled = max(self.budget // points, 1)
        self._require(least_calls * 2 + 2 * _TRIAL_REPLICATIONS)
        self._count_checks(self.compilation.begin(self.budget / calls, joins_steps=False))
        self.compilation.inspect(pairing := Pairing(self._seed, True, self.pooled))
        self._count(pairing.evaluations)
        most = self.compilation.most_rows(_MOST_REPLICATIONS)
        try:
            self.measure("trial")
        except (ValueError, RuntimeError) as error:
            if self.compilation.tape is not None:
                raise
            self.replications = most = 1  # A Python `if`, or a scalar cost, wants one row.
            try:
                self.measure("trial")
            except Exception:
                raise error from None
        # The first call ran the guards too, so the second shows the usual cost.
        before = self.spent
        self.measure("second trial", may_check=False)
        cost = (self.spent - before) / self.replications
        least = min(most, 2)
        self._require(self.spent + math.ceil(least_calls * least * cost * 2))
        if self.compilation.tape is not None:  # Fewer rows take as long, and show no spread.
            least = max(
                least, min(_TAPED_ROWS, int((self.budget - self.spent) / (2 * least_calls * cost)))
            )
        count = int(min(max((self.budget - self.spent) / (calls * cost), least), most))
        if self._sampling != "independent":
            count = 2 ** int(math.log2(count)) if self.is_even else count - count % 2
        self.replications, self._dearest = count, math.ceil(count * cost)
        self.pooled = max(int(self.pooled / cost), 1)

    def affords(self, calls: int, limit: float) -> bool:
        """Whether so many more calls stay within `limit`, even if they are a little dearer."""
        reserve = CHECKED_ROWS * (self.compilation.tape is not None)
        return self.spent + (calls + 0.5) * self._dearest + reserve <= limit

    def confirm(self) -> bool:
        """Whether torch still agrees with the tape, if that is still in use."""
        if self.compilation.tape is None:
            return True
        self._count_checks(self.compilation.check())
        return self.compilation.tape is not None

    def measure(
        self, stream: int | str, may_check: bool = True, is_repeated: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The values, the gradients and each replication's costs. Equal streams share numbers."""
        self._calls += 1
        checks = may_check and self._calls <= _CHECKED_CALLS and is_checked(self._calls)
        pairing = Pairing(derive_seed(self._seed, stream), checks, self.pooled, self.replications)
        pairing.tape, pairing.is_repeated = self.compilation.tape, is_repeated
        with paired(pairing), torch.enable_grad(), repeated_runs([]) as buffers:
            surrogate = self._estimator(self._objective)
            gradients = [self._gradient(output) for output in surrogate.reshape(-1)]
            buffers.restore()
        self._is_scalar = surrogate.ndim == 0
        self._count(pairing.evaluations)
        self._dearest = max(self._dearest, 0 if checks else pairing.evaluations)
        figures = surrogate.detach().reshape(-1), torch.stack(gradients), pairing.costs[0]
        value, gradient, costs = (figure.cpu().double() for figure in figures)
        return value, gradient, costs.reshape(len(costs), -1)

    def slope(self, stream: int, coordinate: int, width: float) -> Tensor:
        """The gradient's central difference along one coordinate."""
        with self.moved(coordinate, width) as ahead:
            upper = self.measure(stream)[1]
        with self.moved(coordinate, -width) as behind:
            return (upper - self.measure(stream)[1]) / (ahead - behind)

    def entry(self, coordinate: int) -> Tensor:
        """A view of one coordinate of the parameters."""
        for param in self._params:
            if coordinate < param.numel():
                break
            coordinate -= param.numel()
        index = torch.unravel_index(torch.tensor(coordinate, device="cpu"), param.shape)
        return param.data[tuple(map(int, index))]

    @contextmanager
    def moved(self, coordinate: int, step: float) -> Iterator[float]:
        """Move one coordinate for the block, and yield the step as its dtype has rounded it."""
        entry = self.entry(coordinate)
        start = entry.clone()
        # A step of a few roundings would make a difference of nothing but rounding.
        least = torch.finfo(entry.dtype).eps ** 0.5 * abs(start.item())
        try:
            yield entry.add_(math.copysign(max(abs(step), least), step)).item() - start.item()
        finally:
            entry.copy_(start)

    def check_used(self) -> None:
        if not all(self._is_used):
            raise ValueError(
                f"Invalid params: the cost never uses parameter {self._is_used.index(False)}. "
                "Leave it out, or read it inside the objective."
            )

    def by_output(self, figures: Tensor) -> Tensor:
        return figures[0] if self._is_scalar else figures

    def by_parameter(self, figures: Tensor) -> list[Tensor]:
        parts = figures.split([param.numel() for param in self._params], dim=1)
        return [self.by_output(a.reshape(-1, *p.shape)) for a, p in zip(parts, self._params)]

    def _count_checks(self, replications: int) -> None:
        """The tape's own, which are no calls of the estimator."""
        simulating_part(self._estimator).evaluations += replications
        self._count(replications)

    def _count(self, replications: int) -> None:
        self.spent += replications
        self._bar.update(replications)

    def _gradient(self, output: Tensor) -> Tensor:
        # The graph is kept for the other outputs, and for what was computed outside the objective.
        grads = torch.autograd.grad(output, self._params, retain_graph=True, allow_unused=True)
        self._is_used = [used or grad is not None for used, grad in zip(self._is_used, grads)]
        return flatten(torch.zeros_like(p) if g is None else g for p, g in zip(self._params, grads))

    def _require(self, least: int) -> None:
        if self.budget < least:
            raise ValueError(
                f"Invalid budget={self.budget}, which is too small for error bars here. Use at "
                f"least {least:,}, and thousands for each coordinate to get useful ones."
            )
