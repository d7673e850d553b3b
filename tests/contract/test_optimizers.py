"""What a drop-in optimizer owes PyTorch, for every row of the matrix."""

import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.optim import lr_scheduler

import torchsa as sa
from tests.jobs import Model, assert_same, flat, take_step, through_a_file
from tests.matrix import ESTIMATOR_NAMES, OPTIMIZERS, OPTIONS, WITH_GAIN
from tests.problems import leaf
from torchsa import rl


@pytest.fixture(params=OPTIMIZERS)
def build(request):
    return OPTIMIZERS[request.param]


with_gain = pytest.mark.parametrize("build", WITH_GAIN, indirect=True)


def distance(params):
    return lambda: sum((param - 1).abs().double().square().mean() for param in params)


def train(optimizer, params, steps):
    for _ in range(steps):
        take_step(optimizer, distance(params))


def test_every_public_class_has_a_row():
    built = {type(make([leaf([1.0, 2.0])])) for make in OPTIMIZERS.values()}
    built |= {type(Model(name).estimator) for name in ESTIMATOR_NAMES}
    public = [getattr(package, name) for package in (sa, rl) for name in package.__all__]
    bases = torch.optim.Optimizer, sa.GradientEstimator
    owing = {cls for cls in public if isinstance(cls, type) and issubclass(cls, bases)}
    assert owing - built == {sa.GradientEstimator, sa.SimulationEstimator}


def test_step_runs_the_closure_with_gradients_and_fires_hooks_once(build):
    theta, fired = leaf([3.0]), []
    optimizer = build([theta])
    optimizer.register_step_pre_hook(lambda *_: fired.append("pre"))
    optimizer.register_step_post_hook(lambda *_: fired.append("post"))
    with torch.no_grad():
        loss = take_step(optimizer, distance([theta]))
    assert loss.item() == pytest.approx(4.0, abs=0.01)
    assert fired == ["pre", "post"]
    assert theta < 3


def test_frozen_parameters_stay_and_join_when_thawed(build):
    theta, frozen = leaf([3.0]), torch.tensor([3.0])
    optimizer = build([theta, frozen], weight_decay=0.1)
    train(optimizer, [theta, frozen], 3)
    with optimizer.averaged():
        assert frozen == 3
    assert frozen == 3
    assert frozen not in optimizer.state
    theta.requires_grad_(False), frozen.requires_grad_(True)
    stopped = theta.clone()
    train(optimizer, [theta, frozen], 3)
    assert theta == stopped
    assert frozen < 3


def test_a_tied_parameter_takes_one_step(build):
    once, twice = leaf([3.0]), leaf([3.0])
    train(build([once]), [once], 3)
    with pytest.warns(UserWarning, match="duplicate"):
        optimizer = build([twice, twice])
    train(optimizer, [twice], 3)
    assert once == twice


def test_a_later_group_is_checked_and_counts_from_zero(build):
    first, second = leaf([3.0]), leaf([3.0])
    optimizer = build([first])
    train(optimizer, [first], 2)
    with pytest.raises(ValueError, match="lr=-1"):
        optimizer.add_param_group({"params": [second], "lr": -1})
    optimizer.add_param_group({"params": [second]})
    train(optimizer, [first, second], 1)
    assert (optimizer.param_groups[0]["step"], optimizer.param_groups[-1]["step"]) == (3, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.OneCycleLR(o, 0.05, total_steps=9),
        lambda o: lr_scheduler.CosineAnnealingLR(o, 8),
        lambda o: lr_scheduler.LambdaLR(o, lambda k: np.float64(0.9) ** k),
    ],
)
@with_gain
def test_schedulers_own_the_rate_and_the_momentum(build, schedule):
    theta, twin = leaf([3.0]), leaf([3.0])
    optimizer, stock = build([theta]), torch.optim.SGD([twin], lr=0.02)
    schedulers = schedule(optimizer), schedule(stock)
    for _ in range(6):
        train(optimizer, [theta], 1), train(stock, [twin], 1)
        group = optimizer.param_groups[0]
        assert group["lr"] == pytest.approx(stock.param_groups[0]["lr"])
        if "betas" in group:
            assert group["gain"] == group["lr"]
            assert group["betas"][0] == (stock.param_groups[0]["momentum"] or 0.9)
        elif not group["scaling"] and not isinstance(group["gain"], torch.Tensor):
            decay = ((1 + group["offset"]) / (group["step"] + group["offset"])) ** group["power"]
            assert group["gain"] == pytest.approx(group["lr"] * decay)
        for scheduler in schedulers:
            scheduler.step()
    assert theta < 3
    build([leaf([3.0])]).load_state_dict(through_a_file(optimizer.state_dict()))


