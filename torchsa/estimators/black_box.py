"""Simulators written outside torch."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.simulators import Pending, Simulator, check_executor, naming_the_run
from torchsa.simulation.simulation import Simulation, replication_seeds


class BlackBox:
    """Turn a NumPy, SimPy or subprocess model into an objective for `SPSA` or `FiniteDifference`.

    Each replication is one call of `fun` with a stream of its own. Results do not depend on the
    executor or on its count of workers.

    Args:
        fun: `fun(x, rng)` or `fun(x)`, from a float64 array to a number or a vector of costs.
        x: The tensor whose value `fun` gets, and which the estimator perturbs.
        executor: Where the calls run. All those of one estimator call go out together. A process
            pool needs `fun` at the top level of a module.

    Attributes:
        executor: It can be replaced, as a process pool must be after losing a worker.

    Examples:
        >>> x = torch.tensor([3.0], requires_grad=True)
        >>> model = sa.BlackBox(lambda x, rng: x[0] ** 2 + rng.normal(), x)
        >>> sa.FiniteDifference([x], perturbation=0.5, replications=4)(model).backward()
        >>> x.grad
        tensor([6.])
    """

    def __init__(
        self, fun: Callable[..., Any], x: Tensor, *, executor: Executor | None = None
    ) -> None:
        self._simulator = Simulator(fun)
        if not isinstance(x, Tensor):
            raise TypeError(f"Invalid x of type {type(x).__name__}. Pass the parameter tensor.")
        self.fun, self.x, self.executor = fun, x, check_executor(executor)

    def __call__(self, sim: Simulation) -> Tensor:
        with submitted_runs(self, sim) as wait:
            return wait()


@contextmanager
def submitted_runs(box: BlackBox, sim: Simulation) -> Iterator[Callable[[], Tensor]]:
    """Send off the replications at today's `x`, and yield the function that waits for them."""
    if box.x.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            "A BlackBox has no autograd gradient, and its x is not being perturbed. Use "
            "SPSA([x]) or FiniteDifference([x])."
        )
    point = box.x.detach().cpu().double().numpy().copy()
    seeds = replication_seeds(sim)
    runs = [(point, seed) for seed in seeds]
    if box._simulator.fun is not box.fun:  # noqa: SLF001
        box._simulator = Simulator(box.fun)  # noqa: SLF001
    with box._simulator.submitted(runs, box.executor) as pending:  # noqa: SLF001
        yield partial(_gathered, point, seeds, pending)


def _gathered(point: np.ndarray, seeds: list[int], pending: Pending) -> Tensor:
    costs: list[np.ndarray] = []
    for seed, result in zip(seeds, pending):
        with naming_the_run(point, seed):
            returned = result()
            cost = np.array(returned)
            if cost.dtype.kind not in "biuf" or not np.isfinite(cost).all():
                raise ValueError(f"it returned {returned!r}, where finite numbers are needed")
            if costs and cost.shape != costs[0].shape:
                raise ValueError(f"it returned shape {cost.shape}, after {costs[0].shape}")
        costs.append(cost)
    return torch.from_numpy(np.stack(costs).astype(np.float64))
