"""`sim.cost`, `sim.score`, `baseline=` and `sampling=`."""

import math

import pytest
import torch
from scipy import stats
from torch import distributions as td

import torchsa as sa
from tests.jobs import through_a_file
from tests.matrix import ESTIMATORS
from tests.problems import assert_estimates, gradients, leaf, until_precise

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:ImportanceReuse saves")
# One row for each class. The other rows differ in ways that these features never meet.
every_estimator = pytest.mark.parametrize(
    "row", [pytest.param(row, id=name) for name, row in ESTIMATORS.items() if "-" not in name]
)
SAMPLINGS = ["antithetic", "sobol"]


def variance(samples):
    return torch.stack(samples).var(0).sum().item()


def coins(logit, staged, flips=20, batch=()):
    def objective(sim):
        total = 0
        for _ in range(flips):
            heads = sim.sample(td.Bernoulli(logits=logit), (sim.n, *batch))
            if staged:
                sim.cost(heads)
            total = total + heads
        return None if staged else total

    return objective


@pytest.mark.slow
@pytest.mark.parametrize("replications", [1, 16])
def test_costs_in_order_cut_the_variance_of_a_chain_of_coins(replications):
    logits = leaf([0.0] * 20)

    def chain(staged):
        def objective(sim):
            total = 0
            for logit in logits:
                heads = sim.sample(td.Bernoulli(logits=logit), (sim.n,))
                total = total + heads
                if staged:
                    sim.cost(heads)
            return None if staged else total

        estimator = sa.ScoreFunction(replications=replications, seed=0)
        return gradients(estimator, objective, logits, 170)[50:]

    staged, whole = chain(True), chain(False)
    assert_estimates([slope.sum() for slope in staged], 5.0, precision=0.1)
    assert variance(whole) > 1.7 * variance(staged)


@every_estimator
def test_early_costs_add_to_the_first_output_under_every_estimator(row):
    theta = leaf(1.0)

    def objective(sim):
        first = sim.sample(td.Normal(theta, 1.0), (sim.n, 2))
        sim.cost(first**2)
        second = sim.sample(td.Normal(first, 1.0))
        return torch.stack([3 * second, second], dim=-1)

    estimator = row.build([theta], replications=500, seed=0)

    def draw():
        means = [estimator(objective, batch=2) for _ in range(row.memory)][-1]
        slopes = [torch.autograd.grad(mean, theta, retain_graph=True)[0] for mean in means]
        return torch.stack([*means, *slopes])

    assert_estimates(until_precise(draw, [5.0, 1, 5, 1]), [5.0, 1, 5, 1], bias=0.002)


def test_second_derivatives_stay_right_with_early_costs_and_baselines():
    theta = leaf(0.5)

    def objective(sim):  # The mean is θ + θ².
        first = sim.sample(td.Bernoulli(theta), (sim.n,), baseline=0.7)
        sim.cost(first)
        return first * sim.sample(td.Bernoulli(theta), (sim.n,), baseline=2 * first)

    estimator = sa.ScoreFunction(replications=5000, seed=0)

    def draw():
        (slope,) = torch.autograd.grad(estimator(objective), theta, create_graph=True)
        return torch.stack([slope, *torch.autograd.grad(slope, theta)])

    assert_estimates(until_precise(draw, [2.0, 2.0]), [2.0, 2.0])


@pytest.mark.parametrize("own", [False, True])
def test_under_a_risk_measure_each_draw_gets_the_whole_cost(own):
    theta = leaf(1.0)

    def objective(sim):
        sim.cost(sim.sample(td.Normal(0.0, theta), (sim.n,)))
        return sim.sample(td.Normal(0.0, theta), (sim.n,), baseline=0.5 if own else None)

    estimator = sa.Distortion(sa.ScoreFunction(replications=4000, seed=0), sa.CVaR(0.9))
    truth = 2**0.5 * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    assert_estimates(gradients(estimator, objective, theta, 60)[20:], truth)


def test_the_running_baselines_of_the_stages_resume_bit_for_bit():
    theta, first, resumed = leaf(0.0), sa.ScoreFunction(seed=0), sa.ScoreFunction(seed=1)
    gradients(first, coins(theta, True, 4), theta, 5)
    resumed.load_state_dict(through_a_file(first.state_dict()))
    for flips in (4, 2, 6):
        objective = coins(theta, True, flips)
        assert gradients(first, objective, theta, 2) == gradients(resumed, objective, theta, 2)


