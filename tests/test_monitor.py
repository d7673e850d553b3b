import copy
import itertools
import math
import re
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from tensorboard import context
from tensorboard.backend.event_processing import event_accumulator
from tensorboard.data import server_ingester
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from tensorboard.util import grpc_util
from torch.utils.tensorboard import SummaryWriter

import torchsa as sa
from tests.events import read_curves
from tests.problems import leaf, noisy_quadratic


def served_steps(log_dir, tag):
    """A curve's steps in the order in which TensorBoard's default loader serves them."""
    server = server_ingester.SubprocessServerDataIngester(
        server_ingester.get_server_binary(),
        str(log_dir),
        reload_interval=0,
        channel_creds_type=grpc_util.ChannelCredsType.LOCAL,
    )
    server.start()
    for _ in range(100):  # It answers while it is still reading.
        time.sleep(0.1)
        runs = server.data_provider.read_scalars(
            context.RequestContext(), experiment_id="", plugin_name="scalars", downsample=1000
        )
        if tag in runs.get(".", {}):
            return [point.step for point in runs["."][tag]]
    return None


def charts_of(log_dir):
    """{title: patterns} of the last layout, which is the one that TensorBoard shows."""
    events = event_accumulator.EventAccumulator(str(log_dir)).Reload()
    last = events.Tensors("custom_scalars__config__")[-1]
    return {
        chart.title: [*chart.multiline.tag, *(series.lower for series in chart.margin.series)]
        for category in Layout.FromString(last.tensor_proto.string_val[0]).category
        for chart in category.chart
    }


def assert_no_chart_is_empty(log_dir):
    curves, charts = read_curves(log_dir), charts_of(log_dir)
    for side in filter(Path.is_dir, Path(log_dir).iterdir()):
        curves |= read_curves(side)
    drawn = [tag for tag, points in curves.items() if any(map(math.isfinite, points.values()))]
    assert charts
    for title, patterns in charts.items():
        assert any(re.match(pattern, tag) for pattern in patterns for tag in drawn), title


def advance(optimizer, steps):
    for _ in range(steps):
        for param in optimizer.param_groups[0]["params"]:
            param.grad = torch.ones_like(param)
        optimizer.step()


def test_the_event_file_holds_the_runs_own_values(tmp_path):
    theta = leaf([0.0, 0.2])
    estimator = sa.FiniteDifference([theta], sa.Decay(0.1, 0.5), replications=3, seed=0)
    optimizer = sa.RobbinsMonro([theta], lr=0.2, constraint=sa.Box(0, [0.3, 5]))
    expected, previous = {}, None
    with sa.Monitor(tmp_path, optimizer, estimator, every=3):
        for k in range(1, 8):
            optimizer.zero_grad()
            loss = estimator(noisy_quadratic(theta))
            loss.backward()
            optimizer.step()
            with optimizer.averaged():
                mean = theta.detach().clone()
            figures = {
                "objective": loss,
                "estimator/perturbation": 0.1 / k**0.5,
                "estimator/replications": 3,
                "estimator/evaluations": 12 * k,
                "optimizer/gain": 0.2 * (101 / (k + 100)) ** 0.6,
                "optimizer/distance_to_average": (theta - mean).norm(),
                "optimizer/share_at_bound": ((theta[0] > 0.2999) + (theta == 0).sum()) / 2,
                "gradient/norm": theta.grad.norm(),
                **{f"parameters/0/{i}": theta[i] for i in range(2)},
                **{f"average/0/{i}": mean[i] for i in range(2)},
            }
            if k > 1:
                figures["gradient/cosine"] = torch.cosine_similarity(theta.grad, previous, dim=0)
            previous = theta.grad.clone()
            for tag, value in figures.items() if k in (1, 3, 6) else ():
                number = torch.as_tensor(value).item()
                expected.setdefault(tag, {})[k] = pytest.approx(number, abs=1e-6)
    curves = read_curves(tmp_path)
    assert curves == expected
    assert max(curves["optimizer/share_at_bound"].values()) == 0.5

    assert_no_chart_is_empty(tmp_path)


