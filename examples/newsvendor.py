"""Order stock before demand is known. The model is NumPy code, so differences give the gradient."""

import math

import numpy as np
import torch

import torchsa as sa

PRICE, COST, MEAN_DEMAND = 5.0, 2.0, 100.0
order = torch.tensor(20.0, requires_grad=True)


def profit(sim):
    demand = sim.rng.exponential(MEAN_DEMAND, sim.n)
    return PRICE * np.minimum(order.item(), demand) - COST * order.item()


stock = sa.Box(low=0)
estimator = sa.FiniteDifference([order], 1.0, constraint=stock, replications=100, seed=0)
optimizer = sa.RobbinsMonro([order], lr=10.0, maximize=True, constraint=stock)
for _ in range(500):
    optimizer.zero_grad()
    estimator(profit).backward()
    optimizer.step()

with optimizer.averaged():
    answer = order.item()
print(f"Order {answer:.1f}; the optimum is {MEAN_DEMAND * math.log(PRICE / COST):.1f}")
