"""`ZerothOrder`'s `max_grad_norm`, against `clip_grad_norm_` on the estimate as a dense tensor."""

import copy

import pytest
import torch
from torch import nn

import torchsa as sa
from tests.contract.programs import FIXTURES
from tests.jobs import Job, assert_same, flat, through_a_file
from tests.problems import leaf
from torchsa.core.torch_internals import TorchDispatchMode
from torchsa.feasible.directions import Directions

SHAPES = (5, 3), (3,), (2, 3, 2), (), (4,), (3, 2)


def problem(dtype=torch.float64, constraint=None, **options):
    """Matrices, vectors, a scalar and a complex tensor, in groups with different perturbations."""
    torch.manual_seed(0)
    params = [torch.rand(shape, dtype=dtype) for shape in SHAPES]
    params.insert(0, torch.rand(2, dtype=torch.complex128))
    params = [param.requires_grad_() for param in params]
    groups = [
        {"params": params[:4], "perturbation": 0.05},
        {"params": params[4:], "perturbation": 0.02, "constraint": constraint},
    ]
    return params, sa.ZerothOrder(groups, **{"lr": 0.1, "power": 0, "seed": 0} | options)


def estimate(params, optimizer, batches):
    for batch in range(batches):
        params[2].requires_grad_(batch != 1)  # So that the estimates cover different parameters.
        optimizer.estimate(
            lambda b=batch: sum((p - b).abs().double().square().sum() for p in params)
        )


def dense_estimate(batches, **options):
    """The gradient that an optimizer with no clipping hands to its step."""
    params, optimizer = problem(**options, momentum=0.5)
    estimate(params, optimizer, batches)
    optimizer.step()
    return [optimizer.state[param]["momentum_buffer"] for param in params]


@pytest.mark.parametrize("distribution", ["rank_one", "rademacher", "gaussian", "sphere"])
@pytest.mark.parametrize(("directions", "batches"), [(1, 1), (3, 1), (2, 3)])
@pytest.mark.parametrize(
    "update",
    [{"weight_decay": 0.3}, {"momentum": 0.9, "maximize": True}],
    ids=["plain", "momentum"],
)
def test_the_step_is_sgds_on_the_clipped_estimate(distribution, directions, batches, update):
    options = {"distribution": distribution, "directions": directions}
    params, optimizer = problem(**options, **update, max_grad_norm=0.7)
    twins = copy.deepcopy(params)
    for twin, gradient in zip(twins, dense_estimate(batches, **options)):
        twin.grad = gradient
    norm = nn.utils.clip_grad_norm_(twins, 0.7)
    torch.optim.SGD(twins, lr=0.1, **update).step()
    estimate(params, optimizer, batches)
    optimizer.step()
    assert optimizer.stats["grad_norm"] == pytest.approx(norm.item(), rel=1e-9) and norm > 2
    torch.testing.assert_close(params, twins, rtol=0, atol=1e-12)


@pytest.mark.parametrize("distribution", ["rank_one", "rademacher"])
@pytest.mark.parametrize("directions", [1, 2])
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"constraint": sa.Box(0, 1)}, 1e-9),
        ({"constraint": sa.Ball(1.0)}, 1e-9),
        ({"dtype": torch.float32}, 1e-5),
        ({"dtype": torch.bfloat16}, 2**-8),
    ],
)
def test_the_norm_allows_for_bent_and_rounded_probes(distribution, directions, options, tolerance):
    options = options | {"distribution": distribution, "directions": directions}
    norm = flat(gradient.abs().double() for gradient in dense_estimate(1, **options)).norm()
    params, optimizer = problem(**options, max_grad_norm=1.0)
    estimate(params, optimizer, 1)
    with torch.autocast("cpu"):
        optimizer.step()
    assert optimizer.stats["grad_norm"] == pytest.approx(norm.item(), rel=tolerance)


