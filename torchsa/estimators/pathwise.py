"""Infinitesimal perturbation analysis."""

from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.core.distributions import depends_on_parameters, has_pathwise_derivative
from torchsa.estimators.autograd import AutogradEstimator
from torchsa.estimators.sample import Sample
from torchsa.estimators.simulation import Objective


class Pathwise(AutogradEstimator):
    """Differentiate each replication with its random numbers held fixed.

        ∇E[Y] = E[∇Y(θ, ω)]

    It usually has the least variance. It is unbiased when the cost is continuous in the
    parameters; its second derivative is biased wherever the cost has a kink.
    See Fu, Hu, Ryzhov and Zhou, "Simulation optimization and stochastic gradients".

    Args:
        check: Whether the first call warns of comparisons, rounding and `.item()` on tensors
            that need gradients, where a jump may hide.
        replications: The replications in each call, or a schedule of them.
        horizon: What `sim.horizon` holds, or a schedule of it.
        seed: The root of every stream. `None` draws it from torch's CPU generator.

    Examples:
        >>> theta = torch.tensor(1.0, requires_grad=True)
        >>> def cost(sim):
        ...     return sim.sample(torch.distributions.Normal(theta, 1.0), (sim.n,)) ** 2
        >>> sa.Pathwise(replications=100_000, seed=0)(cost).backward()
        >>> round(theta.grad.item(), 1)
        2.0
    """

    def simulate(self, objective: Objective) -> Sample:
        costs = self._watched_run(objective, self._simulation(partial(pathwise_draw, "Pathwise")))
        self._require_graph(costs)
        return Sample(costs)


def pathwise_draw(estimator: str, dist: Distribution, shape: torch.Size) -> Tensor:
    """A draw that autograd can differentiate, unless it has no need to."""
    if has_pathwise_derivative(dist):
        return dist.rsample(shape)
    if depends_on_parameters(dist):
        name = type(getattr(dist, "base_dist", dist)).__name__
        raise ValueError(
            f"{estimator} cannot differentiate a draw from {name}. Use Hybrid or ScoreFunction."
        )
    return dist.sample(shape)
