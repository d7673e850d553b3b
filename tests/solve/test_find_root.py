from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

from tests.contract.others import root_search
from tests.contract.programs import FIXTURES
from tests.events import read_curves
from torchsa import SimulationError, find_root

METHODS = ["auto", "averaged", "adaptive", "retrospective"]
ROOT = np.array([3.0, 5.0])
ROTATION = np.array([[1.0, 3.0], [-3.0, 1.0]])
solve = partial(find_root, budget=2000, seed=0, progress=False)


def rotating(x, rng):
    return ROTATION @ (x - ROOT) + rng.standard_normal(2)


def half_width(result):
    return result.interval[1] - result.x


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_each_method_solves_a_system_that_is_no_gradient(method):
    result = solve(rotating, [0, 0], method=method)
    assert result.success and result.nfev <= 2000
    assert result.x == pytest.approx(ROOT, abs=0.04)
    # No valid interval is narrower than 1.96 · √(0.1 / 2000), which is 0.014.
    assert (half_width(result) > 0.012).all() and (half_width(result) < 0.06).all()


@pytest.mark.slow
@pytest.mark.parametrize("common", [True, False])
@pytest.mark.parametrize(
    "matrix", [[[1, 4], [0, 1]], [[-2, -1], [-1, -2]], [[0.505, 0.495], [0.495, 0.505]]]
)
def test_any_units_are_found(matrix, common):
    units, sizes, own = np.array([1e-3, 1e3]), np.array([1e6, 1]), np.random.default_rng(0)

    def fun(x, rng):
        return sizes * (matrix @ (x / units - ROOT) + rng.standard_normal(2))

    result = solve(fun if common else lambda x: fun(x, own), [0, 0], budget=4000)
    best = np.linalg.norm(np.linalg.inv(matrix), axis=1) / 4000**0.5
    assert result.success and (abs(result.x / units - ROOT) < 4.5 * best).all()
    assert (half_width(result) / units > 0.85 * 1.96 * best).all()


@pytest.mark.slow
def test_the_error_is_near_its_limit_and_the_intervals_cover():
    results = [solve(rotating, [0, 0], budget=1000, seed=seed) for seed in range(40)]
    errors = np.array([result.x - ROOT for result in results])
    assert np.mean(errors**2) < 2 * 0.1 / 1000
    widths = [half_width(result) for result in results]
    assert np.mean(abs(errors) <= widths) > 0.87
    assert 1 < np.median(widths) / (1.96 * (0.1 / 1000) ** 0.5) < 1.4


@pytest.mark.slow
def test_the_level_sets_the_width():
    wide, narrow = (solve(rotating, [0, 0], budget=500, level=level) for level in (0.99, 0.5))
    ratio = stats.norm.ppf(0.995) / stats.norm.ppf(0.75)
    assert half_width(wide) == pytest.approx(ratio * half_width(narrow), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("share", "quantile"), [(0.5, 0.0), (0.95, 1.645)])
def test_a_quantile_from_far_out_in_the_flat(sign, share, quantile):
    result = solve(lambda x, rng: sign * ((rng.normal() < x) - share), 500, budget=5000)
    assert result.success and result.x == pytest.approx([quantile], abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_it_stops_at_the_tolerance(method):
    result = solve(rotating, [0, 0], budget=10_000, tolerance=[0.04, 0.05], method=method)
    assert result.success and result.nfev < 8000
    assert (half_width(result) <= [0.04, 0.05]).all()


def test_a_tolerance_out_of_reach_is_no_success():
    result = solve(rotating, [0, 0], tolerance=1e-6)
    assert not result.success and "budget ran out" in result.message
    assert result.x == pytest.approx(ROOT, abs=0.04)


def test_a_function_without_noise_is_solved_exactly_and_early():
    result = solve(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1])
    assert result.success and result.nfev < 1000
    assert result.x == pytest.approx([1, 1], abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_singular_jacobian_has_a_root_and_no_interval(method):
    result = solve(lambda x, rng: np.ones(2) * (x.sum() - 4 + rng.normal()), [0, 0], method=method)
    assert result.success and result.x.sum() == pytest.approx(4, abs=0.15)
    assert np.isinf(result.interval).all() and "singular" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("budget", [144, 333, 1001])
def test_calls_stay_within_the_bounds_and_the_budget(method, budget):
    points = []

    def fun(x, rng):
        points.append(x)
        return rotating(x, rng)

    result = solve(fun, [0, 0], bounds=[(0, 3.01), (None, 6)], budget=budget, method=method)
    assert len(points) == result.nfev <= budget
    assert (np.array(points) <= [3.01, 6]).all() and np.min(points, axis=0)[0] >= 0
    assert result.x == pytest.approx(ROOT, abs=4 * budget**-0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "bounds", "reason", "residual"),
    [
        (lambda x, rng: x**2 + 1 + rng.normal(), None, "stays away from zero", (0.7, 3)),
        (lambda x: x**2 + 1, None, "stays away from zero", (1, 1.1)),
        (lambda x: 1.0, None, "stays away from zero", (1, 1)),
        (lambda x, rng: x - 9 + rng.normal(), (0, 4), "x[0] is held at its bound", (-6, -3)),
        (lambda x: np.nan, None, "NaN", None),
    ],
)
def test_no_root_is_no_success(fun, bounds, reason, residual):
    result = solve(fun, 3, bounds=bounds)
    assert not result.success and reason in result.message
    assert np.isinf(result.interval).all() and np.isfinite(result.x).all()
    assert residual[0] <= result.fun[0] <= residual[1] if residual else np.isnan(result.fun[0])


