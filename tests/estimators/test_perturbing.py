import itertools

import pytest
import torch
from torch import distributions as td
from torch import nn

import torchsa as sa
from tests.problems import (
    assert_estimates,
    gradients,
    leaf,
    mean_and_error,
    running_queue,
    until_precise,
)
from torchsa.feasible.directions import DISTRIBUTIONS

METHODS = {
    "central": lambda params, **options: sa.FiniteDifference(params, **options),
    "forward": lambda params, **options: sa.FiniteDifference(params, scheme="forward", **options),
    "signs": lambda params, **options: sa.SPSA(params, directions=8, **options),
    "signs-forward": lambda params, **options: sa.SPSA(
        params, directions=8, scheme="forward", **options
    ),
    "gaussian": lambda params, **options: sa.SPSA(
        params, directions=8, distribution="gaussian", **options
    ),
}
every_method = pytest.mark.parametrize("build", METHODS.values(), ids=METHODS)
SLOPES = torch.tensor([3.0, -4.0, 4.0])


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_spsa_is_the_mean_of_its_directions_times_their_slopes(distribution):
    theta, probes = leaf([0.0] * 500, torch.float64), []
    slopes = torch.linspace(-1, 2, 500).double()

    def linear():
        probes.append(theta.detach() / 0.1)
        return slopes @ theta

    estimator = sa.SPSA([theta], 0.1, directions=20, distribution=distribution, seed=0)
    (found,) = gradients(estimator, linear, theta, 1)
    directions = torch.stack([probe for probe in probes if probe.any()])
    torch.testing.assert_close(found, directions.T @ (directions @ slopes) / len(directions))
    # Half are the others' opposites, which leaves 10,000 entries.
    assert directions.square().mean() == pytest.approx(1, abs=4 * (2 / 10_000) ** 0.5)


@pytest.mark.slow
@every_method
@pytest.mark.parametrize(
    ("constraint", "start", "truth"),
    [
        (sa.Box(0, 1), [0.0, 1.0, 0.5], SLOPES),
        (sa.Box(0, [1, 0.15, 1]), [1.0, 0.0, 0.99], SLOPES),
        (sa.Box(0, 1), [-1.0, 2.0, 0.5], SLOPES),
        (sa.Ball(1.0), [0.6, 0.8, 0.0], SLOPES),
        (sa.Ball(0.05, center=1), [1.0, 1.0, 1.0], SLOPES),
        (sa.Simplex(), [1.0, 0.0, 0.0], SLOPES - SLOPES.mean()),
    ],
    ids=["corner", "narrow", "outside", "sphere", "small-ball", "vertex"],
)
def test_runs_stay_feasible_and_the_slope_stays_right(build, constraint, start, truth):
    theta = leaf(start, torch.float64)

    def linear():
        assert (constraint.project(theta) - theta).abs().max() < 1e-12
        return (SLOPES * theta).sum()

    estimator = build([theta], perturbation=0.1, constraint=constraint, seed=0)
    slopes = until_precise(lambda: gradients(estimator, linear, theta, 1)[0], truth, 0.1)
    assert_estimates(slopes, truth, precision=0.101)
    assert theta.tolist() == start


def test_a_users_constraint_is_never_left():
    class NonNegative(sa.Constraint):
        def project(self, point):
            return point.relu()

    theta = leaf([0.0, 1.0])
    estimator = sa.FiniteDifference([theta], 0.01, constraint=NonNegative())
    (slope,) = gradients(estimator, lambda: theta.sqrt().square().sum(), theta, 1)
    assert slope.tolist() == pytest.approx([0.5, 1.0], rel=1e-3)


@pytest.mark.slow
@every_method
@pytest.mark.parametrize(("dtype", "at"), [(torch.bfloat16, 1.0), (torch.float32, 1e6)])
def test_a_perturbation_below_the_dtypes_spacing_does_not_vanish(build, dtype, at):
    theta = leaf([at], dtype)
    estimator = build([theta], perturbation=1e-3, seed=0)
    slopes = gradients(estimator, lambda: 2 * theta.double().sum(), theta, 60)
    assert_estimates(slopes, [2.0], precision=0.1)


