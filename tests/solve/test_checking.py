"""The check of gradients against values, through the doors and `compare`."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torchsa as sa
from benchmarks.gradient_check import on_fault, on_right
from benchmarks.hidden_faults import FAULTS, RIGHT, faulty, normal, step
from tests.problems import leaf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
QUICK = {"x / |x|", "A backward 15% too small"}


def derivatives(objective, params, budget, **options):
    return sa.derivatives(objective, params, budget=budget, progress=False, **{"seed": 0} | options)


def optimize(objective, params, budget, **options):
    return sa.optimize(objective, params, budget=budget, progress=False, **{"seed": 0} | options)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in FAULTS]
)
def test_a_fault_that_no_table_lists_is_mended_or_refused(name):
    objective, theta, truth = faulty(name)
    try:
        result = derivatives(objective, theta, 100_000)
    except ValueError as error:
        assert name.startswith("Straight-through"), error
        return
    assert (
        abs(result.gradient[0] - truth) < 4 * result.gradient_stderr[0] < max(abs(truth) / 2, 0.3)
    )
    assert result.nfev <= 100_000
    assert theta.item() == pytest.approx(0.3)


def test_without_the_check_that_gradient_is_wrong():
    objective, theta, _ = faulty("x / |x|")
    result = derivatives(objective, theta, 20_000, estimator=sa.Auto(check=False))
    assert (abs(result.gradient[0]) < 1e-3, result.differenced) == (True, False)
    assert "not checked" in str(result)
    assert on_fault("x / |x|", 1)[0] == "differences"


@pytest.mark.slow
@pytest.mark.parametrize("name", RIGHT)
def test_a_right_model_keeps_its_estimator(name):
    assert [on_right(name, size, 0) for size in (2, 20)] == [(False, False, True)] * 2


@pytest.mark.parametrize("size", [30, 101])
def test_one_faulty_coordinate_among_many_is_found(size):
    x = leaf([0.5] * size)

    def cost(sim):
        noisy = x + normal(sim, size)
        return 0.1 * noisy.square().sum(1) + 3 * step(noisy[:, 7])

    if size > 100:
        with pytest.raises(ValueError, match=r"disagrees with its values.*SPSA") as caught:
            derivatives(cost, x, 100_000)
        assert not hasattr(caught.value, "result")
        return
    result = derivatives(cost, x, 400_000)
    error = (result.gradient[0][7] - 0.1 - 3 * stats.norm.pdf(0.5)).abs()
    assert result.differenced
    assert error < 4 * result.gradient_stderr[0][7] < 0.8


def test_a_risk_measure_goes_on_with_differences_too():
    scale = leaf(2.0)
    estimator = sa.Distortion(sa.Auto(), sa.CVaR(0.9))

    def cost(sim):
        return scale * scale.detach() * normal(sim)

    result = derivatives(cost, scale, 50_000, estimator=estimator)
    assert result.differenced
    assert result.gradient[0].item() == pytest.approx(40 * stats.norm.pdf(1.2816), rel=0.05)
    assert isinstance(estimator.estimator, sa.Auto)


def test_a_staircase_and_a_tensor_from_outside_raise_no_alarm():
    level = leaf(100.5)
    doubled = 2 * level

    def short(sim):
        return level + 20 * (sim.sample(td.Poisson(100.0), (sim.n,)) > level)

    for objective, slope in ((short, 1), (lambda sim: doubled + normal(sim), 2)):
        result = derivatives(objective, level, 20_000)
        assert (result.gradient[0].item(), result.differenced) == (pytest.approx(slope), False)


def test_a_tensor_from_outside_is_refused_where_the_parameters_must_move():
    theta = leaf([1.0, 2.0])
    scale, view = theta[0].exp(), theta[1]
    for door in (optimize, lambda *args: derivatives(*args, order=2)):
        with pytest.raises(ValueError, match="computed once from a parameter"):
            door(lambda sim: (scale + normal(sim)) ** 2 + theta[1] ** 2, theta, 20_000)
    result = derivatives(lambda sim: (view + normal(sim)) ** 2, theta, 20_000, order=2)
    assert result.hessian[1, 1].item() == pytest.approx(2, rel=1e-3)


def test_differences_take_over_from_a_gradient_of_infinite_variance():
    theta = leaf(0.0)
    truth = 0.2 * 2**-0.4 * math.gamma(0.1) / math.sqrt(2 * math.pi) / 2**0.5

    def cost(sim):
        return (theta + normal(sim)).clamp(min=1e-30) ** 0.2

    results = [derivatives(cost, theta, 200_000, seed=seed) for seed in range(4)]
    preferred = [result for result in results if "less noisy" in result.message]
    assert len(preferred) >= 2
    assert all(result.gradient[0].item() == pytest.approx(truth, rel=0.05) for result in preferred)


@pytest.mark.parametrize("door", [derivatives, optimize])
def test_noise_that_is_seeded_inside_is_refused(door):
    theta = leaf(0.3)

    def cost(sim):
        fixed = torch.tensor(np.random.default_rng(1).normal(size=sim.n))
        return (theta + fixed + 0.3 * normal(sim)) ** 2

    with pytest.raises(ValueError, match=r"same noise in every call.*sim\.seed"):
        door(cost, theta, 200_000)


def hidden_sale(price, seen):
    def cost(sim):
        seen.append(price.item()) if not price.requires_grad else None
        return -price * step(5 + normal(sim) - price)

    return cost


@pytest.mark.slow
def test_optimize_starts_again_on_differences_within_its_bounds():
    price, seen = leaf(1.0), []
    result = optimize(hidden_sale(price, seen), price, 60_000, bounds=(0.5, 9), compile=False)
    assert (result.success, result.differenced) == (True, True)
    assert result.x[0] == pytest.approx(3.91, abs=0.15)
    assert "went on with differences" in result.message
    assert 0.5 <= min(seen) < max(seen) <= 9
    assert result.nfev <= 60_000


@pytest.mark.slow
def test_a_run_on_differences_resumes_bit_for_bit(tmp_path):
    def run(**options):
        price = leaf(4.5)
        return optimize(hidden_sale(price, []), price, 20_000, bounds=(0, 10), **options)

    early = run(checkpoint=tmp_path / "run.pt", callback=lambda r: r.nfev > 6000)
    assert early.differenced
    assert run(checkpoint=tmp_path / "run.pt").x == run().x


def test_optimize_refuses_where_differences_are_too_dear():
    x = leaf([1.0] * 150)
    with pytest.raises(ValueError, match=r"disagrees with its values.*check=False"):
        optimize(lambda sim: ((x + normal(sim, 150)) * x.detach()).sum(1), x, 50_000)


@pytest.mark.slow
def test_optimize_narrows_a_default_perturbation_that_is_too_wide():
    def run(seed):
        x = leaf(0.01)

        def cost(sim):
            return ((100 * x).exp() - 500 * x) * (1 + 0.1 * normal(sim))

        return optimize(cost, x, 20_000, estimator=sa.FiniteDifference([x]), seed=seed)

    results = list(map(run, range(4)))
    found = [result.x[0] for result in results if result.success]
    assert all(result.differenced for result in results) and len(found) >= 3
    assert found == pytest.approx([math.log(5) / 100] * len(found), rel=0.02)


def test_compare_shows_the_check_of_each_estimator():
    objective, theta, _ = faulty("A detached factor")
    estimators = [sa.Pathwise(replications=64), sa.FiniteDifference([theta], replications=64)]
    result = sa.compare(objective, [theta], estimators, calls=100)
    assert [row.agrees_with_values for row in result.rows.values()] == [False, True]
    assert result.flagged == ["Pathwise"]
    assert "(!) Pathwise disagrees with the values: a step in coordinate 0" in str(result)


@pytest.mark.slow
def test_a_hidden_rounding_before_a_comparison_is_not_taken_for_a_staircase():
    theta = leaf(0.3)

    def cost(sim):
        draw = theta + normal(sim)
        return draw + (Rounded.apply(draw) > 0.5)

    result = derivatives(cost, theta, 200_000)
    assert result.differenced
    assert result.gradient[0].item() == pytest.approx(1 + stats.norm.pdf(0.2), abs=0.05)


class Rounded(torch.autograd.Function):
    forward = staticmethod(lambda context, x: x.round())
    backward = staticmethod(lambda context, grad: grad)


def test_an_index_from_numpy_is_refused():
    theta, tariff = leaf(0.3), torch.tensor([1.0, 2.0, 4.0])

    def cost(sim):
        draw = theta + normal(sim)
        return draw + tariff[np.digitize(draw.detach().numpy(), [0, 1])]

    with pytest.raises(ValueError, match="past 'numpy'"):
        sa.Auto(replications=64, seed=0)(cost)


def test_a_rare_event_beside_a_bound_raises_no_alarm():
    chance = leaf(1e-7, torch.float64)
    result = derivatives(lambda sim: sim.sample(td.Bernoulli(chance), (sim.n,)), chance, 20_000)
    assert (result.gradient[0].item(), result.differenced) == (pytest.approx(1), False)
