"""Set a price when each customer either buys or walks away. Autograd cannot see that choice."""

import torch
from torch.distributions import Bernoulli

import torchsa as sa

price = torch.tensor(1.0, requires_grad=True)


def revenue(sim):
    buys = sim.sample(Bernoulli(logits=2 - price), (sim.n,))
    return price * buys


result = sa.optimize(revenue, [("price", price)], budget=100_000, maximize=True, seed=0)
print(result)
answer = price.item()
print(f"Price {answer:.2f}; the optimum is 2.00")
