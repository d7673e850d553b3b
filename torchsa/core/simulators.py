"""Calling a user's NumPy function, here or on an executor, with a stream for each call."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from torchsa.core.checks import required_arguments
from torchsa.core.costs import SimulationError

Pending = list[Callable[[], Any]]


def takes_rng(fun: Callable[..., Any]) -> bool:
    """Whether it is `fun(x, rng)`, and not `fun(x)`."""
    arguments = required_arguments("fun", fun)
    if arguments > 2:
        raise TypeError(
            f"Invalid fun with {arguments} required arguments. Use fun(x, rng) or fun(x), and "
            "bind the rest with functools.partial."
        )
    return arguments == 2


def check_executor(executor: Executor | None) -> Executor | None:
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"Invalid executor={executor!r}. Pass a concurrent.futures.Executor.")
    return executor


@contextmanager
def submitted(
    fun: Callable[..., Any],
    with_rng: bool,
    runs: Iterable[tuple[np.ndarray, int]],
    executor: Executor | None,
) -> Iterator[Pending]:
    """Send off each `(x, seed)`, and yield a function for each that waits for its result."""
    futures: list[Future[Any]] = []
    pending: Pending = []
    try:
        for point, seed in runs:
            # `fun` itself is sent, so that workers need not import torch.
            arguments = [point.copy(), np.random.default_rng(seed)] if with_rng else [point.copy()]
            if executor is None:
                pending.append(partial(fun, *arguments))
            else:
                with naming_the_run(point, seed):
                    futures.append(executor.submit(fun, *arguments))
                pending.append(futures[-1].result)
        yield pending
    except BaseException:
        for future in futures:
            future.cancel()
        raise


@contextmanager
def naming_the_run(point: np.ndarray, seed: int) -> Iterator[None]:
    """Turn any failure into a `SimulationError` that says how to repeat it."""
    try:
        yield
    except Exception as error:
        shown = point.tolist() if point.size <= 50 else np.array2string(point, threshold=50)
        cure = f"To repeat it, call fun(x, numpy.random.default_rng({seed}))."
        if isinstance(error, TypeError):
            cure = f"Its arguments are one array, and a NumPy Generator. {cure}"
        if isinstance(error, BrokenExecutor):
            cure = "A worker died in this run or one beside it. Go on with a new pool as executor."
        raise SimulationError(
            f"The simulator failed at x={shown} with seed={seed}: {error!r}. {cure}"
        ) from error