def test_the_share_at_a_bound_counts_every_constrained_parameter(tmp_path):
    held, inside, free = leaf([0.0, 0.0, 5.0]), leaf([0.0, 5.0]), leaf([0.0])
    groups = [{"params": [held, inside], "constraint": sa.Box(0, 9)}, {"params": [free]}]
    optimizer = sa.RobbinsMonro(groups, lr=0.1)
    with sa.Monitor(tmp_path, optimizer):
        advance(optimizer, 1)
    assert read_curves(tmp_path)["optimizer/share_at_bound"] == {1: pytest.approx(3 / 5)}


@pytest.mark.parametrize("by_keyword", [False, True])
def test_a_stock_optimizer_a_closure_and_a_users_writer(tmp_path, by_keyword):
    weights = torch.ones(100, requires_grad=True)
    optimizer = torch.optim.SGD([weights], lr=0.25)

    def closure():
        optimizer.zero_grad()
        loss = weights.square().sum()
        loss.backward()
        return loss

    with SummaryWriter(tmp_path) as writer:
        with sa.Monitor(writer, optimizer, every=1):
            for _ in range(2):
                optimizer.step(closure=closure) if by_keyword else optimizer.step(closure)
        optimizer.step(closure)
        writer.add_scalar("mine", 7, 0)
    assert read_curves(tmp_path) == {
        "objective": {1: 100, 2: 25},
        "optimizer/gain": {1: 0.25, 2: 0.25},
        "gradient/norm": {1: 20, 2: 10},
        "gradient/cosine": {2: 1},
        "mine": {0: 7},
    }


def test_names_stay_text_and_a_resumed_run_keeps_its_step(tmp_path):
    first, second = leaf(1.0), leaf(2.0)
    optimizer = sa.RobbinsMonro([("../a<b>", first), (".._a_b_", second)], lr=0.0, average=None)
    first.grad = torch.tensor(1.0)
    optimizer.step()
    with sa.Monitor(tmp_path, optimizer, every=1):
        optimizer.step()
    curves = read_curves(tmp_path)
    assert curves["parameters/.._a_b_"] == {2: 1}
    assert curves["parameters/.._a_b__1"] == {2: 2}


def test_bad_arguments_are_named_before_anything_is_written(tmp_path):
    optimizer = sa.RobbinsMonro([leaf(1.0)], lr=0.1)
    with pytest.raises(ValueError, match="every=0"):
        sa.Monitor(tmp_path, optimizer, every=0)
    with pytest.raises(TypeError, match="optimizer of type Pathwise"):
        sa.Monitor(tmp_path, sa.Pathwise())
    with pytest.raises(TypeError, match="log_dir_or_writer=None"):
        sa.Monitor(None, optimizer)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.Adam, sa.RobbinsMonro])
@pytest.mark.parametrize("loads_first", [True, False])
def test_a_resumed_run_replaces_what_followed_its_checkpoint(tmp_path, kind, loads_first):
    optimizer = kind([leaf(1.0)], lr=0.1)
    with sa.Monitor(tmp_path, optimizer, every=1):
        advance(optimizer, 3)
        torch.save(optimizer.state_dict(), tmp_path / "saved.pt")
        advance(optimizer, 4)
    optimizer, saved = kind([leaf(1.0)], lr=0.1), torch.load(tmp_path / "saved.pt")
    if loads_first:
        optimizer.load_state_dict(saved)
    with sa.Monitor(tmp_path, optimizer, every=1):
        if not loads_first:
            optimizer.load_state_dict(saved)
        advance(optimizer, 2)
    for tag in ("gradient/norm", "optimizer/gain", "parameters/0"):
        assert served_steps(tmp_path, tag) == [1, 2, 3, 4, 5]


def test_going_back_keeps_the_history_of_a_curve_that_counts_something_else(tmp_path):
    optimizer = torch.optim.SGD([leaf(1.0)], lr=0.1)
    with sa.Monitor(tmp_path, optimizer, every=1) as monitor:
        for step in (1, 2, 3, 4, 3):
            advance(optimizer, 1)
            monitor.writer.add_scalar("mine", 0, 100 * step)
            if step == 2:
                saved = copy.deepcopy(optimizer.state_dict())
            if step == 4:
                optimizer.load_state_dict(saved)
    assert served_steps(tmp_path, "gradient/norm") == [1, 2, 3]
    assert served_steps(tmp_path, "mine") == [100, 200, 300]


