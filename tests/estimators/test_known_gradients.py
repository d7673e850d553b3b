"""Every estimator against every problem whose gradient is known."""

import pytest
import torch
from torch import distributions as td

import torchsa as sa
from tests.matrix import ESTIMATORS
from tests.problems import (
    PRECISION,
    PROBLEMS,
    QUEUE,
    SAMPLING_GOAL,
    assert_estimates,
    gradients,
    leaf,
    queue,
    until_precise,
)

# These need many more calls than the others to reach the same precision.
NOISY = {"ScoreFunction-none", "FiniteDifference-forward", "SPSA", "SPSA-gaussian", "SPSA-sphere"}
LONG = {"chain", "queue100"}
# The law of the directions does not meet the problem, and test_perturbing.py has its exact formula.
# test_families.py has forward differences across jumps, which take thousands of calls here.
ONLY = {
    "SPSA-gaussian": {"uniform"},
    "SPSA-sphere": {"normal"},
    "FiniteDifference-forward": set(PROBLEMS) - {"choice", "poisson", "tail"},
}
every_estimator = pytest.mark.parametrize(
    "row",
    [
        pytest.param(row, id=name, marks=[pytest.mark.slow] if name in NOISY else [])
        for name, row in ESTIMATORS.items()
    ],
)


def assert_converges(draw, truth, row, precise=False):
    """Precision costs random directions thousands of calls, so one problem pins their scale."""
    slack = 2 if row.random_directions and not precise else 1
    assert_estimates(until_precise(draw, truth, SAMPLING_GOAL * slack), truth, PRECISION * slack)


def independent(row, params, **options):
    """The row's estimator, with the calls dropped that share replications with a kept one."""
    estimator = row.build(params, **options)
    simulate = estimator.simulate
    estimator.simulate = lambda *args, **kwargs: [
        simulate(*args, **kwargs) for _ in range(row.memory)
    ][-1]
    return estimator


@pytest.mark.parametrize(
    ("row", "problem"),
    [
        pytest.param(
            row,
            problem,
            id=f"{label}-{name}",
            marks=[pytest.mark.slow] if name in NOISY or label in LONG else [],
        )
        for label, problem in PROBLEMS.items()
        for name, row in ESTIMATORS.items()
        if label in ONLY.get(name, PROBLEMS)
    ],
)
def test_gradient_and_value(row, problem):
    theta = leaf(problem.theta, torch.float64)
    # Where directions add the noise, many small calls are the quicker way to precision.
    replications = problem.replications // (5 if row.random_directions else 1)
    estimator = independent(row, [theta], replications=replications, seed=1)
    objective = problem.build(theta)
    if problem.traits & row.refuses:
        with pytest.raises(ValueError, match=r"[Uu]se \w+"):
            estimator(objective)
        return
    values = []

    def draw():
        values.append(estimator(objective))
        return torch.autograd.grad(values[-1], theta)[0]

    assert_converges(draw, problem.gradient, row, precise=problem is PROBLEMS["choice"])
    # The mean of perturbed runs is off by c²/2 times the curvature, under 1% on these problems.
    bias = 0.01 if hasattr(estimator, "perturbation") else 0.0
    assert_estimates(values, problem.value, bias=bias)


@pytest.mark.slow
@pytest.mark.parametrize("baseline", ["leave_one_out", "running", None])
def test_second_derivative_of_the_queue_by_the_score_function(baseline):
    theta = leaf(0.5)
    estimator = sa.ScoreFunction(baseline, replications=20_000, seed=2)

    def draw():
        (slope,) = torch.autograd.grad(estimator(queue(theta, 10)), theta, create_graph=True)
        return torch.autograd.grad(slope, theta)[0]

    assert_estimates(until_precise(draw, QUEUE[10][2]), QUEUE[10][2])


def test_third_derivative():
    logit = leaf(0.0)
    estimator = sa.ScoreFunction(replications=5000, seed=3)

    def draw():
        result = estimator(lambda sim: sim.sample(td.Bernoulli(logits=logit), (sim.n,)))
        for _ in range(3):
            (result,) = torch.autograd.grad(result, logit, create_graph=True)
        return result

    assert_estimates(until_precise(draw, -1 / 8), -1 / 8)


@pytest.mark.slow
@every_estimator
def test_vector_costs_give_a_ratio_of_means(row):
    theta = leaf(2.0)
    estimator = independent(row, [theta], replications=2000, seed=4)

    def moments(sim):
        draw = sim.sample(td.Exponential(1 / theta), (sim.n,))
        return torch.stack([draw**2, draw], dim=1)

    def draw():  # E[X²] / E[X] = 2θ
        means = estimator(moments)
        assert means.shape == (2,)
        return torch.autograd.grad(means[0] / means[1], theta)[0]

    assert_converges(draw, 2.0, row)


@pytest.mark.slow
@every_estimator
def test_batch_gives_the_mean_over_examples(row):
    theta = leaf(1.0)
    inputs = torch.linspace(0, 2, 8)
    estimator = independent(row, [theta], replications=50, seed=5)

    def losses(sim):
        return sim.sample(td.Normal(theta * inputs, 1.0), (sim.n,)) ** 2

    truth = 2 * inputs.square().mean()
    assert_converges(lambda: gradients(estimator, losses, theta, 1, batch=8)[0], truth, row)


@pytest.mark.slow
@every_estimator
def test_transform_differentiates_the_mean_of_a_function_of_the_costs(row):
    theta = leaf(1.5)
    estimator = independent(row, [theta], replications=1000, seed=6)

    def draw():
        sample = estimator.simulate(lambda sim: sim.sample(td.Normal(theta, 1.0), (sim.n,)))
        assert not sample.costs.requires_grad
        return torch.autograd.grad(sample.mean(torch.square), theta)[0]

    assert_converges(draw, 3.0, row)
