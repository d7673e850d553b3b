"""`Auto` under a pairing that joins steps. The truths are differences of exact mean costs."""

import functools
import itertools

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torchsa as sa
from tests.jobs import through_a_file
from tests.problems import leaf
from torchsa.core.pairing import Pairing, paired
from torchsa.estimators.methods.atoms import gaps_and_scales

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def call(estimator, cost, theta, rows, key=0, joins_steps=True, pooled=10**6, **options):
    """The slope of each output, and whether steps were joined."""
    pairing = Pairing(key, key == 0, pooled, rows, joins_steps=joins_steps)
    with paired(pairing):
        outputs = estimator(lambda sim: cost(sim, theta), **options).reshape(-1)
    slopes = [torch.autograd.grad(part, theta, retain_graph=True)[0] for part in outputs]
    return torch.stack(slopes).squeeze(0).numpy(), pairing.has_steps


def slope(cost, at, rows, calls=1, estimator=None, **options):
    estimator, theta = estimator or sa.Auto(seed=0), leaf(at)
    found = [call(estimator, cost, theta, rows, key, **options)[0] for key in range(calls)]
    return np.mean(found, axis=0)


def normal(sim):
    return sim.sample(td.Normal(0.0, 1.0), (sim.n,))


def even(sim, count):
    """Each of `count` values in turn, so that a mean over the rows is exact."""
    return (torch.arange(sim.n) % count).float()


@pytest.mark.parametrize("compare", [torch.gt, torch.ge])
@pytest.mark.parametrize("pack", [1, 12, 0.25, 0.1])
@pytest.mark.parametrize("rows", [16, 64])
def test_the_slope_has_no_ripple_on_or_between_atoms(compare, pack, rows):
    def cost(sim, theta):
        return compare(pack * even(sim, 8), theta)

    estimator = sa.Auto(seed=0)
    for key, at in enumerate([3, 3.2, 3.5, 3.999, 5, 0, 7]):
        found, has_steps = call(estimator, cost, leaf(float(pack * at)), rows, key)
        assert has_steps
        assert found == pytest.approx(-1 / (8 * pack), rel=1e-4)
    assert call(estimator, cost, leaf(9.0 * pack), rows) == (0, False)


@pytest.mark.parametrize(
    ("law", "exact", "at"),
    [
        (td.Poisson(0.1), stats.poisson(0.1), 0),
        (td.Poisson(10.0), stats.poisson(10), 12),
        (td.Poisson(1e4), stats.poisson(1e4), 10_050),
        (td.Binomial(20, 0.3), stats.binom(20, 0.3), 5),
        (td.NegativeBinomial(3.0, 0.9), stats.nbinom(3, 0.1), 30),
    ],
)
def test_a_threshold_against_counts_gets_the_change_over_one_step(law, exact, at):
    found = slope(lambda sim, t: sim.sample(law, (sim.n,)) > t, at + 0.5, 8192, pooled=10**4)
    assert found == pytest.approx((exact.sf(at + 1) - exact.sf(at - 1)) / 2, rel=0.1)


@pytest.mark.slow
def test_few_rows_stay_right_far_from_where_the_pilot_ran():
    def cost(sim, theta):
        return sim.sample(td.Poisson(1.0), (sim.n,)) >= theta

    estimator = sa.Auto(seed=0)
    assert call(estimator, cost, leaf(40.0), 4) == (0, False)
    found = [call(estimator, cost, leaf(1.0), 8, key)[0] for key in range(1, 80)]
    assert np.mean(found) == pytest.approx(-stats.poisson(1).pmf(1), rel=0.15)


@pytest.mark.parametrize(("size", "is_whole"), [(30, False), (730, True), (100_000, False)])
@pytest.mark.parametrize("by_law", [False, True])
def test_a_resampled_history_has_about_the_slope_of_its_law(size, is_whole, by_law):
    history = 100 + 10 * torch.special.ndtri((torch.arange(size) + 0.5) / size)
    history = history.round() if is_whole else history

    def cost(sim, theta):
        if by_law:
            return history[sim.sample(td.Categorical(torch.ones(size)), (sim.n,))] >= theta
        return history[torch.randint(size, (sim.n,))] >= theta

    found, has_steps = call(sa.Auto(seed=0), cost, leaf(105.0), 8192, pooled=4096)
    assert has_steps
    assert found == pytest.approx(-stats.norm(100, 10).pdf(105), rel=0.1)


def test_a_rare_count_that_the_pilot_missed_is_learned_when_it_comes():
    estimator, chances = sa.Auto(seed=0), [0, 1]

    def cost(sim, theta):
        return chances[0] * even(sim, 2) > theta

    assert call(estimator, cost, leaf(0.5), 4) == (0, False)
    chances.reverse()
    assert call(estimator, cost, leaf(0.5), 4, key=1) == (-0.5, True)


