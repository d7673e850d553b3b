"""Generalised advantage estimation, after Schulman et al., with Retrace's cut traces."""

import torch
from torch import Tensor

from torchsa.rl.rollout import Rollout


def generalised_advantages(
    rollout: Rollout,
    values: Tensor,
    next_values: Tensor,
    traces: Tensor,
    discount: float,
    environments: int = 0,
) -> Tensor:
    """Aₜ = δₜ + discount · traceₜ₊₁ · Aₜ₊₁ within each episode, for the one-step errors δ.

    If `rollout` joins several of so many `environments`, an episode is followed through them.
    """
    future = next_values.masked_fill(rollout.terminated, 0)
    errors = rollout.rewards.to(values) + discount * future - values
    successors, goes_on = _successors(rollout, environments)
    return _backward_sums(errors, discount * traces[successors] * goes_on, successors)


def _successors(rollout: Rollout, environments: int) -> tuple[Tensor, Tensor]:
    """The row of each row's next step, and whether it has one."""
    rows = torch.arange(len(rollout), device=rollout.cut.device)
    successors, is_known = rows.roll(-1), ~rollout.cut
    ends = rows[rollout.cut]
    if 0 < environments < len(ends):
        # An environment's rows in the next rollout, if they start in the state where it stopped.
        ends, starts = ends[:-environments], ends[environments - 1 : -1] + 1
        is_same = rollout.next_observations[ends] == rollout.observations[starts]
        successors[ends], is_known[ends] = starts, is_same.reshape(len(ends), -1).all(1)
    return successors, is_known & ~rollout.terminated & ~rollout.truncated


def _backward_sums(terms: Tensor, factors: Tensor, successors: Tensor) -> Tensor:
    """Solve xₜ = termₜ + factorₜ · xₜ₊₁ by doubling: log(n) passes in place of n steps."""
    while factors.any():
        terms = terms.addcmul(factors, terms.index_select(0, successors))
        factors = factors * factors.index_select(0, successors)
        successors = successors.index_select(0, successors)
    return terms
