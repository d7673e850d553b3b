import pytest
import torch
from torch import distributions as td

import torchsa as sa
from tests.events import read_curves
from tests.problems import assert_estimates, gradients, leaf, noisy_quadratic, until_precise


def two_steps(theta, rows):
    def simulator(draws):
        rows.append(len(draws))
        return draws.numpy() * 1

    def cost(sim):
        first = sim.sample(td.Normal(theta, 1.0), (sim.n,))
        second = sim.sample(td.Normal(first / 2 + theta / 2, 1.0))
        return sim.once(simulator, second) + theta**2

    return cost


@pytest.mark.slow
@pytest.mark.parametrize("baseline", ["auto", "running", None])
def test_draws_from_other_points_give_the_gradient_of_a_chain_at_this_one(baseline):
    theta, rows = leaf(0.0), []

    def draw():
        estimator = sa.ImportanceReuse(3, baseline, replications=5000, check=False)
        for point in (-9.0, 1.0, 0.0, 0.5):  # The first has left the window by the end.
            theta.data.fill_(point)
            value = estimator(two_steps(theta, rows))
        assert estimator.evaluations == 20_000
        assert 10_000 < estimator.stats["effective_sample_size"] < 14_000
        return torch.stack([value, *torch.autograd.grad(value, theta)])

    assert_estimates(until_precise(draw, [0.75, 2.0]), [0.75, 2.0])
    assert set(rows) == {5000}


def test_a_finite_window_does_not_grow_and_none_keeps_all(tmp_path):
    theta, sizes = leaf(0.0), {}
    optimizer = sa.RobbinsMonro([theta], lr=0.0)
    for window in (4, None):
        estimator, seen = sa.ImportanceReuse(window, replications=2), []
        with sa.Monitor(tmp_path / str(window), optimizer, estimator):
            for _ in range(10):
                estimator(lambda sim, seen=seen: seen.append(sim.n) or two_steps(theta, [])(sim))
                optimizer.step()
        sizes[window] = seen[-1], len(estimator._stored["columns"][0])
    assert sizes == {4: (6, 8), None: (18, 20)}
    assert read_curves(tmp_path / "4")["estimator/effective_sample_size"][10] == pytest.approx(8)


def test_ratios_of_many_draws_far_away_stay_finite():
    theta = torch.zeros(2000, requires_grad=True)
    estimator = sa.ImportanceReuse(2, replications=4)
    for point in (0.0, 5.0):
        theta.data.fill_(point)
        (slope,) = gradients(
            estimator,
            lambda sim: sim.once(lambda x: x.mean(1), sim.sample(td.Normal(theta, 1.0), (sim.n,))),
            theta,
            1,
        )
    assert slope.isfinite().all()
    assert estimator.stats["effective_sample_size"] == pytest.approx(4)


def test_without_once_it_warns_and_counts_the_replays():
    theta, estimator = leaf(0.0), sa.ImportanceReuse(3, replications=2)
    with pytest.warns(UserWarning, match="saves nothing"):
        gradients(estimator, noisy_quadratic(theta), theta, 3)
    assert estimator.evaluations == 2 + 4 + 6


def test_what_would_be_stale_is_refused_and_a_new_horizon_empties_the_window():
    theta = leaf(0.0)

    def walk(sim, length):
        return sim.once(lambda x: x.sum(1), sim.sample(td.Normal(theta, 1.0), (sim.n, length)))

    estimator = sa.ImportanceReuse(3, replications=2, horizon=lambda k: min(k, 2))
    gradients(estimator, lambda sim: walk(sim, sim.horizon), theta, 3)
    assert estimator.stats["effective_sample_size"] == pytest.approx(4)
    before = estimator.get_extra_state()
    with pytest.raises(ValueError, match="same count and shapes"):
        estimator(lambda sim: walk(sim, 5))
    with pytest.raises(ValueError, match="depends on a parameter"):
        estimator(lambda sim: sim.once(lambda x: x * theta, walk(sim, 2)))
    assert torch.equal(before, estimator.get_extra_state())
