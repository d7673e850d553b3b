import math

import pytest
from pytest import approx
from torch import distributions as td

import torchsa as sa
from tests.problems import leaf

INDEPENDENT, JUMPS, SMOOTH = {"common_random_numbers": False}, {}, {"continuous": True}
# Finite: ν / (p + 1), η. Steady: q / (p + 1), ν / (p + q + 1), η. Discounted: ρκ / (p + 1).
TABLE = [
    ("forward", INDEPENDENT, 1 / 4, 1 / 2, 1 / 3, 1 / 4, 1 / 2, 1 / 4),
    ("central", INDEPENDENT, 1 / 6, 2 / 3, 1 / 2, 1 / 6, 2 / 3, 1 / 3),
    ("forward", JUMPS, 1 / 3, 2 / 3, 1 / 2, 1 / 3, 2 / 3, 1 / 3),
    ("central", JUMPS, 1 / 5, 4 / 5, 2 / 3, 1 / 5, 4 / 5, 2 / 5),
    ("forward", SMOOTH, 1 / 2, 1, 1, 1 / 2, 1, 1 / 2),
    ("central", SMOOTH, 1 / 4, 1, 1, 1 / 4, 1, 1 / 2),
    ("pathwise", {}, None, 1, 1, None, 1, 1 / 2),
    ("score", {}, None, 1, 1 / 3, None, 1 / 2, 1 / 2),
    ("score_control_variate", {}, None, 1, 1 / 2, None, 2 / 3, 1 / 2),
]


@pytest.mark.parametrize("row", TABLE, ids=lambda row: f"{row[0]}{row[1]}")
@pytest.mark.parametrize("p", [0, 1])
def test_every_row_of_the_papers_tables(row, p):
    kind, noise, nu, rate, q, steady_nu, steady_rate, log_factor = row
    finite, steady, discounted = (
        sa.plan(kind, budget=10**5, function_of_means=bool(p), **noise, **setting)
        for setting in ({}, {"steady_state": True}, {"discount": 0.9})
    )
    assert (finite.rate, steady.rate, discounted.rate) == approx((rate, steady_rate, rate))
    assert finite.estimator_options["replications"].power == p
    assert steady.estimator_options["horizon"].power == approx(q * (p + 1))
    expected = 10 + log_factor * (p + 1) * math.log(1000) / -math.log(0.9)
    assert discounted.estimator_options["horizon"](1000) == math.ceil(expected)
    if nu:
        for schedule in (finite, discounted):
            assert schedule.estimator_options["perturbation"].power == approx(nu * (p + 1))
        power = steady_nu * (p + q * (p + 1) + 1)
        assert steady.estimator_options["perturbation"].power == approx(power)


@pytest.mark.parametrize("kind", ["central", "forward"])
def test_a_plan_is_ready_to_pass_on_and_spends_what_it_says(kind):
    theta, spent = leaf([1.0, 2.0]), []
    schedule = sa.plan(kind, budget=2e4, dimension=2, steady_state=True, replication_power=0.5)
    estimator = sa.FiniteDifference([theta], seed=0, **schedule.estimator_options)
    optimizer = sa.RobbinsMonro([theta], lr=0.3, **schedule.optimizer_options)

    def cost(sim):
        spent.append(sim.n * sim.horizon)
        return sim.sample(td.Normal(theta, 1.0), (sim.n, sim.horizon)).square().sum(2).mean(1)

    for _ in range(schedule.steps):
        optimizer.zero_grad()
        estimator(cost).backward()
        optimizer.step()
    assert sum(spent) == schedule.cost <= 2e4
    assert theta.norm() < 0.2
    estimator(cost)
    assert sum(spent) > 2e4


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("spsa", {}, "estimator_kind='spsa'.*'central'"),
        ("central", {"budget": 1}, "first step costs 2"),
        ("pathwise", {"budget": 10**15}, "Raise replications"),
        ("pathwise", {"discount": 1}, "discount=1"),
        ("pathwise", {"discount": 0.5, "steady_state": True}, "Choose one"),
    ],
)
def test_bad_arguments_are_named(kind, options, message):
    with pytest.raises(ValueError, match=message):
        sa.plan(kind, **({"budget": 100} | options))
