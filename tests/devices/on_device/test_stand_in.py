"""The other tests prove something only if the stand-in refuses what a real device does."""

import pytest
import torch

from tests.devices import stand_in

pytestmark = pytest.mark.slow

REFUSED = {
    "widening": (lambda x: x.double(), "no float64"),
    "widening on the way": (lambda x: x.to("cpu", torch.float64), "no float64"),
    "receiving float64": (lambda x: torch.ones(2, dtype=torch.float64).to(x.device), "no float64"),
    "the CPU's tensor": (lambda x: x + torch.ones(2), "same device"),
    "the other device's": (lambda x: x + x.to(f"{stand_in.NAME}:1"), "same device"),
    "the CPU's generator": (lambda x: x.normal_(generator=torch.Generator()), "generator"),
    "NumPy": (lambda x: x.numpy(), "numpy"),
    "64 random bits": (lambda x: x.long().random_(-(2**63), None), "range"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_the_stand_in_refuses(name, device):
    if device.type != stand_in.NAME:
        pytest.skip("is about the stand-in")
    operation, message = REFUSED[name]
    with pytest.raises((TypeError, RuntimeError), match=message):
        operation(torch.ones(2, device=device))
