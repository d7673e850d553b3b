import copy

import numpy as np
import pytest
import torch
from torch import nn

import torchsa as sa
from tests.jobs import Model, assert_same, tokens_at
from tests.problems import assert_estimates, leaf, until_precise
from torchsa.optim.zeroth_order.scratch import Scratch


def estimated_gradient(optimizer, params, closure):
    """The step that a gain of 1 takes, undone."""
    before = [param.detach().clone() for param in params]
    optimizer.step(closure)
    moves = [
        (old.double() - param.detach().double()).flatten() for old, param in zip(before, params)
    ]
    for param, old in zip(params, before):
        param.data.copy_(old)
    return torch.cat(moves)


@pytest.mark.slow
@pytest.mark.parametrize("distribution", ["rademacher", "gaussian", "sphere"])
# Each slope gives both groups like shares of a difference, or one's noise would drown the other.
@pytest.mark.parametrize(("dtype", "slope"), [(torch.float32, -0.25), (torch.bfloat16, -2.0)])
def test_the_step_is_the_gradient_on_average(distribution, dtype, slope):
    first, second = leaf([1.0], dtype), leaf([0.01], dtype)
    groups = [{"params": [first]}, {"params": [second], "perturbation": 4e-3}]
    optimizer = sa.ZerothOrder(groups, lr=1.0, power=0, directions=3, distribution=distribution)

    def draw():
        return estimated_gradient(
            optimizer, [first, second], lambda: first.double() + slope * second.double()
        )

    assert_estimates(until_precise(draw, [1.0, slope], 0.1), [1.0, slope], precision=0.101)


@torch.jit.script
def scripted(weight):
    return weight.sum()


USES = {
    "module": lambda layer, _: layer(torch.ones(1)),
    "penalty": lambda layer, _: layer.weight.square().sum() / 2,
    "keyword": lambda layer, _: nn.functional.linear(torch.ones(1), weight=layer.weight),
    "list": lambda layer, _: torch.cat([layer.weight, torch.ones(1, 1)]).sum(),
    "data": lambda layer, _: layer.weight.data.sum(),
    "earlier view": lambda _, view: view.sum(),
    "item": lambda layer, _: layer.weight.item(),
    "tolist": lambda layer, _: layer.weight.tolist()[0][0],
    "numpy": lambda layer, _: layer.weight.data.numpy().sum(),
    "asarray": lambda layer, _: np.asarray(layer.weight).sum(),
    "script": lambda layer, _: scripted(layer.weight),
    "transposed to a script": lambda layer, _: scripted(layer.weight.T),
    "transposed to numpy": lambda layer, _: layer.weight.T.numpy().sum(),
    "inference": lambda layer, _: torch.inference_mode()(layer)(torch.ones(1)),
    "autocast": lambda layer, _: torch.autocast("cpu")(layer)(torch.ones(1)),
}


@pytest.mark.parametrize("distribution", ["rank_one", "rademacher"])
@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_every_use_of_a_weight_sees_the_perturbation(use, distribution):
    layer = nn.Linear(1, 1, bias=False)
    nn.init.ones_(layer.weight)
    view = layer.weight.detach().T
    optimizer = sa.ZerothOrder(
        layer.parameters(), 1.0, perturbation=0.25, distribution=distribution
    )
    with torch.autocast("cpu", enabled=use is USES["autocast"]):
        layer(torch.ones(1))  # Under autocast, this caches the unperturbed weight.
        slope = estimated_gradient(optimizer, [layer.weight], lambda: use(layer, view))
    assert slope.item() == pytest.approx(1.0)


@pytest.mark.parametrize(
    "build",
    [
        lambda: nn.LSTM(4, 4),
        lambda: nn.TransformerEncoderLayer(4, 2, 8, batch_first=True).eval(),
        lambda: nn.utils.parametrizations.weight_norm(nn.Conv1d(3, 2, 2)),
    ],
)
def test_the_difference_is_autograds_slope_along_the_step(build):
    model, inputs = build().double(), torch.randn(2, 3, 4).double()
    params = list(model.parameters())

    def loss():
        return model(inputs)[0].sin().sum()

    truth = torch.cat([grad.flatten() for grad in torch.autograd.grad(loss(), params)])
    step = estimated_gradient(sa.ZerothOrder(params, lr=1.0, perturbation=1e-6), params, loss)
    torch.testing.assert_close(step, (truth @ step.sign()) * step.sign(), rtol=1e-5, atol=0)


def test_large_weights_in_use_together_do_not_share_their_copies():
    params = [torch.full((2**18,), value, requires_grad=True) for value in (1.0, 5.0)]
    optimizer = sa.ZerothOrder(params, lr=0.0)
    for _ in range(2):
        assert optimizer.step(lambda: (params[1] - params[0]).mean()).item() == pytest.approx(4)


