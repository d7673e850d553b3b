"""Generalised advantage estimation, after Schulman et al., with Retrace's cut traces."""

import torch
from torch import Tensor

from torchsa.rl.rollout import Rollout


def generalised_advantages(
    rollout: Rollout, values: Tensor, next_values: Tensor, traces: Tensor, discount: float
) -> Tensor:
    """Aₜ = δₜ + discount · traceₜ₊₁ · Aₜ₊₁ within each episode, for the one-step errors δ."""
    future = next_values.masked_fill(rollout.terminated, 0)
    errors = rollout.rewards.to(values) + discount * future - values
    last = rollout.terminated | rollout.truncated | rollout.cut
    return _backward_sums(errors, (discount * traces.roll(-1)).masked_fill(last, 0))


def _backward_sums(terms: Tensor, factors: Tensor) -> Tensor:
    """Solve xₜ = termₜ + factorₜ · xₜ₊₁ by doubling: log(n) passes in place of n steps."""
    reach = 1
    while reach < len(terms):
        near = slice(None, -reach)
        terms = torch.cat([terms[near] + factors[near] * terms[reach:], terms[-reach:]])
        factors = torch.cat([factors[near] * factors[reach:], factors[-reach:]])
        reach *= 2
    return terms
