import dataclasses
import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torchsa as sa
from tests.contract.others import selection
from tests.contract.programs import FIXTURES


def choose(fun, candidates, budget=3000, **options):
    return sa.select(fun, candidates, budget=budget, **({"seed": 0, "progress": False} | options))


def noisy(x, rng):  # Most of the noise is shared.
    return x[0] + 10 * rng.normal() + rng.normal(size=99)[int(10 * x[0])]


def test_it_finds_the_best_and_by_how_much_and_spends_less_on_the_clearly_worse():
    plans = np.array([5, 0.2, 0, 3])
    result = choose(noisy, plans, 4000)
    assert (result.best, result.success, result.x.tolist()) == (2, True, [0])
    low, high = result.difference_interval
    assert (np.abs(result.difference - plans) <= high - low).all() and (high - low < 0.5).all()
    # A difference keeps only the noise that is not shared, whose variance is 2.
    reach = 1.96 * np.sqrt(2 / np.minimum(result.runs, result.runs[2])) * (plans > 0)
    assert (high - low) / 2 == pytest.approx(reach, rel=0.25)
    assert result.means_stderr == pytest.approx(np.sqrt(101 / result.runs), rel=0.2)
    assert (np.abs(result.means - plans) < 4 * result.means_stderr).all()
    assert 500 <= result.runs[0] < result.runs[2] and result.runs.sum() == result.nfev == 4000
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

    result = choose(cost, [0, 1, 2])
    assert (result.best, result.success) == (0, True)
    assert "of the plans that work" in result.message and result.failures[2] == result.runs[2]
    assert not choose(cost, [2]).success


@pytest.mark.slow
def test_a_success_is_right_as_often_as_the_level_says():
    def cost(x, rng):
        return 0.202 * (x[0] > 0) + rng.exponential(size=4)[int(x[0])]

    results = [choose(cost, range(4), 600, tolerance=0.2, level=0.9, seed=s) for s in range(100)]
    chosen = [result.best for result in results if result.success]
    assert len(chosen) > 25
    assert np.mean(np.array(chosen) == 0) >= 0.9


