"""Laws and jumps at their extremes: the slope is right, or it is refused."""

import itertools
import math

import pytest
import torch
from scipy import special, stats
from torch import distributions as td

import torchsa as sa
from tests.jobs import through_a_file
from tests.jumping_models import normal
from tests.problems import assert_estimates, gradients, leaf, until_precise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DTYPES = torch.float32, torch.float64
HERE = r"test_extremes\.py:\d+"


def assert_slope(estimator, objective, theta, truth, bias=0.0):
    samples = until_precise(lambda: gradients(estimator, objective, theta, 1)[0], truth)
    assert_estimates(samples, truth, bias=bias)


def assert_door(objective, theta, truth, compile, budget=100_000, precision=0.04):
    result = sa.derivatives(
        objective, [theta], budget=budget, seed=0, progress=False, compile=compile
    )
    slope, error = result.gradient[0].item(), result.gradient_stderr[0].item()
    assert result.compiled == compile
    assert abs(slope - truth) <= 4 * error + 1e-3 * abs(truth)
    assert error < precision * abs(truth)


def beta(t, other):
    return td.Beta(t, torch.full_like(t, other))


def dirichlet(t, other):
    return td.Dirichlet(torch.stack([t, *[torch.full_like(t, other / 2)] * 2]))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("law", [beta, dirichlet])
@pytest.mark.parametrize(
    ("a", "b"), [(0.002, 0.002), (66e3, 0.01), (0.3, 66e3), (66e3, 2.0), (1e8, 2.0), (1e6, 1e6)]
)
def test_a_share_with_extreme_shapes_has_the_slopes_of_its_moments(a, b, law, dtype):
    theta, total = leaf(a, dtype), a + b
    mean, by_mean = a / total, b / total**2
    by_square = by_mean * (a + 1) / (total + 1) + mean * b / (total + 1) ** 2
    for power, truth in (1, by_mean), (2, by_square):

        def moment(sim, power=power):
            return sim.sample(law(theta, b), (sim.n,)).view(sim.n, -1)[:, 0] ** power

        assert_slope(sa.Pathwise(replications=20_000, seed=0), moment, theta, truth)


@pytest.mark.parametrize("compile", [False, True])
def test_a_fixed_beta_with_tiny_shapes_has_its_own_law(compile):
    theta = leaf(1.0)

    def spread(sim):  # Draws that underflow together would come out as a half.
        x = sim.sample(td.Beta(0.002, 0.002), (sim.n,))
        return theta * x * (1 - x)

    assert_door(spread, theta, 0.25 - 0.25 / 1.004, compile, budget=400_000)


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize(("a", "b"), [(2.0, 300.0), (2.0, 1e8), (66e3, 66e3), (0.05, 0.05)])
def test_kumaraswamy_has_the_slope_of_its_mean(a, b, compile):
    theta, mean = leaf(b), b * special.beta(1 + 1 / a, b)
    truth = mean * (special.digamma(1 + b) - special.digamma(1 + b + 1 / a))
    assert_door(lambda sim: sim.sample(td.Kumaraswamy(a, theta), (sim.n,)), theta, truth, compile)


@pytest.mark.parametrize(
    ("law", "at", "cause"),
    [
        (lambda t: td.Beta(t, 2.0), 1e-6, "hardly ever come"),
        (td.Chi2, 1e-6, "hardly ever come"),
        (lambda t: td.Kumaraswamy(2.0, t), 1e-6, "hardly ever come"),
        (lambda t: td.RelaxedBernoulli(t, 0.3), 1e-6, "hardly ever come"),
        (td.StudentT, 0.03, "overflows"),
        (lambda t: td.InverseGamma(t, 1.0), 0.2, "overflows"),
        (lambda t: td.Pareto(1.0, t), 0.1, "overflows"),
        (lambda t: td.LogNormal(0.0, t), 20.0, "overflows"),
    ],
)
def test_a_slope_that_cannot_be_had_is_refused(law, at, cause):
    theta = leaf(at)

    def cost(sim):
        return sim.sample(law(theta), (sim.n,)).tanh()

    with pytest.raises(ValueError, match=f"{cause}.*{HERE}"):
        sa.derivatives(cost, [theta], budget=100_000, seed=0, progress=False)


