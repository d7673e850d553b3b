"""Infinitesimal perturbation analysis."""

from torchsa.estimators.methods import pathwise
from torchsa.estimators.traced import TracedEstimator
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.run import Compiling
from torchsa.simulation.trace import Drawn, Site


class Pathwise(TracedEstimator):
    """Differentiate each replication with its random numbers held fixed.

        ∇E[Y] = E[∇Y(θ, ω)]

    It usually has the least variance. It is unbiased when the cost is continuous in the
    parameters; its second derivative is biased wherever the cost has a kink.
    See Fu, Hu, Ryzhov and Zhou, "Simulation optimization and stochastic gradients: theory &
    practice".

    The arguments are those of `SimulationEstimator`.

    Examples:
        >>> theta = torch.tensor(1.0, requires_grad=True)
        >>> def cost(sim):
        ...     return sim.sample(torch.distributions.Normal(theta, 1.0), (sim.n,)) ** 2
        >>> sa.Pathwise(replications=100_000, seed=0)(cost).backward()
        >>> round(theta.grad.item(), 1)
        2.0
    """

    _compiling = Compiling(pathwise.draw)

    def _method(self, site: Site, noise: Noise) -> Drawn:
        return pathwise.draw(site, noise)
