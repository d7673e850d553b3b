import os
import signal
from contextlib import nullcontext

import pytest
import torch

import torchsa as sa
from tests.matrix import OPTIONS
from tests.optim.reference import reference_run
from tests.problems import leaf

every_option = pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)


def answer(optimizer, params):
    with optimizer.averaged() if optimizer.defaults["average"] else nullcontext():
        return torch.cat([param.detach().flatten() for param in params])


def descend(optimizer, theta, gradient, steps):
    for _ in range(steps):
        theta.grad = gradient(theta.detach())
        optimizer.step()
    return answer(optimizer, [theta])


@every_option
@pytest.mark.parametrize(
    "extra", [{}, {"weight_decay": 0.1, "maximize": True, "constraint": sa.Box(-0.5, 1.0)}]
)
def test_the_fast_step_matches_the_plain_twin(options, extra):
    options = options | extra
    sign = -1 if extra else 1
    start, noise = torch.rand(10).double(), 3 * torch.randn(31, 10).double()
    params = [start[:4].clone().requires_grad_(), start[4:].view(3, 2).T.contiguous().T]
    params[1].requires_grad_()
    optimizer = sa.RobbinsMonro(params, **options)
    for k in range(1, 31):
        for param, part in zip(params, noise[k].split([4, 6])):
            param.grad = sign * (param.detach() + part.view(param.shape)).contiguous()
        optimizer.step()
    last, mean = reference_run(start, lambda x, k: sign * (x + noise[k]), 30, **options)
    torch.testing.assert_close(torch.cat([param.flatten() for param in params]), last)
    if optimizer.defaults["average"]:
        torch.testing.assert_close(answer(optimizer, params), mean)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"momentum": 0.9, "nesterov": True, "weight_decay": 0.1}])
def test_large_tensors_match_the_twin_whenever_their_average_is_read(options):
    start, noise = torch.rand(4).double(), torch.randn(8, 4).double()
    # The first takes the fused kernel, which the transposed one cannot.
    params = [start.repeat(2**19, 1), start.repeat(2**14, 1).T.contiguous().T, start.clone()]
    optimizer = sa.RobbinsMonro([param.requires_grad_() for param in params], lr=0.1, **options)
    for k in range(1, 8):
        for param in params:
            param.grad = (param.detach() + noise[k]).contiguous()
        optimizer.step()
        if k in (3, 4, 7):
            _, mean = reference_run(start, lambda x, k: x + noise[k], k, lr=0.1, **options)
            if k == 3:
                torch.testing.assert_close(optimizer.state_dict()["state"][2]["average"], mean)
            assert (answer(optimizer, params).view(-1, 4) - mean).abs().max() < 1e-12


TARGET = torch.tensor([2.0, -1.0, 0.5])
CASES = {
    "free": ({}, TARGET),
    "maximize": ({"maximize": True}, TARGET),
    "weight_decay": ({"weight_decay": 1.0}, TARGET / 2),
    "box": ({"constraint": sa.Box(-0.2, 1)}, [1.0, -0.2, 0.5]),
    "ball": ({"constraint": sa.Ball(1)}, TARGET / TARGET.norm()),
    "simplex": ({"constraint": sa.Simplex(2)}, [1.75, 0.0, 0.25]),
    "expanding": ({"constraint": sa.ExpandingBox(-0.7, 0.7)}, TARGET),
}
# The twin has every option under a box, decay and ascent. Other sets meet each rule once.
RULES = ["default", "nesterov", "bather", "kesten", "rms", "distance", "scale_shift"]
PAIRS = [
    *((name, "free") for name in OPTIONS),
    *(("default", case) for case in ("maximize", "weight_decay", "box")),
    *((name, case) for name in RULES for case in ("ball", "simplex", "expanding")),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "label"), PAIRS)
