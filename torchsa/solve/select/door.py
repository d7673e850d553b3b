"""Which of a few given plans is best, and by how much."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from torchsa.core.checks import check_count, check_number
from torchsa.core.simulators import Simulator
from torchsa.core.streams import resolve_seed
from torchsa.running.loop import Callback, LogDir
from torchsa.solve.domain import as_limits
from torchsa.solve.loop import Returns, run_search
from torchsa.solve.select.candidates import Candidates
from torchsa.solve.select.selection import LEAST_RUNS, Selection, SelectionOptions

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def select(
    fun: Callable[..., Any],
    candidates: Any,
    *,
    budget: int,
    tolerance: float | None = None,
    level: float = 0.95,
    limits: Any = None,
    parallel: int = 1,
    seed: int | None = None,
    executor: Executor | None = None,
    callback: Callback = None,
    progress: bool = True,
    log_dir: LogDir = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> "OptimizeResult":
    """Find the candidate with the least mean of `fun(x, rng)`.

    The candidates run on shared seeds, in rounds that double. Those that are clearly behind get
    fewer runs, and come back if a rare event changes the order. The chance of a wrong success is
    divided among all rounds and comparisons. With one candidate, it evaluates that plan.

    Args:
        fun: `fun(x, rng)` or `fun(x)`, as for `minimize`. Infinity is a cost, and NaN a failure.
        candidates: A list of plans, or a dict of them by name. If all are numbers or rows of
            numbers, `fun` gets float arrays. Any other objects reach it as they are.
        budget: The most calls of `fun`, at least 10 for each candidate.
        tolerance: A difference of cost that does not matter, which lets the run stop early.
            `None` asks for the very best, and spends the budget.
        level: The chance that a success is right, and that each interval covers its value.
        limits: A `(low, high)` pair for the mean of each output. `fun` then returns the cost and
            the outputs, and the best plan is the cheapest that meets them.
        parallel: Each batch but the last is a multiple of this. Use the executor's workers.
        seed: The root of every stream. `None` draws it from torch's CPU generator.
        executor: Where the calls run. The result does not depend on it.
        callback: Called with the result so far after each batch. Return `True` to stop.
        progress: Whether to show a bar once the run has taken a second.
        log_dir: A directory for TensorBoard.
        checkpoint: A file to save to as the run goes. The same call resumes from it.

    Returns:
        SciPy's `OptimizeResult`, which prints as a table. It has `best`, an index, and its plan
            `x`; `success` and `message`; and for each candidate `means`, `means_stderr`, `runs`,
            `failures`, its `difference` from the best and a `(low, high)` pair of
            `difference_interval`. With limits it has `outputs` and `outputs_stderr`, a row for each
            candidate, and with a dict `name` and `names`. Ctrl-C returns the answer so far.

    Examples:
        >>> def cost(stock, rng):  # a unit costs 1, and one that is missing 4
        ...     return stock[0] + 4 * max(rng.normal(100, 10) - stock[0], 0)
        >>> result = sa.select(cost, [90, 100, 107, 120], budget=5000, seed=0)
        >>> result.best, result.success
        (2, True)
    """
    plans = Candidates(candidates)
    if check_count("budget", budget) < LEAST_RUNS * len(plans):
        raise ValueError(
            f"Invalid budget={budget} for {len(plans)} candidates. Use at least "
            f"{LEAST_RUNS * len(plans)}, or pass fewer."
        )
    if tolerance is not None:
        tolerance = check_number("tolerance", tolerance, at_least=0)
    level, ends = check_number("level", level, above=0, below=1), as_limits(limits)
    options = SelectionOptions(
        int(budget), tolerance, level, ends, check_count("parallel", parallel)
    )
    simulator = Simulator(fun, plans.given)
    return run_search(
        Selection(plans, options, resolve_seed(seed)),
        simulator,
        Returns.cost(len(ends)),
        executor=executor,
        callback=callback,
        progress=progress,
        log_dir=log_dir,
        checkpoint=checkpoint,
        seed=seed,
    )
