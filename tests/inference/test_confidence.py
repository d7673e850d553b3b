import warnings

import pytest
import torch

import torchsa as sa
from benchmarks.coverage import HARDER, PROBLEMS, UNSETTLED, coverage, false_answers, skewed_mean
from tests.events import read_curves
from tests.jobs import assert_same, through_a_file
from tests.problems import leaf
from tests.scripts import ROOT
from torchsa.inference import memory, random_scaling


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


@pytest.mark.slow
def test_a_long_memory_keeps_the_coverage():
    theta = torch.ones(2000, requires_grad=True)
    optimizer = torch.optim.SGD([theta], lr=0.02)
    confidence = sa.Confidence(optimizer)
    run(optimizer, theta, skewed_mean, 1100)  # Twenty memories, where V alone covers about 92%.
    [(low, high)] = confidence.interval()
    given = high.isfinite()
    assert given.double().mean() > 0.8
    assert 0.935 <= ((low < 1) & (high > 1))[given].double().mean() <= 0.97


@pytest.mark.slow
def test_momentum_is_not_taken_for_memory():
    theta = torch.ones(200, requires_grad=True)
    optimizer = torch.optim.SGD([theta], lr=0.01, momentum=0.9)
    confidence = sa.Confidence(optimizer)
    run(optimizer, theta, skewed_mean, 2100)
    [sums] = confidence.state_dict()["sums"]
    variance = random_scaling.long_run_variance(sums, memory.of_coordinates(sums, 2000))
    assert 0.8 < variance.median() < 1.4  # It is 1.


def test_a_coordinate_that_never_moves_does_not_hold_up_the_stop():
    optimizer, theta, confidence = watched()
    run(optimizer, theta, lambda now: skewed_mean(now) * torch.tensor([1, 0]), 200)
    [(low, high)] = confidence.interval()
    assert low[1] == high[1] == 0
    assert confidence.within(1.0)


@pytest.mark.slow
def test_coverage_at_a_fixed_step_and_at_the_stopping_rule():
    # `python -m benchmarks coverage` has the other problems.
    given, fixed, width, stopped = coverage(*PROBLEMS["Mean of an exponential"])
    assert given >= 0.99
    assert 0.93 <= fixed <= 0.97
    assert width <= 1.4
    assert stopped >= 0.92


def settled(gradient, start, steps=700, build=sa.RobbinsMonro, **options):
    theta = leaf(start)
    optimizer = build([theta], **({"lr": 0.5} | options))
    confidence = sa.Confidence(optimizer)
    run(optimizer, theta, gradient, steps)
    return confidence


def noisy(optimum):
    return lambda now: now - torch.tensor(optimum) + torch.randn_like(now)


def backward(loss):
    loss.backward()
    return loss