def test_a_limit_that_is_not_reached_changes_no_bit():
    outcomes = [Job("ZerothOrder", max_grad_norm=n).train(3).outcome() for n in (None, 1e6, 0.01)]
    assert torch.equal(outcomes[0], outcomes[1]) and not torch.equal(outcomes[0], outcomes[2])


@pytest.mark.parametrize("distribution", ["rank_one", "gaussian"])
@pytest.mark.parametrize(("scale", "length"), [(0.0, 0.0), (1e30, 2.0)])
def test_a_flat_loss_stays_and_a_huge_one_takes_the_full_step(distribution, scale, length):
    weight = torch.zeros(3, 3, requires_grad=True)
    optimizer = sa.ZerothOrder(
        [weight], 1.0, directions=2, distribution=distribution, max_grad_norm=2.0
    )
    optimizer.step(lambda: scale * weight[0, 0])
    assert weight.norm().item() == pytest.approx(length)


class Allocations(TorchDispatchMode):
    largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not any(result is arg for arg in args):
            self.largest = max(self.largest, result.numel())
        return result


def test_rank_one_clipping_forms_no_matrix():
    layer = nn.Linear(200, 200)
    optimizer = sa.ZerothOrder(layer.parameters(), 0.1, directions=3, max_grad_norm=1.0)
    optimizer.estimate(lambda: layer(torch.ones(200)).sum())
    with Allocations() as allocations:
        optimizer.step()
    assert 200 <= allocations.largest <= 3 * 200


@pytest.mark.parametrize("distribution", ["rank_one", "rademacher"])
def test_one_direction_of_signs_is_not_drawn_again_for_its_norm(distribution, monkeypatch):
    def draws(max_grad_norm):
        layer, seen = nn.Linear(3, 3), []
        optimizer = sa.ZerothOrder(
            layer.parameters(), 0.1, distribution=distribution, max_grad_norm=max_grad_norm
        )
        monkeypatch.setattr(Directions, "_generator", lambda *a: seen.append(1) or generator(*a))
        optimizer.step(lambda: layer(torch.ones(3)).sum())
        return len(seen)

    generator = Directions._generator
    assert draws(0.01) == draws(None) > 0


@pytest.mark.parametrize("value", [0, -1.0, float("nan"), float("inf"), True, "1"])
def test_a_bad_limit_is_refused_by_name_and_loses_nothing(value):
    theta, message = leaf([1.0]), f"max_grad_norm={value!r}.*use None"
    with pytest.raises((TypeError, ValueError), match=message):
        sa.ZerothOrder([theta], 0.1, max_grad_norm=value)
    optimizer = sa.ZerothOrder([theta], 0.1)
    optimizer.param_groups[0]["max_grad_norm"] = value
    with pytest.raises((TypeError, ValueError), match=message):
        optimizer.step(lambda: 5 * theta)
    optimizer.param_groups[0]["max_grad_norm"] = 2.0
    optimizer.step()
    assert theta.item() == pytest.approx(0.8)


def test_a_group_has_no_limit_of_its_own():
    with pytest.raises(ValueError, match=r"max_grad_norm=1\.0 in a group"):
        sa.ZerothOrder([{"params": [leaf(1.0)], "max_grad_norm": 1.0}], 0.1)


def test_a_checkpoint_keeps_its_limit_and_a_released_one_takes_the_optimizers():
    job = Job("ZerothOrder", max_grad_norm=0.01).train(2)
    resumed = Job("ZerothOrder").load_state_dict(through_a_file(job.state_dict()))
    assert_same(resumed.train(2).state_dict(), job.train(2).state_dict())
    for limit in (None, 0.5):
        job = Job("ZerothOrder", max_grad_norm=limit)
        job.load_state_dict(torch.load(FIXTURES / "format-1/ZerothOrder.pt")["checkpoint"])
        assert job.optimizer.param_groups[0]["max_grad_norm"] == limit
