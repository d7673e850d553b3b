"""What the estimators that differentiate a single run have in common."""

from contextlib import nullcontext

from torch import Tensor

from torchsa.core.checks import check_flag
from torchsa.core.simulation import Simulation
from torchsa.estimators.jumps import warn_of_jumps
from torchsa.estimators.simulation import CountSchedule, Objective, SimulationEstimator


class AutogradEstimator(SimulationEstimator):
    """An estimator that trusts autograd for the direct effect of parameters on costs."""

    def __init__(
        self,
        *,
        check: bool = True,
        replications: CountSchedule = 1,
        horizon: CountSchedule | None = None,
        seed: int | None = None,
    ) -> None:
        self.check = check_flag("check", check)
        super().__init__(replications=replications, horizon=horizon, seed=seed)

    def _watched_run(self, objective: Objective, sim: Simulation) -> Tensor:
        """`run`, with a search for jumps in the first call alone, since it slows each operation."""
        watch = self.check and self.calls == 0
        with warn_of_jumps(type(self).__name__) if watch else nullcontext():
            return self._run(objective, sim)

    def _require_graph(self, *parts: Tensor | None) -> None:
        """Refuse a run in which none of the parts, such as costs and scores, has a gradient."""
        if not any(part is not None and part.requires_grad for part in parts):
            raise ValueError(
                f"{type(self).__name__} found no path from a parameter to the cost: the cost has "
                "no graph. Give the parameter requires_grad=True and draw through sim.sample. For "
                "a cost that is a count or an indicator use ScoreFunction, and for code outside "
                "torch, SPSA."
            )