def test_the_kept_memory_is_lent_again_only_when_its_last_view_is_gone():
    scratch, like = Scratch(), torch.empty(2**18)
    view = scratch.flat_like(like)[:1].detach()
    address = view.data_ptr()
    assert scratch.flat_like(like).data_ptr() != address
    del view
    bystander = torch.empty_like(like)  # It would take the address, had that been freed.
    assert scratch.flat_like(like).data_ptr() == address != bystander.data_ptr()


@pytest.mark.slow
def test_no_bit_changes_in_a_thousand_steps_with_no_gain():
    layer = nn.Linear(8, 8).to(torch.bfloat16)
    layer.weight.data[0, :2] = torch.tensor([-0.0, 1.0])
    before = [param.detach().view(torch.int16).clone() for param in layer.parameters()]
    optimizer = sa.ZerothOrder(layer.parameters(), lr=0.0)
    for _ in range(1000):
        optimizer.step(lambda: layer(torch.ones(8, dtype=torch.bfloat16)).float().square().sum())
    assert_same(before, [param.detach().view(torch.int16) for param in layer.parameters()])


@pytest.mark.slow
def test_steps_below_the_spacing_of_bf16_add_up():
    theta = leaf([1.0], torch.bfloat16)
    optimizer = sa.ZerothOrder([theta], lr=5e-4, power=0)
    for _ in range(800):
        optimizer.step(lambda: theta.float())
    # Each step is a jump of 2⁻⁸ with a chance of 0.128: the standard deviation is 0.037.
    assert theta.item() == pytest.approx(0.6, abs=0.148)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_a_failure_in_the_second_run_loses_nothing(error):
    model, inputs, runs = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)), torch.randn(8, 2), []
    twin = copy.deepcopy(model)
    optimizers = [sa.ZerothOrder(m.parameters(), lr=0.1, seed=0) for m in (model, twin)]

    def failing():
        runs.append(model(inputs).sum())
        if len(runs) == 2:
            raise error
        return runs[-1]

    with pytest.raises(error):
        optimizers[0].step(failing)
    assert all(param.requires_grad for param in model.parameters())
    for network, optimizer in zip((model, twin), optimizers):
        optimizer.step(lambda network=network: network(inputs).exp().sum())
    assert_same(model.state_dict(), twin.state_dict())


def test_dropout_is_shared_between_the_runs_and_new_at_each_step():
    unused, model = leaf([1.0]), Model()
    optimizer = sa.ZerothOrder([unused], lr=1.0, perturbation=1e-3)
    state = torch.get_rng_state()
    losses = {optimizer.step(lambda: model.loss(tokens_at(0))).item() for _ in range(5)}
    assert unused == 1
    assert len(losses) > 1
    assert torch.equal(state, torch.get_rng_state())
    assert optimizer.evaluations == 10


def test_it_climbs_accuracy():
    inputs = torch.randn(500, 4)
    labels = inputs @ torch.tensor([1.0, -2.0, 0.5, 0.0]) > 0
    weights = leaf([-1.0, 1.0, 0.0, 1.0])

    def accuracy():
        return float(((inputs @ weights > 0) == labels).float().mean())

    optimizer = sa.ZerothOrder([weights], lr=0.5, perturbation=0.2, maximize=True)
    for _ in range(300):
        optimizer.step(accuracy)
    assert accuracy() > 0.96


def test_estimates_add_up_until_the_step_and_runs_stay_feasible():
    theta = leaf([1.0])
    optimizer = sa.ZerothOrder([theta], lr=0.1, perturbation=0.1, constraint=sa.Box(0, 1))
    optimizer.estimate(lambda: 100 * theta)
    optimizer.zero_grad()
    for slope in (1, 2):
        optimizer.estimate(lambda slope=slope: slope * theta + 0 * (1 - theta).sqrt())
    optimizer.step()
    assert theta.item() == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda opt: opt.step(), "no estimate"),
        (lambda opt: opt.step(lambda: torch.ones(3)), r"shape \(3,\)"),
        (lambda opt: opt.step(lambda: None), "returned NoneType"),
        (lambda opt: opt.step(lambda sim: 0), "use SPSA"),
        (lambda opt: opt.add_param_group({"params": [leaf(1.0)], "directions": 2}), "directions=2"),
        (
            lambda opt: opt.add_param_group({"params": [leaf(1.0)], "perturbation": 0}),
            "perturbation=0",
        ),
        (lambda opt: opt.averaged().__enter__(), "average=None"),
        (lambda opt: sa.ZerothOrder([leaf(1.0)], 0.1, distribution="orthogonal"), "'sphere'"),
    ],
)
def test_misuse_is_named(action, message):
    with pytest.raises((RuntimeError, TypeError, ValueError), match=message):
        action(sa.ZerothOrder([leaf(1.0)], lr=0.1))
