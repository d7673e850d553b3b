"""A network with BatchNorm and dropout, whose iterate is far noisier than its average."""

import copy

import torch
from torch import nn

import torchsa as sa

_generator = torch.Generator().manual_seed(0)
INPUTS = torch.randn(128, 4, generator=_generator)
TARGETS = INPUTS[:, :1] + torch.randn(128, 1, generator=_generator)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Dropout(0.1), nn.Linear(6, 1))


def optimizer_for(model):
    return sa.AveragedAdamW(model.parameters(), lr=0.3, average_power=1)


def score(net):
    return (copy.deepcopy(net).eval()(INPUTS) - TARGETS).square().mean().item()


def assert_holds_the_average(net, optimizer):
    for param in net.parameters():
        assert torch.equal(param, optimizer.state[param]["average"])
        assert not torch.equal(param, optimizer.state[param]["iterate"])


def assert_statistics_fit(net):
    """A whole epoch's batches are kept, so the mean is exact, and the variance is near."""
    hidden = net[0](INPUTS)
    torch.testing.assert_close(net[1].running_mean, hidden.mean(0), atol=1e-4, rtol=0)
    torch.testing.assert_close(net[1].running_var, hidden.var(0), atol=0, rtol=0.15)
    assert net[1].momentum == 0.1
