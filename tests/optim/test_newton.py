"""`Newton` in an ordinary loop. tests/solve/test_optimize.py has the harder shapes of problem."""

import copy

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torchsa as sa
from benchmarks.efficiency_problems import DEVELOPMENT
from tests.events import read_curves
from tests.jobs import assert_same, take_step
from tests.problems import leaf


def run(optimizer, loss_of, calls):
    while optimizer.evaluations < calls:
        take_step(optimizer, loss_of)


def squares(theta, target=3.0):
    return lambda: (theta - target + torch.randn(64, *theta.shape)).square().mean(0).sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["project", "logistic", "quantile regression", "well"])
def test_a_thousand_calls_end_near_the_efficiency_bound(name):
    problem, ratios = DEVELOPMENT[name](), []
    for seed in range(2):
        x, estimator = leaf(list(map(float, problem.start))), problem.kind(replications=64)
        optimizer = sa.Newton([x], constraint=problem.bounds and sa.Box(*problem.bounds), seed=seed)
        run(optimizer, lambda x=x, e=estimator: e(lambda sim: problem.cost(sim, x)), 1000)
        with optimizer.averaged():
            ratios.append(problem.excess(x.tolist()) / problem.bound(64_000))
    assert np.mean(ratios) < 4


@pytest.mark.slow
def test_a_minibatch_loss_gets_the_efficient_interval_and_a_log(tmp_path):
    theta, frozen = leaf([0.0, 0.0]), torch.ones(())
    optimizer = sa.Newton([("theta", theta), ("frozen", frozen)], seed=0)
    confidence = sa.Confidence(optimizer)
    assert "too few steps" in confidence.status
    with sa.Monitor(tmp_path, optimizer, confidence=confidence, every=10):
        while not confidence.within(0.01):
            take_step(optimizer, squares(theta))
    (low, high), fixed = confidence.interval()
    assert confidence.status == "valid"
    assert fixed == (1, 1)
    assert ((low - 0.01 < 3) & (high + 0.01 > 3)).all()
    [(narrow_low, narrow_high), _] = sa.Confidence(optimizer, level=0.5).interval()
    ratio = stats.norm.ppf(0.75) / stats.norm.ppf(0.975)
    torch.testing.assert_close(narrow_high - narrow_low, ratio * (high - low), rtol=0.1, atol=0)
    # A mean of unit normals needs (1.96 / 0.01)² of them, which is 600 calls.
    assert 450 < optimizer.evaluations < 1000
    with optimizer.averaged():
        torch.testing.assert_close(theta.double(), confidence.estimate()[0])
    assert {"objective", "confidence/widest"} <= read_curves(tmp_path).keys()


def test_a_failed_step_changes_nothing():
    theta = leaf([1.0])
    optimizer = sa.Newton([theta], seed=0)
    run(optimizer, squares(theta), 40)
    before = copy.deepcopy((theta, optimizer.state_dict()))
    with pytest.raises(sa.SimulationError, match="not finite"):
        take_step(optimizer, lambda: theta.sum() * torch.nan)
    with pytest.raises(ZeroDivisionError):
        take_step(optimizer, lambda: 1 / 0)
    assert_same(before, (theta, optimizer.state_dict()))


@pytest.mark.slow
def test_it_resumes_bit_for_bit_in_every_stage():
    theta = leaf([1.0, 7.0])
    optimizer = sa.Newton([theta], seed=0)
    for _ in range(18):
        twin = theta.detach().clone().requires_grad_()
        resumed = sa.Newton([twin], seed=1)
        resumed.load_state_dict(optimizer.state_dict())
        for _ in range(7):
            take_step(optimizer, squares(theta)), take_step(resumed, squares(twin))
        with optimizer.averaged(), resumed.averaged():
            assert torch.equal(theta, twin)
    assert sa.Confidence(optimizer).status == "valid"


def reused(theta):
    estimator = sa.ImportanceReuse(3, replications=4)
    return lambda: estimator(lambda sim: sim.sample(td.Normal(theta, 1.0), (sim.n,)))


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: sa.Newton([torch.empty(10**7 + 1, device="meta", requires_grad=True)]), "AdamW"),
        (lambda: sa.Newton([leaf([0.0])], constraint=sa.Ball(1.0)), "Ball.*RobbinsMonro"),
        (lambda: sa.Newton([leaf(0.0)]).step(), "closure=None"),
        (lambda: sa.Newton([leaf(0.0)]).step(lambda: 1.0), "backward"),
        (lambda: take_step(sa.Newton([theta := leaf(0.0)]), reused(theta)), "ImportanceReuse"),
    ],
)
def test_misuse_is_refused_by_name(misuse, message):
    with pytest.raises((ValueError, TypeError), match=message):
        misuse()
