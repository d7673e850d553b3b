import multiprocessing
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import Bounds, OptimizeResult, rosen

import torchsa as sa
from benchmarks.minimize_scaling import QUADRATICS, closed_share
from tests import simulators
from tests.events import read_curves
from tests.jobs import assert_same, through_a_file
from tests.scripts import ROOT

small_and_large = pytest.mark.parametrize("budget", [100, 1000])


def solve(fun, x0, budget=1000, **options):
    return sa.minimize(fun, x0, budget=budget, **({"seed": 0, "progress": False} | options))


def bowl(x, rng):
    return ((x - rng.normal([1, -2, 3], 0.1)) ** 2).sum()


def recording(fun, points):
    def record(x, rng):
        points.append(x.copy())
        return fun(x, rng)

    return record


@pytest.mark.parametrize("shares_numbers", [True, False])
def test_a_steep_bowl_needs_no_tuning(shares_numbers):
    own = np.random.default_rng(0)
    result = solve(
        lambda x, rng: 500 * (x[0] - 1) ** 2 + (rng if shares_numbers else own).normal(), 4
    )
    assert isinstance(result, OptimizeResult)
    assert result.success
    assert result.x == pytest.approx([1], abs=0.05)


def test_it_works_without_rng_and_never_rounds_an_integer_start():
    np.random.seed(0)
    result = solve(lambda x: ((x - [0.5, 0.25]) ** 2).sum() + 0.1 * np.random.normal(), [2, -1])
    assert result.x == pytest.approx([0.5, 0.25], abs=0.05)


def test_one_run_leaves_nothing_for_the_next():
    def run(factor):
        return solve(lambda x: factor * x[0] ** 2, [3.0], 200).x.tolist()

    first = run(1), run(1e4)
    assert (run(1e4), run(1))[::-1] == first
    assert np.abs(first).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3, np.array([1e-3, 1, 1e3])], ids=str)
@pytest.mark.parametrize("start", [0.0, 5.0])
def test_it_finds_each_variables_unit_even_from_zero(unit, start):
    result = solve(lambda x, rng: 1e6 * bowl(x / unit, rng), np.full(3, start) * unit)
    assert result.x / unit == pytest.approx([1, -2, 3], abs=0.08)


def test_it_widens_until_a_far_minimum_shows_through_unshared_noise():
    own = np.random.default_rng(0)
    result = solve(lambda x: ((x / 1e3 - 1) ** 2).sum() + 0.02 * own.normal(), [0, 0])
    assert result.x == pytest.approx([1e3, 1e3], rel=0.1)


def test_a_minimum_just_off_a_bound_is_not_taken_for_the_bound():
    def newsvendor(x, rng):
        return 4 * x[0] - 8 * min(x[0], rng.exponential(1e-4))

    assert solve(newsvendor, [0], bounds=(0, None)).x == pytest.approx(1e-4 * np.log(2), rel=0.3)


def test_it_leaves_a_plateau_and_a_saddle():
    assert solve(lambda x: min((x[0] - 5) ** 2, 9), [1.0]).x == pytest.approx([5], abs=1e-4)
    well = solve(lambda x: (x[0] + x[1]) ** 2 + ((x[0] - x[1]) ** 2 - 4) ** 2 / 16, [2.0, 2.0])
    assert well.fun < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", list(QUADRATICS)[:3])
def test_two_thousand_calls_close_most_of_the_gap_in_200_dimensions(name):
    assert closed_share(name, seed=0) >= 0.9


def test_a_function_without_noise_is_polished():
    result = solve(rosen, [-1.2, 1.0])
    assert result.x == pytest.approx([1, 1], abs=1e-5)
    assert (result.fun, result.fun_stderr) == (rosen(result.x), 0)
    at_a_cliff = solve(lambda x: np.where(x > 2, x, 9 - x).sum(), [3.0] * 5)
    assert at_a_cliff.fun == pytest.approx(10, abs=0.01)


def test_the_value_and_the_improvement_are_the_last_runs_means_on_shared_seeds():
    seen = []

    def noisy(x, rng):
        noise = rng.normal()
        seen.append((x[0], x[0] ** 2 + (1 + x[0]) * noise, noise))
        return seen[-1][1]

    batches = []
    result = solve(noisy, [2.0], 400, callback=lambda result: batches.append(result.nfev))
    points, costs, noise = np.transpose(seen[batches[-3] :])
    there, at_start = points == result.x, points == 2
    assert noise[at_start].tolist() == noise[there][: at_start.sum()].tolist()
    gains = costs[at_start] - costs[there][: at_start.sum()]
    assert result.fun_stderr == pytest.approx(stats.sem(costs[there]))
    for values, mean, (low, high) in (
        (costs[there], result.fun, result.fun_interval),
        (gains, result.improvement, result.improvement_interval),
    ):
        assert mean == pytest.approx(values.mean())
        # Student's interval, with room for skew on either side.
        reach = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
        assert 0.99 * reach < min(mean - low, high - mean) and high - low < 4 * reach


