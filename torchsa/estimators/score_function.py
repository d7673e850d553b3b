"""The likelihood-ratio method."""

from typing import Any

from torch import Tensor

from torchsa.core.checks import check_choice
from torchsa.core.saved_state import Fields, migration
from torchsa.estimators.baselines import Baseline, RunningMean, leave_one_out, no_baseline
from torchsa.estimators.methods import score
from torchsa.estimators.traced import TracedEstimator
from torchsa.simulation.noise import Noise
from torchsa.simulation.run import Compiling
from torchsa.simulation.sampling import independent_groups
from torchsa.simulation.trace import Drawn, Site, Trace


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
        **options: `replications`, `horizon`, `seed`, `sampling` and `check`, as for
            `SimulationEstimator`.

    Examples:
        >>> rate = torch.tensor(3.0, requires_grad=True)
        >>> def arrivals(sim):
        ...     return sim.sample(torch.distributions.Poisson(rate), (sim.n,))
        >>> sa.ScoreFunction(replications=100_000, seed=0)(arrivals).backward()
        >>> round(rate.grad.item(), 1)
        1.0
    """

    checkpointed: tuple[str, ...] = ("_running_mean", "_running_later")
    _compiling = Compiling(score.draw)

    def __init__(self, baseline: str | None = "auto", **options: Any) -> None:
        check_choice("baseline", baseline, ("auto", "leave_one_out", "running", None))
        super().__init__(**options)
        self.baseline = baseline
        # Moving means of the whole cost, and of what remains after each `sim.cost`.
        self._running_mean: Tensor | None = None
        self._running_later: Tensor | None = None
        self._baseline_for(self._sizes(step=1)[0])

    @migration(from_format=1)
    def _add_later_stages(self, fields: Fields) -> None:
        fields["_running_later"] = None

    def _method(self, site: Site, noise: Noise) -> Drawn:
        return score.draw(site, noise)

    def _noise(self) -> Noise:
        return self._call.noise(blocks=self._blocks())

    def _check_declared(self, trace: Trace) -> None:
        """Declared draws are scored like the others."""

    def _baseline(self, ahead: Tensor) -> Baseline:
        call = self._call
        kind = self._baseline_for(call.replications)
        if kind == "running":
            known = self._running_mean, self._running_later
            running = RunningMean(*known, ahead, call.batch is not None, self._remember_mean)
            first, later = running.means()
            call.attributes.update(_running_mean=first, _running_later=later)
            return running
        return leave_one_out(self._groups()) if kind else no_baseline

    def _remember_mean(self, mean: Tensor) -> None:
        vars(self)["_running_mean"] = mean

    def _groups(self) -> Tensor | None:
        """For each row of the costs, its group. Rows of different groups are independent."""
        return independent_groups(self.sampling, self._call.replications, self._blocks())

    def _blocks(self) -> int:
        """Sobol rows are evenest in one block, but a block needs another to give its baseline."""
        return 2 if self._baseline_for(self._call.replications) == "leave_one_out" else 1

    def _baseline_for(self, replications: int) -> str | None:
        least = 4 if self.sampling == "antithetic" else 2
        if self.baseline == "auto":
            return "leave_one_out" if replications >= least else "running"
        if self.baseline == "leave_one_out" and replications < least:
            raise ValueError(
                f"Invalid baseline='leave_one_out' with replications={replications}. Use at least "
                f"{least} replications, or baseline='running'."
            )
        return self.baseline
