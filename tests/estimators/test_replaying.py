import math

import pytest
import torch
from torch import distributions as td
from torch import nn

import torchsa as sa
from tests.problems import QUEUE, assert_estimates, gradients, leaf, running_queue, until_precise
from torchsa.estimators.methods.weak_derivatives import RULES


def assert_gradient(estimator, objective, theta, truth, **options):
    samples = until_precise(lambda: gradients(estimator, objective, theta, 1, **options)[0], truth)
    assert_estimates(samples, truth)


# (law, θ, the gradient of E[X²])
FAMILIES = {
    "Normal": (lambda t: td.Normal(t[0], t[1]), [1.0, 2.0], [2.0, 4.0]),
    "Exponential": (td.Exponential, 2.0, -0.5),
    "Gamma": (lambda t: td.Gamma(3.0, t), 2.0, -3.0),
    "Uniform": (lambda t: td.Uniform(t[0], t[1]), [1.0, 3.0], [5 / 3, 7 / 3]),
    "Poisson": (td.Poisson, 2.0, 5.0),
    "Bernoulli": (lambda t: td.Bernoulli(logits=t), 0.0, 0.25),
    "Binomial": (lambda t: td.Binomial(5, t), 0.3, 17.0),
    "Geometric": (td.Geometric, 0.5, -20.0),
    "Categorical": (lambda t: td.Categorical(logits=t), [0.0] * 3, [-5 / 9, -2 / 9, 7 / 9]),
    "OneHot": (lambda t: td.OneHotCategorical(logits=t), [0.0] * 3, [-1 / 9, -1 / 9, 2 / 9]),
    "Independent": (lambda t: td.Independent(td.Poisson(t.expand(2)), 1), 2.0, 5.0),
}


@pytest.mark.slow
@pytest.mark.parametrize(("law", "start", "truth"), FAMILIES.values(), ids=FAMILIES)
def test_the_weak_derivative_of_each_family(law, start, truth):
    theta = leaf(start)

    def square(sim):
        return sim.sample(law(theta), (sim.n,)).reshape(sim.n, -1)[:, -1] ** 2

    assert_gradient(sa.MeasureValued(replications=1000, seed=0), square, theta, truth)


def test_a_rule_can_be_registered_and_an_unknown_family_is_named():
    theta = leaf(2.0)

    def objective(sim):
        return sim.sample(td.HalfNormal(theta), (sim.n,))

    with pytest.raises(ValueError, match=r"HalfNormal.*MeasureValued\.register"):
        sa.MeasureValued()(objective)
    with pytest.raises(ValueError, match="concentration"):
        sa.MeasureValued()(lambda sim: sim.sample(td.Gamma(theta, 1.0), (sim.n,)))

    @sa.MeasureValued.register(td.HalfNormal)
    def rule(dist, draw):
        yield (
            dist.scale,
            1 / dist.scale,
            dist.scale * torch.randn(*draw.shape, 3).norm(dim=-1),
            None,
        )

    try:
        estimator = sa.MeasureValued(replications=500, seed=0)
        assert_gradient(estimator, objective, theta, math.sqrt(2 / math.pi))
    finally:
        del RULES[td.HalfNormal]


def chain(theta, noise=lambda sim: 0.0):
    """The second draw depends on the first. The mean is θ² + 3θ, whose slope at ½ is 4."""

    def cost(sim):
        first = sim.sample(td.Bernoulli(theta), (sim.n, 3))
        second = sim.sample(td.Poisson(theta + first[:, 0] + 0.5))
        return second * first[:, 1] + first[:, 2] + theta * 1.5 - theta**2 + noise(sim)

    return cost


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "noise", "runs"),
    [
        ({}, lambda sim: 0.0, 2),
        ({"max_stacked": 3}, lambda sim: 0.0, 3),
        ({"max_replays": 2}, lambda sim: 0.0, 2),
        ({}, lambda sim: 1e3 * sim.sample(td.VonMises(0.0, 1.0), (sim.n,)), 2),
        ({}, lambda sim: 1e3 * torch.randn(sim.n), 5),
        ({}, lambda sim: 1e3 * torch.from_numpy(sim.rng.random(sim.n)), 5),
    ],
)
def test_replays_share_all_other_randomness_in_as_few_runs_as_they_can(options, noise, runs):
    theta = leaf(0.5)
    estimator = sa.MeasureValued(replications=300, seed=0, **options)
    assert_gradient(estimator, chain(theta, noise), theta, 4.0)
    assert estimator.calls < 500
    assert estimator.stats["runs"] == runs
    assert estimator.evaluations == 300 * estimator.calls * (1 + estimator.stats["replays"])


def test_stacking_changes_no_result_even_where_it_must_be_given_up():
    theta = leaf(0.7)

    def objective(sim):
        counts = sim.sample(td.Poisson(theta), (sim.n, 2))
        sizes = sim.sample(td.Exponential(1.0), (sim.n, int(counts.max()) + 1))
        angle = sim.sample(td.VonMises(0.0, 1 + sizes[:, 0].round()))
        sim.state["level"] = sim.state.get("level", 0) + counts[:, 0]
        return sizes[:, 0] * counts.prod(1) + angle + sim.state["level"] ** 2

    for cost in (objective, chain(theta)):
        stacked, single = (
            gradients(sa.MeasureValued(max_stacked=size, replications=5, seed=0), cost, theta, 4)
            for size in (None, 1)
        )
        torch.testing.assert_close(stacked, single)