@pytest.mark.slow
def test_a_learned_baseline_cuts_the_variance_tenfold_where_examples_differ():
    logit, critic = leaf(0.0), torch.nn.Linear(1, 1)
    optimizer = torch.optim.SGD(critic.parameters(), lr=0.1)

    def slopes(learned):
        estimator, found = sa.ScoreFunction(seed=0), []
        for _ in range(700):
            inputs = torch.randn(32, 1)
            forecast = critic(inputs)

            def objective(sim, inputs=inputs, forecast=forecast):
                law = td.Bernoulli(logits=logit)
                heads = sim.sample(law, (sim.n, 32), baseline=forecast if learned else None)
                return heads + 10 * inputs[:, 0]

            sample = estimator.simulate(objective, batch=32)
            found += torch.autograd.grad(sample.mean(), logit)
            optimizer.zero_grad()
            (forecast[:, 0] - sample.costs[0]).square().mean().backward()
            optimizer.step()
        return found[100:]

    learned = slopes(True)
    assert_estimates(learned, 0.25)
    assert variance(slopes(False)) > 10 * variance(learned)


def generated(logits, late=False):
    """Three tokens from the two likeliest of three, drawn as `generate` would."""

    def objective(sim):
        def top_two():
            return logits.masked_fill(logits < logits.topk(2).values[-1], -torch.inf)

        with torch.no_grad():
            tokens = top_two().softmax(0).multinomial(3 * sim.n, True).view(sim.n, 3)
        costs = torch.tensor([row.count(2) for row in tokens.tolist()])
        if late:
            sim.cost(costs)
        sim.score(top_two().log_softmax(0)[tokens])
        return None if late else costs

    return objective


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("name", ["ScoreFunction", "Hybrid", "FiniteDifference"])
def test_declared_draws_are_differentiated(name, late):
    logits = leaf([-5.0, 0.0, 0.0001])
    estimator = ESTIMATORS[name].build([logits], replications=2000, seed=0)
    slopes = gradients(estimator, generated(logits, late), logits, 20)
    assert_estimates([slope[1:] for slope in slopes], [-0.75, 0.75])


def test_declared_draws_under_batch_and_a_risk_measure():
    theta = leaf(1.0)

    def objective(sim):
        law = td.Normal(0.0, theta * torch.tensor([1.0, 3.0]))
        draws = law.sample((sim.n,))
        sim.score(law.log_prob(draws))
        return draws

    estimator = sa.Distortion(sa.ScoreFunction(replications=4000, seed=0), sa.CVaR(0.9))
    truth = 2 * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    assert_estimates(gradients(estimator, objective, theta, 60, batch=2)[20:], truth)


def test_declared_draws_that_can_give_no_gradient_are_refused():
    theta, earlier = leaf(0.5), torch.ones(4)
    with pytest.raises(ValueError, match=r"outside torch\.no_grad"):
        sa.ScoreFunction()(lambda sim: sim.score(theta.detach().log()) or theta * 1)
    with pytest.raises(ValueError, match="inside the objective"):
        sa.SPSA([theta], replications=4)(lambda s: s.score(earlier * theta.log()) or earlier)


class Own(sa.SimulationEstimator):
    def simulate(self, objective):
        return sa.Sample(self.run(objective, lambda dist, shape: dist.rsample(shape)))


def _normal(sim, theta, **options):
    return sim.sample(td.Normal(theta, 1.0), (sim.n,), **options)


def _declares(sim, theta):
    sim.score(theta.expand(sim.n))
    return _normal(sim, theta)


