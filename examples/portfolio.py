"""Find the portfolio of least variance, with weights that stay on the simplex."""

import torch
from torch.distributions import Normal

import torchsa as sa

returns = Normal(0.0, torch.tensor([1.0, 2.0, 4.0]))
weights = torch.full((3,), 1 / 3, requires_grad=True)


def squared_return(sim):
    return (sim.sample(returns, (sim.n,)) @ weights) ** 2


estimator = sa.Pathwise(replications=128, seed=0)
optimizer = sa.RobbinsMonro([weights], lr=0.02, constraint=sa.Simplex())
for _ in range(500):
    optimizer.zero_grad()
    estimator(squared_return).backward()
    optimizer.step()

with optimizer.averaged():
    answer = weights.tolist()
print("Weights", *(f"{weight:.3f}" for weight in answer), "; the optimum is 0.762 0.190 0.048")
