"""The optimum of a torch objective, from a budget, with nothing to tune."""

import os
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from torchsa.core.checks import check_count, check_flag, check_number, refuse_unknown
from torchsa.estimators.auto import Auto
from torchsa.estimators.base import GradientEstimator
from torchsa.estimators.call import Objective
from torchsa.estimators.simulation import simulating_part
from torchsa.feasible.constraints import Constraint
from torchsa.running.loop import Callback, LogDir, check_loop_options, run_job
from torchsa.saving.interrupts import uninterrupted
from torchsa.solve.compiling import Compilation
from torchsa.solve.inputs import as_inputs
from torchsa.solve.optimize.inputs import RunWithInputs
from torchsa.solve.optimize.model import Model
from torchsa.solve.optimize.problem import as_optimizer
from torchsa.solve.optimize.run import OptimumOptions, OptimumRun
from torchsa.solve.optimize.shifts import least_calls
from torchsa.solve.optimize.tails import refuse_wrong_tail
from torchsa.solve.optimize.whole import as_integrality

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# What minimize takes, and users may well try here.
_CURES = {
    "constraints": "Here constraint= takes a Box or a Simplex, and limits= bounds the mean of "
    "anything that the objective returns.",
    "executor": "optimize runs its replications side by side as tensors. minimize takes one.",
}


def optimize(
    objective: Objective,
    params: Any,
    *,
    budget: int,
    estimator: GradientEstimator | None = None,
    bounds: Any = None,
    constraint: Constraint | None = None,
    limits: Any = None,
    integrality: Any = None,
    inputs: Any = None,
    batch: int | None = None,
    compile: bool = True,
    maximize: bool = False,
    tolerance: float | None = None,
    level: float = 0.95,
    seed: int | None = None,
    callback: Callback = None,
    progress: bool = True,
    log_dir: LogDir = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **unknown: Any,
) -> "OptimizeResult":
    """Find a local minimum of `E[objective(sim)]`, with an interval for each coordinate.

    It feeds `Auto`'s gradients to `Newton`, in calls that grow as the answer settles. Differences
    of values check those gradients, and take over if they are wrong. Fresh runs then judge that
    answer, and measure its cost. The parameters end at the answer, even after Ctrl-C or an error.

    Args:
        objective: A function of `sim` that returns a cost for each replication.
        params: Tensors, a dict of them, `(name, tensor)` pairs, group dicts or a module.
        budget: The most replications to run, with the estimator's replays and guards.
        estimator: Any that takes an objective, or a risk wrapper. Its `replications` and `seed`
            are overruled. `None` is `Auto`.
        bounds: A `(low, high)` pair for each coordinate or one for all, with `None` for no bound.
        constraint: A `Box` or a `Simplex`, in place of `bounds`.
        limits: A `(low, high)` pair for the mean of each output. The objective then returns a
            column for the cost and one for each output.
        integrality: One bool, or one for each coordinate. Those end as whole numbers, though the
            objective is run between whole values on the way.
        inputs: Estimates that the objective reads, whose error the intervals must include: the
            result of `calibrate`, or a pair of tensors and their covariance.
        batch: The count of independent parts for which the objective returns a column each. The
            cost is their mean.
        compile: Whether to record the objective once and run it from the tape, where it can be.
        maximize: Whether to climb.
        tolerance: Stop once every interval reaches at most so far from its estimate.
        level: The chance that an interval covers its value.
        seed: The root of every stream. `None` draws it from torch, or adopts the checkpoint's.
        callback: Gets the result so far after each step. It stops the run by returning `True` or
            raising `StopIteration`.
        progress: Whether to show a bar once the run has taken a second.
        log_dir: A directory for TensorBoard.
        checkpoint: A file that is saved as the run goes, and resumed from if it exists.

    Returns:
        SciPy's `OptimizeResult`, which prints as a table and has `plot()`. The manual's page on
            `optimize` lists its fields.

    Examples:
        >>> stock = torch.tensor(50.0, requires_grad=True)
        >>> def cost(sim):  # a unit costs 1, and one that is missing 4
        ...     demand = sim.sample(torch.distributions.Normal(100.0, 10.0), (sim.n,))
        ...     return stock + 4 * (demand - stock).relu()
        >>> result = sa.optimize(cost, [stock], budget=50_000, seed=0)
        >>> result.success, round(stock.item())
        (True, 107)
    """
    refuse_unknown("optimize", unknown, **_CURES)
    budget, level = check_count("budget", budget), check_number("level", level, above=0, below=1)
    tolerance = None if tolerance is None else check_number("tolerance", tolerance, above=0)
    batch = None if batch is None else check_count("batch", batch)
    check_flag("compile", compile)
    check_loop_options(callback, progress, log_dir)
    given, estimator = estimator, Auto(seed=0) if estimator is None else estimator
    simulating_part(estimator)
    optimizer = as_optimizer(params, bounds, constraint, limits, maximize=maximize, seed=seed)
    coordinates = optimizer.coordinates()
    refuse_wrong_tail(estimator, maximize, coordinates.region.limits)
    is_whole = as_integrality(integrality, coordinates.region)
    has_estimator, is_logged = given is not None, log_dir is not None
    fitted = as_inputs(inputs, coordinates.params)
    own = budget - (fitted.reserve(budget, least_calls(fitted, len(coordinates))) if fitted else 0)
    options = OptimumOptions(own, tolerance, level, seed, batch, is_whole, has_estimator, is_logged)
    tensors = fitted.tensors if fitted else []
    compilation = Compilation(
        objective, coordinates.params, estimator, batch, own, compile, tensors
    )
    model = Model(objective, estimator, batch, coordinates, compilation, optimizer.stream)
    run = OptimumRun(model, optimizer, options)
    job = RunWithInputs(run, model, fitted, budget) if fitted else run
    looping: dict[str, Any] = {"callback": callback, "progress": progress, "log_dir": log_dir}
    with fitted.held(objective, batch) if fitted else nullcontext():
        try:
            return run_job(job, "replication", **looping, checkpoint=checkpoint, spans_ranks=True)
        finally:
            with uninterrupted():
                if optimizer.search:
                    coordinates.write(run.point())
