"""Find the portfolio of least variance, with weights that stay on the simplex."""

import torch
from torch.distributions import Normal

import torchsa as sa

returns = Normal(0.0, torch.tensor([1.0, 2.0, 4.0]))
weights = torch.full((3,), 1 / 3, requires_grad=True)


def squared_return(sim):
    return (sim.sample(returns, (sim.n,)) @ weights) ** 2


result = sa.optimize(squared_return, [weights], budget=50_000, constraint=sa.Simplex(), seed=0)
answer = result.x.tolist()
print("Weights", *(f"{weight:.3f}" for weight in answer), "; the optimum is 0.762 0.190 0.048")
