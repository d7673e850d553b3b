"""`minimize` with whole numbers, linear constraints and limits."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import LinearConstraint

import torchsa as sa
from tests.jobs import through_a_file
from tests.solve.test_minimize import advance, recording, solve

slow = pytest.mark.slow


def near(target, noise=0.3):
    return lambda x, rng: np.square(x - rng.normal(target, noise)).sum()


def stock(x, rng):
    return x[0], rng.normal(100, 10) > x[0]


@pytest.mark.parametrize(
    ("target", "start", "options", "best"),
    [
        ([3.2, -7.9, 40.4], [0, 0, 0], {}, [3, -8, 40]),
        ([1, 0, 0.9, 0.2, 1], [0] * 5, {"bounds": (0, 1)}, [1, 0, 1, 0, 1]),
        ([0.2, 9], [1, 1], {"bounds": (0.5, 7.5)}, [1, 7]),
        # No coefficient divides the others, so no single variable can take up a change.
        ([4, 5, 2], [0, 0, 6], {"constraints": LinearConstraint([6, 10, 15], 90, 90)}, [5, 3, 2]),
    ],
)
def test_it_finds_the_best_whole_plan(target, start, options, best):
    result = solve(near(target, 0.1), start, 700, integrality=True, **options)
    assert result.success
    assert result.x.tolist() == best


def test_a_knapsack_is_filled_as_enumeration_fills_it():
    worth, weight = np.array([10, 7, 6, 5, 2]), np.array([6, 3, 3, 3, 1])
    plans = [plan for plan in itertools.product((0, 1), repeat=5) if weight @ plan <= 10]
    options = {
        "integrality": True,
        "bounds": (0, 1),
        "constraints": LinearConstraint(weight, ub=10),
    }
    result = solve(lambda x, rng: -x @ rng.normal(worth, 1), [0] * 5, **options)
    assert tuple(result.x) == max(plans, key=worth.dot)


@slow
@pytest.mark.parametrize("low", [-np.inf, 8.5])
def test_a_continuous_variable_takes_up_what_the_whole_ones_leave(low):
    options = {"integrality": [1, 0, 1], "constraints": LinearConstraint([1, 1, 1], low, 8.5)}
    result = solve(near([3.4, 2.3, 5], 0.1), [0, 8.5, 0], **options)
    assert result.x == pytest.approx([3, 1.5, 4], abs=0.1)


@slow
@pytest.mark.parametrize("is_split", [False, True])
def test_it_ends_on_a_face_of_a_simplex(is_split):
    ends = [(1, np.inf), (-np.inf, 1)] if is_split else [(1, 1)]
    constraints = [LinearConstraint(np.ones(4), *pair) for pair in ends]
    result = solve(
        near([0.7, 0.5, -0.3, -0.2], 0.05), [0.25] * 4, bounds=(0, 1), constraints=constraints
    )
    assert result.success
    assert result.x == pytest.approx([0.6, 0.4, 0, 0], abs=0.03)


def test_it_finds_units_that_differ_by_a_billion_under_a_constraint():
    unit = np.array([1e6, 1e-3])
    cost = near([1, 2], 0.1)
    result = solve(
        lambda x, rng: cost(x / unit, rng), [0, 0], constraints=LinearConstraint(1 / unit, ub=2)
    )
    assert result.x / unit == pytest.approx([0.5, 1.5], abs=0.05)


@slow
@settings(max_examples=30)
@given(
    size=st.integers(2, 5),
    equalities=st.integers(0, 1),
    whole=st.sampled_from([0, 0.5, 1]),
    outputs=st.integers(0, 2),
    parallel=st.sampled_from([1, 3, 8]),
    extra=st.integers(0, 250),
    seed=st.integers(0, 999),
)
def test_every_call_keeps_to_the_plan(size, equalities, whole, outputs, parallel, extra, seed):
    own = np.random.default_rng(seed)
    start, is_whole = own.integers(0, 4, size), own.random(size) < whole
    matrix = own.integers(-2, 4, (2, size)) * own.choice([1, 0.1])
    low, high = (
        matrix @ start - [0 if equalities else 9, np.inf],
        matrix @ start + [0, own.integers(3)],
    )
    options = {"bounds": (0, 6), "integrality": is_whole, "parallel": parallel, "seed": seed}
    options |= {"constraints": LinearConstraint(matrix, low, high), "limits": [(0, 1)] * outputs}
    try:
        search = sa.AskTell(start, budget=64 + extra, **options)
    except ValueError as error:
        assert "fix every variable" in str(error)
        return
    sizes = []
    while not search.done:
        points = search.ask()[0]
        sizes.append(len(points))
        search.tell(np.cos(points @ own.normal(1, 0.1, (size, 1 + outputs))))
        points = np.vstack([points, search.result().x])
        assert (points >= 0).all() and (points <= 6).all()
        assert (points[:, is_whole] % 1 == 0).all()
        assert (points @ matrix.T >= low - 1e-9).all() and (points @ matrix.T <= high + 1e-9).all()
    assert sum(sizes) == search.result().nfev <= 64 + extra
    assert not np.mod(sizes[:-1], parallel).any()


@pytest.mark.parametrize("start", [150.0, pytest.param(0.0, marks=slow)])
def test_it_finds_the_least_stock_that_meets_a_service_level(start):
    result = solve(stock, [start], 3000, limits=[(None, 0.1)], bounds=(0, None))
    assert result.success and result.binding.tolist() == [True]
    assert 0.05 < stats.norm.sf(result.x[0], 100, 10) < 0.125
    assert abs(result.outputs[0] - 0.1) < 4 * result.outputs_stderr[0] < 0.3
    assert "binds" in str(result)


@slow
def test_it_aims_inside_a_limit():
    answers = [solve(stock, [150.0], 2000, limits=[(None, 0.1)], seed=s).x[0] for s in range(15)]
    chances = stats.norm.sf(answers, 100, 10)
    assert np.mean(chances < 0.1) >= 0.8 and np.median(chances) > 0.06  # It aims near 0.07.


def test_a_limit_without_noise_is_met_exactly_and_a_slack_one_does_not_bind():
    result = solve(lambda x: [x.sum(), x @ x, x[0]], [3.0, 1], limits=[(None, 2), (-5, 5)])
    assert result.success and result.binding.tolist() == [True, False]
    assert result.x == pytest.approx([-1, -1], abs=1e-3)


@slow
def test_whole_people_under_a_limit_from_a_start_that_breaks_it():
    rates = np.array([5, 20, 11])

    def shortfall(staff):
        return sum(stats.poisson.sf(np.arange(n, 99), rate).sum() for n, rate in zip(staff, rates))

    def day(x, rng):
        return x.sum(), np.maximum(rng.poisson(rates) - x, 0).sum()

    greedy = rates.copy()  # It is exact, since each shift's shortfall is convex.
    while shortfall(greedy) > 1:
        greedy = min((greedy + step for step in np.eye(3, dtype=int)), key=shortfall)
    result = solve(day, [1, 1, 1], 4000, limits=[(None, 1)], integrality=True, bounds=(0, 60))
    assert abs(result.fun - greedy.sum()) <= 1
    assert shortfall(result.x) < 1.2
    assert result.binding[0]


@slow
@pytest.mark.parametrize("start", [0.05, 20.0])
def test_a_cost_that_is_singular_at_a_bound_from_far_inside_or_outside_a_limit(start):
    def project(x, rng):  # By Lagrange, each is 2 / 6 of the root of its weight.
        return (np.array([1, 4, 9]) / x).sum(), x @ rng.exponential(size=3)

    result = solve(project, [start] * 3, 3000, bounds=(1e-3, 50), limits=[(None, 2)])
    assert result.success and result.x.sum() < 2.05 and result.fun < 1.12 * 18


@slow
def test_a_switch_moves_together_with_its_quantity():
    charges, prices, eye = np.array([30, 25, 40]), np.array([3, 2, 0.5]), np.eye(3)

    def cost(x, rng):  # The third plant alone is best, at 58.75.
        return charges @ x[3:] + prices @ x[:3] + 0.2 * (rng.normal(60, 2) - x[:3].sum()) ** 2

    options = {"bounds": [(0, 80)] * 3 + [(0, 1)] * 3, "integrality": [0, 0, 0, 1, 1, 1]}
    rule = LinearConstraint(np.c_[eye, -80 * eye], ub=0)
    result = solve(cost, [30, 20, 0, 1, 1, 0], 1500, constraints=rule, **options)
    assert result.success and result.x == pytest.approx([0, 0, 58.75, 0, 0, 1], abs=0.7)


@pytest.mark.parametrize(("unit", "row"), [(1e-9, 1), (1e10, 1e-10), (1, 1e12)])
def test_an_equality_in_any_units(unit, row):
    total, cost = LinearConstraint([row] * 3, row * unit, row * unit), near([0.2, 0.7, 0.1], 0.02)
    options = {"bounds": (0, unit), "constraints": total}
    result = solve(
        lambda x, rng: cost(x / unit, rng), np.array([0.5, 0.25, 0.25]) * unit, 300, **options
    )
    assert result.x / unit == pytest.approx([0.2, 0.7, 0.1], abs=0.02)


@slow
def test_real_variables_beside_whole_ones_are_polished():
    weights, target = np.geomspace(1, 1e4, 6), np.array([2, 0.3, -1, 0.7, 4, -0.2])
    result = solve(
        lambda x: weights @ np.abs(x - target) ** 1.5, np.zeros(6), 2000, integrality=[1, 0] * 3
    )
    assert result.x == pytest.approx(target, abs=1e-5)


def test_limits_that_cannot_be_met_are_no_success():
    result = solve(
        lambda x, rng: [x[0], x[0] ** 2 + rng.normal(1, 0.1)], [3.0], 300, limits=[(None, 0)]
    )
    assert not result.success
    assert "meets the limits of output 0" in result.message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"integrality": [True, False]}, r"integrality of shape \(2,\)"),
        ({"integrality": [0, 2, 0]}, r"integrality\[1\]=2"),
        ({"integrality": True, "x0": [0, 0.5, 0]}, r"x0\[1\]=0.5.*whole"),
        ({"constraints": LinearConstraint([1, 1, 1], 2, 3)}, "x0, at which row 0.*such as"),
        ({"constraints": LinearConstraint([1, 1, 1], 4), "bounds": (0, 1)}, "no point meets"),
        ({"constraints": LinearConstraint([2, 2, 2], 1, 1), "integrality": True}, "whole numbers"),
        ({"constraints": LinearConstraint([1, 1])}, "2 columns"),
        ({"constraints": LinearConstraint(np.eye(3), 0, 0)}, "fix every variable"),
        ({"constraints": {"type": "ineq"}}, "LinearConstraint"),
        ({"constraint": sa.Simplex()}, "constraints= takes"),
        ({"limits": [(0, 1, 2)]}, "limits="),
        ({"integrality": True, "x0": np.zeros(201)}, "at most 200"),
        ({"parallel": 0}, "parallel=0"),
        ({"parallel": 200}, "parallel=200. Use at least 1600"),
        ({"robust": 1}, "robust=1"),
    ],
)
def test_bad_input_is_refused_before_any_call(options, message):
    points = []
    with pytest.raises((ValueError, TypeError), match=message):
        solve(recording(near(0), points), **({"x0": [0, 0, 0]} | options))
    assert not points


def test_limits_of_the_wrong_length_are_refused_at_the_first_call():
    points = []
    with pytest.raises(ValueError, match=r"3 numbers.*limits"):
        solve(recording(stock, points), [100.0], limits=[(0, 1), (0, 1)])
    assert len(points) == 1


@slow
@pytest.mark.parametrize("is_whole", [False, True])
def test_a_plan_resumes_bit_for_bit_after_every_batch(is_whole):
    options = {"budget": 250, "limits": [(None, 0.2)], "integrality": is_whole}
    search = sa.AskTell([120], seed=0, **options)
    while not search.done:
        saved, search = through_a_file(search.state_dict()), sa.AskTell([120], **options)
        search.load_state_dict(saved)
        advance(search, stock, 1)
    np.testing.assert_equal(dict(search.result()), dict(solve(stock, [120], **options)))
    with pytest.raises(ValueError, match="another search, with limits="):
        sa.AskTell([120], **(options | {"limits": [(None, 0.3)]})).load_state_dict(saved)
