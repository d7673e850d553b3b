"""The likelihood of a run's draws, and the surrogate that it gives."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.core.costs import SimulationError
from torchsa.core.distributions import (
    depends_on_parameters,
    has_pathwise_derivative,
    support_moves,
)
from torchsa.core.simulation import Draw
from torchsa.core.tensors import wide_dtype, with_trailing_dims


class Scores:
    """Makes a run's draws, and sums their log-likelihood for each replication and example."""

    def __init__(self, batch: int | None, sample: Draw | None = None) -> None:
        self.log_likelihood: Tensor | None = None
        self._leading_dims = 1 if batch is None else 2
        self._sample = sample

    def scored_draw(self, dist: Distribution, shape: torch.Size) -> Tensor:
        """A draw without a graph, whose dependence on the parameters goes into the score."""
        value = self._sample(dist, shape) if self._sample else dist.sample(shape)
        if torch.is_grad_enabled() and depends_on_parameters(dist):
            refuse_moving_support(dist)
            self.add(dist, value)
        return value

    def hybrid_draw(self, dist: Distribution, shape: torch.Size) -> Tensor:
        """A pathwise draw where that is possible, else a scored one."""
        if has_pathwise_derivative(dist) and depends_on_parameters(dist):
            return dist.rsample(shape)
        return self.scored_draw(dist, shape)

    def surrogate(self, values: Tensor, baseline: Callable[[Tensor], Tensor | None]) -> Tensor:
        """`values`, with derivatives of every order that include the score terms."""
        if self.log_likelihood is None:
            return values
        log_ratio = self.log_likelihood - self.log_likelihood.detach()
        return reweighted(values, log_ratio.exp(), baseline(values.detach()))

    def add(self, dist: Distribution, value: Tensor) -> None:
        """Add a draw's log-probability to the likelihood."""
        terms = dist.log_prob(value)
        terms = terms.reshape(*terms.shape[: self._leading_dims], -1)
        total = terms.sum(-1, dtype=wide_dtype(terms))
        if not total.isfinite().all():
            raise SimulationError(
                f"A draw from {type(dist).__name__} has a non-finite log-probability. Keep its "
                "parameters away from the edge of their range, or use float64."
            )
        self.log_likelihood = total if self.log_likelihood is None else self.log_likelihood + total


def reweighted(values: Tensor, ratio: Tensor, baseline: Tensor | None) -> Tensor:
    """`values` under likelihood ratios. Their mean is 1 at any θ, so the baseline adds no bias."""
    ratio = with_trailing_dims(ratio.to(values.device), values.ndim)
    return values + (ratio - 1) * (values if baseline is None else values - baseline)


def refuse_moving_support(dist: Distribution) -> None:
    if support_moves(dist):
        raise ValueError(
            f"The score function is biased for a draw from {type(dist).__name__} whose support "
            "moves with a parameter. Use Pathwise, Hybrid, MeasureValued or SPSA."
        )


def leave_one_out(values: Tensor) -> Tensor | None:
    """For each replication, the mean of the others, which is independent of its draws."""
    return (values.sum(0) - values) / (len(values) - 1) if len(values) > 1 else None