@pytest.mark.slow
def test_the_value_comes_from_fresh_replications_and_its_error_is_honest():
    scores = []
    for seed in range(20):
        seen = []

        def noisy(x, rng, seen=seen):
            seen.append((x[0], rng.normal()))
            return x[0] ** 2 + seen[-1][1]

        result = solve(noisy, [1.0], 400, seed=seed)
        points, noise = np.transpose(seen)
        assert (points[-10:] == result.x).all()
        assert len(set(noise[-10:]) - set(noise[:-10])) == 10
        scores.append((result.fun - result.x[0] ** 2) / result.fun_stderr)
    assert abs(np.mean(scores)) < 4 * 1.1 / 20**0.5  # Student's t has about this deviation.
    assert 0.6 < np.std(scores) < 1.6


@given(
    dimension=st.integers(1, 6),
    extra=st.integers(0, 300),
    place=st.sampled_from([0.0, 0.3, 1.0]),
    width=st.sampled_from([1e-9, 0.1, 1e3]),
    seed=st.integers(0, 99),
)
def test_it_keeps_to_the_bounds_and_the_budget(dimension, extra, place, width, seed):
    points, budget = [], 30 + 2 * dimension + extra
    start, bounds = np.full(dimension, 0.1 + place * width), (0.1, 0.1 + width)
    fun = recording(lambda x, rng: np.cos(x).sum() + seed % 2 * rng.normal(), points)
    result = solve(fun, start, budget, bounds=bounds, seed=seed)
    assert len(points) == result.nfev <= budget
    assert bounds[0] <= np.min([*points, result.x]) <= np.max([*points, result.x]) <= bounds[1]


@pytest.mark.slow
def test_every_form_of_bounds_gives_the_same_answer():
    pairs = [(None, 0.5), (-1, None), (2, 2)]
    results = [
        solve(bowl, start, bounds=bounds).x.tolist()
        for start, bounds in [
            ([0, 0, 2], pairs),
            (np.array([0, 0, 2]), Bounds([-np.inf, -1, 2], [0.5, np.inf, 2])),
            (torch.tensor([0.0, 0, 2]), np.array([[-np.inf, 0.5], [-1, np.inf], [2, 2]])),
        ]
    ]
    assert results[0] == results[1] == results[2] == pytest.approx([0.5, -1, 2], abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (0, 1), "x0": [0, 2, 0]}, r"x0\[1\]=2.*inside"),
        ({"bounds": [(0, 1)] * 2}, "bounds of shape"),
        ({"bounds": (1, 0)}, r"bounds\[0\]=\(1, 0\)"),
        ({"bounds": (0, 0)}, "fix every variable"),
        ({"x0": [0, np.nan, 0]}, r"x0\[1\]=nan"),
        ({"x0": ["a"]}, "x0="),
        ({"x0": [[0, 0]]}, "x0 of shape"),
        ({"budget": 35}, "budget=35 for 3 variables. Use at least 36"),
        ({"callback": 3}, "callback=3"),
        ({"executor": 2}, "executor=2"),
        ({"log_dir": 2}, "log_dir=2"),
    ],
)
def test_bad_input_is_refused_before_any_call(options, message):
    points = []
    with pytest.raises((ValueError, TypeError), match=message):
        solve(recording(bowl, points), **({"x0": [0, 0, 0]} | options))
    assert not points


@pytest.mark.parametrize(("value", "message"), [([1, 2], r"shape \(2,\)"), (None, "None")])
def test_a_wrong_return_is_refused_at_the_first_call(value, message):
    points = []
    with pytest.raises((ValueError, TypeError), match=message):
        solve(recording(lambda x, rng: value, points), [0.0])
    assert len(points) == 1


@small_and_large
@pytest.mark.parametrize("failure", [np.nan, np.inf])
def test_failures_in_part_of_the_space_do_not_lose_the_run(failure, budget):
    result = solve(
        lambda x, rng: failure if x[0] < 0.9 or x[2] > 5 else bowl(x, rng), [4.9] * 3, budget
    )
    assert result.success or budget < 1000
    assert "not finite" in result.message
    assert result.fun < (0.1 if budget == 1000 else 3)  # It starts at 66.


def test_it_finds_the_edge_of_a_failing_region_and_leaves_a_failing_start():
    def walled(x, rng):
        return bowl(x, rng) if x[0] > 2 else np.nan

    for start in (4, 1.5):
        assert solve(walled, [start, 0, 0]).x == pytest.approx([2, -2, 3], abs=0.1)


