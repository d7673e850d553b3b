"""The loop that runs a search on a function: executor, progress, callback, log and Ctrl-C."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from torchsa.core.arrays import as_array
from torchsa.core.checks import check_flag
from torchsa.core.costs import SimulationError
from torchsa.core.interrupts import uninterrupted
from torchsa.core.reporting import open_writer, progress_bar, write_figures
from torchsa.core.simulators import check_executor, naming_the_run, submitted, takes_rng

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

LogDir = str | os.PathLike[str] | None
Callback = Callable[["OptimizeResult"], Any] | None

_RECORDS = 200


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
    with_rng = takes_rng(fun)
    _check_options(executor, callback, progress, log_dir)
    spent = next_record = 0
    with ExitStack() as stack:
        bar = stack.enter_context(progress_bar(search.budget, "call", progress))
        writer = None if log_dir is None else open_writer(log_dir)
        if writer is not None:
            stack.callback(writer.close)
        try:
            while not search.done:
                runs = list(zip(*search.ask()))
                values = []
                with submitted(fun, with_rng, runs, executor) as pending:
                    for run, wait in zip(runs, pending):
                        with naming_the_run(*run):
                            returned = wait()
                        spent += 1
                        values.append(_checked(returned, shape))
                        bar.update()
                with uninterrupted():
                    search.tell(np.array(values))
                if writer is not None and (spent >= next_record or search.done):
                    write_figures(writer, search._figures(), spent)
                    next_record = spent + search.budget // _RECORDS
                if callback is not None and _wants_to_stop(callback, search) and not search.done:
                    return _cut_short(search, spent, "The callback stopped the run")
        except KeyboardInterrupt:
            return _cut_short(search, spent, "The run was interrupted")
        except SimulationError as error:
            error.result = _cut_short(search, spent, "The function failed")
            error.add_note(f"The error's .result holds the answer so far: x={error.result.x}.")
            raise
    return search.result()


def new_result(**fields: Any) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult  # Slow to import.

    return OptimizeResult(**fields)


def _check_options(executor: Any, callback: Any, progress: Any, log_dir: Any) -> None:
    check_executor(executor)
    check_flag("progress", progress)
    if callback is not None and not callable(callback):
        raise TypeError(f"Invalid callback={callback!r}. Pass a function of the result so far.")
    if not isinstance(log_dir, str | os.PathLike | None):
        raise TypeError(f"Invalid log_dir={log_dir!r}. Pass a path, or None.")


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


def _wants_to_stop(callback: Callable[..., Any], search: Search) -> bool:
    try:
        verdict = callback(search.result())
    except StopIteration:
        return True
    return isinstance(verdict, bool | np.bool_) and bool(verdict)


def _cut_short(search: Search, spent: int, reason: str) -> "OptimizeResult":
    result = search.result()
    result.update(success=False, nfev=spent, message=f"{reason}. This is the answer so far.")
    return result
