"""Levels that fall on an atom of the costs. Any warning that a test does not expect fails it."""

import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torchsa as sa
from tests.jobs import assert_same
from tests.matrix import ESTIMATORS
from tests.problems import assert_estimates, leaf

DIFFERENCES = ["FiniteDifference", "FiniteDifference-forward", "SPSA"]
DIRECT = ["Pathwise", "ScoreFunction", "Hybrid", "MeasureValued", *DIFFERENCES]
TAIL = sa.CVaR(0.9)


def wrap(kind, inner, theta, replications):
    estimator = ESTIMATORS[inner].build([theta], replications=replications, seed=0)
    if kind == "Quantile":
        return sa.Quantile(estimator, [theta], 0.9)
    return sa.Distortion(estimator, TAIL if kind == "CVaR" else kind)


def outcomes(estimator, objective, theta, calls, **options):
    """The value and the gradient of each call, from the first on."""
    found = []
    for _ in range(calls):
        value = estimator(objective, **options)
        found.append(torch.stack([value.detach(), *torch.autograd.grad(value, theta)]))
    return found


def capped(theta):  # The top atom has about 60% of the mass.
    return lambda sim: sim.sample(td.Normal(10.3, 1.0), (sim.n,)).clamp(max=10 * theta)


def claims(theta, chance=0.04):
    return lambda sim: theta * (1 + 10 * sim.sample(td.Bernoulli(chance), (sim.n,)))


def defaults(theta):
    return lambda sim: 10 * sim.sample(td.Bernoulli(0.04 * theta), (sim.n,))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["CVaR", "Quantile"])
@pytest.mark.parametrize("inner", ["Pathwise", "Hybrid", "MeasureValued", *DIFFERENCES])
@pytest.mark.parametrize("cost", [capped, lambda theta: lambda sim: 10 * theta.expand(sim.n)])
def test_a_top_atom_that_moves_is_exact_at_every_call(kind, inner, cost):
    theta = leaf(1.0, torch.float64)
    estimator = wrap(kind, inner, theta, 200)
    for point in (1.0, 1.0, 0.97, 0.9, 1.01):
        theta.data.fill_(point)
        with torch.no_grad():
            assert estimator(cost(theta)).item() == pytest.approx(10 * point)
        (found,) = outcomes(estimator, cost(theta), theta, 1)
        assert found.tolist() == pytest.approx([10 * point, 10], rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("inner", DIRECT)
def test_an_atom_inside_the_tail_shares_the_weight(inner):
    theta = leaf(1.0)  # The worst 10% are the 4% with a claim, and 6% without.
    assert_estimates(outcomes(wrap("CVaR", inner, theta, 2000), claims(theta), theta, 30), [5, 5])


@pytest.mark.slow
@pytest.mark.parametrize("inner", ["Pathwise", "FiniteDifference"])
def test_a_level_at_the_edge_of_an_atom_is_not_flattered(inner):
    theta = leaf(1.0)  # Each call's own CVaR would have a mean of 10.15.
    found = outcomes(wrap("CVaR", inner, theta, 200), claims(theta, 0.1), theta, 150)
    assert_estimates(found, [11, 11])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inner", "replications", "calls"),
    [
        ("ScoreFunction", 2000, 30),
        ("ScoreFunction", 64, 600),
        ("Hybrid", 2000, 30),
        ("MeasureValued", 2000, 30),
        ("FiniteDifference", 20_000, 50),
    ],
)
def test_the_gradient_follows_an_atoms_probability(inner, replications, calls):
    theta = leaf(1.0)
    found = outcomes(wrap("CVaR", inner, theta, replications), defaults(theta), theta, calls)
    assert_estimates(found, [4, 4])


@pytest.mark.parametrize("measure", [sa.CVaR(0.7), lambda u: u**2], ids=["CVaR", "u2"])
def test_counts_have_their_exact_risk(measure):
    def exact(rate):
        return (1 - measure(stats.poisson.cdf(np.arange(60), rate))).sum()

    def count(sim):
        return sim.sample(td.Poisson(theta), (sim.n,))

    theta = leaf(3.0)
    found = outcomes(wrap(measure, "ScoreFunction", theta, 2000), count, theta, 40)
    slope = (exact(3.0001) - exact(2.9999)) / 0.0002
    assert_estimates(found, [exact(3), slope], bias=0.002)  # W is made of 33 straight pieces.