def test_a_masked_choice_is_never_replayed_and_buffers_move_once():
    theta, norm = leaf([0.0, 0.0, 0.0]), nn.BatchNorm1d(1)

    def objective(sim):
        logits = theta.masked_fill(torch.tensor([False, True, False]), -torch.inf)
        choice = sim.sample(td.Categorical(logits=logits), (sim.n,))
        assert (choice != 1).all()
        norm(choice[:, None].float())
        return choice

    (slope,) = gradients(sa.MeasureValued(replications=4), objective, theta, 1)
    assert slope.tolist() == pytest.approx([-0.5, 0, 0.5])
    assert norm.num_batches_tracked == 1


def test_a_scalar_cost_is_replayed_one_at_a_time():
    theta = leaf(0.3)

    def heads(sim):
        return sim.sample(td.Bernoulli(theta), (sim.n, 3)).sum()

    assert gradients(sa.MeasureValued(), heads, theta, 1) == [3]


def test_too_many_replays_and_second_derivatives_are_refused():
    theta = leaf(0.5)
    with pytest.raises(ValueError, match=r"20,000 replays.*max_replays"):
        sa.MeasureValued()(lambda sim: sim.sample(td.Bernoulli(theta), (sim.n, 20_000)).sum(1))
    (slope,) = torch.autograd.grad(sa.MeasureValued()(chain(theta)), theta, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(slope, theta)


def marked_queue(theta, arrivals, customers=None):
    """The queue with a threshold at each kink: whether the next customer must wait."""

    def mean_wait(sim):
        count = customers - 1 if customers else sim.horizon
        services = sim.sample(td.Exponential(1 / theta), (sim.n, count))
        wait, total = sim.state.get("wait", 0.0), 0.0
        for service in services.unbind(1):
            gap, waits = sim.threshold(arrivals, wait + service)
            wait = (wait + service - gap) * waits
            total = total + wait
        if not customers:
            sim.state["wait"] = wait
        return total / (customers or count)

    return mean_wait


def derivatives(estimator, objective, theta):
    value = estimator(objective)
    (slope,) = torch.autograd.grad(value, theta, create_graph=True)
    return torch.stack([value, slope, torch.autograd.grad(slope, theta)[0]]).detach()


@pytest.mark.slow
def test_the_queues_second_derivative():
    theta, estimator = leaf(0.5), sa.SmoothedPathwise(None, replications=500, seed=0)
    objective = marked_queue(theta, td.Exponential(1.0), 10)
    samples = until_precise(lambda: derivatives(estimator, objective, theta), QUEUE[10])
    assert_estimates(samples, QUEUE[10])


@pytest.mark.slow
def test_a_growing_horizon_gives_the_steady_state():
    theta, arrivals, truth = leaf(0.5), td.Gamma(2.0, 2.0), (0.30902, 2.0653, 11.903)
    estimator = sa.SmoothedPathwise(40, replications=200, horizon=sa.Growth(150, 0.5), seed=0)
    samples = [derivatives(estimator, marked_queue(theta, arrivals), theta) for _ in range(16)]
    # Each call's gradient is cut at its start, which leaves a bias of about 8 / horizon.
    assert_estimates(samples[4:], truth, precision=0.06, bias=0.02)


def test_a_short_horizon_stays_biased_and_a_growing_one_does_not():
    theta, slopes = leaf(0.5), {}
    for name, horizon in {"short": 5, "growing": sa.Growth(5, 2)}.items():
        estimator = sa.Pathwise(replications=50, horizon=horizon, seed=0)
        slopes[name] = gradients(estimator, running_queue(theta), theta, 30)[15:]
    assert_estimates(slopes["growing"], 3.0)
    assert torch.stack(slopes["short"]).mean() < 2.3


@pytest.mark.slow
def test_first_derivatives_across_jumps():
    theta = leaf([0.5, 0.5, 2.0, -1.0])

    def payoffs(sim):
        normal, low = sim.threshold(td.Normal(0.0, 1.0), theta[0].expand(sim.n, 2))
        _, early = sim.threshold(td.Exponential(theta[1]), 2.0)
        _, small = sim.threshold(td.Gamma(2.0, theta[2]), 1.0)
        _, never = sim.threshold(td.Exponential(1.0), theta[3])
        later = sim.sample(td.Normal(3 * early, 1.0))
        return (normal * low).sum(1) + later + small + never + theta[3]

    truth = [2 * 0.5 * 0.352065, 3 * 2 / math.e, 2 / math.e**2, 1.0]
    assert_gradient(sa.SmoothedPathwise(replications=500, seed=0), payoffs, theta, truth)


def test_thresholds_under_batch_and_under_other_estimators():
    theta = leaf(0.0)

    def below(sim):
        return sim.threshold(td.Normal(0.0, 1.0), theta.expand(sim.n, 4))[1] + 0 * theta

    for estimator in (sa.SmoothedPathwise(replications=3), sa.SPSA([theta], replications=2000)):
        assert_gradient(estimator, below, theta, (2 * math.pi) ** -0.5, batch=4)
    with pytest.raises(ValueError, match=r"test_replaying.py:\d+.*SmoothedPathwise"):
        sa.Pathwise(seed=0)(below)
    with pytest.raises(ValueError, match=r"continuous distribution.*Poisson"):
        sa.SmoothedPathwise()(lambda sim: sim.threshold(td.Poisson(1.0), theta)[1])
    with pytest.raises(ValueError, match="concentration"):
        sa.SmoothedPathwise()(lambda sim: sim.threshold(td.Gamma(1 + theta, 1.0), 1.0)[1])
