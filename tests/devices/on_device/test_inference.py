"""Intervals, and the functions that run a whole job."""

import numpy as np
import pytest
import torch
from torch import distributions as td

import torchsa as sa
from tests.devices.on_device.checks import assert_as_on_the_cpu, assert_close, leaf
from tests.events import read_curves
from tests.jobs import take_step, through_a_file
from tests.problems import noisy_quadratic

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("constraint", [None, sa.Box(0.1, 1), sa.Simplex()], ids=repr)
def test_confidence_gives_the_cpus_intervals(constraint, device):
    noise = torch.randn(60, 3) / 20

    def run(device):
        theta = leaf([0.5, 0.5, 0.0], device)
        targets = (noise + torch.tensor([0.6, 0.6, -1])).to(device)
        optimizer = sa.RobbinsMonro([theta], 1.0, power=0, constraint=constraint, average=None)
        confidence = sa.Confidence(optimizer, burn_in=2, min_steps=10)
        for step, target in enumerate(targets):
            theta.grad = theta.detach() - target
            optimizer.step()
            if step == 30:
                confidence.load_state_dict(through_a_file(confidence.state_dict()))
        [(low, high)], [estimate] = confidence.interval(), confidence.estimate()
        assert estimate.dtype == torch.float64
        assert (high - low)[0] < 0.2
        return [low, high, *confidence.at_bound(), len(confidence.status)]

    assert_as_on_the_cpu(run, device)


def test_confidence_gives_newtons_interval(device):
    def run(device):
        theta = leaf(0.0, device)
        optimizer = sa.Newton([theta], seed=0)
        confidence = sa.Confidence(optimizer)
        estimator = sa.Pathwise(replications=64, seed=0, sampling="sobol")
        for _ in range(50):
            take_step(optimizer, lambda: estimator(noisy_quadratic(theta)))
        assert_close(confidence.estimate()[0], 1.0, 0.1)
        return [*confidence.estimate(), *confidence.interval()[0]]

    assert_as_on_the_cpu(run, device)


def test_monitor_logs_what_it_logs_on_the_cpu(device, tmp_path):
    def run(device):
        theta, logs = leaf([0.0, 3.0], device), tmp_path / device.type
        optimizer = sa.RobbinsMonro([theta], 0.1, constraint=sa.Box(0, 2))
        estimator = sa.Hybrid(replications=8, seed=0, sampling="antithetic")
        confidence = sa.Confidence(optimizer, burn_in=0, min_steps=10)
        with sa.Monitor(logs, optimizer, estimator, every=4, confidence=confidence):
            for _ in range(12):
                take_step(optimizer, lambda: estimator(noisy_quadratic(theta)))
        curves = read_curves(logs)
        return [
            list(curves[tag].values())
            for tag in sorted(curves)
            if "time" not in tag and "second" not in tag
        ]

    assert_as_on_the_cpu(run, device)


def test_optimize_finds_a_known_optimum(device):
    theta = leaf([0.0, 3.0], device)
    bounds = torch.tensor([-5.0, 2.0], device=device), 5
    result = sa.optimize(
        noisy_quadratic(theta),
        [theta],
        budget=5000,
        constraint=sa.Box(*bounds),
        seed=0,
        progress=False,
    )
    assert_close(theta, [1.0, 2.0], 0.15)
    assert result.fun == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize("order", [1, 2])
def test_derivatives_finds_known_ones(order, device):
    theta = leaf(3.0, device)
    result = sa.derivatives(
        noisy_quadratic(theta), [theta], budget=5000, order=order, seed=0, progress=False
    )
    assert_close(result.gradient[0], 4.0, 0.05)
    assert order == 1 or result.hessian.item() == pytest.approx(2, rel=0.05)


def test_compare_finds_a_known_gradient(device):
    rate = leaf(3.0, device)

    def arrivals(sim):
        return sim.sample(td.Poisson(rate), (sim.n,))

    result = sa.compare(arrivals, [rate], [sa.Pathwise(), sa.MeasureValued()], calls=20)
    assert list(result.refused) == ["Pathwise"]
    assert_close(result.rows["MeasureValued"].mean, [1.0])


def test_the_solvers_take_the_devices_tensors(device):
    def on_device(values):
        return torch.tensor(values, dtype=torch.float32, device=device)

    def cost(x):
        return (on_device(x) - 1).square().sum()

    options = {"seed": 0, "progress": False}
    bounds = on_device([[-5.0, 5.0]])
    assert_close(
        sa.minimize(cost, on_device([3.0]), budget=100, bounds=bounds, **options).x, [1.0], 0.01
    )
    root = sa.find_root(lambda x: on_device(x) - 1, on_device([3.0]), budget=200, **options)
    assert_close(root.x, [1.0], 0.01)
    assert sa.select(cost, on_device([[0.0], [1.0], [3.0]]), budget=100, **options).best == 1
    points = on_device(np.linspace(0, 1, 100))
    districts = sa.partition(
        on_device([0.2, 0.6]), points, shares=on_device([0.7, 0.3]), cost="squared", **options
    )
    assert districts.assign(on_device([0.65, 0.75])).tolist() == [0, 1]