@pytest.mark.slow
def test_many_monitors_in_one_second_are_read_in_order(tmp_path, monkeypatch):
    optimizer = torch.optim.SGD([leaf(1.0)], lr=0.1)
    counter = SimpleNamespace(get=itertools.count(8).__next__)
    monkeypatch.setattr("tensorboard.summary.writer.event_file_writer._global_uid", counter)
    for _ in range(4):
        with sa.Monitor(tmp_path, optimizer, every=1):
            advance(optimizer, 1)
    assert served_steps(tmp_path, "gradient/norm") == [1, 2, 3, 4]


def test_an_episode_that_the_loop_logs_too_is_shown_once(tmp_path):
    optimizer = torch.optim.SGD([leaf(1.0)], lr=0.1)
    estimator = SimpleNamespace(stats={}, episodes=((7, 1.0, 3), (9, 2.0, 4), (9, 4.0, 5)))
    with sa.Monitor(tmp_path, optimizer, estimator) as monitor:
        advance(optimizer, 1)
        for step, total_reward, _ in estimator.episodes:
            monitor.writer.add_scalar("episode/return", total_reward, step)
    assert served_steps(tmp_path, "episode/return") == [7, 9]
    assert read_curves(tmp_path)["episode/length"] == {7: 3, 9: 4.5}


def test_a_loop_without_a_closure_logs_the_mean_of_a_steps_losses(tmp_path):
    optimizer = torch.optim.AdamW([torch.ones(100, requires_grad=True)])
    with sa.Monitor(tmp_path, optimizer, every=2) as monitor:
        for step in range(1, 7):
            if step < 6:
                loss = leaf(float(step)) * 1
                monitor.log_loss(loss)
                loss /= 2
                monitor.log_loss(step + 1)
            advance(optimizer, 1)
        with pytest.raises(ValueError, match=r"loss of shape \(2,\)"):
            monitor.log_loss(torch.ones(2))
        with pytest.raises(ValueError, match="loss=None"):
            monitor.log_loss(None)
    assert read_curves(tmp_path)["objective"] == {1: 1.5, 2: 2.5, 4: 4.5}


def test_only_curves_with_data_get_a_chart(tmp_path):
    optimizer = torch.optim.SGD([leaf(1.0)], lr=0.1)
    with sa.Monitor(tmp_path, optimizer, every=1, confidence=sa.Confidence(optimizer)) as monitor:
        monitor.log_loss(math.nan)
        advance(optimizer, 2)
    titles = {"parameter 0", "gain", "gradient norm", "cosine of successive gradients"}
    assert charts_of(tmp_path).keys() == titles
    assert_no_chart_is_empty(tmp_path)


def test_the_users_own_layout_stays(tmp_path):
    optimizer = torch.optim.SGD([leaf(1.0)], lr=0.1)
    with sa.Monitor(tmp_path, optimizer, every=1) as monitor:
        monitor.writer.add_custom_scalars({"Mine": {"all": ["Multiline", [".*"]]}})
        advance(optimizer, 2)
    assert charts_of(tmp_path) == {"all": [".*"]}


def search(budget=60, **options):
    def cost(x, rng):
        return (x[0] - 1) ** 2 + 0.1 * rng.normal()

    return sa.minimize(cost, [0.0], budget=budget, seed=0, progress=False, **options)


@pytest.mark.slow
def test_a_front_door_replaces_what_followed_its_checkpoint(tmp_path):
    checkpoint, logs = tmp_path / "saved.pt", tmp_path / "logs"
    search(log_dir=logs, checkpoint=checkpoint, callback=lambda result: result.nfev >= 30)
    older = checkpoint.read_bytes()
    search(log_dir=logs, checkpoint=checkpoint)
    steps = served_steps(logs, "average/x/0")
    checkpoint.write_bytes(older)
    search(log_dir=logs, checkpoint=checkpoint)
    assert served_steps(logs, "average/x/0") == steps == sorted(set(steps))
    assert steps[0] < 30 < steps[-1]
    assert_no_chart_is_empty(logs)


@pytest.mark.slow
def test_a_bad_folder_is_not_blamed_on_a_resumed_runs_function(tmp_path):
    checkpoint = tmp_path / "saved.pt"
    search(checkpoint=checkpoint, callback=lambda result: result.nfev >= 30)
    with pytest.raises(OSError, match="Invalid log_dir=") as caught:
        search(checkpoint=checkpoint, log_dir=checkpoint / "logs")
    assert not hasattr(caught.value, "result")
