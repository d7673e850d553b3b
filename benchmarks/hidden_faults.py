"""Models for the check against values: some with a fault that no table lists, and right ones.

Each fault is a cost of x = θ + Z for a standard normal Z, whose true slope is found by quadrature.
"""

import numpy as np
import torch
import torch.nn.functional as F
from scipy import stats
from torch import distributions as td

AT = 0.3


def with_slope(value, slope):
    """A cost whose author has written its derivative."""

    class Written(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return value(x)

        @staticmethod
        def backward(ctx, grad):
            return grad * slope(*ctx.saved_tensors)

    return Written.apply


def step(x):
    return (x / x.abs() + 1) / 2


def hooked(x):
    if x.requires_grad:
        x.register_hook(lambda grad: grad / 2)
    return x**2


FAULTS = {
    "x / |x|": lambda x: x / x.abs(),
    "x / √x²": lambda x: x + x / (x * x).sqrt(),
    "relu(x) / x": lambda x: x**2 + x.relu() / x,
    "A vector's direction": lambda x: F.normalize(x[:, None], dim=1)[:, 0],
    "atan(1 / x)": lambda x: (1 / x).atan() + x,
    "atan(tan x)": lambda x: x.tan().atan(),
    "A power of 0": lambda x: x + torch.zeros_like(x).add(1e-30).pow(x.relu() * 1e6),
    "A saturated sigmoid": lambda x: x + (1e12 * x).sigmoid(),
    "A saturated clamp": lambda x: x + (1e12 * x).clamp(0, 1),
    "A hard softmax": lambda x: (1e12 * torch.stack([x, -x], 1)).softmax(1)[:, 0] + x,
    "Rounding by addition": lambda x: x / 7 + 1.5 * 2.0**23 - 1.5 * 2.0**23,
    "A jump of a fifth of the slope": lambda x: x + 0.65 * step(x),
    "A jump in the tail": lambda x: x + 30 * step(x - 3),
    "A jump beside a large constant": lambda x: 1000 + x + step(x),
    "A fee in a Function": with_slope(lambda x: x * x + (x > 0), lambda x: 2 * x),
    "A floor in a Function": with_slope(lambda x: x.floor(), torch.zeros_like),
    "A backward with a wrong sign": with_slope(torch.sin, lambda x: -x.cos()),
    "A backward 15% too small": with_slope(torch.exp, lambda x: 0.85 * x.exp()),
    "A clipped backward": with_slope(lambda x: x**3, lambda x: (3 * x * x).clamp(max=3)),
    "A hook on the gradient": hooked,
    "A detached factor": lambda x: x * x.detach(),
    "A detached scale": lambda x: x.exp() / (1 + x.exp()).detach(),
    "Straight-through on a comparison": lambda x: (x > 0) + x.tanh() - x.tanh().detach(),
    "Straight-through on a rounding": lambda x: x + (x.round() - x).detach() + x.round(),
}


def faulty(name):
    """The objective, its parameter and the true slope."""
    theta, cost = torch.tensor(AT, requires_grad=True), FAULTS[name]
    grid = np.linspace(-8, 8, 400_000)
    costs = cost(torch.tensor(grid, dtype=torch.float32)).double().numpy()
    truth = (
        np.sum((costs - costs[200_000]) * (grid - AT) * stats.norm.pdf(grid - AT)) * 16 / 399_999
    )
    return lambda sim: cost(theta + normal(sim)), theta, float(truth)


def normal(sim, *shape):
    return sim.sample(td.Normal(0.0, 1.0), (sim.n, *shape))


def _inventory(sim, x):
    stock, cost = 10 + x[0], 0
    for _ in range(6):
        stock = stock - sim.sample(td.Exponential(0.25), (sim.n,))
        cost = cost + stock.relu() + 5 * (stock < 0)
        stock = torch.where(stock < 3 + x[-1], 10 + x[0], stock)
    return cost


def _queue(sim, x):
    wait = total = 0
    for mean in (0.7 * (0.2 * x).exp()).repeat(8)[: max(len(x), 8)]:
        service, gap = sim.sample(td.Exponential(1.0), (sim.n, 2)).unbind(1)
        wait = (wait + mean * service - gap).relu()
        total = total + wait
    return total


def _network(sim, x):
    hidden = (normal(sim, len(x)) * x + 0.2).relu()
    return (hidden.sum(1) / len(x) ** 0.5 - normal(sim)).square()


# Each is a cost of `sim` and a vector x of any length.
RIGHT = {
    "Quadratic": lambda sim, x: (x - normal(sim, len(x))).square().sum(1),
    "Newsvendors": lambda sim, x: (x + 4 * (normal(sim, len(x)).exp() - x).relu()).sum(1),
    "Digitals": lambda sim, x: (normal(sim, len(x)) > x).sum(1),
    "A rare loss": lambda sim, x: x.sum() + 500 * (normal(sim) > 2.8 + x.mean()),
    "A choice": lambda sim, x: torch.cat([normal(sim, 1), x + normal(sim, len(x))], 1).argmax(1),
    "Counts": lambda sim, x: (sim.sample(td.Poisson(3 * x.exp()), (sim.n,)) - 4).relu().sum(1),
    "A skewed product": lambda sim, x: (x * normal(sim, len(x))).mean(1).mul(2).exp(),
    "Inventory": _inventory,
    "Queue": _queue,
    "A ReLU layer": _network,
}


def right(name, size, seed):
    """The objective and its parameter."""
    x = torch.rand(size, generator=torch.Generator().manual_seed(seed)).requires_grad_()
    return lambda sim: RIGHT[name](sim, x), x
