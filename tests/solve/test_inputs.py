"""`inputs=` against the delta method in closed form."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal, Poisson

import torchsa as sa

pytestmark = pytest.mark.slow

COV = np.array([[4.0, 1], [1, 2]])
Z = stats.norm.ppf(0.75)


def tensors(*values):
    return [torch.tensor(value, requires_grad=True) for value in values]


def newsvendor(cost, door=sa.optimize, **options):
    stock, mean, spread = tensors(100.0, 100.0, 20.0)

    def objective(sim):
        return cost(stock, sim.sample(Normal(mean, spread), (sim.n,)))

    options = {"budget": 300_000, "seed": 0, "inputs": ([mean, spread], COV)} | options
    result = door(objective, [stock], progress=False, **options)
    assert (mean.item(), spread.item()) == (100, 20) and mean.requires_grad
    assert result.nfev <= options["budget"]
    return result


def plain(stock, demand):
    return stock + 4 * (demand - stock).relu()


def assert_reach(interval, slopes, cov=COV, rel=0.12):
    error = np.sqrt(np.array(slopes) @ cov @ slopes)
    assert np.diff(np.ravel(interval))[0] == pytest.approx(2 * 1.96 * error, rel=rel)


@pytest.mark.parametrize(
    ("cost", "options", "cost_slopes"),
    [
        (plain, {}, [1, 4 * stats.norm.pdf(Z)]),
        (plain, {"compile": False}, [1, 4 * stats.norm.pdf(Z)]),
        (lambda *parts: -plain(*parts), {"maximize": True}, [1, 4 * stats.norm.pdf(Z)]),
        (lambda s, d: [s + 0 * d, d > s], {"limits": [(None, 0.25)]}, [1, Z]),
        (lambda s, d: [-s + 0 * d, d < s], {"limits": [(0.75, None)], "maximize": True}, [1, Z]),
    ],
)
def test_the_optimum_moves_as_a_quantile_does(cost, options, cost_slopes):
    stacked = (lambda *parts: torch.stack(cost(*parts), 1)) if "limits" in options else cost
    result = newsvendor(stacked, **options)
    np.testing.assert_allclose(result.sensitivity, [[1, Z]], atol=0.15)
    assert_reach(result.interval, [1, Z])
    assert_reach(result.optimum_interval, cost_slopes)
    assert result.input_share[0] > 0.9 and "from the inputs" in str(result)


def test_a_firm_bound_holds_and_a_weak_one_may_give_way():
    firm, weak = (newsvendor(plain, bounds=(0, high)) for high in (100, 112.5))
    assert firm.sensitivity.tolist() == [[0, 0]] and np.ptp(firm.interval) == 0
    assert weak.at_bound[0] and weak.interval[0][0] < 109


def test_a_slack_limit_that_other_inputs_would_break_widens_the_interval():
    def cost(stock, demand):
        return torch.stack([(stock - 115 + demand - demand.detach()) ** 2, demand > stock], 1)

    assert np.ptp(newsvendor(cost, limits=[(None, 0.25)], budget=50_000).interval) > 5


def test_shares_keep_their_sum():
    weights, returns = tensors([0.3, 0.3, 0.4], [0.1, 0.2, 0.3])

    def cost(sim):
        return (weights - sim.sample(Normal(returns, 0.1), (sim.n,))).square().sum(1)

    options = {"constraint": sa.Simplex(), "inputs": (returns, [1e-4] * 3), "seed": 0}
    result = sa.optimize(cost, [weights], budget=50_000, **options)
    np.testing.assert_allclose(result.sensitivity, np.eye(3) - 1 / 3, atol=0.01)


def test_a_fit_of_counts_reaches_a_whole_decision_on_the_tape():
    rate, stock = tensors(1.0, 5.0)
    seen = np.random.default_rng(0).poisson(30, (25, 1))
    fit = sa.calibrate(
        lambda sim: sim.sample(Poisson(rate), (sim.n,)), [rate], seen, budget=10_000, seed=0
    )

    def cost(sim):
        return plain(stock, sim.sample(Poisson(rate), (sim.n,)))

    result = sa.optimize(cost, [stock], budget=200_000, integrality=True, inputs=fit, seed=0)
    slope = 4 * stats.poisson.sf(stock.item() - 1, rate.item())
    assert_reach(result.optimum_interval, [slope], fit.cov, rel=0.2)
    assert result.compiled and np.isnan(result.sensitivity).all()


def test_every_derivative_includes_their_error():
    result = newsvendor(lambda s, d: s**2 * d / 1e4, sa.derivatives, order=2)
    np.testing.assert_allclose(result.sensitivity, [1, 0], atol=0.02)
    errors = [result.value_stderr, result.gradient_stderr[0], result.hessian_stderr[0, 0]]
    np.testing.assert_allclose(errors, [2, 0.04, 4e-4], rtol=0.02)
    assert_reach(result.value_interval, [1, 0], rel=0.02)
    assert result.input_share > 0.99 and "include the inputs" in str(result)


def test_a_run_that_is_cut_short_claims_no_interval_and_resumes(tmp_path):
    options = {"budget": 50_000, "checkpoint": tmp_path / "run.pt"}
    stopped = newsvendor(plain, callback=lambda result: result.nfev > 30_000, **options)
    assert np.isinf(stopped.interval).all()
    whole = newsvendor(plain, budget=50_000).interval
    for _ in range(2):
        np.testing.assert_array_equal(newsvendor(plain, **options).interval, whole)


def test_bad_inputs_are_named():
    stock, mean, other = tensors(1.0, 2.0, 3.0)
    doubled = 2 * other

    def cost(sim):
        return (stock - doubled - sim.sample(Normal(mean, 1.0), (sim.n,))) ** 2

    outside = sa.calibrate(lambda x, rng: rng.normal(x), 0, [1.0], budget=700, seed=0)
    for inputs, message in [
        ([mean], "pair of tensors and their covariance"),
        (outside, r"pass \(tensors, fit.cov\)"),
        (([mean], COV), r"shape \(2, 2\) for 1 entries"),
        (([mean], [-1]), "no covariance"),
        (({"mean": mean}, [np.inf]), "'mean' is not finite"),
        (([stock], [1]), "in params too"),
        (([mean.detach()], [1]), "Invalid inputs: none needs a gradient"),
        (([mean, other], COV), "computed from them beforehand"),
        ((tensors(2.0), [1]), "does not depend"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            sa.optimize(cost, [stock], budget=10_000, inputs=inputs, seed=0)
        assert stock.item() == 1


def test_small_coordinates_beside_large_ones_get_their_whole_slope():
    level, reserves = tensors(8.0, [5000.0] * 3)

    def cost(sim):
        losses = sim.sample(Normal(level + torch.tensor([0, 0.7, 1.6]), 0.9), (sim.n,)).exp()
        return (0.1 * reserves + (losses - reserves).relu()).sum(1)

    options = {"budget": 300_000, "inputs": (level, [0.05**2]), "seed": 0}
    result = sa.optimize(cost, {"reserves": reserves}, **options)
    np.testing.assert_allclose(result.sensitivity[:, 0], result.x, rtol=0.06)


def test_a_fit_that_failed_has_moved_or_is_half_read_is_named():
    mean, spread, stock = tensors(1.0, 1.0, 0.0)

    def moments(sim):
        values = sim.sample(Normal(mean, spread), (sim.n, 50))
        return values.mean(1), values.std(1), values.median(1).values

    fit = sa.calibrate(moments, {"mean": mean, "spread": spread}, [3, 1, 2], budget=3000, seed=0)

    def cost(sim):
        return (stock - sim.sample(Normal(mean, 1.0), (sim.n,))) ** 2

    message = sa.optimize(cost, [stock], budget=10_000, inputs=fit, seed=0).message
    assert "a fit that failed" in message and "does not read ['spread']" in message
    mean.data += 1
    with pytest.raises(ValueError, match="'mean' is now"):
        sa.optimize(cost, [stock], budget=10_000, inputs=fit)
