"""Schedules that reach the best rate of convergence for a budget."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsa.core.checks import check_choice, check_count, check_flag, check_number
from torchsa.core.schedules import Decay, Growth

MAX_STEPS = 10**7
_BIAS_ORDER = {"forward": 1, "central": 2}
# With a growing horizon, the score function's variance grows too, and holds its rate down.
_STEADY_STATE_RATE = {"pathwise": 1.0, "score": 1 / 2, "score_control_variate": 2 / 3}


@dataclass(frozen=True)
class Plan:
    """What `plan` returns.

    Attributes:
        steps: The steps that the budget pays for.
        cost: What they spend.
        rate: The mean squared error falls as `budget ** -rate`, up to a logarithm if discounted.
        estimator_options: Keyword arguments for the estimator.
        optimizer_options: Keyword arguments for `RobbinsMonro`, beside your `lr`.
    """

    steps: int
    cost: int
    rate: float
    estimator_options: dict[str, Any]
    optimizer_options: dict[str, Any]


@dataclass(frozen=True)
class LogGrowth:
    """The schedule `ceil(initial + factor * log k)`."""

    initial: float
    factor: float

    def __call__(self, step: int) -> int:
        return math.ceil(self.initial + self.factor * math.log(step))


def plan(
    estimator_kind: str,
    *,
    budget: float,
    steady_state: bool = False,
    discount: float | None = None,
    common_random_numbers: bool = True,
    continuous: bool = False,
    function_of_means: bool = False,
    dimension: int = 1,
    perturbation: float = 0.1,
    replications: int = 1,
    replication_power: float = 0.0,
    horizon: int = 10,
    offset: float = 10,
) -> Plan:
    """The schedules under which the error falls fastest as the budget grows.

        gain ~ 1/k,   replications ~ kᵖ,   perturbation ~ k^-ν,   horizon ~ k^q or log k

    Theory gives the powers; the first values are yours. A gain of 1/k reaches the rate only if
    `lr * (1 + offset)` times the least curvature exceeds (p + 1) · rate / 2. See L'Ecuyer and Yin,
    "Budget-dependent convergence rate of stochastic approximation".

    Args:
        estimator_kind: `"central"` or `"forward"` differences, `"pathwise"`, `"score"`, or
            `"score_control_variate"`, whose variance stays bounded as the horizon grows.
        budget: The replications to spend; with a horizon, replications times horizon.
        steady_state: Whether the cost is a long-run average.
        discount: The factor by which each unit of the horizon is discounted, if any.
        common_random_numbers: Whether differences share their random numbers.
        continuous: Whether a replication's cost is continuous in the parameters, without jumps.
        function_of_means: Whether the objective is a function of means, such as a ratio. The
            replications must then grow at least as k.
        dimension: The coordinates of `FiniteDifference`, or the directions of `SPSA`.
        perturbation: The first perturbation.
        replications: The first count of replications.
        replication_power: The p above.
        horizon: The first horizon, if there is one.
        offset: The gain's offset.

    Examples:
        >>> schedule = sa.plan("central", budget=10_000)
        >>> schedule.steps, schedule.rate, schedule.estimator_options["perturbation"]
        (5000, 0.8, Decay(initial=0.1, power=0.2, offset=0))
    """
    kind = check_choice("estimator_kind", estimator_kind, (*_BIAS_ORDER, *_STEADY_STATE_RATE))
    budget = int(check_number("budget", budget, at_least=1))
    if check_flag("steady_state", steady_state) and discount is not None:
        raise ValueError(f"Invalid discount={discount!r} with steady_state=True. Choose one.")
    growth = check_number("replication_power", replication_power, at_least=0, at_most=10)
    if check_flag("function_of_means", function_of_means):
        growth = max(growth, 1.0)
    options: dict[str, Any] = {
        "replications": Growth(check_count("replications", replications), growth)
    }
    dimension, horizon = check_count("dimension", dimension), check_count("horizon", horizon)

    # A difference's squared bias goes as c^bias, and its variance as c^-noise.
    bias, noise, runs = 2 * _BIAS_ORDER.get(kind, 0), 2, 1
    if check_flag("common_random_numbers", common_random_numbers):
        noise = 0 if check_flag("continuous", continuous) else 1
    rate = bias / (bias + noise) if bias else _STEADY_STATE_RATE[kind] if steady_state else 1.0
    horizon_power = (growth + 1) * rate / (2 - rate) if steady_state else 0.0
    if steady_state:
        options["horizon"] = Growth(horizon, horizon_power)
    elif discount is not None:
        decay = -math.log(check_number("discount", discount, above=0, below=1))
        options["horizon"] = LogGrowth(horizon, (growth + 1) * rate / (2 * decay))
    if bias:
        runs = 2 * dimension if kind == "central" else dimension + 1
        power = (growth + horizon_power + 1) / (bias + noise)
        size = Decay(check_number("perturbation", perturbation, above=0), power)
        options.update(scheme=kind, common_random_numbers=common_random_numbers, perturbation=size)

    schedules = [options[name] for name in ("replications", "horizon") if name in options]
    steps, cost = _affordable(lambda k: runs * math.prod(s(k) for s in schedules), budget)
    gain = {"power": 1.0, "offset": check_number("offset", offset, at_least=0), "average": None}
    return Plan(steps, cost, rate, options, gain)


def _affordable(cost_at: Callable[[int], int], budget: int) -> tuple[int, int]:
    """The steps that fit in the budget, and their cost, which never falls from step to step."""
    if cost_at(1) > budget:
        raise ValueError(f"Invalid budget={budget}: the first step costs {cost_at(1)}. Raise it.")
    marks = np.linspace(0, MAX_STEPS, 101, dtype=int).tolist()
    if sum(cost_at(end) * (end - start) for start, end in itertools.pairwise(marks)) < budget:
        raise ValueError(
            f"Invalid budget={budget}, which needs over {MAX_STEPS:,} steps. Raise replications."
        )
    steps = spent = 0
    while (cost := cost_at(steps + 1)) <= budget - spent:
        # Take all the steps of one cost together, found by doubling.
        count = 1
        while 2 * count * cost <= budget - spent and cost_at(steps + 2 * count) == cost:
            count *= 2
        steps, spent = steps + count, spent + count * cost
    return steps, spent
