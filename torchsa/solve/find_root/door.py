"""`find_root`: the root of a function that can only be sampled."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsa.core.arrays import as_array, refuse_entries
from torchsa.core.checks import check_choice, check_count, check_number
from torchsa.core.simulators import Simulator
from torchsa.core.streams import resolve_seed
from torchsa.running.loop import Callback, LogDir
from torchsa.solve.domain import as_domain
from torchsa.solve.find_root.constants import DENSE_LIMIT
from torchsa.solve.find_root.refinement import METHODS
from torchsa.solve.find_root.search import RootOptions, RootSearch, least_budget
from torchsa.solve.loop import Returns, run_search

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def find_root(
    fun: Callable[..., Any],
    x0: Any,
    *,
    budget: int,
    bounds: Any = None,
    method: str = "auto",
    tolerance: Any = None,
    level: float = 0.95,
    parallel: int = 1,
    seed: int | None = None,
    executor: Executor | None = None,
    callback: Callback = None,
    progress: bool = True,
    log_dir: LogDir = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> "OptimizeResult":
    """Solve E[fun(x, rng)] = 0, with no gain to tune, and give an interval for the root.

    Newton steps, fitted on a cloud of calls, first reach the root's neighbourhood, and measure the
    Jacobian J there. Then, for values y of `fun`, the method refines the root:

        "averaged"       x ← x - J⁻¹ ȳ / 2 on growing batches, and the iterates are averaged
        "adaptive"       x ← x̄ - J⁻¹ ȳ over the calls so far, with J measured again as it goes
        "retrospective"  solve growing samples with fixed seeds, and weigh their roots by size

    Fresh calls at the answer must then average to zero, and none there may be NaN or infinite.
    The interval covers the noise of `fun` alone, and no event rarer than about 3 in `nfev` calls.
    Pasupathy and Kim, "The stochastic root-finding problem: overview, solutions, and open
    questions".

    Args:
        fun: `fun(x, rng)` or `fun(x)`, which returns one number for each variable. Drawing from
            `rng` lets calls share random numbers, and makes the run repeatable.
        x0: The start: a number or a vector.
        budget: The most calls of `fun` to make.
        bounds: A `(low, high)` pair for each variable, one for all, or SciPy's `Bounds`.
        method: One of the above. Past 100 variables J is taken as diagonal, and `"adaptive"`
            refuses. `"auto"` is `"averaged"` there, and else `"adaptive"`.
        tolerance: Stop once each interval's half-width is at most this: a number, or one for each
            variable. `None` spends the budget. If `fun` takes `rng`, 1,000 calls come first.
        level: The chance that a variable's interval holds its root.
        parallel: Each batch but the last is a multiple of this. Use the executor's workers.
        seed: `None` draws one from torch's generator.
        executor: Runs the calls of a batch side by side. The result does not depend on it.
        callback: Called with the result so far after each batch. Return `True` to stop.
        progress: Whether to show a bar.
        log_dir: Where to write curves for TensorBoard.
        checkpoint: A file to save to as the run goes. The same call resumes from it.

    Returns:
        SciPy's `OptimizeResult`, with `x`, `interval` (a `(low, high)` pair of arrays, infinite
        where none is valid), `fun` (the mean value near `x`), `method`, `nfev`, `nit`, `success`
        and `message`. Ctrl-C returns the answer so far.

    Examples:
        The median of an exponential, which is log 2:

        >>> def excess(x, rng):
        ...     return (rng.exponential() < x) - 0.5
        >>> result = sa.find_root(excess, 50.0, budget=20_000, tolerance=0.05, seed=0)
        >>> low, high = result.interval
        >>> result.success, bool(low[0] < 0.693 < high[0])
        (True, True)
    """
    domain = as_domain(x0, bounds)
    dimension = len(domain.start)
    cure = "Its bounds are equal. Drop that variable and one equation, or widen them."
    refuse_entries("x0", domain.start, domain.low == domain.high, cure)
    check_choice("method", method, ("auto", *METHODS))
    if method == "adaptive" and dimension > DENSE_LIMIT:
        raise ValueError(
            f"Invalid method='adaptive' for {dimension} variables: its dense Jacobian is limited "
            f"to {DENSE_LIMIT}. Use 'auto' or 'averaged'."
        )
    if method == "auto":
        method = "adaptive" if dimension <= DENSE_LIMIT else "averaged"
    budget, parallel = check_count("budget", budget), check_count("parallel", parallel)
    if budget < (least := least_budget(dimension, parallel)):
        raise ValueError(
            f"Invalid budget={budget} for an x0 of length {dimension}"
            f"{f' and {parallel=}' * (parallel > 1)}. Use at least {least}."
        )
    level, simulator = check_number("level", level, above=0, below=1), Simulator(fun)
    widths = _as_tolerance(tolerance, dimension)
    options = RootOptions(budget, method, widths, level, parallel, simulator.takes_rng)
    search = RootSearch(domain, options, resolve_seed(seed))
    return run_search(
        search,
        simulator,
        Returns(
            dimension,
            f"{dimension} numbers, one for each variable" if dimension > 1 else "one number",
        ),
        executor=executor,
        callback=callback,
        progress=progress,
        log_dir=log_dir,
        checkpoint=checkpoint,
        seed=seed,
    )


def _as_tolerance(tolerance: Any, dimension: int) -> np.ndarray:
    if tolerance is None:
        return np.zeros(())
    widths = as_array("tolerance", tolerance).copy()
    if widths.shape not in ((), (dimension,)):
        raise ValueError(
            f"Invalid tolerance of shape {widths.shape} for an x0 of length {dimension}. Use one "
            "number, or one for each variable."
        )
    refuse_entries("tolerance", widths, widths <= 0, "Use numbers > 0, or None.")
    return widths
