"""Measuring estimators against each other on the user's own objective."""

import itertools
import statistics
import time
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import check_count
from torchsa.core.parameters import Params, as_sources, trainable
from torchsa.core.statistics import student_quantile
from torchsa.core.tensors import flatten
from torchsa.estimators.auto import Auto
from torchsa.estimators.base import GradientEstimator
from torchsa.estimators.call import Objective
from torchsa.estimators.guards.refusal import WrongGradient
from torchsa.estimators.guards.staleness import StaleGraph
from torchsa.estimators.measure_valued import MeasureValued
from torchsa.estimators.pathwise import Pathwise
from torchsa.estimators.score_function import ScoreFunction
from torchsa.estimators.simulation import simulating_part
from torchsa.estimators.spsa import SPSA
from torchsa.inference.comparison import Comparison, ComparisonRow
from torchsa.inference.gauge import Gauge
from torchsa.inference.slope_check import Ruling, SlopeCheck, first_gradients

# Standard errors come from the means of so many stretches of calls, as calls may be correlated.
_STRETCHES = 20
_REPLICATIONS = 64
_FALSE_ALARMS = 0.01
# A smaller difference, as a share of the gradient, is the bias that any perturbation has.
_NEGLIGIBLE = 0.01
# The check against values first takes this share of an estimator's work.
_CHECK_SHARE = 0.15


def compare(
    objective: Objective,
    params: Params,
    estimators: Mapping[str, GradientEstimator] | Iterable[GradientEstimator] | None = None,
    *,
    calls: int = 200,
    batch: int | None = None,
) -> Comparison:
    """Measure each estimator's mean, variance and cost at the current parameters.

        efficiency = 1 / (variance · seconds)

    Each is checked against differences of values, and one that a guard refuses is run all the
    same, and flagged.

    Two estimators disagree if a coordinate's means differ by over 1% of the gradient, and by more
    than chance allows at the 1% level over all coordinates and pairs. The estimators and the
    gradients are left as they were. See Glynn and Whitt, "The asymptotic efficiency of simulation
    estimators".

    Args:
        objective: An objective with one cost for each replication.
        params: The tensors to differentiate by, or a module.
        estimators: Estimators, or a dict of them by name. By default `Auto`, `Pathwise`,
            `ScoreFunction`, `MeasureValued` and `SPSA`, with 64 replications each.
        calls: The calls of each, rounded down to a multiple of 20.
        batch: Passed on to each call.

    Returns:
        A table with `.rows` by name, `.flagged`, `.refused` and `.plot()`.

    Examples:
        >>> rate = torch.tensor(3.0, requires_grad=True)
        >>> def arrivals(sim):
        ...     return sim.sample(torch.distributions.Poisson(rate), (sim.n,))
        >>> result = sa.compare(arrivals, [rate], [sa.Pathwise(), sa.MeasureValued()])
        >>> list(result.refused), result.rows["MeasureValued"].mean.tolist()
        (['Pathwise'], [1.0])
    """
    length = check_count("calls", calls, at_least=_STRETCHES) // _STRETCHES
    tensors = trainable(as_sources(params))
    rows, refused = {}, {}
    if estimators is None:
        kinds = Auto, Pathwise, ScoreFunction, partial(MeasureValued, 64), partial(SPSA, tensors)
        estimators = [kind(replications=_REPLICATIONS) for kind in kinds]
    for name, estimator in _named(estimators).items():
        # A call replaces its state, and never edits it in place.
        before = [(part, dict(vars(part))) for part in estimator.modules()]
        measure = partial(_measure, estimator, objective, tensors, length, batch)
        try:
            try:
                rows[name] = measure()
            except WrongGradient as error:
                _restore(before)
                simulating_part(estimator).check = False
                rows[name] = measure()
                rows[name].refusal, rows[name].flagged = str(error), True
        except ValueError as error:
            refused[name] = str(error)
        finally:
            _restore(before)
    _flag(rows)
    return Comparison(rows, refused)


def _restore(states: list[tuple[Any, dict[str, Any]]]) -> None:
    for part, state in states:
        vars(part).update(state)


