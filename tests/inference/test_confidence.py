import pytest
import torch

import torchsa as sa
from benchmarks.coverage import PROBLEMS, coverage, skewed_mean
from tests.events import read_curves
from tests.jobs import assert_same, through_a_file
from tests.problems import leaf
from tests.scripts import ROOT
from torchsa.inference import random_scaling


def run(optimizer, theta, gradient, steps):
    for _ in range(steps):
        theta.grad = gradient(theta.detach())
        optimizer.step()


def test_critical_values_are_the_published_ones():
    found = [random_scaling.critical_value(level) for level in (0.8, 0.9, 0.95, 0.99)]
    assert found == pytest.approx([3.875, 5.323, 6.747, 10.0], rel=2e-3)


def test_the_running_sums_give_the_formula_far_from_zero():
    theta = leaf([1e6, 0.0], torch.float64)
    optimizer = torch.optim.SGD([theta], lr=1.0)
    confidence = sa.Confidence(optimizer, burn_in=5, min_steps=10)
    path = theta.detach() + torch.randn(105, 2).double()
    for point in path:
        run(optimizer, theta, lambda now, point=point: now - point, 1)
    kept = path[5:]
    scaling = (kept - kept.mean(0)).cumsum(0).square().sum(0) / 100**2
    [sums], [(low, high)] = confidence.state_dict()["sums"], confidence.interval()
    torch.testing.assert_close(confidence.estimate()[0], kept.mean(0), rtol=0, atol=1e-8)
    torch.testing.assert_close(random_scaling.scaling(sums, 100), scaling)
    # Independent iterates have next to no memory to correct for.
    torch.testing.assert_close((high - low) / 2, 6.747 * (scaling / 100).sqrt(), rtol=0.05, atol=0)


def test_a_long_memory_keeps_the_coverage():
    theta = torch.ones(2000, requires_grad=True)
    optimizer = torch.optim.SGD([theta], lr=0.02)
    confidence = sa.Confidence(optimizer)
    run(optimizer, theta, skewed_mean, 1100)  # Twenty memories, where V alone covers about 92%.
    [(low, high)] = confidence.interval()
    assert 0.935 <= ((low < 1) & (high > 1)).double().mean() <= 0.97


def test_momentum_is_not_taken_for_memory():
    theta = torch.ones(200, requires_grad=True)
    optimizer = torch.optim.SGD([theta], lr=0.01, momentum=0.9)
    confidence = sa.Confidence(optimizer)
    run(optimizer, theta, skewed_mean, 2100)
    [sums] = confidence.state_dict()["sums"]
    assert 0.8 < random_scaling.long_run_variance(sums, 2000).median() < 1.4  # It is 1.


def test_a_coordinate_that_never_moves_does_not_hold_up_the_stop():
    optimizer, theta, confidence = watched()
    run(optimizer, theta, lambda now: skewed_mean(now) * torch.tensor([1, 0]), 200)
    [(low, high)] = confidence.interval()
    assert low[1] == high[1] == 0
    assert confidence.within(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_coverage_at_a_fixed_step_and_at_the_stopping_rule(name):
    fixed, width, stopped = coverage(*PROBLEMS[name])
    assert 0.93 <= fixed <= 0.97
    assert width <= 1.4
    assert stopped >= 0.92


def test_it_says_why_there_is_no_valid_interval():
    def status(gradient, steps, **options):
        theta = leaf([0.0, 0.0])
        optimizer = sa.RobbinsMonro([theta], **({"lr": 0.5} | options))
        with sa.Confidence(optimizer) as confidence:
            run(optimizer, theta, gradient, steps)
        run(optimizer, theta, gradient, 1)
        return confidence

    early = status(skewed_mean, 150)
    assert early.status == "too early: 450 more steps are needed"
    drifting = status(skewed_mean, 700, lr=1e-3)
    assert "2 coordinates still drifting" in drifting.status
    diverged = status(skewed_mean, 700, lr=100.0)
    assert "not finite" in diverged.status
    for confidence in (early, drifting, diverged):
        assert not confidence.interval()[0][1].isfinite().any()
        assert not confidence.within(1e9)
    bound = status(skewed_mean, 700, constraint=sa.Box(0, [0.5, 9]))
    assert "1 coordinates on a bound" in bound.status
    assert bound.at_bound()[0].tolist() == [True, False]
    assert status(skewed_mean, 700).status == "valid"


def watched(shape=2):
    theta = torch.zeros(shape, requires_grad=True)
    optimizer = torch.optim.SGD([theta], lr=1.0)
    return optimizer, theta, sa.Confidence(optimizer, burn_in=2, min_steps=10)


def test_it_resumes_bit_for_bit_and_refuses_other_parameters():
    first, second = watched(), watched()
    run(*first[:2], skewed_mean, 20)
    saved = through_a_file(first[2].state_dict())
    second[1].data.copy_(first[1])
    second[2].load_state_dict(saved)
    for optimizer, theta, _ in (first, second):
        torch.manual_seed(1)
        run(optimizer, theta, skewed_mean, 20)
    assert_same(first[2].state_dict(), second[2].state_dict())
    with pytest.raises(ValueError, match=r"shapes \[\(3,\)\]"):
        watched(3)[2].load_state_dict(saved)
    with pytest.raises(ValueError, match="level=95"):
        sa.Confidence(first[0], 95)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/checkpoints/*/others/Confidence.pt")))
def test_the_committed_checkpoint_opens_whole(path):
    saved = torch.load(path)
    confidence = watched()[2]
    confidence.load_state_dict(saved["checkpoint"])
    torch.testing.assert_close(confidence.interval(), saved["interval"])


def test_the_monitor_plots_the_band(tmp_path):
    optimizer, theta, confidence = watched()
    with sa.Monitor(tmp_path, optimizer, confidence=confidence):
        run(optimizer, theta, skewed_mean, 50)
    curves, [(low, high)] = read_curves(tmp_path), confidence.interval()
    assert min(curves["confidence/widest"]) > 10
    assert curves["confidence/low/0/1"][50] == pytest.approx(low[1].item())
    assert curves["confidence/high/0/0"][50] == pytest.approx(high[0].item())
