"""A value, a gradient and a Hessian, each with an error bar, from a budget."""

from contextlib import nullcontext
from typing import Any

import numpy as np
import torch

from torchsa.core.checks import check_count, check_flag, check_number
from torchsa.core.parameters import Params, named_trainable
from torchsa.core.statistics import ratio
from torchsa.core.streams import resolve_seed
from torchsa.estimators.auto import Auto
from torchsa.estimators.base import GradientEstimator
from torchsa.estimators.call import Objective
from torchsa.estimators.guards.refusal import WrongGradient
from torchsa.estimators.simulation import simulating_part
from torchsa.inference.gauge import Gauge
from torchsa.inference.widths import takes_differences
from torchsa.running.reporting import progress_bar
from torchsa.solve.compiling import Compilation
from torchsa.solve.derivatives.result import Derivatives
from torchsa.solve.derivatives.study import Study
from torchsa.solve.inputs import Inputs, as_inputs

# A Hessian takes two calls for each coordinate, and is a dense matrix.
MAX_HESSIAN = 1000


def derivatives(
    objective: Objective,
    params: Params,
    *,
    budget: int,
    estimator: GradientEstimator | None = None,
    order: int = 1,
    inputs: Any = None,
    level: float = 0.95,
    compile: bool = True,
    seed: int | None = None,
    progress: bool = True,
) -> Derivatives:
    """Estimate the mean of `objective` and its derivatives, with standard errors.

        H·j = (g(θ + c eⱼ) - g(θ - c eⱼ)) / 2c

    It averages independent calls of the estimator, in memory that the budget does not change. The
    Hessian is a difference of gradients on shared random numbers, so it is right across kinks and
    jumps. Each width c is found from the objective, and shrinks with the budget. Differences of
    values check the gradient, and take over if it is wrong. The parameters, their `.grad` and the
    estimator's state are left as they were. Ctrl-C returns the figures so far, and after an error
    they are its `.result`.

    Args:
        objective: `objective(sim)`, with one cost for each replication, or several as columns.
        params: What to differentiate by: tensors, `(name, tensor)` pairs, or a module.
        budget: The most replications to run, replays and guards included.
        estimator: `Auto()` by default. Its `replications` and `seed` are not used, and its
            `check=False` turns off the check against values too.
        order: 1, or 2 for the Hessian too, over at most 1,000 coordinates.
        inputs: Estimates that the objective reads, whose error every figure's must include: the
            result of `calibrate`, or a pair of tensors and their covariance.
        level: The chance that an interval covers its figure.
        compile: Whether to record the objective once and run it from the tape, where it can be.
        seed: The root of every stream. `None` draws it from torch's CPU generator.
        progress: Whether to show a bar once the run has taken a second.

    Returns:
        A table with `value`, `gradient` (a tensor for each parameter) and, for `order=2`,
            `hessian` (over all coordinates, flattened in order). Each has a `_stderr` and an
            `_interval`. With several outputs, each has a first dimension for them.

    Examples:
        >>> spot = torch.tensor(100.0, requires_grad=True)
        >>> def call(sim):
        ...     growth = sim.sample(torch.distributions.LogNormal(-0.02, 0.2), (sim.n,))
        ...     return (spot * growth - 100).relu()
        >>> result = sa.derivatives(call, [spot], budget=400_000, order=2, seed=0)
        >>> round(result.gradient[0].item(), 2), round(result.hessian.item(), 2)
        (0.54, 0.02)
    """
    budget, level = check_count("budget", budget), check_number("level", level, above=0, below=1)
    check_flag("progress", progress)
    check_flag("compile", compile)
    if check_count("order", order) > 2:
        raise ValueError(f"Invalid order={order}. Use 1, or 2 for the Hessian too.")
    names, tensors = named_trainable(params)
    coordinates = sum(param.numel() for param in tensors)
    if order == 2 and coordinates > MAX_HESSIAN:
        raise ValueError(
            f"Invalid params with {coordinates:,} coordinates for order=2, which takes at most "
            f"{MAX_HESSIAN:,}. Pass only the tensors whose Hessian you need."
        )
    if any(param.is_complex() for param in tensors):
        raise TypeError("Invalid params that are complex. Pass their two parts as real tensors.")
    given, estimator = estimator, Auto(seed=0) if estimator is None else estimator
    fitted, points = as_inputs(inputs, tensors), 1 + 2 * coordinates * (order == 2)
    own = budget - (fitted.reserve(budget, fitted.calls * points) if fitted else 0)
    read = fitted.tensors if fitted else []
    compilation = Compilation(objective, tensors, estimator, None, own, compile, read)
    holding = fitted.held(objective, None) if fitted else nullcontext()
    seed, counted = resolve_seed(seed), estimator.evaluations
    with holding, progress_bar(budget, "replication", progress) as bar:
        gauge = Gauge(objective, estimator, tensors, seed, bar=bar)
        study = Study(gauge, compilation, own, order, may_prefer=given is None)
        responses = None

        def result(ending: str) -> Derivatives | None:
            if not (fields := _fields(study, gauge, level, fitted, responses)):
                return None
            message = " ".join(filter(None, [ending, _checked(study, gauge)]))
            message += fitted.caveats if fitted else ""
            fields |= compilation.fields() | {"differenced": bool(study.switched)}
            return Derivatives(level, gauge.spent, names, message, **fields)

        try:
            study.run()
            if fitted:
                work = (budget - gauge.spent) / fitted.calls
                responses = fitted.responses(lambda _: study.once_more(work))
        except KeyboardInterrupt:
            if kept := result("The run was interrupted, and these are the figures so far."):
                return kept
            raise
        except WrongGradient:
            raise
        except Exception as error:
            if kept := result("The function failed, and these are the figures so far."):
                vars(error)["result"] = kept
                error.add_note("The error's .result holds the figures so far.")
            raise
        finally:
            for part in (estimator, simulating_part(estimator)):
                part.evaluations = counted + gauge.spent
        whole = result("")
    assert whole is not None
    return whole


