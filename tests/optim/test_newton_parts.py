"""The parts of `Newton`'s search, each against a value that is known independently."""

import numpy as np
import pytest
from scipy import optimize

from torchsa.optim.newton.average import Average
from torchsa.optim.newton.metric import Metric
from torchsa.optim.newton.region import Region, Sums


def taught(metric, hessian_times, size, probes):
    rng = np.random.default_rng(0)
    for _ in range(probes):
        probe = rng.choice([-1.0, 1.0], size)
        metric.learn(metric.whitened(hessian_times(metric.move(probe))), probe)
    return metric


def test_the_metric_becomes_the_inverse_hessian_in_any_units():
    rng = np.random.default_rng(1)
    root = rng.normal(size=(5, 5)) * 10.0 ** np.arange(-4, 6, 2)
    hessian = root.T @ root
    metric = taught(Metric(np.ones(5), [(5,)]), lambda move: hessian @ move, 5, 500)
    inverse = np.array([metric.move(metric.whitened(column)) for column in np.eye(5)])
    assert np.linalg.eigvalsh(root @ inverse @ root.T) == pytest.approx(np.ones(5), abs=0.05)
    assert metric.diagonal() == pytest.approx(inverse.diagonal(), rel=1e-4)
    assert metric.length_of(metric.move(np.arange(5.0))) == pytest.approx(30**0.5, rel=1e-3)


def test_a_large_matrix_has_a_factor_for_each_side():
    left, right = np.diag(np.logspace(0, 2, 40)) + 0.5, np.diag(np.logspace(-1, 1, 30)) + 0.05

    def hessian_times(move):
        return (left @ move.reshape(40, 30) @ right).ravel()

    metric = taught(Metric(np.ones(1200), [(40, 30)]), hessian_times, 1200, 150)
    assert [factor.shape for factor in metric.factors] == [(40, 40), (30, 30)]
    move = np.random.default_rng(2).normal(size=1200)
    undone = metric.move(metric.whitened(hessian_times(move)))
    assert np.linalg.norm(undone - move) < 0.15 * np.linalg.norm(move)


def test_one_wild_echo_is_soon_forgotten():
    metric = Metric(np.ones(1), [(1,)])
    metric.learn(np.array([1e12]), np.ones(1))
    assert taught(metric, lambda move: move / 100, 1, 80).diagonal() == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize("high", [0.4, np.inf])
def test_the_nearest_point_of_a_simplex_under_weights(high):
    rng = np.random.default_rng(0)
    ends, sums = (np.zeros(10), np.full(10, high)), [Sums(np.arange(10).reshape(2, 5), 1.0)]
    region = Region(*ends, sums, np.zeros(10), None, np.zeros((0, 2)), True)
    for _ in range(5):
        point, weights = rng.normal(size=10), 10 ** rng.uniform(-1, 1, 10)
        expected = optimize.minimize(
            lambda x, point=point, weights=weights: weights @ (x - point) ** 2,
            np.full(10, 0.2),
            bounds=optimize.Bounds(*ends),
            constraints=optimize.LinearConstraint(np.kron(np.eye(2), np.ones(5)), 1, 1),
            tol=1e-12,
        ).x
        assert region.nearest(point, weights) == pytest.approx(expected, abs=1e-5)


def averaged(series):
    average, size = Average(), series.shape[1]
    for row in series:
        average.add(row, 1, np.zeros(0), lambda: (np.zeros(size), np.ones(size)))
    return average


@pytest.mark.parametrize("likeness", [0.0, 0.8])
def test_the_averages_error_allows_for_a_slow_memory(likeness):
    series = np.random.default_rng(0).normal(size=(400, 200))
    for step in range(1, 400):
        series[step] += likeness * series[step - 1]
    average = averaged(series)
    errors, _ = average.errors(average.counted)
    assert average.rows > 350 and not average.is_drifting
    expected = 1 / (1 - likeness) / average.rows**0.5
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(expected, rel=0.1)


def test_a_beginning_that_disagrees_in_one_entry_is_left_out_and_a_drift_is_told():
    series = np.random.default_rng(0).normal(size=(400, 20))
    series[:150, 0] += 30
    average = averaged(series)
    assert abs(average.mean()[0]) < 0.3 and 200 < average.rows <= 250 and not average.is_drifting
    assert averaged(series[:, 1:2] + np.arange(400)[:, None] / 10).is_drifting
