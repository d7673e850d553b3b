"""Choose a server's mean service time: waiting costs money, and so does speed."""

import torch
from torch.distributions import Exponential

import torchsa as sa

theta = torch.tensor(0.8, requires_grad=True)


def mean_wait(sim):
    """The mean wait of 100 customers, the first of whom never waits."""
    gaps = sim.sample(Exponential(1.0), (sim.n, 99))
    service = sim.sample(Exponential(1 / theta), (sim.n, 99))
    walk = (service - gaps).cumsum(dim=1)
    return (walk - walk.cummin(dim=1).values.clamp(max=0)).sum(dim=1) / 100


def cost(sim):
    return mean_wait(sim) + 1 / theta


result = sa.optimize(cost, [("service time", theta)], budget=10_000, bounds=(0.1, 0.95), seed=0)
print(result)
answer = theta.item()
print(f"Mean service time {answer:.3f}; the optimum is 0.540")