def choice(chance):
    return td.Categorical(torch.stack([1 - chance, chance], -1))


# Each is a law of a chance, with what its draw shows of that chance, and the slope of that at 0.
EDGES = {
    "Bernoulli": (td.Bernoulli, lambda x: x, 1),
    "Bernoulli at 1": (lambda p: td.Bernoulli(1 - p), lambda x: 1 - x, 1),
    "Binomial": (lambda p: td.Binomial(3, p), lambda x: x, 3),
    "Binomial at 1": (lambda p: td.Binomial(3, 1 - p), lambda x: 3 - x, 3),
    "Poisson": (td.Poisson, lambda x: x, 1),
    "Geometric": (lambda p: td.Geometric(1 - p), lambda x: x, 1),
    "Categorical": (choice, lambda x: x, 1),
    "OneHot": (lambda p: td.OneHotCategorical(choice(p).probs), lambda x: x[..., 1], 1),
}


def guarded(name, theta, exposed):
    """Only the exposed can count, and the cost is not finite if another does."""
    law, count, _ = EDGES[name]

    def cost(sim):
        counts = count(sim.sample(law(theta * exposed), (sim.n,), name="x"))
        return (counts + (counts * (1 - exposed)).clamp(max=1).neg().log1p()).sum(1)

    return cost


ESTIMATORS = {
    "MeasureValued": sa.MeasureValued,
    "Auto": sa.Auto,
    "too many to replay": lambda **options: sa.Auto(max_replays=2, **options),
    "enumerate": lambda **options: sa.Auto({"x": "enumerate"}, **options),
}


@pytest.mark.parametrize("at", [0.0, 0.3])
@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        (name, estimator)
        for name, estimator in itertools.product(EDGES, ESTIMATORS)
        if estimator != "enumerate" or name not in ("Poisson", "Geometric")
    ],
)
def test_a_replay_draws_only_what_a_parameter_can_bring(name, estimator, at):
    theta = leaf(at)
    truth = EDGES[name][2] / (1 - at) ** (2 * (name == "Geometric"))
    cost = guarded(name, theta, torch.tensor([0.0, 1.0, 0.0]))
    assert_slope(ESTIMATORS[estimator](replications=2000, seed=0), cost, theta, truth)


@pytest.mark.parametrize("at", [0.0, 0.3])
@pytest.mark.parametrize("name", ["Bernoulli", "Binomial at 1", "Poisson", "Categorical"])
def test_the_tape_leaves_out_what_cannot_be_drawn(name, at):
    theta = leaf(at)
    cost = guarded(name, theta, torch.tensor([0.0, 1.0]))
    estimator = sa.Auto()
    result = sa.derivatives(cost, [theta], estimator=estimator, budget=8000, seed=0, progress=False)
    assert result.compiled and "replays" not in estimator.stats
    assert result.gradient[0].item() == pytest.approx(EDGES[name][2], rel=1e-4)


@pytest.mark.parametrize("estimator", ["MeasureValued", "Auto", "enumerate"])
def test_a_binomial_with_no_trials_stays_at_zero(estimator):
    theta, trials = leaf(0.4), torch.tensor([0.0, 2.0])

    def cost(sim):
        wins = sim.sample(td.Binomial(trials, theta), (sim.n,), name="x")
        assert ((wins >= 0) & (wins <= trials)).all()
        return wins.sum(1)

    assert_slope(ESTIMATORS[estimator](replications=50, seed=0), cost, theta, 2)


def zero_or_exponential(sim, chance):
    u = sim.sample(td.Uniform(0.0, 1.0), (sim.n,))
    return torch.where(u > 1 - chance, (chance / (1 - u)).log(), 0.0).relu()


def fee_and_excess(sim, level):
    x = normal(sim)
    return torch.where(x > level, 1 + 20 * (x - level).relu(), 0.0)


