import copy
import itertools
import random
import warnings
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import torchsa as sa
from tests.events import read_curves
from tests.problems import leaf
from tests.test_monitor import advance

OPTIMIZERS = {
    "AveragedAdamW": sa.AveragedAdamW,
    "RobbinsMonro": partial(sa.RobbinsMonro, lr=0.05),
    "no average": partial(sa.RobbinsMonro, lr=0.05, average=None),
    "SGD": partial(torch.optim.SGD, lr=0.05),
}


def trained(name, folder=None, fails=False):
    """All that a run leaves. It never clears its gradients, and one layer stays in eval mode."""
    torch.manual_seed(0), random.seed(0), np.random.seed(0)
    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Dropout().eval())
    optimizer = OPTIMIZERS[name](model.parameters())

    def loss():
        return (model(torch.randn(8, 3)) - random.random() - np.random.rand()).square().mean()

    def untidy():
        loss()
        model.train()
        torch.set_grad_enabled(True)
        loss().backward()
        model.eval()
        torch.set_grad_enabled(False)
        return 1 / 0 if fails else loss()

    watch = partial(sa.Monitor, folder, optimizer, validate=untidy, validate_every=2)
    with watch() if folder else nullcontext():
        for _ in range(7):
            loss().backward()
            optimizer.step()
    modes = [module.training for module in model.modules()]
    draws = torch.rand(()), random.random(), np.random.rand()
    return model.state_dict(), optimizer.state_dict()["state"], modes, draws


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_validating_leaves_no_trace(name, tmp_path):
    train = nn.Module.train
    torch.testing.assert_close(trained(name, tmp_path), trained(name), rtol=0, atol=0)
    assert nn.Module.train is train
    curves = read_curves(tmp_path)
    assert list(curves["validation/iterate"]) == [2, 4, 6]
    assert ("validation/average" in curves) == (name in ("AveragedAdamW", "RobbinsMonro"))


@pytest.mark.parametrize("use", ["update_bn", pytest.param("compiled", marks=pytest.mark.slow)])
def test_statistics_are_put_back_however_validate_reaches_them(use, tmp_path):
    torch.manual_seed(0)
    model, inputs = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4)), torch.randn(8, 3)
    optimizer = sa.AveragedAdamW(model.parameters())

    def refreshed():
        torch.optim.swa_utils.update_bn([inputs + 1], model)
        return model.eval()(inputs).mean()

    def score():
        return model(inputs + 1).mean()

    validate = refreshed if use == "update_bn" else torch.compile(score, backend="eager")
    model(inputs).square().mean().backward()
    before = [buffer.clone() for buffer in model.buffers()]
    with sa.Monitor(tmp_path, optimizer, validate=validate, validate_every=1):
        optimizer.step()
    assert "validation/average" in read_curves(tmp_path)
    torch.testing.assert_close(list(model.buffers()), before, rtol=0, atol=0)
    assert model.training


def test_a_failing_validate_warns_once_and_training_goes_on(tmp_path):
    with pytest.warns(UserWarning, match="iterate at step 2.*ZeroDivisionError") as caught:
        watched = trained("AveragedAdamW", tmp_path, fails=True)
    assert len(caught) == 1
    torch.testing.assert_close(watched, trained("AveragedAdamW"), rtol=0, atol=0)


@pytest.mark.parametrize("score", [None, {"loss": 1.0}, torch.ones(2)])
def test_a_score_that_is_no_number_is_a_failure(score, tmp_path):
    optimizer = torch.optim.SGD([leaf(1.0)], lr=0.1)
    monitor = sa.Monitor(tmp_path, optimizer, every=1, validate=lambda: score)
    with monitor, pytest.warns(UserWarning, match="must return one number"):
        advance(optimizer, 2)


def test_both_scores_see_their_own_weights_and_the_same_draws(tmp_path):
    theta = leaf(0.0)
    optimizer = sa.RobbinsMonro([theta], lr=0.1)
    options = {"validate": lambda: theta + torch.rand(()), "validate_every": 5}
    with sa.Monitor(tmp_path, optimizer, every=5, **options) as monitor:
        advance(optimizer, 10)
    curves = read_curves(tmp_path)
    noises = [
        curves[f"validation/{name}"][step] - curves[tag][step]
        for name, tag in [("iterate", "parameters/0"), ("average", "average/0")]
        for step in (5, 10)
    ]
    assert noises == pytest.approx([noises[0]] * 4, abs=1e-6)
    assert f"{curves['validation/average'][10]:.4g} for the average" in monitor.diagnosis.text


def test_by_default_validation_takes_a_twentieth_of_the_time(tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr("torchsa.monitor.validation.time", clock)

    def slow():
        clock.now += 2
        return 0

    optimizer = torch.optim.SGD([leaf(1.0)], lr=0.1)
    with sa.Monitor(tmp_path, optimizer, validate=slow):
        for _ in range(100):
            clock.now += 1
            advance(optimizer, 1)
    first, second, third = read_curves(tmp_path)["validation/iterate"]
    # The clock starts within the first step, so the first gap is a little long.
    assert (first, second - first, third - second) == (10, pytest.approx(40, abs=5), 40)


def test_validation_goes_back_with_a_checkpoint(tmp_path):
    optimizer, calls = sa.RobbinsMonro([leaf(1.0)], lr=0.1, average=None), itertools.count()
    with sa.Monitor(tmp_path, optimizer, every=2, validate=lambda: next(calls)):
        saved = copy.deepcopy(optimizer.state_dict())
        advance(optimizer, 2)
        optimizer.load_state_dict(saved)
        advance(optimizer, 2)
    assert read_curves(tmp_path)["validation/iterate"] == {2: 1}


def test_an_interrupt_in_validate_leaves_the_iterate(tmp_path):
    theta = leaf(0.0)
    optimizer, seen = sa.RobbinsMonro([theta], lr=0.1), []

    def interrupted():
        seen.append(theta.item())
        if len(seen) == 2:
            raise KeyboardInterrupt
        return 0

    monitor = sa.Monitor(tmp_path, optimizer, validate=interrupted)
    with monitor, warnings.catch_warnings(action="error"), pytest.raises(KeyboardInterrupt):
        advance(optimizer, 10)
    assert theta.item() == seen[0] != seen[1] and theta.grad == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"validate": 0.5}, "validate of type float"),
        ({"validate": lambda model: 0}, "no arguments"),
        ({"validate": lambda: 0, "validate_every": 0}, "validate_every=0"),
        ({"validate_every": 5}, "Pass validate="),
    ],
)
def test_bad_arguments_are_named_before_anything_is_written(options, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        sa.Monitor(tmp_path, torch.optim.SGD([leaf(1.0)]), **options)
    assert not list(tmp_path.iterdir())
