"""What only the meta device can show, since it has no values to read back."""

import pytest
import torch

import torchsa as sa
from tests.jobs import PAIRINGS, Job, assert_same, take_step, tokens_at
from tests.matrix import OPTIMIZERS, OPTIONS, WITH_GAIN

ON_GRADIENTS = [name for name in WITH_GAIN if not name.startswith("ZerothOrder")]
CONSTRAINTS = [
    sa.Box(torch.zeros(3), 1),
    sa.Ball(1.0, torch.zeros(3)),
    sa.Simplex(),
    sa.ExpandingBox(-torch.ones(3), 1),
]
BUILDS = {
    **{name: OPTIMIZERS[name] for name in ON_GRADIENTS},
    **{name: lambda p, o=options: sa.RobbinsMonro(p, **o) for name, options in OPTIONS.items()},
    **{
        f"{type(constraint).__name__}-{scaling}": lambda p, c=constraint, s=scaling: (
            sa.RobbinsMonro(p, 0.1, constraint=c, scaling=s)
        )
        for constraint in CONSTRAINTS
        for scaling in (None, "kesten", "rms", "distance")
    },
}


def step_twice(optimizer, param):
    for _ in range(2):
        param.grad = torch.ones_like(param)
        optimizer.step()
    return {buffer.device for buffer in optimizer.state[param].values()}


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDS)
def test_a_step_reads_nothing_back_and_keeps_its_state_beside_the_parameter(name):
    param = torch.zeros(2, 3, device="meta", requires_grad=True)
    optimizer = BUILDS[name]([param])
    sa.Confidence(optimizer, burn_in=0)
    assert step_twice(optimizer, param) <= {param.device}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAIRINGS)
def test_nothing_is_built_on_the_default_device(name):
    """With the parameters on the CPU, such a tensor would be a meta one, and spoil the run."""
    job, plain = Job(name), Job(name).train(3)
    for step in range(3):
        torch.default_generator.manual_seed(2 * step)
        tokens = tokens_at(step)
        with torch.device("meta"):
            take_step(job.optimizer, lambda tokens=tokens: job.model.loss(tokens))
    assert_same(job.outcome(), plain.outcome())
