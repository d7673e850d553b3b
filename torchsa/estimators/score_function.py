"""The likelihood-ratio method."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from torchsa.core.checks import check_choice
from torchsa.core.simulation import Draw
from torchsa.estimators.autograd import AutogradEstimator
from torchsa.estimators.sample import Sample
from torchsa.estimators.scores import Scores, leave_one_out
from torchsa.estimators.simulation import CountSchedule, Objective

_RUNNING_RATE = 0.1


class ScoreFunction(AutogradEstimator):
    """Weigh each cost by the score of the draws that led to it.

        ∇E[Y] = E[(Y - b) ∇log p(ω; θ) + ∇Y]

    The cost may be any function of the draws, and derivatives of every order are unbiased. The
    support must not move with the parameters. See Fu, Hu, Ryzhov and Zhou, "Simulation
    optimization and stochastic gradients", and Foerster et al., "DiCE: the infinitely
    differentiable Monte Carlo estimator".

    Args:
        baseline: The b above. `"leave_one_out"` is the mean of the other replications,
            `"running"` a moving mean of earlier calls, and `None` is zero. `"auto"` is the first
            when there are several replications, else the second.
        check: Whether the first call warns of jumps in the direct term ∇Y.
        replications: The replications in each call, or a schedule of them.
        horizon: What `sim.horizon` holds, or a schedule of it.
        seed: The root of every stream. `None` draws it from torch's CPU generator.

    Examples:
        >>> rate = torch.tensor(3.0, requires_grad=True)
        >>> def arrivals(sim):
        ...     return sim.sample(torch.distributions.Poisson(rate), (sim.n,))
        >>> sa.ScoreFunction(replications=100_000, seed=0)(arrivals).backward()
        >>> round(rate.grad.item(), 1)
        1.0
    """

    checkpointed: tuple[str, ...] = ("_running_mean",)

    def __init__(
        self,
        baseline: str | None = "auto",
        *,
        check: bool = True,
        replications: CountSchedule = 1,
        horizon: CountSchedule | None = None,
        seed: int | None = None,
    ) -> None:
        check_choice("baseline", baseline, ("auto", "leave_one_out", "running", None))
        super().__init__(check=check, replications=replications, horizon=horizon, seed=seed)
        self.baseline = baseline
        self._running_mean: Tensor | None = None
        self._baseline_for(self._sizes(step=1)[0])

    def simulate(self, objective: Objective) -> Sample:
        baseline = self._baseline(self._call.replications)
        scores = Scores(self._call.batch)
        costs = self._watched_run(objective, self._simulation(self._draw_with(scores)))
        self._require_graph(costs, scores.log_likelihood)
        return Sample(costs, lambda values: scores.surrogate(values, baseline))

    def _baseline(self, replications: int) -> Callable[[Tensor], Tensor | None]:
        """This call's function from detached costs to what is subtracted from them."""
        kind = self._baseline_for(replications)
        if kind == "running":
            return partial(self._advance_running, self._running_mean, self._call.batch is not None)
        return leave_one_out if kind else lambda _: None

    def _draw_with(self, scores: Scores) -> Draw:
        return scores.scored_draw

    def _baseline_for(self, replications: int) -> str | None:
        if self.baseline == "auto":
            return "leave_one_out" if replications > 1 else "running"
        if self.baseline == "leave_one_out" and replications == 1:
            raise ValueError(
                "Invalid baseline='leave_one_out' with replications=1. Use at least 2 "
                "replications, or baseline='running'."
            )
        return self.baseline

    def _advance_running(
        self, earlier: Tensor | None, batched: bool, values: Tensor
    ) -> Tensor | None:
        """Fold this call into the running mean, and return the mean from before it."""
        mean = values.mean(0)
        if earlier is not None and earlier.shape != mean.shape:
            only_batch_differs = batched and earlier.ndim and earlier.shape[1:] == mean.shape[1:]
            earlier = earlier.mean(0).expand_as(mean) if only_batch_differs else None
        earlier = None if earlier is None else earlier.to(mean)
        self._running_mean = mean if earlier is None else earlier.lerp(mean, _RUNNING_RATE)
        return earlier
