import pytest
import torch
from torch import nn

import torchsa as sa
from tests.devices.on_device.checks import assert_close, leaf
from torchsa.core.streams import seeded_torch
from torchsa.feasible.directions import random_words

pytestmark = pytest.mark.slow


def test_every_bit_of_a_random_word_is_fair_and_stands_alone(device):
    words = random_words(4096, 64, torch.Generator(device).manual_seed(0)).cpu()
    signs = (words[:, None] >> torch.arange(64) & 1) * 2.0 - 1
    limit = 5.5 / 4096**0.5
    assert signs.mean(0).abs().max() < limit
    assert (signs.T @ signs / 4096 - torch.eye(64)).abs().max() < limit


@pytest.fixture(params=["one device", "two devices"])
def devices(request, device):
    return (
        [device]
        if request.param == "one device"
        else [device, request.getfixturevalue("other_device")]
    )


def test_a_stream_repeats_on_each_device_and_leaves_its_generator_as_it_was(devices):
    def draws():
        return torch.stack([torch.rand(8, device=device).cpu() for device in devices])

    expected, _ = draws(), torch.manual_seed(0)
    with seeded_torch(1):
        first = draws()
    assert torch.equal(draws(), expected)
    with seeded_torch(1):
        assert torch.equal(draws(), first)
    assert len(first.unique(dim=0)) == len(devices)


@pytest.mark.parametrize("kind", [sa.SPSA, sa.FiniteDifference, sa.ZerothOrder])
def test_perturbed_runs_share_their_dropout_masks(kind, devices):
    theta, masks = leaf(1.0, devices[0]), []

    def loss():
        masks.append([nn.functional.dropout(torch.ones(64, device=d)).cpu() for d in devices])
        return theta + (torch.cat(masks[-1]) * torch.rand(64 * len(devices))).sum().to(theta)

    if kind is sa.ZerothOrder:
        kind([theta], 0.5, perturbation=0.1, seed=0).step(loss)
        assert_close(theta, 0.5, 0.01)
    else:
        kind([theta], 0.1, seed=0)(loss).backward()
        assert_close(theta.grad, 1.0, 0.01)
    assert all(map(torch.equal, masks[0], masks[1]))
