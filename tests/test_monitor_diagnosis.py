import errno
import math
from unittest import mock

import pytest
import torch
from torch import nn

import torchsa as sa
from tests.events import read_texts
from tests.problems import leaf
from tests.test_monitor import advance


def fitted(folder, lr, batch=32, steps=250, sign=1, decay=1.0):
    """Least squares with unit curvature, on which SGD diverges above a rate of about 1.5."""
    torch.manual_seed(0)
    weights = torch.randn(10, requires_grad=True)
    optimizer = torch.optim.SGD([weights], lr, maximize=sign < 0)
    with sa.Monitor(folder, optimizer) as monitor:
        for _ in range(steps):
            optimizer.zero_grad()
            loss = (
                sign * (torch.randn(batch, 10) @ weights - torch.randn(batch)).square().mean() / 2
            )
            loss.backward()
            monitor.log_loss(loss)
            optimizer.step()
            optimizer.param_groups[0]["lr"] *= decay
    return monitor.diagnosis


@pytest.mark.parametrize(
    ("options", "case"),
    [
        ({"lr": 0.06}, "no fault found"),
        ({"lr": 0.002}, "rate too low"),
        ({"lr": 0.002, "sign": -1}, "rate too low"),
        ({"lr": 0.002, "decay": 0.99}, "no fault found"),  # It is low on purpose.
        ({"lr": 0.002, "steps": 100}, "too early"),
        ({"lr": 1.8}, "rate too high"),
        ({"lr": 1e9, "steps": 25}, "rate too high"),
        ({"lr": 0.06, "batch": 1, "steps": 600}, "batch too small"),
    ],
)
def test_the_case_is_named_and_its_text_is_logged(options, case, tmp_path):
    diagnosis = fitted(tmp_path, **options)
    assert diagnosis.case == case
    pages = read_texts(tmp_path, "diagnosis")
    assert max(pages) == options.get("steps", 250) and len(pages) < 12
    assert str(diagnosis).splitlines()[0] in pages[max(pages)]


def walked(folder, gradient, start):
    """The text for 400 steps of SGD with a rate of 1, on gradients that are given outright."""
    torch.manual_seed(0)
    weights = torch.full((400,), start, requires_grad=True)
    optimizer = torch.optim.SGD([weights], lr=1)
    with sa.Monitor(folder, optimizer) as monitor:
        for step in range(400):
            weights.grad = gradient(weights.detach(), step)
            optimizer.step()
    return monitor.diagnosis.text


def test_a_lead_that_one_batch_hides_shows_in_the_moves(tmp_path):
    def gradient(_, step):  # Noise along the path cancels between one reading and the next.
        return 1 + 1.5 * (-1) ** (step + step // 10) + torch.randn(400)

    assert "keep going the way" in walked(tmp_path / "lead", gradient, 100.0)
    assert "Nothing points" in walked(tmp_path / "none", lambda *_: torch.randn(400), 100.0)


def test_thrown_weights_are_blamed_only_until_they_settle(tmp_path):
    def gradient(curvature):
        def at(weights, step):
            return curvature * (weights - 10) + torch.randn(400) / 100 - 50 * (step == 0)

        return at

    assert "leads back" in walked(tmp_path / "far", gradient(0.001), 1.0)
    assert "Nothing points" in walked(tmp_path / "settled", gradient(0.5), 1.0)


def test_a_network_that_one_throw_has_killed_is_blamed_on_the_rate(tmp_path):
    text = walked(tmp_path, lambda weights, step: torch.full_like(weights, 1.5 * (step == 0)), 1.0)
    assert "100% of them have lost their gradient" in text


def test_a_straight_path_has_the_readings_of_its_geometry(tmp_path):
    optimizer = torch.optim.SGD([leaf([0.0] * 4)], lr=0.5)
    with sa.Monitor(tmp_path, optimizer) as monitor:
        advance(optimizer, 91)
    assert monitor._course.recent[-1] == pytest.approx((None, 0.5, 90, 10, -1, -1, 1, 1, 4))


def test_parameters_that_are_added_or_cast_start_the_readings_again(tmp_path):
    model = nn.Linear(2, 2)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    with sa.Monitor(tmp_path, optimizer, every=1000) as monitor:
        for change in model.double, lambda: optimizer.add_param_group({"params": [leaf(1.0)]}):
            advance(optimizer, 205)
            assert monitor.diagnosis.case == "rate too low"
            change()
            advance(optimizer, 20)
            assert monitor.diagnosis.case == "too early"


@pytest.mark.parametrize("method", ["add_scalar", "add_text", "flush"])
def test_a_full_disk_ends_the_log_but_not_the_training(method):
    writer, theta = mock.Mock(), leaf(0.0)
    getattr(writer, method).side_effect = OSError(errno.ENOSPC, "No space left on device")
    optimizer = sa.RobbinsMonro([theta], lr=0.1)
    watch = sa.Monitor(writer, optimizer, validate=lambda: theta, validate_every=5)
    with pytest.warns(UserWarning, match="No space") as caught, watch:
        advance(optimizer, 20)
    assert len(caught) == 1 and optimizer.param_groups[0]["step"] == 20
    assert f"{theta.item():.4g} for the iterate" in watch.diagnosis.text


@pytest.mark.parametrize("loss", [math.nan, math.inf, 2.0**1023])
def test_losses_that_overflow_do_no_harm(loss, tmp_path):
    optimizer = torch.optim.SGD([leaf(1.0)], lr=0.1)
    with sa.Monitor(tmp_path, optimizer) as monitor:
        for _ in range(320):
            monitor.log_loss(loss)
            advance(optimizer, 1)
    assert monitor.diagnosis.case == "rate too low"