def test_sparse_gradients_with_repeated_rows_match_dense_ones(build):
    results = []
    for sparse in (True, False):
        torch.manual_seed(0)
        table = nn.Embedding(4, 2, sparse=sparse)
        optimizer = build(table.parameters(), check_finite=True)
        for _ in range(3):
            take_step(optimizer, lambda table=table: table(torch.tensor([1, 1, 3])).square().sum())
        results.append(table.weight)
    torch.testing.assert_close(*results)


def test_a_complex_parameter_moves_as_its_real_view(build):
    pair = leaf([[3.0, -2.0]])
    number = torch.view_as_complex(pair.detach().clone()).requires_grad_()
    real = build([pair])
    if real.defaults["constraint"]:
        with pytest.raises(ValueError, match="complex64"):
            build([number])
        return
    complex_ = build([number])
    for _ in range(3):
        take_step(real, lambda: pair.square().sum())
        take_step(complex_, lambda: torch.view_as_real(number).square().sum())
    with real.averaged(), complex_.averaged():
        torch.testing.assert_close(torch.view_as_real(number), pair)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("name", [name for name in WITH_GAIN if "-" not in name])
def test_a_narrow_weights_average_does_not_stall(name, dtype):
    theta = leaf([1.0], dtype)
    optimizer = OPTIMIZERS[name]([theta], lr=0.0, average="uniform")
    for value in (1.0, 2.0):
        theta.data.fill_(value)
        train(optimizer, [theta], 1000 if dtype is torch.bfloat16 else 50)
    with optimizer.averaged():
        assert theta == 1.5


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@with_gain
def test_a_non_finite_gradient_is_refused_or_shows(build, bad):
    theta = leaf([3.0])
    optimizer = build([theta], check_finite=True)
    train(optimizer, [theta], 2)
    before = copy.deepcopy((theta, optimizer.state_dict()))
    with pytest.raises(ValueError, match="finite"):
        take_step(optimizer, lambda: theta.sum() * bad)
    assert_same(before, (theta, optimizer.state_dict()))
    if not isinstance(optimizer, sa.ZerothOrder):  # It always checks.
        optimizer.param_groups[0]["check_finite"] = False
        take_step(optimizer, lambda: theta.sum() * bad)
        assert not theta.isfinite()
        train(optimizer, [theta], 1)
        with pytest.warns(match="iterate is not finite"), optimizer.averaged():
            assert theta.isfinite()


@with_gain
def test_a_cast_in_mid_run_is_refused_until_the_state_is_converted(build):
    layer = nn.Linear(2, 2)
    optimizer, params = build(layer.parameters()), list(layer.parameters())
    train(optimizer, params, 1)
    before = flat(layer.double().parameters())
    with pytest.raises(ValueError, match=r"now torch\.float64.*load_state_dict"):
        train(optimizer, params, 1)
    assert torch.equal(flat(params), before)
    optimizer.load_state_dict(optimizer.state_dict())
    train(optimizer, params, 1)
    assert not torch.equal(flat(params), before)


@pytest.mark.slow
@with_gain
def test_a_compiled_step_does_not_recompile(build):
    torch._dynamo.reset()
    eager, compiled = leaf([3.0, 2.0]), leaf([3.0, 2.0])
    train(build([eager]), [eager], 6)
    optimizer = build([compiled])
    step = torch.compile(optimizer.step, backend="aot_eager")
    for count in range(6):
        optimizer.zero_grad()
        if isinstance(optimizer, sa.ZerothOrder):
            optimizer.estimate(distance([compiled]))
        else:
            distance([compiled])().backward()
        with torch._dynamo.config.patch(error_on_recompile=count > 0):
            step()
    assert torch.equal(eager, compiled)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda both: pickle.loads(pickle.dumps(both))])
def test_a_copy_goes_on_as_the_original(build, clone):
    theta = leaf([3.0, 2.0])
    optimizer = build([theta])
    train(optimizer, [theta], 3)
    with optimizer.averaged():
        twin, twin_optimizer = clone((theta, optimizer))
    train(optimizer, [theta], 3), train(twin_optimizer, [twin], 3)
    assert_same((theta, optimizer.state_dict()), (twin, twin_optimizer.state_dict()))


@st.composite
def tensors(draw):
    shape = draw(st.sampled_from([(), (1,), (5,), (3, 2), (2, 3, 2, 2)]))
    dtype = draw(st.sampled_from([torch.float32, torch.float64, torch.bfloat16, torch.float16]))
    generator = torch.Generator().manual_seed(draw(st.integers(0, 99)))
    values = torch.randn(shape, generator=generator).to(dtype)
    return values, draw(st.sampled_from(["dense", "reversed", "gapped"]))