@pytest.mark.slow
@small_and_large
@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda x, rng: x.sum() + rng.normal(), "no minimum"),
        (lambda x, rng: -np.log1p(x @ x) + rng.normal(), "no minimum"),
        (lambda x, rng: 1.0, "flat"),
        (lambda x, rng: np.nan, "gave NaN"),
    ],
)
def test_it_says_when_there_is_no_minimum(fun, message, budget):
    result = solve(fun, [1.0] * 3, budget)
    assert not result.success
    assert message in result.message
    assert np.isfinite(result.x).all()


@pytest.mark.slow
def test_the_answer_does_not_depend_on_the_executor():
    alone = solve(simulators.bowl, [1.0, 2.0], 120)
    processes = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
    for pool in (ThreadPoolExecutor(3), processes):
        with pool:
            beside = solve(simulators.bowl, [1.0, 2.0], 120, executor=pool)
        assert (beside.x.tolist(), beside.fun) == (alone.x.tolist(), alone.fun)


def test_ctrl_c_a_crash_and_a_callback_each_keep_the_answer_so_far():
    def failing(fault):
        points = []
        return recording(lambda x, rng: fault() if len(points) == 400 else bowl(x, rng), points)

    interrupted = solve(failing(lambda: signal.raise_signal(signal.SIGINT)), [0, 0, 0])
    with pytest.raises(sa.SimulationError, match="ZeroDivisionError") as crash:
        solve(failing(lambda: 1 / 0), [0, 0, 0])
    stopped = solve(bowl, [0, 0, 0], callback=lambda result: result.nfev > 390)
    for result in (interrupted, crash.value.result, stopped):
        assert not result.success
        assert 390 < result.nfev < 430
        assert result.x == pytest.approx([1, -2, 3], abs=0.15)


def test_it_logs_to_tensorboard(tmp_path):
    result = solve(bowl, [0, 0, 0], log_dir=tmp_path)
    curves = read_curves(tmp_path)
    assert curves["average/x/2"][result.nfev] == pytest.approx(result.x[2])
    assert curves["objective"][result.nfev] == pytest.approx(result.fun)


def advance(search, fun, batches=10**6):
    while batches and not search.done:
        points, seeds = search.ask()
        search.tell([fun(x, np.random.default_rng(seed)) for x, seed in zip(points, seeds)])
        batches -= 1
    return search


def exact(x, rng):
    return rosen(x)


@pytest.mark.slow
@pytest.mark.parametrize(("fun", "budget"), [(bowl, 100), (bowl, 300), (exact, 300)])
def test_ask_tell_is_minimize_and_resumes_bit_for_bit_after_every_batch(fun, budget):
    search = sa.AskTell([0, 0, 0], budget=budget, seed=0)
    while not search.done:
        asked, saved = search.ask(), through_a_file(search.state_dict())
        search = sa.AskTell([0, 0, 0], budget=budget, seed=1)
        search.load_state_dict(saved)
        np.testing.assert_equal(search.ask(), asked)
        advance(search, fun, 1)
    np.testing.assert_equal(dict(search.result()), dict(solve(fun, [0, 0, 0], budget)))


def test_ask_tell_refuses_misuse_and_stays_as_it_was():
    search = advance(sa.AskTell([0, 0, 0], budget=300, seed=0), bowl, 3)
    before = search.state_dict()
    search.ask()[0][:] = np.nan
    with pytest.raises(ValueError, match=r"values of shape \(2,\)"):
        search.tell([1.0, 2.0])
    with pytest.raises(ValueError, match="budget=400"):
        search.load_state_dict(sa.AskTell([0, 0, 0], budget=400).state_dict())
    with pytest.raises(ValueError, match="lacks or adds"):
        search.load_state_dict(before | {"search": {"budget": 300}})
    assert_same(search.state_dict()["search"]["told"], before["search"]["told"])
    assert advance(search, bowl).result().x.tolist() == solve(bowl, [0, 0, 0], 300).x.tolist()
    with pytest.raises(RuntimeError, match="done"):
        search.ask()


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/checkpoints/*/others/AskTell*.pt")))
def test_a_committed_checkpoint_opens_whole(path):
    saved = torch.load(path)
    search = sa.AskTell([0, 0, 0], budget=saved["budget"])
    search.load_state_dict(saved["checkpoint"])
    assert search.result().x == pytest.approx(saved["x"].numpy())
    assert search.ask()[0] == pytest.approx(saved["points"].numpy())
    result = advance(search, exact).result()
    assert result.nfev <= saved["budget"]
    assert result.fun == rosen(result.x) <= min(rosen(np.zeros(3)), rosen(saved["x"].numpy()))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_shallow_minimum_far_from_the_start_is_a_success(seed):
    own = np.random.default_rng(seed)

    def order_cost(x):  # It falls steeply to its least near 280, and then barely rises.
        return 4e4 / (x[0] + 1) + 0.5 * x[0] + 2e4 / (x[0] + 1) ** 2 + 20 * own.normal()

    result = solve(order_cost, [10.0], bounds=(0, None), seed=seed)
    assert result.success and 200 < result.x[0] < 400  # Either end costs 17 more than the least.
