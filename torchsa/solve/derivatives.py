"""A value, a gradient and a Hessian, each with an error bar, from a budget."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import check_count, check_flag, check_number
from torchsa.core.parameters import Params, named_trainable
from torchsa.core.reporting import progress_bar
from torchsa.core.statistics import Moments, smoothing_share, student_quantile
from torchsa.core.streams import resolve_seed
from torchsa.estimators.base import GradientEstimator
from torchsa.estimators.call import Objective
from torchsa.solve.sensitivities.result import Derivatives
from torchsa.solve.sensitivities.sampler import Sampler
from torchsa.solve.sensitivities.widths import natural_scale

# Error bars come from the scatter of at least so many calls, and of about so many if they can.
_LEAST_CALLS, _CALLS = 8, 32
# A Hessian takes two calls for each coordinate, and is a dense matrix.
MAX_HESSIAN = 1000


def derivatives(
    objective: Objective,
    params: Params,
    *,
    budget: int,
    estimator: GradientEstimator | None = None,
    order: int = 1,
    level: float = 0.95,
    compile: bool = True,
    seed: int | None = None,
    progress: bool = True,
) -> Derivatives:
    """Estimate the mean of `objective` and its derivatives, with standard errors.

        H·j = (g(θ + c eⱼ) - g(θ - c eⱼ)) / 2c

    It averages independent calls of the estimator, in memory that the budget does not change. The
    Hessian is a difference of gradients on shared random numbers, so it is right across kinks and
    jumps. Each width c is found from the objective, and shrinks with the budget. The parameters,
    their `.grad` and the estimator's state are left as they were.

    Args:
        objective: `objective(sim)`, with one cost for each replication, or several as columns.
        params: What to differentiate by: tensors, `(name, tensor)` pairs, or a module.
        budget: The most replications to run, replays and guards included.
        estimator: `Auto()` by default. Its `replications` and `seed` are not used.
        order: 1, or 2 for the Hessian too, over at most 1,000 coordinates.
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
    seed = resolve_seed(seed)
    with progress_bar(budget, "replication", progress) as bar:
        sampler = Sampler(objective, tensors, estimator, budget, seed, bar, compile)
        figures = _figures(sampler, coordinates if order == 2 else 0)
    fields: dict[str, Any] = sampler.compilation.fields()
    for name, (mean, error, count) in figures.items():
        reach = student_quantile(level, count - 1) * error
        shaped = sampler.by_parameter if name == "gradient" else sampler.by_output
        low, high = shaped(mean - reach), shaped(mean + reach)
        fields[name], fields[f"{name}_stderr"] = shaped(mean), shaped(error)
        fields[f"{name}_interval"] = list(zip(low, high)) if name == "gradient" else (low, high)
    return Derivatives(level=level, nfev=sampler.spent, names=names, **fields)


def _figures(sampler: Sampler, columns: int) -> dict[str, tuple[Tensor, Tensor, int]]:
    """Each mean, its standard error and its count of calls. The Hessian has so many columns."""
    points = 1 + 2 * columns  # The gradient's, and two for each column.
    sampler.plan(calls=points * _CALLS, least_calls=points * _LEAST_CALLS, points=points)
    values, gradients = Moments(), Moments()
    while gradients.count < _LEAST_CALLS or sampler.affords(1, sampler.budget / points):
        value, gradient, _ = sampler.measure(gradients.count, is_repeated=True)
        values.add(value)
        gradients.add(gradient)
    sampler.check_used()
    figures = {"value": values.summary(), "gradient": gradients.summary()}
    if columns:
        figures["hessian"] = _hessian(sampler, gradients)
    if not sampler.confirm():
        raise ValueError(
            f"The objective changed while derivatives ran. {sampler.compilation.reason} Keep it "
            "the same from call to call, or pass compile=False."
        )
    return figures


def _hessian(sampler: Sampler, gradients: Moments) -> tuple[Tensor, Tensor, int]:
    mean, error, count = gradients.summary()
    # The root mean square of one replication's gradient.
    size = (mean.square() + error.square() * count * sampler.replications).sqrt()
    coordinates = range(mean.shape[-1])
    # Half a kernel's share, since a difference's flat window has the larger bias.
    share = smoothing_share(sampler.pooled, sampler.is_even) / 2
    widths = [share * natural_scale(sampler, place, size[:, place]) for place in coordinates]
    # A kernel's slope is noisier than its value, and needs a width that shrinks more slowly.
    sampler.pooled = math.ceil(sampler.pooled ** (2 / 3))
    hessians = Moments()
    while hessians.count < _LEAST_CALLS or sampler.affords(2 * len(widths), sampler.budget):
        stream = count + hessians.count
        columns = torch.stack([sampler.slope(stream, *pair) for pair in enumerate(widths)], dim=-1)
        hessians.add((columns + columns.mT) / 2)
    mean, error, count = hessians.summary()
    # Where noise is slight, a difference's own bias is the error.
    return mean, error.hypot(share**2 / 6 * mean), count