def test_a_short_history_is_not_forgotten_for_one_unclear_sample():
    estimator, sizes = sa.Auto(seed=0), [8, 30]

    def cost(sim, theta):
        return even(sim, sizes[0]).sqrt() > theta

    assert call(estimator, cost, leaf(2.1), 32)[1]
    sizes.reverse()
    assert call(estimator, cost, leaf(2.1), 32)[1]
    assert not call(sa.Auto(seed=0), cost, leaf(2.1), 32)[1]


def test_a_hole_in_a_history_is_no_dead_spot():
    history = torch.tensor([0.0, 1, 2, 3, 13, 14, 15, 16])
    assert slope(lambda sim, t: history[even(sim, 8).long()] > t, 8.0, 64) < -1 / 80


def walks(sim):
    """All 64 walks of six coins."""
    return (even(sim, 64)[:, None] // 2 ** torch.arange(6) % 2).cumsum(1)


def in_one_test(sim, theta):
    return (walks(sim) > theta).any(1)


def date_by_date(sim, theta):
    return functools.reduce(torch.logical_or, [walk > theta for walk in walks(sim).T])


@pytest.mark.parametrize("cost", [in_one_test, date_by_date])
@pytest.mark.parametrize("at", [3.0, 3.25])
def test_all_the_tests_on_one_atom_change_together(cost, at):
    truth = -np.interp(at, range(7), stats.binom(6, 0.5).pmf(range(7)))
    assert slope(cost, at, 64) == pytest.approx(truth, rel=1e-4)


def test_equal_thresholds_each_get_their_own_slope():
    def cost(sim, theta):
        return ((even(sim, 8)[:, None] > theta) * torch.tensor([8.0, 16, 24])).sum(1)

    assert slope(cost, [3.0, 3.0, 3.0], 32) == pytest.approx([-1, -2, -3])


@pytest.mark.parametrize("at", [3.0, 3.3])
@pytest.mark.parametrize("test", [torch.eq, torch.le])
def test_a_stock_that_is_clamped_at_its_jump(at, test):
    found = slope(lambda sim, t: test((t - even(sim, 8)).relu(), 0), at, 16)
    assert found == pytest.approx(-1 / 8)


def reorders(demands, low, top):
    level, total = top.expand(len(demands)), 0
    for demand in demands.T:
        orders = level < low
        level = torch.where(orders, top, level) - demand
        total = total + 5 * orders + level.relu() + 4 * (-level).relu()
    return total


@pytest.mark.parametrize("low", [1.0, 1.5, 3.0, 3.5])
def test_a_loop_whose_first_dates_are_the_same_in_all_rows(low):
    demands = torch.tensor(list(itertools.product([0.0, 1, 2], repeat=4)))

    def cost(sim, theta):
        return reorders(demands[even(sim, 81).long()], theta, torch.tensor(4.0))

    reach = 0.5 + low % 1
    above, below = (reorders(demands, low + d, torch.tensor(4.0)).mean() for d in (reach, -reach))
    assert slope(cost, low, 81) == pytest.approx((above - below).item() / (2 * reach), rel=1e-4)


@pytest.mark.parametrize(
    ("rounded", "step"),
    [
        (torch.ceil, 1),
        (torch.floor, 1),
        (torch.round, 1),
        (torch.Tensor.long, 1),
        (lambda x: x // 4, 4),
    ],
)
@pytest.mark.parametrize("rows", [1, 3, 4])
def test_a_rounded_parameter_gets_the_change_to_the_next_whole_number(rounded, step, rows):
    at = np.array([0, 2.5, 3.2, -1.7])

    def cost(sim, theta):
        return (rounded(theta) ** 2).sum() + normal(sim)

    found, has_steps = call(sa.Auto(seed=0), cost, leaf((step * at).tolist()), rows)
    assert has_steps
    assert found == pytest.approx((2 * np.floor(at) + 1) / step, rel=1e-5)


@pytest.mark.parametrize("in_rows", [False, True])
def test_a_size_that_is_rounded_twice_takes_one_step(in_rows):
    def cost(sim, theta):
        size = theta.expand(sim.n) if in_rows else theta
        return size.ceil() * size.ceil() + 0 * normal(sim)

    assert slope(cost, 3.0, 8) == pytest.approx(4**2 - 3**2)


def test_a_vector_as_long_as_the_rows_is_not_taken_for_counts():
    def cost(sim, theta):
        return theta.sum() + (theta > 1.5).sum() + normal(sim)

    found, has_steps = call(sa.Auto(seed=0), cost, leaf([0.0, 1, 2, 3]), 4)
    assert found.tolist() == [1] * 4 and not has_steps


def test_a_step_out_of_the_models_range_is_not_taken():
    table = torch.tensor([1.0, 2, 4, 8])

    def cost(sim, theta):
        return table[theta.long()] + normal(sim)

    assert [slope(cost, at, 8) for at in (0.0, 3.0)] == pytest.approx([1, 4])
    found = call(sa.Auto(seed=0), lambda sim, t: t + 1 / t.ceil() + normal(sim), leaf(0.5), 8)
    assert found == (1, False)


def test_many_rounded_parameters_are_sampled_and_scaled_up():
    estimator = sa.Auto(seed=0, max_replays=4)
    found = slope(lambda sim, t: t.ceil().sum() + normal(sim), [0.5] * 12, 2, 1, estimator)
    assert sorted(found) == pytest.approx([0] * 8 + [3] * 4)


@pytest.mark.parametrize("rows", [16, 32])
def test_examples_and_outputs_keep_their_own_steps(rows):
    def cost(sim, theta):
        is_short = even(sim, 8)[:, None] * torch.tensor([1.0, 12]) > theta
        return torch.stack([is_short.float(), 3 * is_short + theta.ceil()], dim=2)

    short = np.array([-1 / 8, -1 / 96])
    truth = np.array([short, 3 * short + 1]) / 2
    assert slope(cost, [3.0, 40.5], rows, batch=2) == pytest.approx(truth, rel=1e-4)


def test_steps_and_densities_in_one_run():
    def cost(sim, theta):
        return 1.0 * (even(sim, 8) > theta[0]) + (normal(sim) > theta[1]) + 2 * theta[2].floor()

    found = slope(cost, [3.0, 0.0, 1.0], 4096, pooled=4096)
    assert found == pytest.approx([-1 / 8, -stats.norm.pdf(0), 2], rel=0.1)


@pytest.mark.parametrize("is_quantile", [False, True])
def test_under_a_risk_wrapper(is_quantile):
    def cost(sim, theta):
        return (2 + normal(sim)) * theta[0].ceil() + 0.1 * (even(sim, 2) > theta[1])

    theta, inner, z = leaf([1.0, 0.5]), sa.Auto(seed=0), stats.norm.ppf(0.8)
    if is_quantile:
        estimator, height = sa.Quantile(inner, [theta], 0.8), z
    else:
        estimator, height = sa.Distortion(inner, sa.CVaR(0.8)), stats.norm.pdf(z) / 0.2
    found, has_steps = call(estimator, cost, theta, 8192)
    assert has_steps
    assert found == pytest.approx([2 + height, -0.05], rel=0.15)


@pytest.mark.parametrize(
    "margin",
    [
        lambda z: z,
        lambda z: z.relu(),
        lambda z: z.clamp(-1, 1),
        lambda z: (z - 1.5).relu(),
        lambda z: z.double(),
        lambda z: (3 * z).exp(),
    ],
)
@pytest.mark.parametrize("rows", [16, 2048])
def test_a_margin_with_a_density_is_left_as_it_was(margin, rows):
    def cost(sim, theta):
        return margin(normal(sim)) > theta

    joined, plain = (
        call(sa.Auto(seed=0), cost, leaf(0.4), rows, 1, flag) for flag in (True, False)
    )
    assert not joined[1]
    assert joined[0] == pytest.approx(plain[0], rel=0.02)


@pytest.mark.parametrize(("rows", "columns"), [(32, 2000), (8192, 20)])
@pytest.mark.parametrize("centre", [0, 100, 1e4])
def test_chance_rounding_and_clamps_are_not_taken_for_atoms(rows, columns, centre):
    z = torch.randn(rows, columns, generator=torch.Generator().manual_seed(0))
    for noise in (z, 10 * z, z.clamp(-1, 1), (z - 1).relu(), z.clamp(-1, 1) + z.roll(1, 0).relu()):
        margins = ((centre + noise) - (centre + 0.3)).numpy()
        gaps = gaps_and_scales(margins, np.full(columns, centre + 1.0), 2.0**-23)[0]
        assert not (gaps > 0).any()


def test_nothing_is_joined_unasked():
    def cost(sim, theta):
        return theta + theta.ceil() + (even(sim, 8) > theta)

    estimator = sa.Auto(seed=0)
    assert call(estimator, cost, leaf(3.5), 16) == (pytest.approx(2 - 1 / 8), True)
    assert {row.why for row in estimator.explain().rows} == {"its steps are joined"}
    assert call(estimator, cost, leaf(3.5), 16, 1, joins_steps=False) == (1, False)


def test_a_resumed_estimator_gives_the_same_bits():
    def cost(sim, theta):
        demand = 0.3 * sim.sample(td.Poisson(3.0), (sim.n,))
        return ((theta[0] - demand).relu() > 0) + theta.ceil().sum()

    first, second = sa.Auto(seed=0), sa.Auto(seed=0)
    call(first, cost, leaf([1.0, 2, 3, 4]), 4)
    second.load_state_dict(through_a_file(first.state_dict()))
    for key in range(1, 4):
        one, other = (call(e, cost, leaf([1.3, 2, 3, 4]), 4, key)[0] for e in (first, second))
        assert one.tolist() == other.tolist()
    assert first.evaluations == second.evaluations