def _named(
    estimators: Mapping[str, GradientEstimator] | Iterable[GradientEstimator],
) -> dict[str, GradientEstimator]:
    if isinstance(estimators, Mapping):
        named = {str(name): estimator for name, estimator in estimators.items()}
    else:
        named, counts = {}, Counter[str]()
        for estimator in estimators:
            kind = type(estimator).__name__
            counts[kind] += 1
            named[kind if counts[kind] == 1 else f"{kind} {counts[kind]}"] = estimator
    if not named or not all(isinstance(e, GradientEstimator) for e in named.values()):
        raise TypeError(
            f"Invalid estimators={list(named.values())!r}. Pass instances, such as "
            "[sa.Pathwise(), sa.ScoreFunction()]."
        )
    return named


@torch.enable_grad()
def _measure(
    estimator: GradientEstimator,
    objective: Objective,
    params: list[Tensor],
    length: int,
    batch: int | None,
) -> ComparisonRow:
    def gradient() -> Tensor:
        surrogate = estimator(objective, batch=batch)
        if surrogate.numel() > 1:
            raise TypeError(
                f"compare needs one cost for each replication, not {len(surrogate)}. Combine them "
                "in the objective."
            )
        # The graph is kept for what was computed outside the objective, such as theta.exp().
        grads = torch.autograd.grad(surrogate, params, retain_graph=True, materialize_grads=True)
        return flatten(grads).cpu().double()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(length):  # Lets a baseline or a window fill, and the first-call checks run.
            origin = gradient()
    spent, seconds, square_sum = estimator.evaluations, [], 0.0
    means = origin.new_zeros(_STRETCHES, len(origin))
    for call in range(_STRETCHES * length):
        start = time.perf_counter()
        offset = gradient() - origin
        seconds.append(time.perf_counter() - start)
        means[call // length] += offset / length
        square_sum += float(offset @ offset)
    calls, shift, evaluations = len(seconds), means.mean(0), estimator.evaluations - spent
    # Skewed noise in calls as small as the user's can fool one check, so a fault must show twice.
    ruling = _checked(objective, estimator, params, batch, evaluations, 0)
    if ruling.fault:
        ruling = _checked(objective, estimator, params, batch, evaluations, 1)
    return ComparisonRow(
        mean=origin + shift,
        stderr=means.std(0) / _STRETCHES**0.5,
        variance=max(square_sum - calls * float(shift @ shift), 0.0) / (calls - 1),
        evaluations=evaluations / calls,
        seconds=statistics.median(seconds),
        warnings=list(dict.fromkeys(str(warning.message) for warning in caught)),
        agrees_with_values=not ruling.fault if ruling.fault or ruling.doubt < 1 else None,
        disagreement=ruling.fault,
        flagged=bool(ruling.fault),
    )


def _checked(
    objective: Objective,
    estimator: GradientEstimator,
    params: list[Tensor],
    batch: int | None,
    work: int,
    attempt: int,
) -> Ruling:
    """The check against values, for at most as much work again."""
    try:
        inner = simulating_part(estimator)
    except TypeError:
        return Ruling(False)
    gauge = Gauge(objective, estimator, params, inner.seed + attempt, batch=batch)
    if (rows := estimator.stats["replications"]) == 1:  # The objective may take no more.
        gauge.least_rows = gauge.most_rows = 1
    point = gauge.point()
    if not (gradients := first_gradients(gauge, point, rows)):
        return Ruling(False)  # As for a running system, whose calls cannot be compared.
    price = gauge.spent / (len(gradients) * rows)
    check = SlopeCheck(gauge, point, gradients, rows, price)
    try:
        return check.ruling(_CHECK_SHARE * work, work)
    except StaleGraph:
        return Ruling(False)


def _flag(rows: dict[str, ComparisonRow]) -> None:
    pairs = list(itertools.combinations(rows, 2))
    for first, second in pairs:
        one, other = rows[first], rows[second]
        level = 1 - _FALSE_ALARMS / (len(pairs) * len(one.mean))
        chance = student_quantile(level, _STRETCHES - 1) * one.stderr.hypot(other.stderr)
        negligible = _NEGLIGIBLE * max(one.mean.abs().max(), other.mean.abs().max())
        if ((one.mean - other.mean).abs() > chance.clamp(min=float(negligible))).any():
            one.disagrees_with.append(second)
            other.disagrees_with.append(first)
    # Blame the one in most disputes, until none is left. A tie blames both.
    while True:
        disputes = {
            name: count
            for name, row in rows.items()
            if not row.flagged and (count := sum(not rows[o].flagged for o in row.disagrees_with))
        }
        if not disputes:
            return
        for name, weight in disputes.items():
            rows[name].flagged = weight == max(disputes.values())
