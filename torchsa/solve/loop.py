"""A search that asks for evaluations, as a job that runs them on a function."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from torchsa.core.arrays import as_array
from torchsa.core.checkpoint_file import CheckpointFile
from torchsa.core.interrupts import uninterrupted
from torchsa.core.loop import Callback, LogDir, check_loop_options, run_job
from torchsa.core.simulators import Simulator, check_executor, failure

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

    def figures(self) -> dict[str, Any]:
        """Numbers and lists for TensorBoard, by tag."""


class Returns(NamedTuple):
    """The count of numbers that a function returns, and their meaning for an error."""

    count: int  # type: ignore[assignment]
    meaning: str

    @classmethod
    def cost(cls, outputs: int) -> "Returns":
        several = f"{1 + outputs} numbers: the cost, and an output for each pair of limits"
        return cls(
            1 + outputs, several if outputs else "one number, or pass limits= for the others"
        )


def run_search(
    search: Search,
    simulator: Simulator,
    returns: Returns,
    *,
    executor: Executor | None,
    callback: Callback,
    progress: bool,
    log_dir: LogDir,
    checkpoint: Any = None,
    resume: Callable[[Any], None] | None = None,
) -> "OptimizeResult":
    """Run `simulator` until `search` is done or the user stops it.

    With a `checkpoint`, the search has a `state_dict`, which `resume` takes.
    """
    job = _Evaluations(search, simulator, returns, check_executor(executor))
    check_loop_options(callback, progress, log_dir)
    file = None if checkpoint is None else CheckpointFile(checkpoint)
    if file and resume and (saved := file.read()) is not None:
        resume(saved)
        job.spent = search.result().nfev
        file.announce(f"{job.spent:,} calls", search.done)

    def save(only_if_due: bool = True) -> None:
        if file:
            file.write(search.state_dict, only_if_due)  # type: ignore[attr-defined]

    save()
    try:
        return run_job(
            job, "call", callback=callback, progress=progress, log_dir=log_dir, save=save
        )
    finally:
        with uninterrupted():
            save(only_if_due=False)


class _Evaluations:
    def __init__(
        self, search: Search, simulator: Simulator, returns: Returns, executor: Executor | None
    ) -> None:
        self._search, self._simulator = search, simulator
        self._returns, self._executor = returns, executor
        self.budget, self.spent = search.budget, 0

    @property
    def done(self) -> bool:
        return self._search.done

    def advance(self, bar: Any) -> None:
        runs = list(zip(*self._search.ask()))
        values = np.empty((len(runs), self._returns.count))
        with self._simulator.submitted(runs, self._executor) as pending:
            for row, (run, wait) in enumerate(zip(runs, pending)):
                try:
                    returned = wait()
                except Exception as error:
                    raise failure(*run, error) from error
                self.spent += 1
                values[row] = _checked(returned, self._returns)
                bar.update()
        with uninterrupted():
            self._search.tell(values)

    def result(self) -> "OptimizeResult":
        return self._search.result()

    def figures(self) -> dict[str, Any]:
        return self._search.figures()


def check_resumable(saved_budget: int, budget: int, saved_seed: int, seed: int | None) -> None:
    """A search goes on with a larger budget, and adopts the saved seed if it was given none."""
    if saved_budget > budget:
        raise of_another_search("budget", saved_budget)
    if seed not in (None, saved_seed):
        raise of_another_search("seed", saved_seed)


def of_another_search(name: str, saved: Any) -> ValueError:
    return ValueError(
        f"The checkpoint is of another search, with {name}={saved!s:.300}. Repeat that search's "
        "arguments, or use another checkpoint."
    )


def new_result(**fields: Any) -> "OptimizeResult":
    from torchsa.solve.result import Result  # Slow to import.

    return Result(**fields)


def _checked(returned: Any, returns: Returns) -> Any:
    if returns.count == 1 and isinstance(returned, float):
        return returned
    try:
        value = as_array("fun(x)", returned, finite=False)
    except TypeError:
        raise TypeError(
            f"Invalid fun, which returned {returned!r:.200}. Return {returns.meaning}."
        ) from None
    if value.shape == (returns.count,):
        return value
    if value.size == 1 and (returns.count == 1 or not np.isfinite(value).all()):
        return value.item()
    raise ValueError(
        f"Invalid fun, which returned shape {value.shape}. Return {returns.meaning}: if a call "
        "makes several replications, their mean."
    )