def test_the_answer_does_not_depend_on_the_executor():
    with ThreadPoolExecutor(3) as pool:
        beside = choose(noisy, [0, 1], 200, executor=pool)
    np.testing.assert_equal(dict(beside), dict(choose(noisy, [0, 1], 200)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": []}, "candidates of shape"),
        ({"candidates": {}}, "candidates of shape"),
        ({"candidates": "ab"}, "candidates='ab'. Give a list"),
        ({"candidates": {1, 2}}, "Give a list"),
        ({"candidates": 3}, "candidates=3"),
        ({"candidates": [[1, 2], [np.inf]]}, r"candidates\[1\]\[0\]=inf"),
        ({"parallel": 0}, "parallel=0"),
        ({"callback": 1}, "callback=1"),
        ({"checkpoint": 1}, "checkpoint=1"),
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


def with_late_event(plan, size, at):
    """Plan i costs i, but for one event on that run of one plan. The noise is shared."""
    runs = itertools.count()
    return lambda x, rng: x[0] + rng.normal() + size * (x[0] == plan and next(runs) == at)


@pytest.mark.parametrize("tolerance", [None, 0.1])
def test_a_rare_cost_counts_though_the_plans_behind_never_ran_its_seed(tolerance):
    result = choose(with_late_event(0, 1e4, 550), range(6), tolerance=tolerance)
    assert result.best == 1 and result.means[0] > 5


@pytest.mark.slow
def test_a_rare_cost_at_the_very_end_leaves_the_leader_in_doubt():
    assert choose(with_late_event(0, 0, 0), range(6)).runs[0] > 1700
    result = choose(with_late_event(0, 1e4, 1700), range(6))
    assert result.best == 1 and not result.success


@pytest.mark.slow
def test_the_long_tail_of_shared_noise_is_no_rare_cost():
    def cost(x, rng):
        return 0.1 * x[0] + rng.lognormal(0, 1.5)

    results = [choose(cost, range(5), 2000, seed=seed) for seed in range(8)]
    assert sum(result.success and result.best == 0 for result in results) >= 7


@pytest.mark.slow
def test_a_rare_cost_of_a_third_plan_does_not_upset_the_order_of_two_others():
    def cost(x, rng):
        return rng.normal() + (x[0] or 1500 * (rng.random() < 0.004))

    assert {choose(cost, range(8), 2000, seed=seed).best for seed in range(6)} <= {0, 1}


def test_a_rare_gain_brings_back_a_plan_that_was_behind():
    assert choose(with_late_event(3, -1e5, 200), range(6)).best == 3


@pytest.mark.slow
def test_a_tolerance_waits_for_a_rare_cost_and_no_longer():
    def cost(plan, rng):
        return rng.normal() + (2000 * (rng.random() < 0.004) if plan == "risky" else 3)

    for seed in range(6):
        result = choose(cost, ["risky", "safe"], 5000, tolerance=0.5, seed=seed)
        assert not (result.success and result.x == "risky")
    clear = choose(lambda x, rng: x[0] + rng.normal(), [0, 1], 10_000, tolerance=0)
    assert clear.success and clear.runs[0] >= 2000 and clear.nfev < 5000


@pytest.mark.parametrize(("usual", "limit"), [(0, (None, 0.004)), (1, (0.996, None))])
def test_only_a_count_of_runs_bounds_an_event_that_never_came(usual, limit):
    few, many = (choose(lambda x: (x[0], usual), [1, 2], n, limits=[limit]) for n in (400, 2400))
    assert not few.success and "may not meet" in few.message
    assert many.success and many.best == 0


def test_an_unseen_event_is_as_large_as_other_plans_show_and_a_fixed_output_has_none():
    def loss(x, rng):
        return x[0], 500.0 * (x[0] == 0 and rng.random() < 0.2)

    assert not choose(loss, [0, 1], 400, limits=[(None, 1)]).success
    assert choose(loss, [0, 1], 400, limits=[(None, 30)]).success
    wages = choose(lambda x: (-x[0], x[0]), [40, 50, 60], 100, limits=[(None, 50)])
    assert (wages.success, wages.best) == (True, 1)


@pytest.mark.parametrize("ruin", [(math.inf, 0.5), (math.inf, math.nan), math.inf, (0, math.inf)])
def test_one_infinite_value_loses(ruin):
    runs = itertools.count()

    def cost(x, rng):
        return ruin if x[0] == 0 and next(runs) == 250 else (x[0] + rng.normal(), rng.random())

    result = choose(cost, [0, 1], 600, limits=[(None, 2)])
    assert (result.best, result.success) == (1, True) and "inf" in str(result)


@pytest.mark.parametrize("value", [math.inf, -math.inf])
def test_an_infinite_mean_is_no_success(value):
    result = choose(lambda x, rng: value if rng.random() < 0.1 else x[0], [0, 1], 200)
    assert not result.success and result.fun == value and f"cost is {value}" in str(result)


@pytest.mark.parametrize(("failing", "succeeds"), [(0, False), (1, True)])
def test_one_failed_call_rules_out_success_only_at_the_answer(failing, succeeds):
    runs = itertools.count()
    result = choose(lambda x: math.nan if x == failing and next(runs) == 7 else x[0], [0, 1], 100)
    assert (result.best, result.success) == (0, succeeds) and "NaN" in result.message


@dataclasses.dataclass
class Rule:
    days: frozenset


@pytest.mark.parametrize(
    "plans",
    [
        ["fifo", "10"],
        [{"nurses": 3}, {"nurses": 4, "rule": "fifo"}],
        [min, lambda: None],
        [3, None],
        [Rule(frozenset("ab")), Rule(frozenset("c"))],
        [torch.nn.Sequential(torch.nn.ReLU()), torch.nn.Tanh()],
    ],
)
def test_any_objects_arrive_as_they_are(plans):
    result = choose(lambda plan: float(plan is not plans[1]), iter(plans), 40)
    assert result.success and result.x is plans[1] and "best" in str(result)


@pytest.mark.parametrize(
    "plans", [[[1, 2], [3]], [(1, 2), (3, 0)], torch.tensor([1, 3]), {"few": 1, "many": 3}]
)
def test_numbers_arrive_as_float_arrays_of_their_own(plans):
    def cost(x):
        assert x.dtype == np.float64 and x.ndim == 1
        x *= -1
        return x[0]

    result = choose(cost, plans, 40)
    assert (result.best, result.x[0]) == (1, 3)
    if isinstance(plans, dict):
        assert result.name == "many" and "few" in str(result) and "'many' is" in result.message


def test_a_data_frame_gives_rows():
    import pandas as pd

    plans = pd.DataFrame({"nurses": [3, 4], "rule": ["fifo", "acuity"]})
    assert choose(lambda plan: plan["nurses"], plans, 40).x == {"nurses": 3, "rule": "fifo"}
    assert choose(lambda x: x[0], plans[["nurses"]], 40).x.tolist() == [3]


def test_every_batch_but_the_last_fills_the_workers_and_a_callback_stops_the_run():
    seen = []
    result = choose(noisy, [0, 1, 2], 1000, parallel=7, callback=seen.append)
    assert not any(so_far.nfev % 7 or so_far.success for so_far in seen[:-1])
    assert len(seen) > 10 and result.nfev == 1000
    stopped = choose(noisy, [0, 1], callback=lambda so_far: so_far.nfev > 100)
    assert not stopped.success and 100 < stopped.nfev < 200


def breaking(at, error):
    calls = itertools.count()

    def cost(x, rng):
        if next(calls) == at:
            raise error
        return noisy(x, rng)

    return cost


@pytest.mark.parametrize("at", [0, 1, 30, 333])
def test_ctrl_c_keeps_every_call_and_the_run_resumes_to_the_same_bits(at, tmp_path):
    options = {"candidates": [2, 0, 0.1], "budget": 500, "checkpoint": tmp_path / "run.pt"}
    cut = choose(breaking(at, KeyboardInterrupt), **options)
    assert cut.runs.sum() == cut.nfev == at and "interrupted" in str(cut)
    resumed = choose(noisy, seed=None if at else 0, **options)
    np.testing.assert_equal(dict(resumed), dict(choose(noisy, [2, 0, 0.1], 500)))


def test_an_error_keeps_the_calls_before_it_and_an_edit_of_one_plan_is_refused(tmp_path):
    options = {"candidates": [2, 0, 1], "checkpoint": tmp_path / "run.pt"}
    with ThreadPoolExecutor(1) as pool, pytest.raises(sa.SimulationError) as caught:
        choose(breaking(40, ZeroDivisionError), executor=pool, **options)
    assert caught.value.result.runs.sum() == 40
    with pytest.raises(ValueError, match="model has changed"):
        choose(lambda x, rng: noisy(x, rng) + (x[0] == 2), **options)


def test_a_checkpoint_takes_a_larger_budget_and_no_other_plans(tmp_path):
    def run(rule=1, **options):  # Each run makes its functions anew, as another process would.
        plans = [{"rule": lambda: 0, "size": rule}, {"rule": lambda: 1, "size": 2}]
        options = {"budget": 100, "checkpoint": tmp_path / "run.pt"} | options
        return choose(lambda plan, rng: plan["rule"]() + rng.normal(), plans, **options)

    run()
    content = (tmp_path / "run.pt").read_bytes()
    for name, other in [
        ("candidates", {"rule": 5}),
        ("seed", {"seed": 1}),
        ("budget", {"budget": 50}),
    ]:
        with pytest.raises(ValueError, match=f"another search, with {name}="):
            run(**other)
    assert (tmp_path / "run.pt").read_bytes() == content
    with pytest.warns(UserWarning, match="is complete"):
        assert run().success
    assert [run(budget=budget).nfev for budget in (101, 300)] == [101, 300]


def test_a_saved_selection_opens(tmp_path):
    saved = torch.load(FIXTURES / "format-3/others/select.pt", weights_only=True)
    torch.save(saved["checkpoint"], tmp_path / "run.pt")
    result = selection(tmp_path / "run.pt")
    assert result.x == {"stock": 5} and result.means == pytest.approx(saved["means"].numpy())
