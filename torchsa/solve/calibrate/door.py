"""A model's parameters from data, with errors that include the data's noise."""

import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from torchsa.core.arrays import as_array, refuse_entries
from torchsa.core.checks import check_count, check_flag, check_number, parameters_of
from torchsa.core.parameters import named_trainable
from torchsa.core.simulators import Simulator, check_executor
from torchsa.core.streams import resolve_seed
from torchsa.running.loop import Callback, LogDir, check_loop_options, run_job
from torchsa.saving.interrupts import uninterrupted
from torchsa.solve.calibrate.constants import LEAST_ROUNDS
from torchsa.solve.calibrate.descent import GaussNewton, least_work
from torchsa.solve.calibrate.observed import Observed
from torchsa.solve.calibrate.report import FitReport
from torchsa.solve.calibrate.search import Calibrating
from torchsa.solve.calibrate.sources import Function, Source, TorchModel
from torchsa.solve.minimize.variables import Variables

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def calibrate(
    model: Callable[..., Any],
    params: Any,
    observed: Any,
    *,
    budget: int,
    cov: Any = None,
    bounds: Any = None,
    level: float = 0.95,
    compile: bool = True,
    seed: int | None = None,
    executor: Executor | None = None,
    callback: Callback = None,
    progress: bool = True,
    log_dir: LogDir = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> "OptimizeResult":
    """Find the parameters at which a model's mean statistics best match the observed ones.

        JᵀW (m(x) - s) = 0,   W = (Ω + Ωₛ)⁻¹

    Here m is the model's mean, J its Jacobian and s the data's statistics. Ω and Ωₛ are the
    covariances of s and of the simulated mean. Gauss–Newton steps solve it on growing samples. See
    McFadden, "A method of simulated moments for estimation of discrete response models without
    numerical integration".

    Args:
        model: `model(sim)` in torch, which returns `(sim.n, m)` statistics, or else
            `model(x, rng)`, which returns m numbers. Either may return a dict of them.
        params: For a torch model, tensors that need a gradient, a dict of them, `(name, tensor)`
            pairs or a module. They end at the answer. Otherwise the start: a vector or a dict.
        observed: The m statistics of one data set, of which a replication simulates a whole one. Or
            a table with a row for each independent unit, of which a replication simulates one.
        budget: The most replications to run.
        cov: The covariance of the observed statistics, or of the table's mean. By default it is the
            model's own at the fit.
        bounds: A `(low, high)` pair for each parameter, one for all, or a dict of them by name.
        level: The chance that an interval covers its parameter.
        compile: Whether to run a torch model from the tape, where it can be.
        seed: The root of every stream. `None` draws it from torch, or adopts the checkpoint's.
        executor: Runs the calls of `model(x, rng)` side by side. The result does not depend on it.
        callback: Gets the result so far after each round, and returns `True` to stop.
        progress: Whether to show a bar once the run has taken a second.
        log_dir: A directory for TensorBoard.
        checkpoint: A file that is saved as the run goes, and resumed from if it exists.

    Returns:
        SciPy's `OptimizeResult`, with `x`, `stderr`, `cov`, `interval` and `p_value`. It prints as
            tables and has `plot()`. The manual's page on `calibrate` lists its fields.

    Examples:
        The rate of an exponential, from the mean and the median of 400 waits:

        >>> def waits(x, rng):
        ...     drawn = sorted(rng.exponential(1 / x[0], 400))
        ...     return sum(drawn) / 400, drawn[200]
        >>> fit = sa.calibrate(waits, 1.0, [0.25, 0.17], budget=2000, seed=0)
        >>> fit.success, round(fit.x.item(), 1), round(fit.stderr.item(), 1)
        (True, 4.0, 0.2)
    """
    budget, level = check_count("budget", budget), check_number("level", level, above=0, below=1)
    check_flag("compile", compile)
    check_loop_options(callback, progress, log_dir)
    data, (start, tensors) = Observed(observed, cov), _as_start(params, model)
    variables = Variables(start, bounds, argument="params")
    domain, size = variables.domain, len(variables.names)
    cure = "Its bounds are equal. Take it out of params, or widen them."
    names = variables.keys and variables.names
    refuse_entries("params", domain.start, domain.low == domain.high, cure, names)
    if data.size < size:
        raise ValueError(
            f"Invalid observed with {data.size} statistics, for {size} parameters. Add statistics, "
            "or hold some parameters fixed."
        )
    if budget < (least := LEAST_ROUNDS * least_work(size, data.size)):
        raise ValueError(
            f"Invalid budget={budget:,} for {size} parameters and {data.size} statistics. Use at "
            f"least {least:,}."
        )
    if tensors and executor is not None:
        raise TypeError(
            f"Invalid executor={executor!r} for a torch model, which runs its replications side by "
            "side as tensors. Leave it out."
        )
    shared = data, budget, resolve_seed(seed)
    source: Source
    if tensors:
        source = TorchModel(model, tensors, domain, compile, *shared)
    else:
        source = Function(Simulator(model, variables.given), check_executor(executor), *shared)
    job = Calibrating(
        GaussNewton(source, data, domain),
        FitReport(variables, data, level, dict(zip(start, tensors)) if tensors else {}),
        seed,
    )
    looping: dict[str, Any] = {"callback": callback, "progress": progress, "log_dir": log_dir}
    try:
        return run_job(job, "replication", **looping, checkpoint=checkpoint)
    finally:
        if isinstance(source, TorchModel):
            with uninterrupted():
                source.write(job.answer.point)


def _as_start(params: Any, model: Any) -> tuple[Any, list[Tensor]]:
    """As `minimize` takes it, and the tensors if the model is in torch."""
    params = list(params) if isinstance(params, Iterator) or hasattr(params, "mapping") else params
    entries = list(params.items()) if isinstance(params, Mapping) else params
    leaves = entries if isinstance(entries, list | tuple) else [entries]
    leaves = [each[-1] if isinstance(each, tuple) else each for each in leaves]
    if not any(isinstance(x, nn.Module) or getattr(x, "requires_grad", False) for x in leaves):
        if callable(model) and next(iter(parameters_of(model)), None) == "sim":
            raise ValueError(
                f"Invalid params={params!r:.200} for model(sim), since none needs a gradient. Pass "
                "the tensors that it reads, with requires_grad=True, or write it as model(x, rng)."
            )
        return params, []
    names, tensors = named_trainable(entries)
    if len(set(names)) < len(names):
        raise ValueError(f"Invalid params with the names {names}. Give each its own.")
    return {name: as_array(name, tensor) for name, tensor in zip(names, tensors)}, tensors
