"""Minimisation with nothing to tune."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsa.core.checks import refuse_unknown
from torchsa.core.simulators import Simulator
from torchsa.running.loop import Callback, LogDir
from torchsa.solve.ask_tell import AskTell
from torchsa.solve.loop import Returns, run_search

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# What optimize takes, and users may well try here.
_CURES = {
    "constraint": "Here constraints= takes SciPy's LinearConstraint, and bounds= takes (low, high) "
    "pairs. A Box or a Simplex is for optimize and the optimizers.",
    "maximize": "Return the negative of what you want to maximise.",
    "tolerance": "minimize has no interval for x to stop by, so set the budget alone.",
}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    budget: int,
    bounds: Any = None,
    integrality: Any = None,
    constraints: Any = None,
    limits: Any = None,
    robust: bool = False,
    level: float = 0.95,
    parallel: int = 1,
    seed: int | None = None,
    executor: Executor | None = None,
    callback: Callback = None,
    progress: bool = True,
    log_dir: LogDir = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **unknown: Any,
) -> "OptimizeResult":
    """Find a local minimum of `E[fun(x, rng)]` from its values alone.

    Sweeps of central differences find each variable's scale and the way in. A local quadratic
    regression of all the calls then follows valleys, limits and constraints, and a contest on
    shared seeds picks the answer. It never calls `fun` outside the bounds or the constraints, nor
    more often than the budget. Ctrl-C returns the answer so far. After Kiefer and Wolfowitz,
    "Stochastic estimation of the maximum of a regression function", and Spall, "Multivariate
    stochastic approximation using a simultaneous perturbation gradient approximation".

    Args:
        fun: `fun(x, rng)` or `fun(x)`, from a float64 array to a number, or to NaN where it is
            not defined. With `rng`, the points that are compared share their random numbers.
        x0: The start: a number or a vector.
        budget: The most calls of `fun`, at least 30 plus twice the variables.
        bounds: A `(low, high)` pair for each variable or one for all, with `None` for no bound,
            or `scipy.optimize.Bounds`.
        integrality: Which variables are whole numbers: one bool, or one for each.
        constraints: One or more of SciPy's `LinearConstraint`, which the start must meet.
        limits: A `(low, high)` pair for the mean of each output. `fun` then returns the cost and
            the outputs. The start may break them.
        robust: Whether rare wild values are faults of measurement. By default they are costs.
        level: The chance that each of the result's intervals covers its value.
        parallel: The workers to keep busy. Every batch but the last is a multiple of it.
        seed: The root of every stream. `None` draws it from torch's CPU generator.
        executor: Where the calls run. The result does not depend on it.
        callback: Gets the result so far after each batch of calls. It stops the run by returning
            `True` or raising `StopIteration`.
        progress: Whether to show a bar once the run has taken a second.
        log_dir: A directory for TensorBoard.
        checkpoint: A file that is saved as the run goes, and resumed from if it exists.

    Returns:
        SciPy's `OptimizeResult`, which prints as a table and has `plot()`. The manual's page on
            `minimize` lists its fields.

    Examples:
        >>> def cost(x, rng):
        ...     return ((x - rng.normal([1.0, 20.0], 0.1)) ** 2).sum()
        >>> sa.minimize(cost, [0, 0], budget=1000, seed=0).x.round(1)
        array([ 1., 20.])
    """
    refuse_unknown("minimize", unknown, **_CURES)
    search = _Minimization(
        x0,
        budget=budget,
        bounds=bounds,
        integrality=integrality,
        constraints=constraints,
        limits=limits,
        robust=robust,
        level=level,
        parallel=parallel,
        seed=seed,
    )
    return run_search(
        search,
        Simulator(fun),
        search.returns,
        executor=executor,
        callback=callback,
        progress=progress,
        log_dir=log_dir,
        checkpoint=checkpoint,
        seed=seed,
    )


class _Minimization(AskTell):
    """With what the loop needs beyond asking and telling."""

    @property
    def returns(self) -> Returns:
        return Returns.cost(len(self._terms["limits"]))

    def resume(self, state_dict: Any, seed: int | None) -> None:
        """Resume a search that may have had a smaller budget."""
        self._resume(state_dict, may_extend=True, seed=seed)

    def figures(self) -> dict[str, Any]:
        search, result = self._search, self._answer()
        figures = {
            "objective": result.fun,
            "parameters/x": self._problem.variables(search.mover.point).tolist(),
            "average/x": result.x.tolist(),
            "estimator/perturbation": np.asarray(search.mover.width).tolist(),
        }
        return {tag: value for tag, value in figures.items() if np.isfinite(value).all()}
