import pytest
import torch
from torch import distributions as td

import torchsa as sa
from tests.problems import assert_estimates, gradients, leaf, noisy_quadratic


def mean_of(make):
    return lambda sim: sim.sample(make(), (sim.n,)).reshape(sim.n, -1)[:, 0]


@pytest.mark.parametrize(
    "make",
    [
        td.Poisson,
        td.Bernoulli,
        lambda p: td.Independent(td.Geometric(p.expand(2)), 1),
        lambda p: td.OneHotCategoricalStraightThrough(torch.stack([p, 1 - p])),
        lambda p: td.MixtureSameFamily(td.Categorical(torch.ones(2)), td.Normal(p.expand(2), 1.0)),
    ],
)
def test_pathwise_refuses_a_draw_that_it_cannot_differentiate(make):
    theta = leaf(0.5)
    with pytest.raises(ValueError, match=r"cannot differentiate a draw from \w+. Use Hybrid"):
        sa.Pathwise()(lambda sim: mean_of(lambda: make(theta))(sim) + theta)


def test_pathwise_takes_a_discrete_draw_that_no_parameter_moves():
    theta = leaf(0.5)
    estimator = sa.Pathwise(replications=1000, seed=0)
    objective = mean_of(lambda: td.Poisson(3.0))
    assert_estimates(gradients(estimator, lambda sim: theta * objective(sim), theta, 20), 3.0)


@pytest.mark.parametrize("cls", [sa.Pathwise, sa.ScoreFunction, sa.Hybrid])
def test_a_cost_with_no_graph_is_refused(cls):
    with pytest.raises(ValueError, match="no graph"):
        cls()(lambda: 1.0)


def test_a_parameter_hidden_in_a_custom_distribution_is_found():
    theta = leaf(0.3)

    class Coin(td.Distribution):
        def sample(self, shape=()):
            return td.Bernoulli(theta).sample(shape)

        def log_prob(self, value):
            return td.Bernoulli(theta).log_prob(value)

    objective = mean_of(lambda: Coin(validate_args=False))
    estimator = sa.ScoreFunction(replications=1000, seed=0)
    assert_estimates(gradients(estimator, objective, theta, 20), 1.0)


@pytest.mark.parametrize(
    "jump",
    [
        lambda x: x > 0,
        lambda x: x.round(),
        lambda x: x // 1,
        lambda x: x.long(),
        lambda x: x.to(torch.int32),
        lambda x: torch.sign(x),
        lambda x: x[0].item(),
    ],
)
def test_the_first_call_refuses_a_jump_at_the_users_line(jump):
    theta = leaf(0.5)

    def objective(sim):
        draw = sim.sample(td.Normal(theta, 1.0), (sim.n,))
        return draw + jump(draw)

    with pytest.raises(ValueError, match=r"test_autograd_estimators.py:\d+.*cannot see a jump"):
        sa.Pathwise(seed=0)(objective)
    sa.Pathwise(check=False)(objective)


def _shifted(base, loc, scale):
    return td.TransformedDistribution(base, td.AffineTransform(loc, scale))


@pytest.mark.parametrize(
    "make",
    [
        lambda t: td.Uniform(0.0, t),
        lambda t: td.Uniform(-t, t),
        lambda t: td.Pareto(t, 3.0),
        lambda t: td.Independent(td.Uniform(t.expand(2), 2.0), 1),
        lambda t: _shifted(td.Exponential(1.0), t, 1.0),
        lambda t: _shifted(td.Beta(2.0, 2.0), 0.0, t),
        lambda t: _shifted(td.Uniform(0.0, t), 0.0, 2.0),
    ],
)
def test_the_score_function_refuses_a_moving_support(make):
    theta = leaf(0.5)
    with pytest.raises(ValueError, match=r"support moves.*Use Pathwise"):
        sa.ScoreFunction()(mean_of(lambda: make(theta)))


@pytest.mark.parametrize(
    ("make", "slope"),
    [
        (lambda t: _shifted(td.Exponential(1.0), 0.0, t), 1.0),
        (lambda t: _shifted(td.Normal(0.0, 1.0), t, 1.0), 1.0),
        (lambda t: td.Pareto(1.0, 10 * t), -10 / 16),
        (lambda t: td.Weibull(t, 1.0), 1.0),
        (lambda t: td.Gumbel(t, 1.0), 1.0),
        (lambda t: td.LogNormal(t, 0.5), torch.tensor(0.625).exp()),
    ],
)
def test_the_score_function_takes_a_support_that_stays(make, slope):
    theta = leaf(0.5)
    estimator = sa.ScoreFunction(replications=5000, seed=0)
    assert_estimates(gradients(estimator, mean_of(lambda: make(theta)), theta, 20), slope)


@pytest.mark.slow
@pytest.mark.parametrize(("replications", "calls"), [(1, 5000), (4, 1500)])
def test_a_baseline_removes_a_constant_and_adds_no_bias(replications, calls):
    theta = leaf(3.0)

    def slopes_under(baseline, calls):
        estimator = sa.ScoreFunction(baseline, replications=replications, seed=0)
        return gradients(estimator, lambda sim: noisy_quadratic(theta)(sim) + 1e4, theta, calls)

    slopes = slopes_under("auto", calls)
    assert slopes[:20] == slopes_under("running" if replications == 1 else "leave_one_out", 20)
    assert_estimates(slopes[200:], 4.0)


@pytest.mark.slow
def test_batch_gives_each_example_its_own_credit():
    theta = leaf(0.0)

    def coins(sim):
        return sim.sample(td.Bernoulli(logits=theta), (sim.n, 64))

    apart = gradients(sa.ScoreFunction(replications=4), coins, theta, 200, batch=64)
    pooled = gradients(sa.ScoreFunction(replications=4), lambda s: coins(s).mean(1), theta, 200)
    assert_estimates(apart, 0.25)
    assert torch.stack(pooled).var() > 50 * torch.stack(apart).var()


def test_the_running_baseline_follows_a_change_of_batch():
    theta = leaf(0.0)
    estimator = sa.ScoreFunction(seed=0)
    for batch in (8, 3):
        (slope,) = gradients(
            estimator,
            lambda sim, batch=batch: sim.sample(td.Bernoulli(logits=theta), (1, batch)) + 1000,
            theta,
            1,
            batch=batch,
        )
    assert slope.abs() < 1
