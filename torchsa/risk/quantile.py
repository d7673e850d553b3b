"""Optimising a quantile on three timescales."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_number
from torchsa.core.parameters import Params, as_sources, trainable
from torchsa.core.ranks import mean_over_ranks
from torchsa.core.saved_state import Fields
from torchsa.core.schedules import Schedule, decay_factor, value_at
from torchsa.core.tensors import as_real, flatten
from torchsa.estimators.first_order import first_order_only
from torchsa.estimators.sample import Sample
from torchsa.estimators.simulation import SimulationEstimator
from torchsa.risk.base import RiskEstimator, like, pooled
from torchsa.risk.tracker import QuantileTracker, newton_share
from torchsa.risk.window import tail_shares


class Quantile(RiskEstimator):
    """Optimise a quantile of the costs (value at risk), with the objective unchanged.

        q ← q + β · (α - 1{Y ≤ q}),   D ← D + γ · (∇P(Y > q) - density(q) · D)

    The surrogate's value is q and its gradient D. The wrapped estimator gives ∇P for an indicator
    that a Gaussian kernel has smoothed, so this is the pathwise, the score or the black-box form.
    D is an average over recent calls: the optimizer's gain must decay faster than γ, as it does
    with `power=1`. See Hu, Peng, Zhang and Zhang, "A stochastic approximation method for
    simulation-based quantile optimization".

    Args:
        estimator: Any simulation estimator that suits the objective.
        params: The tensors that the quantile is differentiated by, or a module. No other tensor
            gets a gradient from it.
        level: The α above.
        tracker_gain: The β above, or a schedule of it.
        gradient_gain: The γ above, or a schedule of it.
        bandwidth: The kernel's width, or a schedule of it. All three are in the costs' units, and
            by default find their own scale.

    Examples:
        >>> scale = torch.tensor(1.0, requires_grad=True)
        >>> def loss(sim):
        ...     return sim.sample(torch.distributions.Normal(0.0, scale), (sim.n,))
        >>> estimator = sa.Quantile(sa.Pathwise(replications=4000, seed=0), [scale], 0.9)
        >>> for _ in range(20):
        ...     value_at_risk = estimator(loss)
        >>> value_at_risk.backward()
        >>> round(value_at_risk.item(), 1), round(scale.grad.item(), 1)
        (1.3, 1.3)
    """

    checkpointed: tuple[str, ...] = ("_gradient", "_separation")

    def __init__(
        self,
        estimator: SimulationEstimator,
        params: Params,
        level: float,
        *,
        tracker_gain: Schedule | None = None,
        gradient_gain: Schedule | None = None,
        bandwidth: Schedule | None = None,
    ) -> None:
        self.level = check_number("level", level, above=0, below=1)
        self.gradient_gain, self.bandwidth = gradient_gain, bandwidth
        self._given(step=1)
        self._sources = as_sources(params)
        trainable(self._sources)
        super().__init__(estimator, [self.level], tracker_gain)
        # A row for each column of the costs, over all the parameters' coordinates.
        self._gradient: Tensor | None = None
        # How far apart the perturbed runs have lately been, for each column.
        self._separation: Tensor | None = None

    def _value(self, sample: Sample, thresholds: np.ndarray) -> Tensor:
        return pooled(thresholds, sample)

    def _adjusted(self, sample: Sample) -> Sample:
        """Take the known trend out of perturbed runs, or it would carry them past the kernel."""
        if self._gradient is None:
            return sample
        params = trainable(self._sources)
        parts = self._known(params).split([as_real(param).numel() for param in params], dim=1)
        return sample._detrended(dict(zip(params, parts)))

    def _surrogate(self, sample: Sample, tracker: QuantileTracker) -> tuple[Tensor, dict[str, Any]]:
        params, costs = trainable(self._sources), sample.costs
        threshold = like(tracker._current, costs).view(costs.shape[1:])
        apart = _separation(sample)
        separation = apart if self._separation is None else self._separation.to(apart)
        gain, width = self._gain_and_width(sample, tracker, separation)

        def exceeding(values: Tensor) -> Tensor:
            return gain * (torch.special.ndtr((values - threshold) / width) - (1 - self.level))

        pull = mean_over_ranks(self._jacobian(sample.mean(exceeding), params))
        kernel = (-0.5 * ((costs - threshold) / width) ** 2).exp() / (width * math.tau**0.5)
        rate = mean_over_ranks((gain * kernel).mean(sample._pooled_dims)).view(-1, 1).to(pull)
        known = torch.zeros_like(pull) if self._gradient is None else self._known(params)
        # Detrended runs have already answered for the density's term.
        is_owed = flatten(torch.full_like(as_real(p), p not in sample._perturbed) for p in params)
        error = pull - rate * known * is_owed
        gradient = known + error / (rate * max(sample._coordinates_per_direction, 1)).clamp(min=1)
        point = flatten(map(first_order_only, params))
        value = self._value(sample, tracker._current)
        change = (gradient @ (point - point.detach())).view(value.shape)
        changes = {"_gradient": gradient, "_separation": separation.lerp(apart, 0.2)}
        return value + change.to(value), changes

    def _gain_and_width(
        self, sample: Sample, tracker: QuantileTracker, separation: Tensor
    ) -> tuple[Tensor | float, Tensor | float]:
        costs, tail = sample.costs, float(tail_shares(tracker._levels)[0])
        # Below the costs' own rounding there is nothing to resolve.
        own = np.maximum(tracker._survey[0], 1e-6 * np.abs(tracker._current) + 1e-18)
        # Runs that are far apart saturate the indicator, and need a gain to match.
        sparsity = like(own, costs).view(costs.shape[1:]).maximum(separation / tail)
        share = 0.5 * newton_share(self.level, tracker.count, len(costs), power=0.55)
        share = min(float(share), 0.5 / sample._coordinates_per_direction)
        kernel_share = tail * decay_factor(10 * tail * tracker.count + 1, 0.2, 0)
        gain, width = self._given(self._tracker._updates + 1)
        return gain or sparsity * share, width or sparsity * kernel_share

    def _jacobian(self, chances: Tensor, params: list[Tensor]) -> Tensor:
        rows = []
        for chance in chances.reshape(-1):
            # The graph is kept for what was computed outside the objective, such as theta.exp().
            grads = torch.autograd.grad(chance, params, retain_graph=True, allow_unused=True)
            if all(grad is None for grad in grads):
                raise ValueError(
                    "Invalid params: the costs depend on none of them. Pass the tensors that the "
                    "objective uses."
                )
            rows.append(
                flatten(torch.zeros_like(p) if g is None else g for p, g in zip(params, grads))
            )
        return torch.stack(rows)

    def _known(self, params: list[Tensor]) -> Tensor:
        assert self._gradient is not None
        coordinates = _coordinates(params)
        if self._gradient.shape[1] != coordinates:
            raise ValueError(
                f"Invalid params with {coordinates} coordinates, after {self._gradient.shape[1]}. "
                "Build a new Quantile when the trainable parameters change."
            )
        return self._gradient.to(params[0].device)

    def _check_loaded(self, attributes: Fields) -> None:
        super()._check_loaded(attributes)
        try:
            coordinates = _coordinates(trainable(self._sources))
        except ValueError:
            return  # A model that is frozen for serving has no use for the gradient.
        if (gradient := attributes["_gradient"]) is not None and gradient.shape[1] != coordinates:
            raise ValueError(
                f"The checkpoint's gradient has {gradient.shape[1]} coordinates, but params has "
                f"{coordinates}. Build the Quantile on the same trainable parameters, then load."
            )

    def _given(self, step: int) -> list[float | None]:
        schedules = {"gradient_gain": self.gradient_gain, "bandwidth": self.bandwidth}
        return [
            None if schedule is None else check_number(name, value_at(schedule, step), above=0)
            for name, schedule in schedules.items()
        ]


def _coordinates(params: list[Tensor]) -> int:
    return sum(as_real(param).numel() for param in params)


def _separation(sample: Sample) -> Tensor:
    """The mean distance of the perturbed runs' means from their centre."""
    runs = sample._runs[1:] if sample._perturbed else [sample.costs]
    means = torch.stack([run.detach().mean(sample._pooled_dims) for run in runs])
    return (means - means.mean(0)).abs().mean(0)