def laid_out(values, layout):
    order = tuple(range(values.ndim))[::-1]
    if layout == "reversed":
        return values.permute(order).contiguous().permute(order).clone().requires_grad_()
    if layout == "gapped":
        return torch.stack([values, values], dim=-1)[..., 0].requires_grad_()
    return values.clone().requires_grad_()


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMIZERS)
@settings(max_examples=8)
@given(
    groups=st.lists(st.lists(tensors(), min_size=1, max_size=2), min_size=3, max_size=3),
    saved_at=st.integers(0, 6),
)
def test_any_layout_resumes_bit_for_bit_at_any_step(name, groups, saved_at):
    """Two groups differ in `lr` and `power`, and a third joins at step 3."""

    def start(values, steps):
        params = [
            [laid_out(v, layout) for v, (_, layout) in zip(*pair)] for pair in zip(values, groups)
        ]
        optimizer = OPTIMIZERS[name](params[0])
        optimizer.add_param_group({"params": params[1], "lr": 0.005, "power": 1.0})
        if steps > 3:
            optimizer.add_param_group({"params": params[2]})
        return params, optimizer

    def advance(params, optimizer, steps):
        for step in steps:
            if step == 3:
                optimizer.add_param_group({"params": params[2]})
            train(optimizer, [param for group in params for param in group], 1)

    params, optimizer = start([[values for values, _ in group] for group in groups], 0)
    advance(params, optimizer, range(saved_at))
    values, state = through_a_file(
        ([[p.detach() for p in g] for g in params], optimizer.state_dict())
    )
    resumed, resumed_optimizer = start(values, saved_at)
    resumed_optimizer.load_state_dict(state)
    untouched = copy.deepcopy(state)
    advance(params, optimizer, range(saved_at, 8))
    advance(resumed, resumed_optimizer, range(saved_at, 8))
    assert_same((params, optimizer.state_dict()), (resumed, resumed_optimizer.state_dict()))
    assert_same(state, untouched)
    assert all(s["average"].element_size() >= 4 for s in resumed_optimizer.state.values())


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_GAIN)
@pytest.mark.parametrize("layout", ["reversed", "gapped"])
def test_strides_do_not_change_the_result(name, layout):
    values, results = torch.randn(2, 3, 64, 128).double(), []  # Large enough for the fused kernel.
    for param in (laid_out(values, "dense"), laid_out(values, layout)):
        train(OPTIMIZERS[name]([param]), [param], 2)
        results.append(param)
    torch.testing.assert_close(*results, rtol=1e-9, atol=1e-12)


def test_batch_norm_is_refreshed_for_the_average_and_training_keeps_the_old(build):
    model, inputs = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)), torch.randn(32, 2)
    optimizer = build(model.parameters())
    for _ in range(3):
        take_step(optimizer, lambda: (model(inputs) - inputs).square().mean())
    assert model[1].num_batches_tracked == 3
    before = copy.deepcopy(model.state_dict())
    with optimizer.averaged(model):
        torch.optim.swa_utils.update_bn([inputs], model)
        torch.testing.assert_close(model[1].running_mean, model[0](inputs).mean(0))
    assert_same(before, model.state_dict())


def test_autocast_sees_the_average(build):
    model, inputs = nn.Linear(2, 2), torch.ones(2)
    optimizer = build(model.parameters())
    train(optimizer, list(model.parameters()), 2)
    optimizer.state_dict()["state"][0]["average"].fill_(2.0)
    with torch.autocast("cpu"):
        outside = model(inputs)
        with optimizer.averaged():
            assert (model(inputs) > 3).all()
        assert torch.equal(model(inputs), outside)


@pytest.mark.slow
@pytest.mark.parametrize("scaling", [None, "kesten", "rms", "distance"])
@pytest.mark.parametrize("cls", [sa.RobbinsMonro, sa.ZerothOrder])
def test_minimum_variance_on_the_simplex(cls, scaling):
    weights = torch.full((3,), 1 / 3, requires_grad=True)
    lr = OPTIONS["distance"]["lr"] if scaling == "distance" else 0.02
    optimizer = cls([weights], lr, scaling=scaling, constraint=sa.Simplex(), average="weighted")
    spreads = torch.tensor([1.0, 2.0, 4.0])
    for _ in range(1000):
        take_step(optimizer, lambda: ((torch.randn(256, 3) * spreads) @ weights).square().mean())
    with optimizer.averaged():
        assert flat([weights]).tolist() == pytest.approx([16 / 21, 4 / 21, 1 / 21], abs=0.015)
