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
from torchsa.core.tensors import wide_dtype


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
            if support_moves(dist):
                raise ValueError(
                    f"The score function is biased for a draw from {type(dist).__name__} whose "
                    "support moves with a parameter. Use Pathwise, Hybrid or SPSA."
                )
            self._add(dist, value)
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
        ratio = (self.log_likelihood - self.log_likelihood.detach()).exp().to(values.device)
        ratio = ratio.reshape(ratio.shape + (1,) * (values.ndim - ratio.ndim))
        # The ratio is exactly 1, and the mean of each of its derivatives is 0.
        level = baseline(values.detach())
        return values + (ratio - 1) * (values if level is None else values - level)

    def _add(self, dist: Distribution, value: Tensor) -> None:
        terms = dist.log_prob(value)
        terms = terms.reshape(*terms.shape[: self._leading_dims], -1)
        total = terms.sum(-1, dtype=wide_dtype(terms))
        if not total.isfinite().all():
            raise SimulationError(
                f"A draw from {type(dist).__name__} has a non-finite log-probability. Keep its "
                "parameters away from the edge of their range, or use float64."
            )
        self.log_likelihood = total if self.log_likelihood is None else self.log_likelihood + total


def leave_one_out(values: Tensor) -> Tensor | None:
    """For each replication, the mean of the others, which is independent of its draws."""
    return (values.sum(0) - values) / (len(values) - 1) if len(values) > 1 else None
