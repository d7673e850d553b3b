"""Distortion risk measures."""

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_count
from torchsa.core.schedules import Schedule
from torchsa.estimators.sample import Sample
from torchsa.estimators.simulation import SimulationEstimator
from torchsa.risk.base import RiskEstimator, by_stream, like, pooled
from torchsa.risk.measures import Measure, linear_pieces


class Distortion(RiskEstimator):
    """Optimise CVaR, or any weighting of the costs' quantiles, with the objective unchanged.

        risk = ∫ q(u) dW(u),   ∇risk = ∇E[φ(Y)],   φ(y) = w₁y + Σ (wₘ₊₁ - wₘ)(y - qₘ)⁺

    The wₘ are the slopes of W between the levels, and the tracked quantiles qₘ are held fixed. See
    Wang, "Premium calculation by transforming the layer premium density", and Jiang, Heidergott
    and Peng, "Quantile-boosted stochastic approximation".

    Args:
        estimator: Any simulation estimator that suits the objective.
        measure: `CVaR(level)`, or a continuous function W that increases from W(0) = 0 to
            W(1) = 1. A convex one weighs the high costs more. It is read at steps of 0.001.
        trackers: The most levels by which W is approximated. CVaR needs one.
        tracker_gain: The gain of `QuantileTracker`, which by default finds its own.

    Examples:
        >>> scale = torch.tensor(1.0, requires_grad=True)
        >>> def loss(sim):
        ...     return sim.sample(torch.distributions.Normal(0.0, scale), (sim.n,))
        >>> estimator = sa.Distortion(sa.Pathwise(replications=200_000, seed=0), sa.CVaR(0.95))
        >>> estimator(loss).backward()
        >>> round(scale.grad.item(), 1)
        2.1
    """

    def __init__(
        self,
        estimator: SimulationEstimator,
        measure: Measure,
        *,
        trackers: int = 32,
        tracker_gain: Schedule | None = None,
    ) -> None:
        levels, self._slopes = linear_pieces(measure, check_count("trackers", trackers))
        super().__init__(estimator, levels, tracker_gain)
        self.measure = measure

    def _value(self, sample: Sample, thresholds: np.ndarray) -> Tensor:
        slopes, levels = self._slopes, self._tracker._levels
        # φ is measured from the middle threshold, so that a shift of the costs leaves it alone.
        middle = int(np.abs(levels - 0.5).argmin())
        heights = np.cumsum(np.diff(thresholds, prepend=thresholds[:, :1]) * slopes[:-1], axis=1)
        gaps = thresholds - thresholds[:, middle, None]
        rest = thresholds[:, middle] + gaps @ (np.diff(slopes) * (1 - levels))
        rest += heights[:, middle] + slopes[0] * gaps[:, 0]
        knots, bases, rates = (
            like(array, sample.costs)
            for array in (thresholds, heights - heights[:, middle, None], slopes)
        )

        def phi(costs: Tensor) -> Tensor:
            rows = by_stream(costs)
            piece = torch.searchsorted(knots, rows.detach())
            nearest = piece.clamp(max=len(levels) - 1)
            offsets = rows - knots.gather(1, nearest)
            # Without noise every cost is its own threshold, and must keep its full slope.
            rate = rates[piece].masked_fill(offsets == 0, 1)
            return (bases.gather(1, nearest) + rate * offsets).T.reshape(costs.shape)

        return sample.mean(phi) + pooled(rest, sample)