@pytest.mark.parametrize(
    ("build", "objective", "message"),
    [
        *((cls, _declares, r"sim\.score.*test_credit") for cls in (sa.Pathwise, sa.MeasureValued)),
        (lambda **o: sa.ImportanceReuse(2, **o), _declares, r"sim\.score"),
        (Own, _declares, r"Own cannot honour sim\.score"),
        (Own, lambda s, t: _normal(s, t, baseline=1.0), "Own cannot honour baseline="),
        (lambda **o: Own(sampling="sobol", **o), _normal, "sampling='sobol' for Own"),
        (
            lambda **o: sa.ImportanceReuse(2, **o),
            lambda s, t: _normal(s, t, baseline=1),
            "baseline=",
        ),
        (sa.Hybrid, lambda s, t: s.cost(_normal(s, t).mean()), r"shape \(\) in sim\.cost"),
        (sa.Hybrid, lambda s, t: s.cost("a"), "sim.cost got str"),
        (sa.Hybrid, lambda s, t: s.cost(_normal(s, t) / 0), "non-finite"),
        (sa.Hybrid, lambda s, t: s.score(t.expand(3)), r"shape \(3,\) in sim\.score"),
        (sa.Hybrid, lambda s, t: s.score(0.5), "type float in sim.score"),
        (sa.Hybrid, lambda s, t: s.score(t.expand(4) / 0), "non-finite log-probability"),
        (sa.Hybrid, lambda s, t: _normal(s, t, baseline=torch.ones(3)), r"baseline of shape \(3,"),
        (sa.Hybrid, lambda s, t: _normal(s, t, baseline=math.nan), "baseline.*not finite"),
        (sa.Hybrid, lambda s, t: _normal(s, t, name=3), "name=3"),
        (sa.Pathwise, lambda s, t: s.sample(td.Poisson(t), (4,), name="calls"), "'calls' is at"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(build, objective, message):
    theta, estimator = leaf(0.5), build(replications=4)
    with pytest.raises((ValueError, TypeError), match=message):
        estimator(lambda sim: objective(sim, theta))
    assert estimator.calls == 0


def test_a_users_own_estimator_gets_the_early_costs():
    theta = leaf(0.5)
    (slope,) = gradients(Own(), lambda s: s.cost(_normal(s, theta)) or 2 * theta, theta, 1)
    assert slope == 3


def call_option(spot):
    def payoff(sim):
        return (spot * sim.sample(td.LogNormal(-0.02, 0.2), (sim.n,)) - 100).relu()

    return payoff


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Pathwise", "Hybrid"])
def test_sobol_rows_cut_the_variance_of_a_calls_delta_a_thousandfold(name):
    spot = leaf(100.0)
    slopes = {
        sampling: gradients(
            ESTIMATORS[name].build([spot], replications=4096, sampling=sampling, seed=0),
            call_option(spot),
            spot,
            150,
        )
        for sampling in ("independent", *SAMPLINGS)
    }
    for found in slopes.values():
        assert_estimates(found, stats.norm.cdf(0.1))
    assert variance(slopes["independent"]) > 1000 * variance(slopes["sobol"])
    assert variance(slopes["independent"]) > 3 * variance(slopes["antithetic"])


@pytest.mark.slow
@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("replications", [2, 4, 6])
def test_the_score_function_stays_unbiased_where_few_rows_depend_on_each_other(
    sampling, replications
):
    # Leaving out one row alone would be off by 1 / (replications - 1).
    theta = leaf([0.0] * 200)
    estimator = sa.ScoreFunction(replications=replications, sampling=sampling, seed=0)
    slopes = gradients(
        estimator, lambda sim: 5 + sim.sample(td.Normal(theta, 1.0), (sim.n,)), theta, 60, batch=200
    )
    assert_estimates([slope.sum() for slope in slopes[20:]], 1.0)


@pytest.mark.slow
@every_estimator
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_every_estimator_takes_each_sampling(row, sampling):
    theta = leaf(1.0)

    def objective(sim):  # The mean is 3θ + 2, with a family that is drawn independently.
        size = sim.sample(td.Exponential(1 / theta), (sim.n,))
        count = sim.sample(td.Poisson(3.0), (sim.n,)) + sim.sample(td.VonMises(0.0, 1.0), (sim.n,))
        return size * count + sim.sample(td.Gamma(2.0, 1.0), (sim.n,))

    estimator = row.build([theta], replications=256, sampling=sampling, seed=0)
    slopes = until_precise(lambda: gradients(estimator, objective, theta, row.memory)[-1], 3.0)
    assert_estimates(slopes, 3.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (lambda t: td.MultivariateNormal(t.expand(2), torch.tensor([[1, 0.5], [0.5, 1]])), 2.0),
        (lambda t: td.Gamma(3.0, 1 / t), 24.0),
        (lambda t: td.Independent(td.Normal(t.expand(1100), 1.0), 1), 2.0),
    ],
)
def test_sobol_rows_reach_vectors_and_scaled_gammas(law, truth):
    theta = leaf(1.0)

    def square(sim):
        draws = sim.sample(law(theta), (sim.n,)).view(sim.n, -1)
        return draws[:, min(draws.shape[1], 1024) - 1] ** 2 + 0 * draws[:, -1]

    even, plain = (
        gradients(sa.Pathwise(replications=256, sampling=kind, seed=0), square, theta, 8)
        for kind in ("sobol", "independent")
    )
    assert_estimates(even, truth)
    assert variance(plain) > 10 * variance(even)


def test_a_sampling_that_cannot_apply_is_refused_or_warned_of():
    theta = leaf([1.0])
    with pytest.raises(ValueError, match=r"sampling='halton'.*'sobol'"):
        sa.Pathwise(sampling="halton")
    with pytest.raises(ValueError, match=r"replications=3.*even"):
        sa.Pathwise(replications=3, sampling="antithetic")
    with pytest.raises(ValueError, match="at least 4"):
        sa.ScoreFunction("leave_one_out", replications=2, sampling="antithetic")
    with pytest.raises(ValueError, match="for a BlackBox"):
        sa.SPSA([theta], sampling="sobol")(sa.BlackBox(lambda x: x[0], theta))
    estimator = sa.Pathwise(replications=sa.Growth(3, 1), sampling="antithetic")
    with pytest.warns(UserWarning, match="changes nothing"):
        estimator(lambda sim: theta + torch.randn(sim.n))
    assert estimator.evaluations == 4