@pytest.mark.slow
@pytest.mark.parametrize("start", [30, -3])
def test_nan_in_part_of_the_space_does_not_lose_the_run(start):
    result = solve(lambda x, rng: np.log(x) + 0.1 * rng.normal() if x > 0 else np.nan, start)
    assert result.success and result.x == pytest.approx([1], abs=0.02)


@pytest.mark.slow
def test_many_variables_take_a_diagonal_jacobian():
    result = solve(lambda x, rng: 1 - x + rng.normal(size=150), np.zeros(150), budget=3000)
    assert result.method == "averaged" and abs(result.x - 1).max() < 0.12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 20}, "budget=20 .* at least 144"),
        ({"bounds": (1, 2)}, r"x0\[0\]=0. Start inside"),
        ({"bounds": [(0, 0), (0, 9)]}, "bounds are equal"),
        ({"method": "newton"}, "method='newton'"),
        ({"tolerance": 0}, "tolerance=0"),
        ({"tolerance": [1, 1, 1]}, "tolerance of shape"),
        ({"level": 95}, "level=95"),
        ({"x0": np.zeros(101), "method": "adaptive"}, "limited to 100"),
        ({"fun": lambda x: np.zeros(3)}, r"shape \(3,\). Return 2 numbers"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"fun": rotating, "x0": [0, 0]} | options)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[1:])
def test_the_result_does_not_depend_on_the_executor(method):
    alone = solve(rotating, [0, 0], budget=500, method=method)
    with ThreadPoolExecutor(3) as pool:
        pooled = solve(rotating, [0, 0], budget=500, method=method, executor=pool)
    np.testing.assert_equal(dict(alone), dict(pooled))


def failing_after(calls, error):
    left = iter(range(calls))

    def fun(x, rng):
        if next(left, None) is None:
            raise error
        return rotating(x, rng)

    return fun


def test_ctrl_c_returns_the_answer_so_far():
    result = solve(failing_after(1000, KeyboardInterrupt), [0, 0])
    assert not result.success and result.nfev == 1000 and "interrupted" in result.message
    assert result.x == pytest.approx(ROOT, abs=0.06)


def test_a_failing_function_leaves_the_answer_so_far():
    with pytest.raises(SimulationError) as caught:
        solve(failing_after(1000, RuntimeError), [0, 0])
    assert caught.value.result.x == pytest.approx(ROOT, abs=0.06)


def test_a_callback_can_stop_the_run():
    result = solve(rotating, [0, 0], callback=lambda result: result.nfev > 500)
    assert not result.success and 500 < result.nfev < 700


def test_tensorboard_shows_the_run(tmp_path):
    result = solve(rotating, [0, 0], log_dir=tmp_path)
    curves = read_curves(tmp_path)
    assert {"parameters/x/0", "residual", "half_width/x/1"} <= set(curves)
    assert curves["average/x/1"][result.nfev] == pytest.approx(result.x[1])


@pytest.mark.slow
def test_it_leaves_a_shelf_where_one_choice_is_never_made_or_says_that_it_failed():
    def shortfall(tolls, rng):  # The last road has no toll, and no equation.
        return (1 / 8 - (np.arange(8) == np.argmax(rng.normal(size=8) - [*tolls, 0])))[:-1]

    start = 100.0 * (-1) ** np.arange(7)
    results = [
        find_root(shortfall, start, budget=8000, seed=seed, progress=False) for seed in range(5)
    ]
    for result in results:
        allowed = np.nan_to_num(half_width(result), posinf=0.4)
        assert result.success == (abs(result.x) < allowed).all()
    assert any(result.success for result in results)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("stop", [1, 300])
def test_a_stopped_run_resumes_to_the_same_bits(tmp_path, method, stop):
    run = partial(solve, rotating, [0, 0], budget=600, method=method)
    assert run(checkpoint=tmp_path / "run.pt", callback=lambda r: r.nfev >= stop).nfev < 500
    np.testing.assert_equal(dict(run(checkpoint=tmp_path / "run.pt", seed=None)), dict(run()))


def test_a_checkpoint_goes_on_to_a_larger_budget_and_refuses_another_problem(tmp_path):
    file = tmp_path / "run.pt"
    first = solve(rotating, [0, 0], budget=200, checkpoint=file)
    content = file.read_bytes()
    for other in ({"x0": [0, 1]}, {"x0": [0]}, {"budget": 150}, {"seed": 1}, {"level": 0.9}):
        with pytest.raises(ValueError, match=f"another search, with {next(iter(other))}="):
            solve(rotating, **{"x0": [0, 0], "checkpoint": file} | other)
        assert file.read_bytes() == content
    longer = solve(rotating, [0, 0], budget=1000, checkpoint=file)
    assert longer.nfev == 1000 and (half_width(longer) < 0.7 * half_width(first)).all()


@pytest.mark.parametrize(("version", "reach"), [(2, 0.05), (3, 1e-6)])
def test_a_saved_search_opens(tmp_path, version, reach):
    saved = torch.load(FIXTURES / f"format-{version}/others/find_root.pt", weights_only=True)
    torch.save(saved["checkpoint"], tmp_path / "run.pt")
    spent = []
    result = root_search(tmp_path / "run.pt", callback=lambda so_far: spent.append(so_far.nfev))
    assert spent[0] > saved["checkpoint"]["spent"] and result.success
    assert result.x == pytest.approx(saved["x"].numpy(), abs=reach)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[1:])
def test_every_batch_but_the_last_fills_the_workers(method):
    spent = []
    result = solve(
        rotating, [0, 0], parallel=48, method=method, callback=lambda r: spent.append(r.nfev)
    )
    assert not np.mod(spent[:-1], 48).any() and result.x == pytest.approx(ROOT, abs=0.05)
