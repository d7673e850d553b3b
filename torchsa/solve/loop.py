"""A search that asks for evaluations, as a job that runs them on a function."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from torchsa.core.arrays import as_array
from torchsa.core.interrupts import uninterrupted
from torchsa.core.loop import Callback, LogDir, check_loop_options, run_job
from torchsa.core.simulators import check_executor, naming_the_run, submitted, takes_rng

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class Search(Protocol):
    """A method that asks for batches of evaluations, and never calls the function itself."""

    @property
    def budget(self) -> int: ...

    @property
    def done(self) -> bool: ...

    def ask(self) -> tuple[np.ndarray, list[int]]:
        """The next points, one a row, and a seed for each."""

    def tell(self, values: Any) -> None:
        """Take the values of those points, which may hold NaN."""

    def result(self) -> "OptimizeResult":
        """The answer so far, with `x` and `nfev` at least."""

    def _figures(self) -> dict[str, Any]:
        """Numbers and lists for TensorBoard, by tag."""


def run_search(
    search: Search,
    fun: Callable[..., Any],
    shape: tuple[int, ...],
    *,
    executor: Executor | None,
    callback: Callback,
    progress: bool,
    log_dir: LogDir,
) -> "OptimizeResult":
    """Evaluate `fun`, whose values have `shape`, until `search` is done or the user stops it."""
    job = _Evaluations(search, fun, shape, executor)
    check_loop_options(callback, progress, log_dir)
    return run_job(job, "call", callback=callback, progress=progress, log_dir=log_dir)


class _Evaluations:
    def __init__(
        self,
        search: Search,
        fun: Callable[..., Any],
        shape: tuple[int, ...],
        executor: Executor | None,
    ) -> None:
        self._search, self._fun, self._shape, self._executor = search, fun, shape, executor
        self._with_rng = takes_rng(fun)
        check_executor(executor)
        self.budget, self.spent = search.budget, 0

    @property
    def done(self) -> bool:
        return self._search.done

    def advance(self, bar: Any) -> None:
        runs, values = list(zip(*self._search.ask())), []
        with submitted(self._fun, self._with_rng, runs, self._executor) as pending:
            for run, wait in zip(runs, pending):
                with naming_the_run(*run):
                    returned = wait()
                self.spent += 1
                values.append(_checked(returned, self._shape))
                bar.update()
        with uninterrupted():
            self._search.tell(np.array(values))

    def result(self) -> "OptimizeResult":
        return self._search.result()

    def figures(self) -> dict[str, Any]:
        return self._search._figures()


def new_result(**fields: Any) -> "OptimizeResult":
    from torchsa.solve.result import Result  # Slow to import.

    return Result(**fields)


def _checked(returned: Any, shape: tuple[int, ...]) -> Any:
    if not shape and isinstance(returned, float):
        return returned
    wanted = f"{shape[0]} numbers, one for each variable" if shape > (1,) else "one number"
    try:
        value = as_array("fun(x)", returned, finite=False)
    except TypeError:
        raise TypeError(f"Invalid fun, which returned {returned!r}. Return {wanted}.") from None
    if value.shape == shape:
        return value.copy()  # The function may reuse its array.
    if value.size == 1 and (shape in ((), (1,)) or not np.isfinite(value).all()):
        return np.full(shape, value.item())
    raise ValueError(
        f"Invalid fun, which returned shape {value.shape}. Return {wanted}: if a call makes "
        "several replications, their mean."
    )
