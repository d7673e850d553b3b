"""Pathwise and score-function derivatives in one run."""

from torchsa.core.simulation import Draw
from torchsa.estimators.score_function import ScoreFunction
from torchsa.estimators.scores import Scores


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

    def _draw_with(self, scores: Scores) -> Draw:
        return scores.hybrid_draw