def asked_twice(confidence, tolerance):
    """What `within` answers, and all that it warns of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        answers = {confidence.within(tolerance) for _ in range(2)}
    assert {warning.filename for warning in caught} <= {__file__}
    return *answers, [str(warning.message) for warning in caught]


@pytest.mark.slow
def test_correlated_inputs_keep_the_coverage():
    gradient, optimum, lr, _ = HARDER["Linear, 3 inputs correlated 0.7"]
    [(low, high)] = settled(gradient, [[0.0] * 3] * 700, 1500, lr=lr).interval()
    assert 0.94 <= ((low < optimum) & (optimum < high))[high.isfinite()].double().mean() <= 0.98


@pytest.mark.slow
@pytest.mark.parametrize("name", UNSETTLED)
def test_a_run_that_has_not_settled_is_seldom_valid_or_stopped(name):
    assert max(false_answers(*UNSETTLED[name], runs=300, steps=700)) <= 0.06


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"maximize": True},
        {"build": torch.optim.AdamW},
        {"constraint": sa.Box(10_000, None)},  # The gradient leads away from this bound.
    ],
)
def test_steps_lost_in_rounding_are_no_answer(options):
    confidence = settled(noisy(10_001.0), 10_000.0, 600, lr=1e-6, **options)
    assert "1 coordinates stalled" in confidence.status
    assert confidence.interval()[0][1].isinf()
    is_within, messages = asked_twice(confidence, 1e9)
    assert not is_within
    assert sum("raise the gain" in message for message in messages) == 1


@pytest.mark.slow
def test_a_loop_on_within_stops_at_the_first_step_that_a_full_look_would():
    optimizer, theta, confidence = watched()
    with warnings.catch_warnings(action="ignore"):  # Its first steps are too few memories.
        while not confidence.within(0.3):
            assert confidence._verdicts()[0].stopping_widths.max() > 0.3
            run(optimizer, theta, skewed_mean, 1)
    assert confidence._verdicts()[0].stopping_widths.max() <= 0.3


def test_a_stall_shows_without_a_stored_gradient():
    theta = leaf(10_000.0)
    optimizer = sa.ZerothOrder([theta], lr=1e-9, perturbation=1.0)
    confidence = sa.Confidence(optimizer, burn_in=0, min_steps=20)
    for _ in range(20):
        optimizer.step(lambda: (theta - 10_001) ** 2)
    assert "stalled" in confidence.status


def test_a_fixed_point_off_the_optimum_is_no_answer():
    class Signs(torch.optim.SGD):
        def step(self):  # It settles on the median, where the mean gradient is -0.3.
            [theta] = self.param_groups[0]["params"]
            theta.data -= 0.2 * theta.grad.sign()

    assert "stalled" in settled(skewed_mean, 0.7, build=Signs).status


@pytest.mark.slow
def test_a_slow_direction_shows_across_parameters():
    slope, intercept = leaf(1.0), leaf(1.0)
    optimizer = sa.RobbinsMonro([slope, intercept], lr=0.005)
    confidence = sa.Confidence(optimizer)
    for x, noise in zip(10 + torch.randn(700) / 10, torch.randn(700)):
        intercept.grad = ((slope - 1) * x + intercept - 1 + noise).detach()
        slope.grad = intercept.grad * x
        optimizer.step()
    assert "parameter 0 has 1 coordinates too slow" in confidence.status


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gradient", "options"),
    [
        (noisy([1.0, 2.0]), {"weight_decay": 1.0}),
        (lambda now: -noisy([1.0, 2.0])(now), {"weight_decay": 1.0, "maximize": True}),
        (noisy([1.0, 2.0]), {"weight_decay": 1.0, "build": torch.optim.AdamW, "lr": 0.2}),
        (noisy([3.0, 3.0]), {"constraint": sa.Simplex(10.0)}),
        (lambda now: noisy([1.0, 2.0])(now).to_sparse(), {}),
        (lambda now: now - torch.tensor([0.3, 3.0]), {"lr": 0.1}),  # It ends within rounding.
    ],
)
def test_a_gradient_that_is_balanced_or_rounding_is_no_stall(gradient, options):
    confidence = settled(gradient, [5.0, 5.0], **options)
    assert confidence.status == "valid"
    assert asked_twice(confidence, 1.0) == (True, [])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraint", "optimum", "held"),
    [
        (sa.Box(0, None), [-1.0, 5.0, 5.0], [True, False, False]),
        (sa.Simplex(10.0), [-1.0, 7.0, 7.0], [True, False, False]),
        (sa.Ball(1.0), [3.0, 3.0, 3.0], [True, True, True]),
    ],
)
def test_on_a_bound_within_judges_the_rest_and_warns_once(constraint, optimum, held):
    confidence = settled(noisy(optimum), [0.0, 0.5, 0.5], constraint=constraint)
    assert confidence.at_bound()[0].tolist() == held
    is_within, [message] = asked_twice(confidence, 0.5)
    assert is_within and f"{sum(held)} coordinates on a bound" in message
    assert not confidence.within(0.005)


@pytest.mark.slow
def test_a_pressed_coordinate_that_scatters_far_from_its_bound_holds_up_the_stop():
    def gradient(now):
        return now - torch.tensor([-50.0, 5.0]) + torch.randn(2) * torch.tensor([100, 1])

    confidence = settled(gradient, [0.0, 5.0], constraint=sa.Box(0, None))
    [(low, high)] = confidence.interval()
    assert low[0] < 0 < high[0] and confidence.estimate()[0][0] > 0.5
    assert not asked_twice(confidence, 0.5)[0]


def covered(gradient, optimum, constraint, runs=200):
    """For each coordinate, the share of runs with an interval that covers it, and its reach."""
    confidence = settled(gradient, [optimum] * runs, constraint=constraint)
    [(low, high)], optimum = confidence.interval(), torch.tensor(optimum)
    covers = (low <= optimum) & (optimum <= high) & high.isfinite()
    return covers.sum(0) / high.isfinite().sum(0), (high - low).median(0).values / 2


@pytest.mark.parametrize(
    ("optimum", "constraint"),
    [([0.0, 0.03, 0.98], sa.Box(0, 1)), ([0.02, 1.0, 1.98], sa.Simplex(3.0))],
)
def test_intervals_near_a_bound_cover_the_optimum(optimum, constraint):
    shares, reach = covered(noisy(optimum), optimum, constraint)
    assert shares.min() > 0.92 and reach.max() < 0.6


def test_a_bound_widens_the_coordinates_that_are_coupled_to_it_and_no_others():
    hessian, optimum = torch.tensor([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]), [0.02, 5.0, 5.0]
    mixing = torch.linalg.cholesky(hessian).T

    def gradient(now):
        return (now - torch.tensor(optimum)) @ hessian + torch.randn_like(now) @ mixing

    shares, reach = covered(gradient, optimum, sa.Box(0, None))
    _, free_reach = covered(gradient, optimum, None)
    assert shares.min() > 0.92
    assert reach[1] > 1.5 * free_reach[1] and reach[2] < 1.15 * free_reach[2]


def test_a_bound_that_is_never_touched_changes_nothing():
    def interval(constraint):
        torch.default_generator.manual_seed(0)
        return settled(noisy([3.0, 4.0]), [3.0, 4.0], constraint=constraint).interval()

    assert_same(interval(sa.Box(0, 9)), interval(None))


class NotNegative(sa.Constraint):
    def project(self, point):
        return point.clamp(min=0)

    def at_bound(self, point):
        return point <= 0


@pytest.mark.parametrize(
    ("constraint", "optimum"),
    [(sa.Box(None, 0.0), -0.01), (sa.Ball(2.0), 1.99), (NotNegative(), 0.01)],
)
def test_within_does_not_stop_on_a_mean_that_a_bound_has_shifted(constraint, optimum):
    confidence = settled(noisy([optimum]), [optimum], 1500, constraint=constraint)
    [(low, high)], [estimate] = confidence.interval(), confidence.estimate()
    assert low < optimum < high < torch.inf
    assert not asked_twice(confidence, abs(estimate - optimum).item())[0]


def test_a_coordinate_that_only_just_reached_its_bound_still_drifts():
    confidence = settled(noisy(-9.0), 4.0, lr=0.001, power=0, constraint=sa.Box(0, None))
    assert confidence.at_bound()[0] and confidence.estimate()[0] > 0.5
    assert "drifting" in confidence.status
    assert not asked_twice(confidence, 0.1)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("lr", "optimum", "has_arrived"), [(0.1, -1, True), (1e-7, 1, False)])
def test_without_a_stored_gradient_a_bound_is_no_excuse(lr, optimum, has_arrived):
    theta = leaf(0.0)
    optimizer = sa.ZerothOrder([theta], lr=lr, perturbation=0.01, constraint=sa.Box(0, None))
    confidence = sa.Confidence(optimizer, burn_in=0, min_steps=100)
    for step in range(100):  # It is held at first, whatever the optimum.
        target = -1 if step < 10 else optimum
        optimizer.step(lambda target=target: (theta - target) ** 2)
    assert confidence.at_bound()[0]
    assert asked_twice(confidence, 0.1)[0] == has_arrived


def test_a_run_that_stays_too_short_to_stop_warns_in_the_end():
    theta = leaf(0.0)
    optimizer = torch.optim.SGD([theta], lr=1.0)
    confidence = sa.Confidence(optimizer, burn_in=0, min_steps=100)
    # A square wave that reads as a memory of 50 steps, without the chance of a noisy one.
    targets = iter((-1) ** (step // 100) for step in range(1000))
    run(optimizer, theta, lambda now: now - next(targets), 999)
    assert confidence.status == "valid"
    assert asked_twice(confidence, 1e9) == (False, [])
    run(optimizer, theta, lambda now: now - next(targets), 1)
    is_within, [message] = asked_twice(confidence, 1e9)
    assert not is_within and "1/30 of the run" in message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraint", "words"), [(None, "Run longer"), (sa.Box(0, None), "on a bound")]
)
def test_under_newton_it_warns_of_no_minimum_and_of_a_bound(constraint, words):
    theta = leaf([1.0], torch.float64)
    optimizer = sa.Newton([theta], constraint=constraint, seed=0)
    confidence = sa.Confidence(optimizer, burn_in=0, min_steps=100)
    for _ in range(100):
        optimizer.step(lambda: backward((theta * (1 + torch.randn(()) / 10)).sum()))
    is_within, [message] = asked_twice(confidence, 0.1)
    assert is_within == (constraint is not None)
    assert words in message and words in confidence.status


@pytest.mark.slow
def test_a_vertex_of_a_simplex_is_an_answer():
    confidence = settled(noisy([-9.0, 9.0]), [0.5, 0.5], 600, constraint=sa.Simplex())
    assert "on a bound" in confidence.status
    assert asked_twice(confidence, 1e-6)[0]


@pytest.mark.slow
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
        is_within, messages = asked_twice(confidence, 1e9)
        assert not is_within and len(messages) == (confidence is not early)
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
    optimizer, theta, confidence = watched()
    confidence.load_state_dict(saved["checkpoint"])
    [(low, high)], [(saved_low, saved_high)] = confidence.interval(), saved["interval"]
    torch.testing.assert_close(confidence.estimate()[0], (saved_low + saved_high) / 2)
    assert_same(confidence.state_dict()["sums"], saved["checkpoint"]["sums"])
    if saved["checkpoint"]["format_version"] > 1:
        torch.testing.assert_close((low, high), (saved_low, saved_high))
    assert (high - saved_high > -1e-12).all() and high.isfinite().all()
    theta.data.fill_(1.0)
    run(optimizer, theta, skewed_mean, 50)
    assert confidence.status == "valid"


def test_the_monitor_plots_the_band(tmp_path):
    optimizer, theta, confidence = watched()
    with sa.Monitor(tmp_path, optimizer, confidence=confidence):
        run(optimizer, theta, skewed_mean, 50)
    curves, [(low, high)] = read_curves(tmp_path), confidence.interval()
    assert min(curves["confidence/widest"]) > 10
    assert curves["confidence/widest"][50] == pytest.approx((high - low).max().item() / 2)
    assert curves["confidence/low/0/1"][50] == pytest.approx(low[1].item())
    assert curves["confidence/high/0/0"][50] == pytest.approx(high[0].item())