def test_every_option_finds_the_known_optimum(name, label):
    theta, (case, optimum) = torch.zeros(3, requires_grad=True), CASES[label]
    options = OPTIONS[name] | case
    if options.get("scaling") == "scale_shift" and not isinstance(options["constraint"], sa.Box):
        with pytest.raises(ValueError, match="needs a Box"):
            sa.RobbinsMonro([theta], **options)
        return
    sign = -1 if case.get("maximize") else 1
    optimizer = sa.RobbinsMonro([theta], **options)
    found = descend(optimizer, theta, lambda x: sign * (x - TARGET + 0.3 * torch.randn(3)), 1000)
    # The best standard error is 0.3 / √1000 = 0.0095.
    torch.testing.assert_close(found, torch.as_tensor(optimum), atol=0.05, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.complex64])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"momentum": 0.9},
        {"momentum": 0.9, "nesterov": True, "weight_decay": 0.1, "maximize": True},
    ],
)
def test_without_decay_it_is_sgd(dtype, options):
    ours = torch.randn(37, dtype=dtype, requires_grad=True)
    theirs = ours.detach().clone().requires_grad_()
    optimizers = (
        sa.RobbinsMonro([ours], lr=0.01, power=0, **options),
        torch.optim.SGD([theirs], lr=0.01, **options),
    )
    for _ in range(20):
        ours.grad = torch.randn_like(ours)
        theirs.grad = ours.grad.clone()
        for optimizer in optimizers:
            optimizer.step()
        assert torch.equal(ours.grad, theirs.grad)
    torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("momentum", [0.0, 0.5, 0.9])
