from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import torchsa as sa


def choose(fun, candidates, budget=3000, **options):
    return sa.select(fun, candidates, budget=budget, **({"seed": 0, "progress": False} | options))


def noisy(x, rng):  # Most of the noise is shared.
    return x[0] + 10 * rng.normal() + rng.normal(size=99)[int(10 * x[0])]


def test_it_finds_the_best_and_by_how_much_and_spends_little_on_the_clearly_worse():
    plans = np.array([5, 0.2, 0, 3])
    result = choose(noisy, plans, 10_000)
    assert (result.best, result.success, result.x.tolist()) == (2, True, [0])
    low, high = result.difference_interval
    assert (np.abs(result.difference - plans) <= high - low).all() and (high - low < 0.5).all()
    # A difference keeps only the noise that is not shared, whose variance is 2.
    reach = 1.96 * np.sqrt(2 / np.minimum(result.runs, result.runs[2])) * (plans > 0)
    assert (high - low) / 2 == pytest.approx(reach, rel=0.25)
    assert result.means_stderr == pytest.approx(np.sqrt(101 / result.runs), rel=0.2)
    assert (np.abs(result.means - plans) < 4 * result.means_stderr).all()
    assert result.runs[0] < result.runs[1] and result.runs.sum() == result.nfev < 10_000
    assert "Candidate 2 is the best" in str(result) and "<table>" in result._repr_html_()


def test_plans_too_close_to_tell_need_a_tolerance():
    def level(x, rng):
        return rng.normal(size=2)[int(x[0])]

    undecided = choose(level, [0, 1])
    assert not undecided.success and undecided.nfev == 3000
    assert "Raise budget or tolerance" in undecided.message
    assert choose(level, [0, 1], tolerance=0.3).success
    assert choose(lambda x, rng: rng.normal(), [0, 1]).success  # They are equal on every seed.


def test_one_candidate_is_evaluated():
    result = choose(lambda x, rng: rng.normal(x.sum()), [[1, 2]], 900)
    assert result.success and result.nfev == 900
    assert result.fun_stderr == pytest.approx(1 / 30, rel=0.1)
    assert result.fun == pytest.approx(3, abs=4 / 30)


def test_the_best_is_the_cheapest_that_meets_the_limits():
    def stock(x, rng):
        return x[0], rng.normal(100, 10) > x[0]

    result = choose(stock, [130, 100, 108, 118], limits=[(None, 0.1)])
    assert (result.best, result.success) == (3, True)
    assert result.outputs[:, 0] == pytest.approx([0.001, 0.5, 0.21, 0.036], abs=0.1)
    assert "No candidate meets" in choose(stock, [90, 100], limits=[(None, 0.1)]).message
    assert not choose(stock, [112.8, 140], limits=[(None, 0.1)]).success


def test_a_rare_cost_and_a_plan_that_always_fails():
    def cost(x, rng):
        return [1, 1000 * (rng.random() < 0.02), np.nan][int(x[0])]

    result = choose(cost, [0, 1, 2], 10_000)
    assert (result.best, result.success) == (0, True)
    assert "not finite" in result.message
    assert not choose(cost, [2]).success


@pytest.mark.slow
def test_a_success_is_right_as_often_as_the_level_says():
    def cost(x, rng):
        return 0.202 * (x[0] > 0) + rng.exponential(size=4)[int(x[0])]

    results = [choose(cost, range(4), 600, tolerance=0.2, level=0.9, seed=s) for s in range(200)]
    chosen = [result.best for result in results if result.success]
    assert len(chosen) > 50
    assert np.mean(np.array(chosen) == 0) >= 0.9


def test_the_answer_does_not_depend_on_the_executor():
    with ThreadPoolExecutor(3) as pool:
        beside = choose(noisy, [0, 1], 200, executor=pool)
    np.testing.assert_equal(dict(beside), dict(choose(noisy, [0, 1], 200)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": []}, "candidates of shape"),
        ({"candidates": [[1, 2], [3]]}, "candidates="),
        ({"candidates": [1, np.nan]}, r"candidates\[1\]=nan"),
        ({"budget": 19}, "budget=19 for 2 candidates. Use at least 20"),
        ({"tolerance": -1}, "tolerance=-1"),
        ({"level": 95}, "level=95"),
        ({"limits": [(1, 0)]}, "limits="),
    ],
)
def test_bad_input_is_refused_before_any_call(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        choose(lambda x: pytest.fail("called"), **({"candidates": [0, 1]} | options))


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_where_no_plan_meets_the_limits_the_nearest_wins_though_a_far_one_is_noisier(unit):
    def plan(x, rng):
        wait, spread, loss = [(7, 0.1, 2), (100, 40, 1.9)][int(x[0])]
        return -x[0], wait + spread * rng.normal(), unit * (loss + 0.3 * rng.normal())

    result = sa.select(plan, [0, 1], budget=100, limits=[(None, 1), (None, unit)], seed=0)
    assert (result.success, result.best) == (False, 0)
