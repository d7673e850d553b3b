"""`find_root` on inputs that invite a confident wrong answer."""

import math
from functools import partial

import numpy as np
import pytest

from torchsa import find_root

solve = partial(find_root, seed=0, progress=False)


def runs(fun, start, budget, count, **options):
    return [solve(fun, start, budget=budget, seed=seed, **options) for seed in range(count)]


def false_claims(results, root):
    return sum(r.success and not r.interval[0][0] <= root <= r.interval[1][0] for r in results)


@pytest.mark.parametrize(
    ("fun", "start", "root"),
    [
        (lambda x: 2 * x + 14, 1, -7),
        (lambda x: np.cos(x) + 0.5, 0, 2 * math.pi / 3),
        (lambda x: np.arctan(x - 40), 1, 40),
        (lambda x: 1e-9 * (x - 1e6), 1, 1e6),
    ],
)
def test_a_function_without_noise_is_solved_on_a_small_budget(fun, start, root):
    result = solve(fun, start, budget=300)
    assert result.success and abs(result.x) == pytest.approx([abs(root)], rel=1e-7)


def test_wide_bounds_do_not_spoil_a_good_start():
    def fun(x, rng):
        return np.tanh(50 * (x - [0.02, 0.3])) + 0.1 * rng.standard_normal(2)

    result = solve(fun, [0.021, 0.29], budget=800, bounds=(0, 1000))
    assert result.success and result.x == pytest.approx([0.02, 0.3], abs=1e-3)


@pytest.mark.parametrize(("budget", "calls"), [(5000, 1000), (400, 400)])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_function_with_rng_is_given_time_to_show_a_rare_event(budget, calls, noise):
    result = solve(lambda x, rng: x - 3 + noise * rng.normal(), 1, budget=budget, tolerance=0.1)
    assert result.success and calls <= result.nfev < 1.3 * calls


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "root", "options"),
    [
        (lambda x, rng: x - 200 * (rng.random() < 0.01), 2, {"tolerance": 1.5}),
        (lambda x, rng: x - rng.lognormal(0, 1.2), math.exp(0.72), {}),
        (lambda x, rng: (x + 2) ** 5 + rng.normal(), -2, {}),
    ],
)
def test_intervals_hold_under_rare_events_skew_and_flat_roots(fun, root, options):
    # `python -m benchmarks root_verdicts` has more kinds, such as far quantiles.
    results = runs(fun, 1, count=20, **{"budget": 2000} | options)
    assert sum(r.success for r in results) >= 14 and false_claims(results, root) <= 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        lambda x, rng: 1 / (1 + np.exp(x)) + 0.1 * rng.normal(),
        lambda x, rng: abs(x) + 0.1 + rng.normal(),
    ],
)
def test_a_function_that_only_nears_zero_has_no_root(fun):
    assert sum(r.success for r in runs(fun, 1, 1000, 15)) <= 1


@pytest.mark.slow
def test_intervals_hold_where_a_diagonal_jacobian_misses_the_couplings():
    def fun(x, rng):
        return np.convolve(x - 3, [-0.35, 1, -0.35], "same") + rng.standard_normal(len(x))

    low, high = solve(fun, np.zeros(110), budget=4000).interval
    assert np.mean((low < 3) & (high > 3)) > 0.85 and np.median(high - low) < 0.3


@pytest.mark.parametrize("options", [{"budget": 400}, {"budget": 3000, "tolerance": 0.5}])
def test_the_last_calls_are_at_the_answer_and_on_new_seeds(options):
    calls = []

    def fun(x, rng):
        calls.append((x[0], rng.normal()))
        return x - 3 + calls[-1][1]

    result = solve(fun, 0, **options)
    points, noises = np.transpose(calls)
    fresh = result.nfev // 25
    assert result.success and (points[-fresh:] == result.x).all()
    assert len({*noises[-fresh:]} - {*noises[:-fresh]}) == fresh


@pytest.mark.parametrize(("change", "reason"), [(2, "fresh calls"), (math.nan, "NaN")])
def test_an_answer_that_fresh_calls_do_not_bear_out_is_no_success(change, reason):
    calls = iter(range(400))

    def fun(x, rng):
        return x - rng.normal(3) + (change if next(calls) >= 380 else 0)

    result = solve(fun, 0, budget=400)
    assert not result.success and reason in result.message and np.isinf(result.interval).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "failure", "options"),
    [
        (1, math.nan, {}),
        (1, math.inf, {"method": "averaged", "tolerance": 0.5}),
        (1, math.nan, {"method": "retrospective"}),
        (0, math.nan, {}),
    ],
)
def test_a_few_failed_calls_at_the_answer_rule_out_success(noise, failure, options):
    def fun(x, rng):
        draw = rng.normal()
        return failure if draw > 2.3 else x[0] - 3 + noise * draw

    result = solve(fun, 0, budget=1200, **options)
    assert not result.success and "in some calls at x" in result.message
    assert result.x == pytest.approx([3], abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "start", "bounds"),
    [
        (lambda x, rng: 1e4 * (rng.exponential(2) - x), 9, (2.25, None)),
        (lambda x, rng: rng.normal([x.sum() - 4, x[0] - x[1] - 2]), [0, 0], (-5, 2.9)),
        (lambda x: x - 3, 0, (0, 3 - 1e-6)),
    ],
)
def test_a_root_just_outside_the_bounds_is_no_success(fun, start, bounds):
    for result in runs(fun, start, 1000, 2, bounds=bounds):
        assert not result.success and "within the bounds" in result.message


def test_an_exact_root_on_a_bound_is_found():
    assert solve(lambda x: x - 3, 0, budget=400, bounds=(0, 3)).success