def test_levels_on_an_atom_and_on_a_density_mix():
    def excess(sim):
        return (sim.sample(td.Uniform(0.0, 1.0), (sim.n,)) - 0.5).relu() + theta

    theta = leaf(1.0)  # The integral of (u - ½)⁺ · 2u is 5 / 24.
    found = outcomes(wrap(lambda u: u**2, "Pathwise", theta, 1000), excess, theta, 40)
    assert_estimates(found, [1 + 5 / 24, 1], bias=0.002)


@pytest.mark.slow
def test_short_runs_find_a_still_atom_from_earlier_calls():
    theta = leaf(1.0)
    estimator = wrap("CVaR", "Pathwise", theta, 8)
    found = outcomes(estimator, capped(theta), theta, 300)[10:]
    assert {value.item() for value, _ in found} == {10}
    assert_estimates(found, [10, 10])
    with torch.no_grad():
        assert estimator(capped(theta)).item() == 10


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["CVaR", "Quantile"])
@pytest.mark.parametrize("inner", ["Pathwise", "FiniteDifference"])
def test_columns_and_examples_have_atoms_of_their_own(kind, inner):
    def cost(sim):
        draws = sim.sample(td.Normal(torch.tensor([10.3, 25.0, 0.0]), 1.0), (sim.n,))
        return theta * draws.clamp(max=torch.tensor([10.0, 20.0, 99.0]))

    theta, z = leaf(1.0), stats.norm.ppf(0.9)
    columns = wrap(kind, inner, theta, 1000)(cost)
    slopes = [torch.autograd.grad(column, theta, retain_graph=True)[0] for column in columns[:2]]
    assert [*columns[:2].tolist(), *slopes] == pytest.approx([10, 20, 10, 20], rel=1e-4)
    mean = (30 + (z if kind == "Quantile" else stats.norm.pdf(z) / 0.1)) / 3
    found = outcomes(wrap(kind, inner, theta, 1000), cost, theta, 60, batch=3)[40:]
    # A quantile's gradient is an average over calls, so its errors are not independent.
    assert torch.stack(found).mean(0).tolist() == pytest.approx([mean, mean], rel=0.03)


@pytest.mark.parametrize("inner", ["ScoreFunction", "MeasureValued", "FiniteDifference"])
def test_a_quantile_that_only_a_probability_could_move_is_flat_and_says_so(inner):
    theta = leaf(1.0)
    with pytest.warns(UserWarning, match=r"gradient is zero. Use sa.Distortion") as caught:
        found = outcomes(wrap("Quantile", inner, theta, 1000), defaults(theta), theta, 15)
    assert len(caught) == 1
    assert not torch.stack(found).any()


@pytest.mark.parametrize("kind", ["CVaR", "Quantile"])
@pytest.mark.parametrize(("inner", "step"), [("Pathwise", 1e-3), ("FiniteDifference", 0)])
def test_an_atom_that_moves_in_short_runs_is_refused_again_and_again(kind, inner, step):
    theta = leaf(1.0)
    estimator = wrap(kind, inner, theta, 16)
    with pytest.raises(ValueError, match=r"replications=16 .* replications=200 or more"):
        for _ in range(30):
            estimator(capped(theta))
            theta.data -= step
    with pytest.raises(ValueError, match=r"test_atoms.py:\d+"):
        estimator(capped(theta))
    estimator.estimator.check = False
    assert estimator(capped(theta)).isfinite()


def test_validation_is_refused_when_a_known_atom_has_gone():
    theta = leaf(1.0)
    estimator = wrap("CVaR", "Pathwise", theta, 32)
    outcomes(estimator, capped(theta), theta, 10)
    with torch.no_grad(), pytest.raises(ValueError, match="replications=200"):
        estimator(capped(theta / 2))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["CVaR", "Quantile"])
@pytest.mark.parametrize("replications", [1, 4, 300])
@pytest.mark.parametrize("inner", ["Pathwise", "FiniteDifference"])
def test_continuous_costs_raise_no_warning(kind, inner, replications):
    def cost(sim):  # Most coordinates are idle, so that most perturbed runs are equal.
        return sim.sample(td.Normal(theta[0], 1.0), (sim.n,))

    theta = leaf([1.0, 0.0, 0.0])
    estimator = wrap(kind, inner, theta, replications)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(12):
            estimator(cost)
    assert not caught


@pytest.mark.parametrize("kind", ["CVaR", "Quantile"])
def test_a_run_on_atoms_resumes_bit_for_bit(kind):
    theta = leaf(1.0)
    first, second = (wrap(kind, "Pathwise", theta, 16) for _ in range(2))
    outcomes(first, claims(theta), theta, 10)
    second.load_state_dict(first.state_dict())
    assert_same(*(outcomes(estimator, claims(theta), theta, 5) for estimator in (first, second)))
