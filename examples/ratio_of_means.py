"""When to replace a machine. The long-run cost is a ratio: E[cost of a cycle] / E[its length].

It shows `SmoothedPathwise` in a loop of your own, since `optimize` takes a mean and not a ratio.
"""

import torch
from torch.distributions import Weibull

import torchsa as sa

age = torch.tensor(1.0, requires_grad=True)  # Replace at this age, or on failure.


def cycle(sim):
    life, fails = sim.threshold(Weibull(1.0, 2.0), age)  # The cost jumps if it fails first.
    return torch.stack([1 + 4 * fails, life * fails + age * (1 - fails)], dim=1)


# A ratio of sample means is biased, so the replications must grow.
estimator = sa.SmoothedPathwise(replications=sa.Growth(8, power=1), seed=0)
optimizer = sa.RobbinsMonro([age], lr=0.05, constraint=sa.Box(0.1, 3))
for _ in range(200):
    optimizer.zero_grad()
    cost, length = estimator(cycle)
    (cost / length).backward()
    optimizer.step()

with optimizer.averaged():
    answer = age.item()
print(f"Replace at age {answer:.3f}; the optimum is 0.511")
