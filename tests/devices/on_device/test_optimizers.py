import pytest
import torch
from torch import nn

import torchsa as sa
from tests.devices.on_device.checks import assert_as_on_the_cpu, assert_close, leaf
from tests.jobs import PAIRINGS, Job, take_step, through_a_file, tokens_at
from tests.matrix import OPTIMIZERS, OPTIONS

pytestmark = pytest.mark.slow

ZEROTH_ORDER = [name for name in OPTIMIZERS if name.startswith("ZerothOrder")]
# (device) -> a constraint whose tensors are there.
CONSTRAINTS = {
    "Box": lambda device: sa.Box(torch.zeros(3, device=device), 1),
    "Ball": lambda device: sa.Ball(1.0, torch.zeros(3, device=device)),
    "Simplex": lambda device: sa.Simplex(),
    "capped": lambda device: sa.Simplex(high=torch.full((3,), 0.5, device=device)),
    "ExpandingBox": lambda device: sa.ExpandingBox(-torch.ones(3, device=device), 1),
}
BUILDS = {
    **{name: build for name, build in OPTIMIZERS.items() if name not in ZEROTH_ORDER},
    **{name: lambda p, o=options: sa.RobbinsMonro(p, **o) for name, options in OPTIONS.items()},
    **{
        f"{name}-{scaling}": lambda p, build=build, scaling=scaling: sa.RobbinsMonro(
            p, 0.1, constraint=build(p[0].device), scaling=scaling
        )
        for name, build in CONSTRAINTS.items()
        for scaling in (None, "kesten", "rms", "distance")
    },
    "Newton-Box": lambda p: sa.Newton(p, constraint=CONSTRAINTS["Box"](p[0].device), seed=0),
    "Newton-Simplex": lambda p: sa.Newton(p, constraint=sa.Simplex(), seed=0),
}


def descend(build, devices, steps=4):
    """The iterates and averages of a parameter on each device, whose state must stay there."""
    params = [leaf([[0.2, 0.3, 0.5]], device) for device in devices]
    targets = [torch.tensor([2.0, -1.0, 0.5], device=device) for device in devices]
    optimizer = build(params)

    def loss():
        return sum((p - target).square().sum().to(devices[0]) for p, target in zip(params, targets))

    for _ in range(steps):
        take_step(optimizer, loss)
    for param in params:
        buffers = [b for b in optimizer.state[param].values() if torch.is_tensor(b) and b.ndim]
        assert {buffer.device for buffer in buffers} <= {param.device}
    iterates = [param.detach().clone() for param in params]
    if optimizer.param_groups[0].get("average", True) is None:
        return iterates
    with optimizer.averaged():
        return iterates + [param.detach().clone() for param in params]


@pytest.mark.parametrize("name", BUILDS)
def test_an_optimizer_steps_as_on_the_cpu(name, device):
    assert_as_on_the_cpu(lambda device: descend(BUILDS[name], [device]), device)


@pytest.mark.parametrize("name", [name for name in OPTIMIZERS if name not in ZEROTH_ORDER])
def test_so_it_does_across_two_devices(name, device, other_device):
    def run(first):
        return descend(BUILDS[name], [first, other_device if first == device else first], steps=2)

    assert_as_on_the_cpu(run, device)


@pytest.mark.parametrize("name", ZEROTH_ORDER)
@pytest.mark.parametrize("as_float", [False, True])
def test_zeroth_order_steps_as_on_the_cpu(name, as_float, device):
    def run(device):
        theta = leaf([[3.0]], device)  # In one dimension, the sign of a direction cancels.
        optimizer = OPTIMIZERS[name]([theta], perturbation=0.5)
        for _ in range(3):
            # Beside 1e9, float32 would have no digit for the difference.
            optimizer.step(lambda: 1e9 + theta.item() ** 2 if as_float else theta.square().sum())
        assert theta.item() < 2.99
        return [theta]

    assert_as_on_the_cpu(run, device)


@pytest.mark.parametrize("name", ZEROTH_ORDER)
def test_zeroth_order_fits_a_layer(name, device):
    layer, inputs = nn.Linear(2, 1, device=device), torch.eye(2, device=device)
    optimizer = OPTIMIZERS[name](layer.parameters(), lr=0.2 if "full" in name else 0.3, power=0)

    def loss():
        return (layer(inputs) - 4).square().mean()

    before = loss().item()
    for _ in range(20):
        optimizer.step(loss)
    assert loss().item() < before / 2


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("name", ["ZerothOrder", "ZerothOrder-rademacher"])
def test_steps_under_a_narrow_dtypes_spacing_are_kept_in_the_mean(name, dtype, device):
    theta = torch.ones(256, 256, dtype=dtype, device=device, requires_grad=True)
    step = torch.finfo(dtype).eps / 16
    OPTIMIZERS[name]([theta], lr=step, perturbation=0.5).step(lambda: theta[0, 0].float())
    assert_close((theta.float() - 1).abs().mean() / step, 1, 0.1)


def trained(job, device, steps):
    for _ in range(steps):
        torch.manual_seed(job.steps)
        tokens = tokens_at(job.steps).to(device)
        take_step(job.optimizer, lambda tokens=tokens: job.model.loss(tokens))
        job.steps += 1
    return job


@pytest.mark.parametrize("name", PAIRINGS)
def test_a_job_that_moves_to_the_device_resumes_there(name, device):
    whole, resumed = Job(name), Job(name, seed=1)
    for job in (whole, resumed):
        job.model.to(device)
    resumed.load_state_dict(through_a_file(trained(whole, device, 1).state_dict()))
    before = whole.outcome()
    assert_close(*(trained(job, device, 1).outcome() for job in (whole, resumed)), 1e-5)
    assert not torch.equal(whole.outcome(), before)
