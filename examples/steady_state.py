"""Optimise a long-run average: the queue runs on between calls, and the horizon grows.

It shows `plan` and `sim.state` in a loop of your own, since `optimize` starts each call afresh.
"""

import torch
from torch.distributions import Exponential

import torchsa as sa

theta = torch.tensor(0.8, requires_grad=True)  # mean service time


def cost(sim):
    gaps = sim.sample(Exponential(1.0), (sim.n, sim.horizon))
    service = sim.sample(Exponential(1 / theta), (sim.n, sim.horizon))
    walk = sim.state.get("wait", 0.0) + (service - gaps).cumsum(dim=1)
    waits = walk - walk.cummin(dim=1).values.clamp(max=0)
    sim.state["wait"] = waits[:, -1:]  # The next call starts where this one ends.
    return waits.mean(dim=1) + 1 / theta


# The gradient is cut where a call ends, so a fixed horizon would leave a bias.
plan = sa.plan("pathwise", budget=4_000_000, steady_state=True, replications=8)
estimator = sa.Pathwise(seed=0, **plan.estimator_options)
optimizer = sa.RobbinsMonro(
    [theta], lr=0.01, constraint=sa.Box(0.1, 0.95), **plan.optimizer_options
)
for _ in range(plan.steps):
    optimizer.zero_grad()
    estimator(cost).backward()
    optimizer.step()

answer = theta.item()
print(f"Mean service time {answer:.3f} after {plan.steps} steps; the optimum is 0.531")
