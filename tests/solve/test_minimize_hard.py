"""`minimize` on valleys, walls, odd scales and wild values, and what it then claims."""

import numpy as np
import pytest
from scipy.optimize import rosen

from benchmarks.error_rates import coverage
from tests.solve.test_minimize import solve

pytestmark = pytest.mark.slow


def bowl(x):
    return np.square(x - 1).sum()


def test_it_follows_a_narrow_valley_across_the_axes():
    own, axes = (
        np.random.default_rng(0),
        np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0],
    )

    def valley(x):
        return [1, 1e2, 1e4] @ (axes @ (x - 1)) ** 2

    assert valley(solve(lambda x: valley(x) * own.lognormal(0, 0.3), [0, 0, 0], 2000).x) < 1e-3
    assert rosen(solve(lambda x: rosen(x) * own.lognormal(0, 0.1), [-1.2, 1], 1500).x) < 1e-3


@pytest.mark.parametrize(
    ("unit", "bounds"),
    [(1e7, None), (1e-8, None), (1, (-1e12, 1e12)), (np.array([1e-6, 1e6]), None)],
)
def test_it_finds_a_scale_that_neither_the_start_nor_the_box_shows(unit, bounds):
    own = np.random.default_rng(0)
    result = solve(lambda x: bowl(x / unit) + own.normal(0, 0.05), [0, 0], bounds=bounds)
    assert result.success
    assert bowl(result.x / unit) < 0.02


def test_a_scale_may_change_by_many_powers_of_ten_on_the_way():
    far = solve(lambda x, rng: bowl(1e3 * x + rng.normal(0, 0.3, 2)), [1e6, 1e3], 2000)
    assert far.x == pytest.approx([1e-3, 1e-3], rel=0.15)
    logs = solve(
        lambda x, rng: bowl(np.log(1e4 * x) + rng.normal(0, 0.3)), [50.0], 3000, bounds=(1e-9, None)
    )
    assert logs.x == pytest.approx([np.e / 1e4], rel=0.2)


@pytest.mark.parametrize("beyond", [np.nan, np.ma.masked, 1e4, 1e30], ids=str)
def test_it_slides_along_a_slanted_wall(beyond):
    own = np.random.default_rng(0)

    def walled(x):
        return beyond if x @ [1, 2] > 0.5 else bowl(x) + own.normal(0, 0.01)

    result = solve(walled, [-2, 0], 1500)
    assert result.x @ [1, 2] <= 0.5
    assert bowl(result.x) < 1.25 + 0.03


def test_failures_at_random_are_no_wall():
    own = np.random.default_rng(0)
    result = solve(lambda x: np.nan if own.random() < 0.3 else bowl(x) + own.normal(0, 0.3), [4, 4])
    assert bowl(result.x) < 0.05


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_rare_cost_counts_unless_the_search_is_robust(is_shared):
    own = np.random.default_rng(0)

    def cost(x, rng):  # The mean is least at 2, and the usual value at 0.
        return x[0] ** 2 + 25 * (x[0] - 4) ** 2 * ((rng if is_shared else own).random() < 0.04)

    result = solve(cost, [-3.0], 8000)
    assert result.x == pytest.approx([2], abs=0.5)
    assert result.fun_interval[0] < 8 < result.fun_interval[1]
    if not is_shared:
        assert solve(cost, [-3.0], 1000, robust=True).x == pytest.approx([0], abs=1e-3)


@pytest.mark.parametrize("robust", [False, True])
def test_wild_errors_of_either_sign_do_not_blur_the_answer(robust):
    own = np.random.default_rng(0)

    def cost(x):
        return bowl(x) + own.normal(0, 1e-3) + own.choice([0, -100, 100], p=[0.9, 0.05, 0.05])

    result = solve(cost, [0, 0], 2000, robust=robust)
    assert bowl(result.x) < 1e-3
    assert ("wild" in result.message) is not robust


def test_a_rare_cost_among_many_variables_is_weighed():
    def cost(x, rng):  # The mean is least at 0.75, and the usual value at 0.
        return x @ x + 100 * bowl(x) * (rng.random() < 0.03) + rng.normal(0, 0.1, 12) @ x

    assert solve(cost, np.full(12, 2.0), 4000).x.mean() == pytest.approx(0.75, abs=0.25)


def test_a_success_in_a_rotated_valley_of_25_is_at_its_floor():
    axes = np.linalg.qr(np.random.default_rng(3).normal(size=(25, 25)))[0] * np.geomspace(1, 50, 25)
    result = solve(lambda x, rng: bowl(x @ axes) + rng.normal(), np.full(25, -2.0), 2500)
    assert result.success and bowl(result.x @ axes) < 1


def test_a_start_close_to_a_bound_beside_which_the_cost_has_a_pole():
    def cost(x, rng):  # The mean is least at 0.1 and 2.
        return x @ [100, 1] + rng.exponential([1, 4] / x).sum()

    assert solve(cost, [1.0, 1], bounds=(1e-9, 100)).x == pytest.approx([0.1, 2], rel=0.2)


def test_variables_in_mixed_units_all_move():
    own, start, units = np.random.default_rng(0), np.array([3e5, 0, 2e-4]), [1e4, 1e-7, 1e-4]
    result = solve(lambda x: bowl((x - start) / units) + own.normal(0, 0.05), start)
    assert result.success and bowl((result.x - start) / units) < 0.05


@pytest.mark.parametrize("failure", [np.inf, np.nan])
def test_a_cost_that_fails_ever_more_often_is_no_success(failure):
    for seed in range(3):
        result = solve(
            lambda x, rng: failure if rng.exponential() > x[0] else x[0], [9.0], seed=seed
        )
        assert not result.success or np.exp(-result.x[0]) < 0.01


def test_an_infinite_value_at_the_answer_is_its_cost():
    result = solve(lambda x, rng: np.inf if rng.random() < 0.2 else bowl(x), [3.0], 400)
    assert (result.success, result.fun) == (False, np.inf)
    assert "an infinity" in result.message


def test_noise_alone_is_no_success_and_is_seldom_left_for_a_worse_point():
    own = np.random.default_rng(0)
    results = [solve(lambda x: own.exponential(), [3.0, 1], 400, seed=s) for s in range(30)]
    assert sum(result.success for result in results) <= 1
    assert sum(result.x.tolist() == [3, 1] for result in results) >= 15


def test_a_start_that_is_the_minimum_is_a_success():
    own = np.random.default_rng(0)
    result = solve(lambda x: bowl(x) + own.normal(0, 0.1), [1, 1])
    assert result.success
    assert bowl(result.x) < 0.01


def test_the_intervals_cover_under_skewed_noise_on_a_small_budget():
    assert (coverage(runs=50) > [0.9, 0.85]).all()
