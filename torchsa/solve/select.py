"""Which of a few given plans is best, and by how much."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsa.core.arrays import as_array
from torchsa.core.checks import check_count, check_number
from torchsa.core.simulators import Simulator
from torchsa.core.streams import resolve_seed
from torchsa.solve.domain import as_limits
from torchsa.solve.loop import Returns, run_search
from torchsa.solve.selection import LEAST_RUNS, Selection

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
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> "OptimizeResult":
    """Find the candidate with the least mean of `fun(x, rng)`.

    The candidates run on shared seeds, in rounds that double, and those that are clearly worse drop
    out. The chance of a wrong success is divided among all rounds and comparisons. With one
    candidate, it spends the budget on evaluating that plan.

    Args:
        fun: `fun(x, rng)` or `fun(x)`, as for `minimize`.
        candidates: The plans: one a row, or a list of numbers for one variable.
        budget: The most calls of `fun`, at least 10 for each candidate.
        tolerance: A difference of cost that does not matter. `None` asks for the very best.
        level: The chance that a success is right, and that each interval covers its value.
        limits: A `(low, high)` pair for the mean of each output. `fun` then returns the cost and
            the outputs, and the best plan is the cheapest that meets them.
        seed: The root of every stream. `None` draws it from torch's CPU generator.
        executor: Where the calls run. The result does not depend on it.
        progress: Whether to show a bar once the run has taken a second.

    Returns:
        SciPy's `OptimizeResult`, which prints as a table. It has `best`, an index, and its plan
            `x`; `success` and `message`; and for each candidate `means`, `means_stderr`, `runs`,
            its `difference` from the best and a `(low, high)` pair of `difference_interval`. With
            limits it has `outputs` and `outputs_stderr`, a row for each candidate.

    Examples:
        >>> def cost(stock, rng):  # a unit costs 1, and one that is missing 4
        ...     return stock[0] + 4 * max(rng.normal(100, 10) - stock[0], 0)
        >>> result = sa.select(cost, [90, 100, 107, 120], budget=5000, seed=0)
        >>> result.best, result.success
        (2, True)
    """
    plans = as_array("candidates", candidates)
    plans = plans[:, None] if plans.ndim == 1 else plans
    if plans.ndim != 2 or not plans.size:
        raise ValueError(
            f"Invalid candidates of shape {plans.shape}. Give one plan a row, or a list of numbers."
        )
    if check_count("budget", budget) < LEAST_RUNS * len(plans):
        raise ValueError(
            f"Invalid budget={budget} for {len(plans)} candidates. Use at least "
            f"{LEAST_RUNS * len(plans)}, or pass fewer."
        )
    tolerance = 0.0 if tolerance is None else check_number("tolerance", tolerance, at_least=0)
    level, ends = check_number("level", level, above=0, below=1), as_limits(limits)
    selection = Selection(np.array(plans), int(budget), tolerance, level, ends, resolve_seed(seed))
    options = {"executor": executor, "callback": None, "progress": progress, "log_dir": None}
    return run_search(selection, Simulator(fun), Returns.cost(len(ends)), **options)  # type: ignore[arg-type]
