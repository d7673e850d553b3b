"""A search that asks for evaluations, as a job that runs them on a function."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, cast, runtime_checkable

import numpy as np

from torchsa.core.arrays import as_array
from torchsa.core.simulators import Simulator, check_executor, failure
from torchsa.running.jobs import ModelCall
from torchsa.running.loop import Callback, LogDir, check_loop_options, run_job
from torchsa.saving.interrupts import uninterrupted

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


class SavedSearch(Search, Protocol):
    """A search that takes `checkpoint=`."""

    def state_dict(self) -> dict[str, Any]: ...

    def resume(self, state_dict: Any, seed: int | None) -> None:
        """Go on from a saved search, whose budget may have been smaller, or refuse it."""


@runtime_checkable
class Interruptible(Protocol):
    """A search that keeps the calls of a batch which Ctrl-C or an error cuts short."""

    def tell_first(self, values: np.ndarray) -> None:
        """Take the values of the first few points that were asked for."""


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
    seed: int | None = None,
) -> "OptimizeResult":
    """Run `simulator` until `search` is done or the user stops it.

    With a `checkpoint`, it is a `SavedSearch`, and `seed` is the one that the user gave.
    """
    job = _Evaluations(search, simulator, returns, check_executor(executor), seed)
    check_loop_options(callback, progress, log_dir)
    return run_job(
        job, "call", callback=callback, progress=progress, log_dir=log_dir, checkpoint=checkpoint
    )


class _Evaluations:
    """A job that is `Resumable` and `Repeatable`. Its witnesses are the search's own calls."""

    def __init__(
        self,
        search: Search,
        simulator: Simulator,
        returns: Returns,
        executor: Executor | None,
        seed: int | None,
    ) -> None:
        self._search, self._simulator, self._seed = search, simulator, seed
        self._returns, self._executor = returns, executor
        self.budget, self.spent = search.budget, 0
        self._last_batch: tuple[list[ModelCall], np.ndarray] | None = None

    @property
    def done(self) -> bool:
        return self._search.done

    def advance(self, bar: Any) -> None:
        def count() -> None:
            self.spent += 1
            bar.update()

        calls = list(map(ModelCall, *self._search.ask()))
        rows: list[Any] = []
        try:
            self._run(calls, rows, count)
        except BaseException:
            if rows and isinstance(self._search, Interruptible):
                self._hand_over(calls, rows, self._search.tell_first)
            raise
        self._hand_over(calls, rows, self._search.tell)

    def _hand_over(
        self, calls: list[ModelCall], rows: list[Any], tell: Callable[[Any], None]
    ) -> None:
        with uninterrupted():
            self._last_batch = calls[: len(rows)], np.array(rows)
            tell(np.array(rows))

    def state_dict(self) -> dict[str, Any]:
        return cast(SavedSearch, self._search).state_dict()

    def prepare_resume(self, saved: Any) -> Callable[[], None]:
        search = cast(SavedSearch, self._search)
        search.resume(saved, self._seed)  # The search is the door's own, and ends with a refusal.
        return lambda: setattr(self, "spent", search.result().nfev)

    def witnesses(self, is_due: bool) -> tuple[list[ModelCall], np.ndarray] | None:
        return self._last_batch

    def rerun(self, calls: Sequence[ModelCall]) -> np.ndarray:
        rows: list[Any] = []
        self._run(calls, rows, lambda: None)
        return np.array(rows)

    def _run(self, calls: Sequence[ModelCall], rows: list[Any], count: Callable[[], None]) -> None:
        """Add each call's values to `rows` as they come, where an error leaves them."""
        runs = [(call.point, call.seed) for call in calls]
        with self._simulator.submitted(runs, self._executor) as pending:
            for (point, seed), wait in zip(runs, pending):
                try:
                    returned = wait()
                except Exception as error:
                    raise failure(self._simulator.given(point), seed, error) from error
                count()
                rows.append(np.full(self._returns.count, _checked(returned, self._returns), float))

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