def test_the_stationary_variance_under_momentum(momentum):
    gain, theta = 0.05, torch.zeros(40_000, requires_grad=True)
    optimizer = sa.RobbinsMonro([theta], lr=gain, power=0, momentum=momentum, average=None)
    variance = descend(optimizer, theta, lambda x: x + torch.randn_like(x), 200).var()
    formula = gain * (1 + momentum) / ((1 - momentum) * (2 + 2 * momentum - gain))
    assert variance == pytest.approx(formula, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("average", ["uniform", "bather"])
@pytest.mark.parametrize("curvature", [0.5, 2.0])
def test_averaging_reaches_the_best_rate(average, curvature):
    theta, steps = torch.ones(4000, requires_grad=True), 2000
    optimizer = sa.RobbinsMonro([theta], lr=1.0, offset=0, average=average)
    found = descend(optimizer, theta, lambda x: curvature * x + torch.randn_like(x), steps)
    assert 0.85 < steps * curvature**2 * found.square().mean() < 1.4


@pytest.mark.slow
@pytest.mark.parametrize("lr", [1e-3, 1e3])
def test_scale_and_shift_repairs_a_gain_that_is_far_off(lr):
    errors = {}
    for scaling in (None, "scale_shift"):
        theta = torch.full((200,), 4.0, requires_grad=True)
        optimizer = sa.RobbinsMonro([theta], lr=lr, scaling=scaling, constraint=sa.Box(-5, 5))
        found = descend(optimizer, theta, lambda x: x - 1 + torch.randn_like(x), 1000)
        errors[scaling] = (found - 1).square().mean().sqrt()
    assert errors["scale_shift"] < 0.06
    assert errors[None] > 0.5


@pytest.mark.slow
def test_an_expanding_box_rescues_a_run_that_would_diverge():
    found = {}
    for name, constraint in {"free": None, "boxed": sa.ExpandingBox(-1, 1)}.items():
        theta = leaf([0.0])
        optimizer = sa.RobbinsMonro([theta], lr=1.0, offset=0, constraint=constraint, average=None)
        found[name] = descend(optimizer, theta, lambda x: (x - 3) ** 3 + x - 3, 2000)
    assert not found["free"].isfinite()
    assert found["boxed"].item() == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("scaling, lr", [(None, 1), ("kesten", 1), ("rms", 0.1), ("distance", 1)])
def test_an_expanding_box_recovers_from_a_gradient_that_is_not_finite(scaling, lr, bad):
    theta = leaf([0.0, 0.0])
    optimizer = sa.RobbinsMonro([theta], lr=lr, scaling=scaling, constraint=sa.ExpandingBox())
    for step in range(150):
        theta.grad = theta.detach() - 0.5
        if step == 5:
            theta.grad[0] = bad
        optimizer.step()
    assert theta.tolist() == pytest.approx([0.5, 0.5], abs=0.02)


def test_each_group_has_its_own_constraint_and_gain():
    boxed, free = leaf(0.0), leaf(0.0)
    groups = [{"params": [boxed], "constraint": sa.Box(0, 1)}, {"params": [free], "power": 1}]
    optimizer = sa.RobbinsMonro(groups, lr=2.0, power=0, offset=0)
    for _ in range(2):
        boxed.grad = free.grad = torch.tensor(-1.0)
        optimizer.step()
    assert (boxed.item(), free.item()) == (1.0, 3.0)
    assert [(g["lr"], g["gain"]) for g in optimizer.param_groups] == [(2.0, 2.0), (2.0, 1.0)]


@pytest.mark.parametrize(
    ("options", "buffers"),
    [
        ({}, 0),
        ({"momentum": 0.9}, 1),
        ({"average": "weighted"}, 1),
        ({"average": "ema", "momentum": 0.9}, 2),
        ({"average": "bather"}, 2),
        ({"scaling": "kesten"}, 2),
        ({"scaling": "rms"}, 1),
        ({"scaling": "distance"}, 1),
        ({"scaling": "scale_shift", "constraint": sa.Box(0, 1)}, 1),
        ({"constraint": sa.ExpandingBox()}, 1),
    ],
)
def test_memory_is_as_documented(options, buffers):
    theta = torch.zeros(10, requires_grad=True)
    optimizer = sa.RobbinsMonro([theta], lr=0.1, **({"average": None} | options))
    descend(optimizer, theta, torch.ones_like, 2)
    assert sum(value.numel() == 10 for value in optimizer.state[theta].values()) == buffers


def test_averaged_swaps_back_exactly_and_refuses_a_step():
    theta = leaf([1.0, 2.0])
    optimizer = sa.RobbinsMonro([theta], lr=0.3)
    with optimizer.averaged():
        assert theta.tolist() == [1.0, 2.0]
    mean = descend(optimizer, theta, torch.ones_like, 3)
    iterate = theta.detach().clone()
    with pytest.raises(RuntimeError, match="inside averaged"), optimizer.averaged():
        with optimizer.averaged():
            pass
        assert torch.equal(theta, mean)
        optimizer.step()
    assert torch.equal(theta, iterate)
    assert not torch.equal(iterate, mean)


def test_weights_loaded_after_construction_are_the_start():
    theta = leaf(0.0)
    optimizer = sa.RobbinsMonro([theta], lr=1.0, scaling="distance")
    theta.data = torch.tensor(100.0, dtype=torch.float64)
    assert descend(optimizer, theta, torch.ones_like, 1).item() == pytest.approx(100 - 0.0101)


def test_ctrl_c_waits_for_the_end_of_the_step():
    class Interrupting(sa.Constraint):
        def project(self, point):
            os.kill(os.getpid(), signal.SIGINT)
            return point

    first, second = leaf(0.0), leaf(0.0)
    groups = [{"params": [first], "constraint": Interrupting()}, {"params": [second]}]
    optimizer = sa.RobbinsMonro(groups, lr=1.0)
    first.grad = second.grad = torch.tensor(1.0)
    with pytest.raises(KeyboardInterrupt):
        optimizer.step()
    assert (first.item(), second.item()) == (-1.0, -1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lr": -0.1}, r"lr=-0.1.*>= 0"),
        ({"lr": float("nan")}, "lr=nan"),
        ({"lr": sa.Decay(1, 1)}, "lr=Decay"),
        ({"power": -1}, "power=-1"),
        ({"offset": -1}, "offset=-1"),
        ({"momentum": 1}, "momentum=1.*< 1"),
        ({"nesterov": True}, "nesterov=True with momentum=0"),
        ({"maximize": "no"}, "maximize='no'"),
        ({"scaling": "adam"}, "scaling='adam'.*'rms'"),
        ({"scaling": "scale_shift", "constraint": sa.Box(0)}, "finite bounds"),
        ({"average": True}, "average=True"),
        ({"average_start": 0.5}, "average_start=0.5"),
        ({"constraint": sa.Box([0, 0, 0], 1)}, r"low of shape \(3,\).*\(2,\)"),
    ],
)
def test_a_bad_option_is_named_in_any_group(options, message):
    optimizer = sa.RobbinsMonro([leaf(1.0)], lr=0.1)
    with pytest.raises((ValueError, TypeError), match=message):
        sa.RobbinsMonro([leaf([1.0, 2.0])], **({"lr": 0.1} | options))
    with pytest.raises((ValueError, TypeError), match=message):
        optimizer.add_param_group({"params": [leaf([1.0, 2.0])], **options})
    assert len(optimizer.param_groups) == len(optimizer.state) == 1


def test_the_average_is_feasible_though_it_holds_an_infeasible_start():
    theta = leaf(100.0)
    optimizer = sa.RobbinsMonro([theta], lr=0.1, average="bather", constraint=sa.Box(0, 1))
    theta.grad = torch.zeros(())
    optimizer.step()
    with optimizer.averaged():
        assert theta.item() == 1
