"""The gradient of a mean, through the tracked quantiles of the costs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_count
from torchsa.core.schedules import Schedule, value_at
from torchsa.estimators.hybrid import Hybrid
from torchsa.estimators.pathwise import Pathwise
from torchsa.estimators.sample import Sample, layout_of
from torchsa.estimators.simulation import CountSchedule, SimulationEstimator
from torchsa.estimators.smoothed_pathwise import SmoothedPathwise
from torchsa.risk.base import RiskEstimator, by_stream, like
from torchsa.risk.tracker import Tracker, extended
from torchsa.saving.saved_state import Fields


class QuantileBoosted(RiskEstimator):
    """Estimate the gradient of the mean from a staircase of the costs, which bounds each term.

        ∇E[Y] ≈ ∇E[Σₘ (αₘ - 1{Y ≤ qₘ}) · (qₘ₊₁ - qₘ₋₁) / 2]

    Over a difference estimator this is FDQT, and over the score function SFQT. The staircase ends
    at the outermost quantiles, so a gradient that lives in a heavy tail comes out too small. See
    Jiang, Heidergott and Peng, "Quantile-boosted stochastic approximation".

    Args:
        estimator: `FiniteDifference`, `SPSA`, `ScoreFunction`, `MeasureValued` or
            `ImportanceReuse`.
        trackers: The count of levels, at least 2. If it is a schedule, levels are added by
            `QuantileTracker.refine`.
        tracker_gain: The gain of `QuantileTracker`, which by default finds its own.

    Examples:
        >>> theta = torch.tensor(1.0, requires_grad=True)
        >>> def cost(sim):
        ...     return sim.sample(torch.distributions.Normal(2 * theta, 1.0), (sim.n,))
        >>> estimator = sa.QuantileBoosted(sa.ScoreFunction(replications=200_000, seed=0), 256)
        >>> estimator(cost).backward()
        >>> round(theta.grad.item(), 1)
        2.0
    """

    def __init__(
        self,
        estimator: SimulationEstimator,
        trackers: CountSchedule = 64,
        *,
        tracker_gain: Schedule | None = None,
    ) -> None:
        if isinstance(estimator, Pathwise | SmoothedPathwise | Hybrid):
            raise ValueError(
                f"Invalid estimator={type(estimator).__name__} for QuantileBoosted: a staircase "
                "has no pathwise derivative. Wrap ScoreFunction, SPSA or FiniteDifference, or use "
                f"{type(estimator).__name__} alone."
            )
        self.trackers = trackers
        super().__init__(estimator, self._count_at(1), tracker_gain)

    def _value(self, sample: Sample, thresholds: np.ndarray) -> Tensor:
        return sample.mean()

    def _surrogate(self, sample: Sample, tracker: Tracker) -> tuple[Tensor, dict[str, Any]]:
        thresholds = tracker.latest()
        ends = extended(thresholds, tracker.levels)
        widths = (ends[:, 2:] - ends[:, :-2]) / 2
        climbed = np.cumsum(np.hstack([0 * widths[:, :1], widths]), axis=1)
        # Centred, so that it has mean zero and needs no baseline.
        stairs = like(climbed - (widths @ (1 - tracker.levels))[:, None], sample.costs)
        knots = like(thresholds, sample.costs)

        def staircase(costs: Tensor) -> Tensor:
            plain = costs.detach()
            heights = stairs.gather(1, torch.searchsorted(knots, by_stream(plain)))
            # A parameter that acts on the costs directly keeps its autograd gradient.
            return heights.T.reshape(costs.shape) + (costs - plain)

        boosted = sample.mean(staircase)
        return sample.costs.mean(layout_of(sample).pooled_dims) + (boosted - boosted.detach()), {}

    def _fitted(self, sample: Sample) -> Tracker:
        tracker = super()._fitted(sample)
        for _ in range(self._count_at(tracker.updates + 1) - len(tracker.levels)):
            tracker.refine()
        return tracker

    def _count_at(self, step: int) -> int:
        return check_count("trackers", value_at(self.trackers, step), at_least=2)

    def _check_loaded(self, attributes: Fields) -> None:
        if not callable(self.trackers):
            super()._check_loaded(attributes)