def _checked(study: Study, gauge: Gauge) -> str:
    if study.switched or takes_differences(gauge):
        return study.switched
    if not (study.ruling and study.ruling.is_made):
        return "The gradient was not checked against values."
    if (doubt := study.ruling.doubt) >= 1:
        return "Differences of values could neither confirm nor refute the gradient."
    return f"The gradient agrees with differences of values, to within {max(doubt, 0.01):.0%}."


def _fields(
    study: Study, gauge: Gauge, level: float, fitted: Inputs | None, responses: np.ndarray | None
) -> dict[str, Any]:
    def by_output(figures: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(figures.reshape(gauge.shape + figures.shape[1:]).copy())

    def by_parameter(figures: np.ndarray) -> list[torch.Tensor]:
        parts = by_output(figures).split([param.numel() for param in gauge.params], dim=-1)
        return [part.reshape(gauge.shape + p.shape) for part, p in zip(parts, gauge.params)]

    fields: dict[str, Any] = {}
    figures, first = study.figures(level), 0
    for name, figure in figures.items():
        if fitted:  # Until their part is known, no error is.
            last, spread = first + figure.mean[0].size, np.full(figure.mean.shape, np.inf)
            if responses is not None:
                spread = np.linalg.norm(responses[:, first:last], axis=-1).reshape(spread.shape)
            figure, first = figure.with_error(spread, level), last
            if name == "value" and responses is not None:
                fields["input_share"] = by_output(ratio(spread, figure.error) ** 2)
                fields["sensitivity"] = by_output(fitted.slopes(responses[:, 0]))
        shaped: Any = by_parameter if name == "gradient" else by_output
        fields[name], fields[f"{name}_stderr"], low, high = map(shaped, figure)
        fields[f"{name}_interval"] = list(zip(low, high)) if name == "gradient" else (low, high)
    return fields
