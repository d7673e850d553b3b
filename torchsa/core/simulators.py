"""Calling a user's NumPy function, here or on an executor, with a stream for each call."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from torch import nn

from torchsa.core.checks import parameters_of, required_arguments
from torchsa.core.costs import SimulationError
from torchsa.core.lines import users_line

Pending = list[Callable[[], Any]]


class Simulator:
    """`fun(x, rng)`, `fun(x, *, rng)` or `fun(x)`, where `given` makes x of a search's vector."""

    def __init__(self, fun: Callable[..., Any], given: Callable[[Any], Any] = np.copy) -> None:
        self.fun, self.given, arguments = fun, given, required_arguments("fun", fun)
        if arguments > 2:
            raise TypeError(
                f"Invalid fun with {arguments} required arguments. Use fun(x, rng) or fun(x), and "
                "bind the rest with functools.partial."
            )
        rng = parameters_of(fun.forward if isinstance(fun, nn.Module) else fun).get("rng")
        self._by_place = arguments == 2
        self._by_name = not self._by_place and rng is not None and rng.default is rng.empty
        if rng is not None and not self.takes_rng:
            users_line().warn(
                "fun's rng has a default, so it is given none: the calls share no random numbers, "
                "and seed= does not repeat them. Pass lambda x, rng: fun(x, rng=rng) to give it "
                "one, or lambda x: fun(x) to say that it needs none."
            )

    @property
    def takes_rng(self) -> bool:
        return self._by_place or self._by_name

    @contextmanager
    def submitted(
        self, runs: Iterable[tuple[np.ndarray, int]], executor: Executor | None
    ) -> Iterator[Pending]:
        """Send off each `(x, seed)`, and yield a function for each that waits for its result."""
        futures: list[Future[Any]] = []
        pending: Pending = []
        is_dask = any(cls.__module__.startswith("distributed.") for cls in type(executor).__mro__)
        fun = self.fun  # It is sent as it is, and never code that makes workers import torch.
        try:
            for point, seed in runs:
                arguments: list[Any] = [self.given(point)]
                # Dask takes calls with equal arguments for one call, unless it is told otherwise.
                keywords: dict[str, Any] = {"pure": False} if is_dask else {}
                if self._by_place:
                    arguments.append(np.random.default_rng(seed))
                elif self._by_name:
                    keywords["rng"] = np.random.default_rng(seed)
                if executor is None:
                    pending.append(partial(fun, *arguments, **keywords))
                else:
                    with naming_the_run(arguments[0], seed):
                        futures.append(executor.submit(fun, *arguments, **keywords))
                    pending.append(futures[-1].result)
            yield pending
        except BaseException:
            for future in futures:
                future.cancel()
            raise


def check_executor(executor: Executor | None) -> Executor | None:
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"Invalid executor={executor!r}. Pass a concurrent.futures.Executor.")
    return executor


@contextmanager
def naming_the_run(point: Any, seed: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise failure(point, seed, error) from error


def failure(point: Any, seed: int, error: Exception) -> SimulationError:
    """An error that says how to repeat the run that raised `error`."""
    shown: Any = f"{point!r:.1000}"
    if isinstance(point, np.ndarray):
        shown = point.tolist() if point.size <= 50 else np.array2string(point, threshold=50)
    cure = f"To repeat it, call fun(x, numpy.random.default_rng({seed}))."
    if isinstance(error, TypeError):
        cure = f"Its arguments are one array or dict, and a NumPy Generator. {cure}"
    if isinstance(error, BrokenExecutor):
        cure = "A worker died in this run or one beside it. Go on with a new pool as executor."
    return SimulationError(f"The simulator failed at x={shown} with seed={seed}: {error!r}. {cure}")