def noisy_excess(sim, level):
    x = normal(sim)
    excess = (x > level) * (x - level).abs().sqrt().tanh() ** 2
    return excess * sim.sample(td.Exponential(1.0), (sim.n,))


def noisy_excess_slope(level):
    mean = lambda at: stats.norm.expect(lambda x: math.tanh((x - at) ** 0.5) ** 2, lb=at)  # noqa: E731
    return (mean(level + 1e-3) - mean(level - 1e-3)) / 2e-3


BENT = {
    "at the end of a range": (zero_or_exponential, 0.01, 1.0),
    "with a jump": (fee_and_excess, 2.0, -stats.norm.pdf(2) - 20 * stats.norm.sf(2)),
    "with noise": (noisy_excess, 1.5, noisy_excess_slope(1.5)),
}


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("name", BENT)
def test_a_kink_at_the_jump_brings_no_bias(name, compile):
    model, at, truth = BENT[name]
    theta = leaf(at)
    assert_door(lambda sim: model(sim, theta), theta, truth, compile, 400_000, precision=0.025)


def test_a_plain_jump_keeps_the_variance_of_the_smooth_kernel():
    theta, rows = leaf(0.0), 4000

    def cost(sim):
        x = normal(sim)
        return (x > theta) * (x.exp() + normal(sim))

    slopes = [gradients(sa.Auto(replications=rows, seed=s), cost, theta, 1)[0] for s in range(150)]
    # The density, times the change's mean square and the kernel's, over the rows within a width.
    variance = stats.norm.pdf(0) * 2 * 0.6 / (rows * 1.5 * rows**-0.25)
    assert torch.stack(slopes).var() == pytest.approx(variance, rel=0.4)


def test_what_is_known_of_kinks_is_checkpointed():
    theta = leaf(2.0)
    first, second = (sa.Auto(replications=500, seed=0) for _ in range(2))
    cost = lambda sim: fee_and_excess(sim, theta)  # noqa: E731
    gradients(first, cost, theta, 10)
    second.load_state_dict(through_a_file(first.state_dict()))
    assert gradients(first, cost, theta, 3) == gradients(second, cost, theta, 3)


# Each is a jump of a demand and a level, with how far above the level the demand then is.
OFFSETS = {
    "above": (lambda demand, level: demand > level, 0.0),
    "at least": (lambda demand, level: demand >= level, 0.0),
    "difference": (lambda demand, level: demand - level > 0, 0.0),
    "between cells": (lambda demand, level: demand - level > 2.3, 2.3),
    "scaled": (lambda demand, level: (demand - level) / 7 > 0, 0.0),
    "clamped": (lambda demand, level: (demand - level).relu() > 0, 0.0),
}


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("name", OFFSETS)
def test_a_margin_on_the_grid_of_float32_is_right(name, compile):
    (jump, above), level = OFFSETS[name], leaf(2e6)

    def short(sim):
        return jump(2e6 + 8 * normal(sim), level).float()

    assert_door(short, level, -stats.norm.pdf(above, scale=8), compile, budget=200_000)


@pytest.mark.parametrize("at", [1e7, 1e8])
@pytest.mark.parametrize("name", ["above", "difference", "scaled"])
def test_a_grid_that_is_too_coarse_is_refused(name, at):
    def short(level):
        return lambda sim: OFFSETS[name][0](at + normal(sim, scale=8.0).to(level), level).double()

    with pytest.raises(ValueError, match=f"{HERE}.*Use float64"):
        sa.derivatives(short(level := leaf(at)), [level], budget=20_000, seed=0, progress=False)
    level = leaf(at, torch.float64)
    assert_door(short(level), level, -stats.norm.pdf(0, scale=8), compile=True)


def test_counts_and_rounding_errors_are_no_coarse_grid():
    theta = leaf(0.5)

    def cost(sim):
        share = sim.sample(td.Binomial(16, 0.5), (sim.n,)) / 16
        one = (theta * normal(sim, shape=(5,))).softmax(1).sum(1)
        return theta + (share > theta) + 0 * (one > 1)

    assert gradients(sa.Auto(replications=500, seed=0), cost, theta, 2) == pytest.approx([1, 1])