def test_complex_parameters_get_autograds_convention():
    theta = leaf([1 + 2j], torch.complex128)
    (slope,) = gradients(sa.FiniteDifference([theta]), lambda: theta.abs().square(), theta, 1)
    torch.testing.assert_close(slope, 2 * theta.detach())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "slope"),
    [
        (lambda t: td.Poisson(20 * t), 20.0),
        (lambda t: td.Gamma(2 * t, 1.0), 2.0),
        (lambda t: td.Beta(t, 1.0), 0.25),
        (lambda t: td.Binomial(100, t / 2), 50.0),
        (lambda t: td.NegativeBinomial(20 * t, 0.5), 20.0),
        (lambda t: td.StudentT(9 * t, t), 1.0),
        (lambda t: td.Dirichlet(torch.stack([t, torch.ones(())])), 0.25),
        (lambda t: td.Independent(td.Poisson(20 * t.expand(2)), 1), 20.0),
        (lambda t: td.InverseGamma(2 + 3 * t, 1.0), -3 / 16),
    ],
)
def test_rejection_samplers_stay_in_step(make, slope):
    theta = leaf(1.0)

    def objective(sim):
        first = sim.sample(make(theta), (sim.n,)).reshape(sim.n, -1)[:, 0]
        return first + 100 * sim.sample(td.Normal(0.0, 1.0), (sim.n,)) + 100 * torch.randn(sim.n)

    estimator = sa.FiniteDifference([theta], 0.01, replications=200, seed=0)
    assert_estimates(gradients(estimator, objective, theta, 20), slope)


def test_inversion_takes_degenerate_parameters():
    theta = leaf(1.0)
    edges = torch.tensor([0.0, 1.0])

    def objective(sim):
        assert sim.sample(td.Poisson(0.0), (sim.n,)).tolist() == [0]
        assert sim.sample(td.Binomial(5, edges), (sim.n,)).tolist() == [[0, 5]]
        assert sim.sample(td.Binomial(0, 0.5), (sim.n,)).tolist() == [0]
        assert sim.sample(td.NegativeBinomial(5, 0.0), (sim.n,)).tolist() == [0]
        return theta

    assert sa.SPSA([theta])(objective) == 1


@pytest.mark.slow
def test_independent_numbers_are_unbiased_but_noisier():
    theta = leaf(1.0)
    slopes = {
        shared: gradients(
            sa.SPSA([theta], 0.1, common_random_numbers=shared, replications=500, seed=0),
            lambda sim: sim.sample(td.Normal(theta, 1.0), (sim.n,)) ** 2,
            theta,
            300,
        )
        for shared in (True, False)
    }
    assert_estimates(slopes[False], 2.0)
    assert mean_and_error(slopes[False])[1] > 5 * mean_and_error(slopes[True])[1]


def test_each_direction_lasts_for_hold_calls():
    theta = leaf([0.0] * 40)
    estimator = sa.SPSA([theta], hold=3, seed=0)
    slopes = gradients(estimator, lambda sim: theta[0].expand(sim.n), theta, 7)
    is_new = [not torch.equal(*pair) for pair in itertools.pairwise(slopes)]
    assert is_new == [False, False, True, False, False, True]


@pytest.mark.slow
@pytest.mark.parametrize(("hold", "calls", "measured"), [(1, 300, 4.0), (50, 1000, 22.3)])
def test_holding_a_direction_lets_a_running_system_feel_it(hold, calls, measured):
    theta = leaf(0.8)  # The steady-state derivative is 24.
    estimator = sa.SPSA([theta], 0.01, hold=hold, replications=300, horizon=10, seed=0)
    slopes = gradients(estimator, running_queue(theta), theta, calls)
    assert torch.stack(slopes[100:]).mean() == pytest.approx(measured, abs=1.5)


@pytest.mark.slow
@every_method
def test_what_is_not_perturbed_keeps_its_autograd_gradient(build):
    theta, outside = leaf(1.0), leaf(0.0)
    estimator = build([theta], replications=500, seed=0)

    def draw():
        rate, scale = theta.exp(), outside.exp()
        penalty = theta**2  # Its graph holds theta, and must survive the perturbation.
        surrogate = estimator(
            lambda sim: (
                sim.sample(td.Poisson(rate), (sim.n,))
                + sim.sample(td.Exponential(1 / scale), (sim.n,))
            )
        )
        return torch.stack(torch.autograd.grad(penalty + surrogate, [theta, outside]))

    assert_estimates([draw() for _ in range(30)], [2 + torch.e, 1.0])


@every_method
def test_buffers_are_updated_once_a_call_and_not_by_a_failed_one(build):
    model = nn.Sequential(nn.Linear(1, 1), nn.BatchNorm1d(1))
    inputs = torch.randn(16, 1)
    estimator = build(model)
    estimator(lambda: model(inputs).square().mean())
    assert model[1].num_batches_tracked == 1
    mean = model[1].running_mean.clone()
    assert mean.item() == pytest.approx(0.1 * model[0](inputs).mean().item(), abs=0.02)
    with pytest.raises(sa.SimulationError):
        estimator(lambda: model(inputs).sum() * torch.nan)
    assert model[1].num_batches_tracked == 1
    assert torch.equal(model[1].running_mean, mean)


def test_second_derivatives_and_too_many_orthogonal_directions_are_refused():
    theta = leaf([1.0, 2.0])
    (slope,) = torch.autograd.grad(sa.SPSA([theta])(lambda: theta.sum()), theta, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(slope.sum(), theta)
    with pytest.raises(ValueError, match="directions=3"):
        sa.SPSA([theta], directions=3, distribution="orthogonal")(lambda: theta.sum())
