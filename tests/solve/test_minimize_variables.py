"""`minimize` with names, choices and earlier runs."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

import torchsa as sa
from tests.jobs import through_a_file
from tests.solve.test_minimize import advance, recording, solve

RULES = [min, {"a": 1}, np.arange(3), None]
START = {"staff": [2, 3], "rule": min, "share": 0.5}
OPTIONS = {
    "bounds": {"share": (0, 1), "staff": [(1, 9), (1, 20)]},
    "integrality": ["staff"],
    "choices": {"rule": RULES},
}


def clinic(x, rng):
    misfit = np.square(x["staff"] - [4, 12]).sum() + 10 * (x["share"] - 0.8) ** 2
    return misfit + 3 * (x["rule"] is not RULES[2]) + rng.normal()


@pytest.mark.slow
def test_names_arrays_and_any_objects_go_in_and_come_out():
    seen, rule = [], LinearConstraint([1, 1, 0], ub=14)
    result = solve(recording(clinic, seen), START, 800, constraints=rule, **OPTIONS)
    assert list(result.x) == list(START) and result.x["rule"] is RULES[2]
    assert result.x["staff"].tolist() == [3, 11] and result.x["share"] == pytest.approx(
        0.8, abs=0.02
    )
    assert all(x["staff"].dtype == int and type(x["share"]) is float for x in seen)
    assert max(x["staff"].sum() for x in seen) == 14
    assert result.names == ["staff[0]", "staff[1]", "share"] and not result.at_bound["share"]
    assert "staff[1]" in str(result) and "[0 1 2]" in str(result)
    assert len(result.plot().axes) == 4


def test_names_change_no_number():
    def cost(x, rng):
        return (x[0] - 1) ** 2 + abs(x[1]) + rng.normal()

    named = solve(lambda x, rng: cost([x["a"], x["b"]], rng), {"a": 3, "b": 2.0}, 200)
    assert list(named.x.values()) == solve(cost, [3, 2], 200).x.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("order", ["abcd", "cadb"])
def test_each_kind_is_judged_at_its_own_best(order):
    kinds, own = {"a": (3, 10), "b": (9, 9), "c": (25, 7), "d": (14, 11)}, np.random.default_rng(0)

    def cost(x):
        best, least = kinds[x["kind"]]
        return least + (x["count"] - best) ** 2 / best + own.normal()

    options = {"bounds": (1, 40), "integrality": "count", "choices": {"kind": list(order)}}
    result = solve(cost, {"kind": "a", "count": 4}, 600, **options)
    assert result.x["kind"] == "c" and abs(result.x["count"] - 25) <= 2


def test_choices_alone():
    choices = {"lot": [10, 1, 5], "rush": [False, True]}
    result = solve(
        lambda x, rng: abs(x["lot"] - 4) - x["rush"] + rng.normal(),
        {"lot": 10, "rush": False},
        200,
        choices=choices,
    )
    assert result.x == {"lot": 5, "rush": True} and "rush" in str(result)


def test_ask_tell_gives_dicts_and_resumes():
    search = advance(sa.AskTell(START, budget=200, seed=0, **OPTIONS), clinic, 6)
    saved, twin = through_a_file(search.state_dict()), sa.AskTell(START, budget=200, **OPTIONS)
    twin.load_state_dict(saved)
    assert str(twin.ask()) == str(search.ask()) and list(twin.ask()[0][0]) == list(START)
    other = OPTIONS | {"choices": {"rule": RULES[::-1]}}
    with pytest.raises(ValueError, match="another search, with choices"):
        sa.AskTell(START, budget=200, **other).load_state_dict(saved)


def quadratic(x):
    return np.square(np.cumsum(x - [1, -2, 3, 0.5])).sum()


def test_earlier_runs_stand_in_for_budget():
    own = np.random.default_rng(0)
    points = own.uniform(-5, 5, (200, 4))
    earlier = points, [quadratic(x) + own.normal() for x in points]
    results = [
        solve(lambda x: quadratic(x) + own.normal(), [-4] * 4, 40, earlier=runs)
        for runs in (earlier, None)
    ]
    assert quadratic(results[0].x) < 0.5 < 2 < quadratic(results[1].x)
    assert results[0].nfev <= 40


def test_earlier_runs_that_mislead_do_not_reach_the_verdict():
    points = np.linspace(-3, 3, 100)
    result = solve(
        lambda x, rng: x[0] ** 2 + rng.normal(0, 0.1),
        0.1,
        40,
        earlier=(points, (points - 2) ** 2 - 50),
    )
    assert result.fun == pytest.approx(result.x[0] ** 2, abs=0.2)
    assert not result.success or abs(result.x[0]) < 0.3


def test_every_form_of_earlier_runs_gives_the_same_search():
    own = np.random.default_rng(0)
    rows = [
        {"rule": RULES[k % 2 * 3], "share": own.random(), "staff": own.integers(1, 9, 2)}
        for k in range(30)
    ]
    values, table = pd.Series([clinic(row, own) for row in rows]), pd.DataFrame(rows)
    split = table.drop(columns="staff").join(
        pd.DataFrame(list(table.staff), columns=["staff[0]", "staff[1]"])
    )
    forms = [
        (rows, list(values)),
        (table, values[::-1]),
        (split.assign(note="extra"), values.to_numpy()),
        (table.to_dict("list"), values),
    ]
    asked = {
        str(sa.AskTell(START, budget=99, seed=0, earlier=runs, **OPTIONS).ask()) for runs in forms
    }
    assert (
        len(asked) == 1 and str(sa.AskTell(START, budget=99, seed=0, **OPTIONS).ask()) not in asked
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"Share": (0, 1)}}, "bounds for 'Share', which is not in x0"),
        ({"bounds": {"rule": (0, 1)}}, "bounds for 'rule', which has choices"),
        ({"bounds": {"share": (0.6, 1)}}, r"x0\['share'\]=0.5"),
        ({"bounds": {"staff": [(0, 9)] * 3}}, r"bounds\['staff'\] of shape"),
        ({"integrality": ["nurses"]}, "integrality for 'nurses'"),
        ({"integrality": ["share"]}, r"x0\['share'\]=0.5.*whole"),
        ({"choices": {"rule": RULES, "mode": [1, 2]}}, "choices for 'mode'"),
        ({"choices": {"rule": [max, None]}}, r"x0\['rule'\].*not among its choices"),
        ({"choices": {"rule": "ab"}}, "Give a list"),
        ({"choices": None}, r"x0\['rule'\].*choices="),
        ({"x0": [1, 2], "bounds": None, "integrality": None}, "x0 has none. Make it a dict"),
        ({"constraints": LinearConstraint([1] * 4, ub=9)}, "4 columns"),
        ({"earlier": [START]}, "Give a pair"),
        ({"earlier": ([START], [1, 2])}, r"earlier values of shape \(2,\)"),
        ({"earlier": ([START | {"share": 2}], [1])}, r"points\[0\]\['share'\]=2.*bounds"),
        ({"earlier": ([START | {"staff": [1.5, 2]}], [1])}, "not whole"),
        ({"earlier": ([START | {"staff": [1]}], [1])}, "x0's shape"),
        ({"earlier": ([START | {"rule": max}], [1])}, "not among its choices"),
        ({"earlier": ([{"share": 1}], [1])}, "Add 'staff'"),
        ({"earlier": (np.ones((1, 3)), [1])}, "use dicts or a table"),
    ],
)
def test_bad_input_is_refused_by_name_before_any_call(options, message):
    seen = []
    with pytest.raises((ValueError, TypeError), match=message):
        solve(recording(clinic, seen), **{"x0": START} | OPTIONS | options)
    assert not seen


def test_a_kind_that_the_budget_cannot_rule_out_leaves_no_success():
    def cost(x, rng):
        return np.square(x["levels"] - 1).sum() + x["kind"] + rng.normal(0, 0.01)

    start, choices = {"kind": 0, "levels": np.zeros(6)}, {"kind": range(4)}
    result = solve(cost, start, 250, choices=choices)
    assert not result.success and "not ruled out" in result.message
