"""Minimisation with nothing to tune."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from torchsa.core.loop import Callback, LogDir
from torchsa.solve.ask_tell import AskTell
from torchsa.solve.loop import run_search

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    budget: int,
    bounds: Any = None,
    seed: int | None = None,
    executor: Executor | None = None,
    callback: Callback = None,
    progress: bool = True,
    log_dir: LogDir = None,
) -> "OptimizeResult":
    """Find a local minimum of `E[fun(x, rng)]` from its values alone.

        gᵢ = (f(x + cᵢeᵢ) - f(x - cᵢeᵢ)) / 2cᵢ,   xᵢ ← xᵢ - aᵢ · mean(gᵢ / rms(gᵢ))

    Each variable finds its own width c and gain a. On a tight budget, random directions replace
    the axes. It never evaluates outside the bounds, nor more often than the budget. Ctrl-C
    returns the answer so far. After Kiefer and Wolfowitz, "Stochastic estimation of the maximum
    of a regression function", and Spall, "Multivariate stochastic approximation using a
    simultaneous perturbation gradient approximation".

    Args:
        fun: `fun(x, rng)` or `fun(x)`, from a float64 array to a number, or to NaN where it is
            not defined. With `rng`, the points that are compared share their random numbers.
        x0: The start: a number or a vector.
        budget: The most calls of `fun`, at least 30 plus twice the variables.
        bounds: A `(low, high)` pair for each variable or one for all, with `None` for no bound,
            or `scipy.optimize.Bounds`.
        seed: The root of every stream. `None` draws it from torch's CPU generator.
        executor: Where the calls run. The result does not depend on it.
        callback: Gets the result so far after each batch of calls. It stops the run by returning
            `True` or raising `StopIteration`.
        progress: Whether to show a bar once the run has taken a second.
        log_dir: A directory for TensorBoard.

    Returns:
        SciPy's `OptimizeResult`, with `x`, `fun`, `fun_stderr`, `nfev`, `nit`, `success` and
            `message`. `fun` and `fun_stderr` come from fresh replications at `x`.

    Examples:
        >>> def cost(x, rng):
        ...     return ((x - rng.normal([1.0, 20.0], 0.1)) ** 2).sum()
        >>> sa.minimize(cost, [0, 0], budget=1000, seed=0).x.round(1)
        array([ 1., 20.])
    """
    search = AskTell(x0, budget=budget, bounds=bounds, seed=seed)
    return run_search(
        search, fun, (), executor=executor, callback=callback, progress=progress, log_dir=log_dir
    )
