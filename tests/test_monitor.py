import re

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from torch.utils.tensorboard import SummaryWriter

import torchsa as sa
from tests.events import read_curves
from tests.problems import leaf, noisy_quadratic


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

    (event,) = EventAccumulator(str(tmp_path)).Reload().Tensors("custom_scalars__config__")
    layout = Layout.FromString(event.tensor_proto.string_val[0])
    charts = [chart for category in layout.category for chart in category.chart]
    for pattern in (pattern for chart in charts for pattern in chart.multiline.tag):
        assert any(re.match(pattern, tag) for tag in curves), pattern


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
