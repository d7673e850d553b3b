"""Pathwise and score-function derivatives in one run."""

from torchsa.estimators.methods import pathwise, score
from torchsa.estimators.score_function import ScoreFunction
from torchsa.simulation.draws.laws import has_pathwise_derivative
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.run import Compiling
from torchsa.simulation.trace import Drawn, Site


def pathwise_or_score(site: Site, noise: Noise) -> Drawn:
    may_move = site.moves or not site.is_stock
    method = pathwise if may_move and has_pathwise_derivative(site.law) else score
    return method.draw(site, noise)


class Hybrid(ScoreFunction):
    """Pathwise for each draw that allows it, and the score function for the rest.

        ∇E[Y] = E[(Y - b) ∇log p(discrete draws; θ) + ∇Y(θ, ω)]

    The cost must be continuous in the pathwise draws. The arguments are those of
    `ScoreFunction`. See Schulman, Heess, Weber and Abbeel, "Gradient estimation using stochastic
    computation graphs".

    Examples:
        >>> from torch.distributions import Exponential, Poisson
        >>> theta = torch.tensor(1.0, requires_grad=True)
        >>> def claims(sim):
        ...     count = sim.sample(Poisson(theta), (sim.n,))
        ...     return count * sim.sample(Exponential(1 / theta), (sim.n,))
        >>> sa.Hybrid(replications=400_000, seed=0)(claims).backward()
        >>> round(theta.grad.item(), 1)
        2.0
    """

    _compiling = Compiling(pathwise_or_score)

    def _method(self, site: Site, noise: Noise) -> Drawn:
        return pathwise_or_score(site, noise)
