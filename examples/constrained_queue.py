"""The slowest, cheapest server whose mean wait is at most 0.48, by descent–ascent.

It shows `TwoTimescale`. For the answer alone, give `optimize` the wait as one of its `limits`.
"""

import torch
from torch.distributions import Exponential

import torchsa as sa

theta = torch.tensor(0.7, requires_grad=True)  # mean service time
price = torch.tensor(1.0, requires_grad=True)  # the constraint's Lagrange multiplier


def lagrangian(sim):
    gaps = sim.sample(Exponential(1.0), (sim.n, 99))
    service = sim.sample(Exponential(1 / theta), (sim.n, 99))
    walk = (service - gaps).cumsum(dim=1)
    wait = (walk - walk.cummin(dim=1).values.clamp(max=0)).sum(dim=1) / 100
    return 1 / theta + price * (wait - 0.48)


estimator = sa.Pathwise(replications=64, seed=0)
# The service time is the fast one: it finds its optimum for the price of the moment.
optimizer = sa.TwoTimescale(
    [price],
    [theta],
    lr=(0.2, 0.01),
    maximize=(True, False),
    constraint=(sa.Box(0), sa.Box(0.1, 0.95)),
)
for _ in range(600):
    optimizer.zero_grad()
    estimator(lagrangian).backward()
    optimizer.step()

with optimizer.averaged():
    answer = theta.item(), price.item()
print("Service time {:.3f} and price {:.2f}; the solution is 0.500 and 1.43".format(*answer))
