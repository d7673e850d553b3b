"""The likelihood-ratio method."""

from torchsa.estimators.baselines import ScoreBaseline
from torchsa.estimators.methods import score
from torchsa.estimators.simulation import CountSchedule
from torchsa.estimators.traced import TracedEstimator
from torchsa.saving.saved_state import Fields, migration
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.run import Compiling
from torchsa.simulation.trace import Drawn, Site


class ScoreFunction(TracedEstimator):
    """Weigh each cost by the score of the draws that led to it.

        ∇E[Y] = E[(Y - b) ∇log p(ω; θ) + ∇Y]

    The cost may be any function of the draws, and derivatives of every order are unbiased. The
    support must not move with the parameters. See Fu, Hu, Ryzhov and Zhou, "Simulation optimization
    and stochastic gradients: theory & practice", and Foerster et al., "DiCE: the infinitely
    differentiable Monte Carlo estimator".

    Args:
        baseline: The b above. `"leave_one_out"` is the mean of the other replications,
            `"running"` a moving mean of earlier calls, and `None` is zero. `"auto"` is the first
            when there are several independent replications, else the second.
        replications, horizon, seed, sampling, check: As for `SimulationEstimator`.

    Examples:
        >>> rate = torch.tensor(3.0, requires_grad=True)
        >>> def arrivals(sim):
        ...     return sim.sample(torch.distributions.Poisson(rate), (sim.n,))
        >>> sa.ScoreFunction(replications=100_000, seed=0)(arrivals).backward()
        >>> round(rate.grad.item(), 1)
        1.0
    """

    checkpointed: tuple[str, ...] = ("baseline",)
    _checkpointed_parts = ("baseline",)
    _compiling = Compiling(score.draw)

    def __init__(
        self,
        baseline: str | None = "auto",
        *,
        replications: CountSchedule = 1,
        horizon: CountSchedule | None = None,
        seed: int | None = None,
        sampling: str = "independent",
        check: bool = True,
    ) -> None:
        super().__init__(
            replications=replications, horizon=horizon, seed=seed, sampling=sampling, check=check
        )
        self.baseline = ScoreBaseline(baseline, sampling, self._sizes(step=1)[0])

    @migration(from_format=1)
    def _add_later_stages(self, fields: Fields) -> None:
        fields["_running_later"] = None

    @migration(from_format=2)
    def _gather_baseline(self, fields: Fields) -> None:
        ScoreBaseline.gather(fields)

    def _method(self, site: Site, noise: Noise) -> Drawn:
        return score.draw(site, noise)
