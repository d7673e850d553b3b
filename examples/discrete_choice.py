"""Set a price when each customer either buys or walks away. Autograd cannot see that choice."""

import torch
from torch.distributions import Bernoulli

import torchsa as sa

price = torch.tensor(1.0, requires_grad=True)


def revenue(sim):
    buys = sim.sample(Bernoulli(logits=2 - price), (sim.n,))
    return price * buys


estimator = sa.ScoreFunction(replications=256, seed=0)
optimizer = sa.RobbinsMonro([price], lr=0.5, maximize=True)
for _ in range(500):
    optimizer.zero_grad()
    estimator(revenue).backward()
    optimizer.step()

with optimizer.averaged():
    answer = price.item()
print(f"Price {answer:.2f}; the optimum is 2.00")
