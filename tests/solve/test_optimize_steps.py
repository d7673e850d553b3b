"""`optimize` on costs made of steps, and with whole numbers."""

import itertools

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torchsa as sa
from tests.solve.test_optimize import noise, solve

pytestmark = pytest.mark.slow
RATES = np.array([2.0, 7, 15])


def demand(sim):
    return sim.sample(td.Poisson(torch.tensor(RATES).float()), (sim.n,))


def shortfall(stock):
    counts = np.arange(60)[:, None]
    return (stats.poisson.pmf(counts, RATES) * (counts - stock).clip(0)).sum()


def crates(sim, x):
    return 7 * (x / 5).ceil() + 6 * (42 + 3 * noise(sim) - x).relu()


def test_a_rounded_order_ends_at_the_edge_of_its_step():
    result = solve(crates, 10.0, bounds=(0, 100))
    assert result.success and 44.5 < result.x[0] <= 45
    z = (result.x[0] - 42) / 3
    cost = 63 + 18 * (stats.norm.pdf(z) - z * stats.norm.sf(z))
    assert abs(result.fun - cost) < 4 * result.fun_stderr < 1
    assert np.isinf(result.interval).all() and "made of steps" in result.message


def test_a_threshold_on_counts():
    def mean(stock):
        return stock + 40 * stats.binom.sf(stock, 30, 0.4)

    def cost(sim, x):
        return x + 40 * (sim.sample(td.Binomial(30, torch.tensor(0.4)), (sim.n,)) > x)

    result = solve(cost, 11.0, 40_000)
    assert result.success and mean(result.x[0]) < mean(np.arange(30)).min() + 0.5


def test_a_corner_is_inside_its_interval():
    result = solve(lambda sim, x: (x + 5 * (demand(sim) - x).relu()).sum(1), [5.0] * 3)
    (low, high), best = result.interval, stats.poisson.ppf(0.8, RATES)
    assert ((low <= best) & (best <= high) & (high - low < 3)).all()


def test_whole_stocks_meet_a_limit_at_nearly_the_least_cost():
    prices = np.array([3.0, 1, 2])

    def outputs(sim, x):
        cost = (x @ torch.tensor(prices).float()).expand(sim.n)
        return torch.stack([cost, (demand(sim) - x).relu().sum(1)], 1)

    plans = np.array(list(itertools.product(range(7), range(5, 15), range(13, 24))))
    least = min(plan @ prices for plan in plans if shortfall(plan) <= 1)
    result = solve(outputs, [9.0] * 3, 40_000, limits=[(None, 1)], integrality=True)
    assert result.success and (result.x % 1 == 0).all()
    assert shortfall(result.x) < 1.06 and result.fun <= least + 1
    assert result.optimum_interval[0] <= least


def test_the_other_coordinates_are_fitted_to_the_whole_ones():
    def cost(sim, x):
        return (x[0] - 2.3 + noise(sim)) ** 2 + (x[1] - 3 * x[0] + noise(sim)) ** 2

    result = solve(cost, [0.0, 0.0], 30_000, integrality=np.array([1, 0]))
    assert result.success and result.x.tolist() == [2, pytest.approx(6, abs=0.05)]
    assert np.isfinite(result.interval[0]).tolist() == [False, True]


def test_whole_shares_keep_their_total_in_every_call():
    def cost(sim, x):
        assert abs(x.sum() - 20) < 1e-4 and x.min() >= 0
        return (demand(sim) - x).relu().sum(1)

    plans = [(a, b, 20 - a - b) for a in range(6) for b in range(12)]
    result = solve(cost, [20.0, 0, 0], constraint=sa.Simplex(20), integrality=True)
    assert (result.x % 1 == 0).all() and result.x.sum() == 20
    assert shortfall(result.x) < min(map(shortfall, np.array(plans))) + 0.06


def test_batch_takes_the_mean_of_independent_parts():
    means = torch.tensor([10.0, 20, 30, 40])

    def costs(sim, x):
        return x + 20 * (means + noise(sim, 4) > x)

    result = solve(costs, [11.0, 21, 31, 41], batch=4, bounds=(9, 45))
    above = np.sqrt(2 * np.log(20 / 2.5066))
    assert result.success and result.x == pytest.approx(means.numpy() + above, abs=0.2)
    assert result.fun == pytest.approx(25 + above + 20 * stats.norm.sf(above), abs=0.2)


def test_a_run_that_is_stopped_in_any_stage_ends_with_the_same_bits(tmp_path):
    def cost(sim, x):
        return (x[0] - 2.3 + noise(sim)) ** 2 + x[1] + 9 * (demand(sim)[:, 1] > x[1])

    options = {"budget": 3000, "integrality": [True, False], "bounds": (0, 20)}
    whole = solve(cost, [0.0, 8.0], **options)
    options |= {"checkpoint": tmp_path / "run.pt", "callback": lambda result: result.nit % 11 == 0}
    while "callback" in (result := solve(cost, [0.0, 8.0], **options)).message:
        assert result.x[0] % 1 == 0
    assert whole.nit > 44
    np.testing.assert_equal(dict(result), dict(whole))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_rounded_plan_under_a_noisy_limit_stays_near_the_relaxed_one(seed):
    rng = np.random.default_rng(5)
    sales = torch.tensor(
        rng.poisson(np.logspace(0.3, 2.2, 15) * rng.gamma(3, 1 / 3, (300, 1)))
    ).float()

    def solve(integrality):
        levels = (5 * sales.mean(0)).round().requires_grad_()

        def day(sim):
            days = sim.sample(torch.distributions.Categorical(torch.ones(300)), (sim.n,))
            sold = torch.minimum(levels, sales[days])
            return torch.stack([(levels - sold).sum(1), sold.sum(1) / sales.mean(0).sum()], 1)

        options = {"limits": [(0.95, None)], "integrality": integrality, "seed": seed}
        result = sa.optimize(day, [levels], budget=200_000, bounds=(0, None), **options)
        sold = torch.minimum(levels.detach(), sales)
        return (levels.detach() - sold).sum(1).mean(), sold.sum() / sales.sum(), result.success

    (cost, fill, success), (least, *_) = solve(True), solve(False)
    assert success and fill > 0.946 and cost < 1.05 * least
