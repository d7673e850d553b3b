"""What the estimators that wrap another and track its costs' quantiles have in common."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_number
from torchsa.core.pairing import current_pairing
from torchsa.core.schedules import Schedule, value_at
from torchsa.core.torch_internals import disable_dynamo
from torchsa.estimators.base import GradientEstimator
from torchsa.estimators.call import Objective
from torchsa.estimators.sample import Sample, layout_of, tracked
from torchsa.estimators.simulation import SimulationEstimator, roll_back
from torchsa.risk.tracker import Tracker
from torchsa.risk.window import order_statistic, tail_shares
from torchsa.running.reporting import MAX_CURVES
from torchsa.saving.interrupts import uninterrupted
from torchsa.saving.saved_state import Fields, migration, rename

# With so many values in its tail, a validation call's own quantile is better than a tracked one.
_RESOLVED = 10


class RiskEstimator(GradientEstimator):
    """Uses the thresholds of earlier calls, since a batch's own quantiles would bias the gradient.

    Each column of the costs, and each example under `batch=`, has thresholds of its own.
    """

    checkpointed: tuple[str, ...] = ("_tracker",)
    _checkpointed_parts = ("_tracker",)

    def __init__(self, estimator: SimulationEstimator, levels: Any, gain: Schedule | None) -> None:
        if not isinstance(estimator, SimulationEstimator):
            raise TypeError(
                f"Invalid estimator={estimator!r} for {type(self).__name__}. Pass an instance of a "
                "simulation estimator, such as sa.Pathwise() or sa.SPSA(params)."
            )
        if gain is not None:
            check_number("tracker_gain", value_at(gain, 1), above=0)
        super().__init__()
        self.estimator = estimator
        self._tracker = Tracker(levels, gain=gain)

    @property
    def thresholds(self) -> Tensor:
        """The tracked quantiles of the costs, with the levels as the last dimension."""
        return self._tracker.quantiles

    @disable_dynamo
    def forward(self, objective: Objective, *, batch: int | None = None) -> Tensor:
        """Run `objective` under the wrapped estimator, and return the surrogate for its risk."""
        if current_pairing() is None:
            return self._tracked_call(objective, batch)
        # Calls that are compared go by their own costs alone. A tracked threshold would give the
        # wrong curvature, and a running gradient would measure its own lag.
        fresh = copy.copy(self)
        vars(fresh).update(self._blank_state())
        surrogate = fresh._tracked_call(objective, batch)  # noqa: SLF001
        vars(self).update(evaluations=fresh.evaluations, stats=fresh.stats)
        return surrogate

    def _blank_state(self) -> dict[str, Any]:
        """The attributes of an estimator that has seen no cost."""
        return {"_tracker": Tracker(self._tracker.levels)}

    def _tracked_call(self, objective: Objective, batch: int | None) -> Tensor:
        inner, before = self.estimator, dict(vars(self.estimator))
        options = {} if batch is None else {"batch": batch}
        try:
            sample = self._adjusted(tracked(inner.simulate(objective, **options)))
            earlier = self._fitted(sample)
            if not torch.is_grad_enabled():
                return self._value(sample, self._validation_thresholds(sample, earlier))
            tracker = copy.copy(earlier)
            tracker.update(sample.costs)
            # The first call has nothing but its own costs to go by.
            surrogate, changes = self._surrogate(sample, earlier if earlier.count else tracker)
        except BaseException:
            roll_back(inner, before)
            raise
        shown = tracker.answer().reshape(-1)
        shown = shown[
            np.linspace(0, len(shown) - 1, min(len(shown), MAX_CURVES)).round().astype(int)
        ]
        stats = inner.stats | {
            "objective": surrogate.tolist(),
            "mean": inner.stats["objective"],
            "thresholds": shown.tolist(),
        }
        with uninterrupted():
            vars(self).update(changes, _tracker=tracker, evaluations=inner.evaluations, stats=stats)
        return surrogate

    def _surrogate(self, sample: Sample, tracker: Tracker) -> tuple[Tensor, dict[str, Any]]:
        """A training call's result, and the attributes to set if it succeeds."""
        return self._value(sample, tracker.latest()), {}

    def _value(self, sample: Sample, thresholds: np.ndarray) -> Tensor:
        raise NotImplementedError

    def _adjusted(self, sample: Sample) -> Sample:
        return sample

    def _fitted(self, sample: Sample) -> Tracker:
        """A copy of the tracker, ready for this call. A last, smaller batch gets its first rows."""
        tracker, shape = copy.copy(self._tracker), tuple(sample.costs.shape[1:])
        if tracker.count and shape != tracker.shape:
            if len(layout_of(sample).pooled_dims) == 1 or shape[1:] != tracker.shape[1:]:
                raise ValueError(
                    f"The objective returned costs of shape {tuple(sample.costs.shape)}, after "
                    f"rows of shape {tracker.shape}. Give each objective an estimator of its own."
                )
            tracker.reshape(shape)
        return tracker

    def _validation_thresholds(self, sample: Sample, tracker: Tracker) -> np.ndarray:
        levels, costs = tracker.levels, sample.costs
        if tracker.count and len(costs) * tail_shares(levels).max() < _RESOLVED:
            return tracker.answer()
        return order_statistic(np.sort(by_stream(costs).cpu().double().numpy()), levels)

    @migration(from_format=1)
    def _name_tracker_as_declared(self, fields: Fields) -> None:
        rename(fields, tracker="_tracker")

    def _check_loaded(self, attributes: Fields) -> None:
        saved, own = attributes["_tracker"].levels, self._tracker.levels
        if saved.shape != own.shape or not np.allclose(saved, own):
            raise ValueError(
                f"The checkpoint tracks the levels {saved}, but this {type(self).__name__} has "
                f"{own}. Load it into an estimator built like the one that saved it."
            )


def tracked_levels(estimator: GradientEstimator) -> np.ndarray | None:
    """The levels of a risk wrapper's thresholds, or `None` for any other estimator."""
    return estimator._tracker.levels if isinstance(estimator, RiskEstimator) else None  # noqa: SLF001


def by_stream(costs: Tensor) -> Tensor:
    """Costs as a row for each stream, like a tracker's arrays."""
    return costs.reshape(len(costs), -1).T.contiguous()


def like(array: np.ndarray, costs: Tensor) -> Tensor:
    return torch.as_tensor(np.ascontiguousarray(array), dtype=costs.dtype, device=costs.device)


def pooled(figures: np.ndarray, sample: Sample) -> Tensor:
    """A figure for each stream, in the surrogate's shape: the mean over a batch's examples."""
    costs = sample.costs
    return like(figures, costs).view(1, *costs.shape[1:]).mean(layout_of(sample).pooled_dims)
