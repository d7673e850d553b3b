"""Minimisation with nothing to tune."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsa.core.checks import refuse_unknown
from torchsa.core.simulators import Simulator
from torchsa.running.loop import Callback, LogDir
from torchsa.solve import figures
from torchsa.solve.loop import Returns, run_search
from torchsa.solve.minimize.ask_tell import AskTell
from torchsa.solve.minimize.branches import Branches
from torchsa.solve.minimize.descent import SurfaceDescent
from torchsa.solve.minimize.directions import DirectionStage
from torchsa.solve.minimize.polish import Polish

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
    choices: Any = None,
    constraints: Any = None,
    limits: Any = None,
    earlier: Any = None,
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

    It fits a quadratic to all the calls near its point, steps to that quadratic's minimum, and
    probes each direction just widely enough for the bend to show through the noise. Very many
    variables get random directions, after Spall, "Multivariate stochastic approximation using a
    simultaneous perturbation gradient approximation". Fresh runs then judge the answer. It never
    calls `fun` outside the bounds or the constraints, nor more often than the budget. Ctrl-C
    returns the answer so far.

    Args:
        fun: `fun(x, rng)` or `fun(x)`, from a float64 array, or a dict like `x0`, to a number, or
            to NaN where it is not defined. With `rng`, points that are compared share their noise.
        x0: The start: a number, a vector, or a dict of numbers, arrays and choices by name.
        budget: The most calls of `fun`, at least 30 plus twice the variables.
        bounds: A `(low, high)` pair for each variable or one for all, with `None` for no bound,
            or `scipy.optimize.Bounds`, or a dict of pairs by name.
        integrality: Which variables are whole numbers: one bool, one for each, or their names.
        choices: By name, the values of each variable that has no order. They may be any objects.
        constraints: One or more of SciPy's `LinearConstraint`, which the start must meet.
        limits: A `(low, high)` pair for the mean of each output. `fun` then returns the cost and
            the outputs. The start may break them.
        earlier: `(points, values)` of runs that were made before. They cost no budget.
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
        choices=choices,
        constraints=constraints,
        limits=limits,
        earlier=earlier,
        robust=robust,
        level=level,
        parallel=parallel,
        seed=seed,
    )
    return run_search(
        search,
        Simulator(fun, search.given),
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

    def given(self, plan: np.ndarray) -> Any:
        return self._variables.given(plan)

    def ask(self) -> tuple[np.ndarray, list[int]]:
        plans, seeds = self._batch()
        return plans, seeds.tolist()

    def figures(self) -> dict[str, Any]:
        result, search, space = self._answer(), self._journal.search, self._variables.space
        if self._variables.keys is not None:
            result.update(names=self._variables.names)
        stage, limits = search.stage, space.region.limits
        stage = stage.descents[0] if isinstance(stage, Branches) else stage
        bands = None
        if self.done:
            bands = figures.measured(result)
        elif isinstance(stage, SurfaceDescent):
            bands = stage.bands(search.answer, result.level)
        elif isinstance(stage, Polish):  # The function has no noise.
            bands = np.full((1, 3), stage.value)
        costs = figures.costs(bands, limits)
        if isinstance(stage, DirectionStage):  # It never runs its answer, and has no model.
            costs = figures.plain_costs([result.fun], limits)
        widths = [] if search.width is None else search.width[: len(result.x)].tolist()
        probes = figures.finite({"estimator/perturbation": widths})
        return costs | probes | figures.coordinates(result, result.x)
