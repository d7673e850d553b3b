"""Simulators written outside torch."""

from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import required_arguments
from torchsa.core.costs import SimulationError
from torchsa.core.simulation import Simulation
from torchsa.core.streams import derive_seed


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
        arguments = required_arguments("fun", fun)
        if arguments > 2:
            raise TypeError(
                f"Invalid fun with {arguments} required arguments. Use fun(x, rng) or fun(x), and "
                "bind the rest with functools.partial."
            )
        if not isinstance(x, Tensor):
            raise TypeError(f"Invalid x of type {type(x).__name__}. Pass the parameter tensor.")
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(f"Invalid executor={executor!r}. Pass a concurrent.futures.Executor.")
        self.fun, self.x, self.executor = fun, x, executor
        self._takes_rng = arguments == 2

    def __call__(self, sim: Simulation) -> Tensor:
        with self._submitted(sim) as wait:
            return wait()

    @contextmanager
    def _submitted(self, sim: Simulation) -> Iterator[Callable[[], Tensor]]:
        """Send off the replications at today's `x`, and yield the function that waits for them."""
        if self.x.requires_grad and torch.is_grad_enabled():
            raise ValueError(
                "A BlackBox has no autograd gradient, and its x is not being perturbed. Use "
                "SPSA([x]) or FiniteDifference([x])."
            )
        point = self.x.detach().cpu().double().numpy().copy()
        seeds = [derive_seed(sim._key, "replication", number) for number in range(sim.n)]
        futures = []
        results: list[Callable[[], Any]] = []
        try:
            for seed in seeds:
                # `fun` itself is sent, so that workers need not import torch.
                arguments = [point.copy(), np.random.default_rng(seed)][: 1 + self._takes_rng]
                if self.executor is None:
                    results.append(partial(self.fun, *arguments))
                else:
                    with _naming_the_run(point, seed):
                        futures.append(self.executor.submit(self.fun, *arguments))
                    results.append(futures[-1].result)
            yield partial(_gathered, point, seeds, results)
        except BaseException:
            for future in futures:
                future.cancel()
            raise


def _gathered(point: np.ndarray, seeds: list[int], results: list[Callable[[], Any]]) -> Tensor:
    costs: list[np.ndarray] = []
    for seed, result in zip(seeds, results):
        with _naming_the_run(point, seed):
            returned = result()
            cost = np.array(returned)
            if cost.dtype.kind not in "biuf" or not np.isfinite(cost).all():
                raise ValueError(f"it returned {returned!r}, where finite numbers are needed")
            if costs and cost.shape != costs[0].shape:
                raise ValueError(f"it returned shape {cost.shape}, after {costs[0].shape}")
        costs.append(cost)
    return torch.from_numpy(np.stack(costs).astype(np.float64))


@contextmanager
def _naming_the_run(point: np.ndarray, seed: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        shown = point.tolist() if point.size <= 50 else np.array2string(point, threshold=50)
        cure = f"To repeat it, call fun(x, numpy.random.default_rng({seed}))."
        if isinstance(error, BrokenExecutor):
            cure = "A worker died in this run or one beside it. Give .executor a new pool to go on."
        raise SimulationError(
            f"The simulator failed at x={shown} with seed={seed}: {error!r}. {cure}"
        ) from error
