import copy
import inspect

import numpy as np
import pytest
import torch
from torch import nn
from torch.optim import AdamW, lr_scheduler

import torchsa as sa
from tests.jobs import flat, take_step, through_a_file
from tests.problems import leaf


def test_it_has_adamws_arguments_and_defaults():
    ours, theirs = (inspect.signature(cls).parameters.values() for cls in (sa.AveragedAdamW, AdamW))
    for own, stock in zip(ours, theirs):
        assert (own.name, own.kind, own.default) == (stock.name, stock.kind, stock.default)


def iterates(cls, model, steps, **options):
    """The optimizer, and its path on a noisy regression in which one bias often has no gradient."""
    model, generator, path = copy.deepcopy(model), torch.Generator().manual_seed(0), []
    weights, biases = ([p for p in model.parameters() if (p.ndim > 1) == w] for w in (True, False))
    optimizer = cls([{"params": weights}, {"params": biases, "weight_decay": 0}], **options)
    warm_up = lr_scheduler.LinearLR(optimizer, 0.1, total_iters=20)
    for step in range(steps):
        inputs = torch.randn(4, 2, 3, 3, generator=generator).to(weights[0].dtype)
        optimizer.zero_grad()
        (model(inputs).tanh() - inputs[:, :1, 0, 0]).square().mean().backward()
        if step % 3 == 1:
            biases[0].grad = None
        optimizer.step()
        warm_up.step()
        path.append(flat(model.parameters()))
    return optimizer, model, torch.stack(path)


def network(dtype):
    layers = nn.Conv2d(2, 3, 2), nn.Tanh(), nn.Flatten(), nn.Linear(12, 1)
    return nn.Sequential(*layers).to(dtype=dtype, memory_format=torch.channels_last)


@pytest.mark.slow
@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize(("dtype", "rounding"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lr": 0.01, "betas": (0.0, 0.9), "eps": 0.01, "weight_decay": 0.5, "amsgrad": True},
        {"maximize": True},
    ],
)
def test_the_iterates_are_adamws_and_the_average_weighs_them_by_a_power(
    options, dtype, rounding, fused
):
    start = network(dtype)
    optimizer, model, path = iterates(sa.AveragedAdamW, start, 200, fused=fused, **options)
    *_, stock = iterates(AdamW, start, 200, **options)
    assert (stock[-1] - stock[0]).abs().max() > 0.01
    torch.testing.assert_close(path, stock, rtol=0, atol=rounding)
    weights = torch.arange(1, 201).double() ** 8
    with optimizer.averaged():
        expected = (weights @ stock.double() / weights.sum()).to(dtype)
        torch.testing.assert_close(flat(model.parameters()), expected, rtol=0, atol=rounding)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("fused", [None, False])
def test_narrow_weights_take_the_steps_of_fused_adamw(dtype, fused):
    start, grads = torch.randn(64).to(dtype), torch.randn(10, 64).to(dtype)
    grads[:, 0] = 0  # In fp16 eps is zero, so arithmetic in that dtype would give 0 / 0.
    ours, theirs = start.clone().requires_grad_(), start.clone().requires_grad_()
    optimizers = sa.AveragedAdamW([ours], 0.1, fused=fused), AdamW([theirs], 0.1, fused=True)
    for grad in grads:
        ours.grad, theirs.grad = grad, grad
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(ours, theirs, rtol=0, atol=4 * torch.finfo(dtype).eps)


@pytest.mark.slow
def test_a_large_groups_average_is_whole_whenever_it_is_read():
    params = [torch.zeros(size, requires_grad=True) for size in (2**21, 2**15, 3)]
    optimizer, path = sa.AveragedAdamW(params, 0.1, average_power=3), []
    for k in range(1, 6):
        for param in params:
            param.grad = torch.full_like(param, k - 2.5)
        optimizer.step()
        path.append(params[0][0].item())
        if k > 2:
            mean = np.average(path, weights=np.arange(1, k + 1) ** 3)
            with optimizer.averaged():
                assert (flat(params) - mean).abs().max() < 1e-6


def test_a_huge_power_does_not_overflow():
    theta = leaf([3.0])
    optimizer = sa.AveragedAdamW([theta], 0.1, average_power=1e4)
    for _ in range(5):
        take_step(optimizer, theta.sum)
    last = theta.item()
    with optimizer.averaged():
        assert theta.item() == last < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraint", "optimum"),
    [
        (sa.Simplex(), [0.0, 3 / 5, 2 / 5]),
        (sa.Box(0, 0.8), [0.0, 0.8, 0.5]),
        (sa.ExpandingBox(-0.4, 0.4), [-1.0, 1.0, 0.5]),
    ],
    ids=repr,
)
def test_it_finds_the_optimum_within_a_constraint(constraint, optimum):
    theta, curvatures = leaf([0.3, 0.3, 0.3]), torch.tensor([1.0, 4.0, 16.0])
    optimizer = sa.AveragedAdamW([theta], 0.02, weight_decay=0, constraint=constraint)
    for step in range(500):
        noise = 0.05 * torch.randn(3)
        theta.grad = curvatures * (theta.detach() - torch.tensor([-1.0, 1.0, 0.5]) + noise)
        if step == 100 and isinstance(constraint, sa.ExpandingBox):
            theta.grad[0] = torch.nan  # It restarts, and the moments must not keep this.
        optimizer.step()
    with optimizer.averaged():
        assert theta.tolist() == pytest.approx(optimum, abs=0.02)


def test_a_stale_graph_is_refused_after_a_step():
    theta = leaf([3.0])
    stale = theta.square().sum()
    take_step(sa.AveragedAdamW([theta]), theta.sum)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


def test_numpy_betas_are_saved_as_primitives():
    optimizer = sa.AveragedAdamW([leaf([3.0])], betas=np.array([0.8, 0.9]))
    optimizer.param_groups[0]["betas"] = (np.float64(0.5), 0.9)
    assert through_a_file(optimizer.state_dict())["param_groups"][0]["betas"] == (0.5, 0.9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"betas": 0.9}, r"betas=0\.9.*pair"),
        ({"betas": (0.9, 1.0)}, r"betas\[1\]=1\.0"),
        ({"eps": -1}, "eps=-1"),
        ({"average_power": -1}, "average_power=-1"),
        ({"fused": "yes"}, "fused='yes'"),
        ({"capturable": True}, r"capturable=True.*torch\.optim\.AdamW"),
        ({"differentiable": True}, "differentiable=True"),
        ({"constraint": (0, 1)}, r"constraint=\(0, 1\)"),
    ],
)
def test_a_bad_option_is_refused_by_name(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sa.AveragedAdamW([leaf([3.0])], **options)
