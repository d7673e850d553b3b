"""Estimates that an objective reads, and how a figure responds to their error.

    Var F ≈ Σₖ ((F(φ + h rₖ) - F(φ - h rₖ)) / 2h)²,   Σₖ rₖrₖᵀ = Cov φ

This is the delta method with differences as wide as the error itself, on shared random numbers. So
an input needs no gradient of its own, and may set a discrete law or a threshold.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.arrays import as_array, as_covariance
from torchsa.core.parameters import named_trainable
from torchsa.core.statistics import ratio
from torchsa.estimators.auto import Auto
from torchsa.estimators.call import Objective
from torchsa.estimators.guards.staleness import StaleGraph
from torchsa.inference.gauge import Gauge
from torchsa.saving.interrupts import uninterrupted

# It is told how much of each move has been made.
Measure = Callable[[np.ndarray], np.ndarray]

# The share of a budget that is kept for them, in calls that have at least so many rows.
_SHARE, _LEAST_ROWS = 0.15, 8
# A correlation matrix has no direction with less variance than this.
_NO_VARIANCE = 1e-12
# At this h, the difference of a cubic is its mean slope under a normal error.
_WIDTH = math.sqrt(3)
# A move of this share of their error shows whether the objective follows them, and one of so many
# errors whether it reads them at all.
_SMALL, _FAR = 0.01, 100.0


class Inputs:
    """Checked tensors with their covariance.

    Attributes:
        moves: A column for each rₖ.
        caveats: Sentences for the result's message, each after a space.
        calls: The measurements that `responses` takes, with one to spare.
    """

    def __init__(
        self, names: list[str], tensors: list[Tensor], cov: np.ndarray, caveats: str
    ) -> None:
        self.caveats = caveats
        self.names, self.tensors, self._errors = names, tensors, np.sqrt(cov.diagonal())
        scale = ratio(1.0, self._errors)
        values, vectors = np.linalg.eigh(cov * np.outer(scale, scale))
        values, vectors = values[values > _NO_VARIANCE], vectors[:, values > _NO_VARIANCE]
        self._inverse = (vectors / np.sqrt(values)).T * scale
        self.moves, self.calls = self._errors[:, None] * vectors * values**0.5, 2 * len(values) + 1

    def reserve(self, budget: int, calls: int) -> int:
        """The replications to keep for so many calls."""
        if _SHARE * budget < _LEAST_ROWS * calls:
            raise ValueError(
                f"Invalid budget={budget:,} for inputs with {len(self.moves)} entries. Use at "
                f"least {math.ceil(_LEAST_ROWS * calls / _SHARE):,}."
            )
        return int(_SHARE * budget)

    @contextmanager
    def held(self, objective: Objective, batch: int | None) -> Iterator[None]:
        """In the block they are constants, whose draws and jumps cost no replays."""
        self._check_use(objective, batch)
        try:
            for tensor in self.tensors:
                tensor.requires_grad_(False)
            yield
        finally:
            for tensor in self.tensors:
                tensor.requires_grad_(True)

    def responses(self, measure: Measure) -> np.ndarray:
        """Its change for each of the `moves`, in a last dimension. It must repeat its numbers."""
        if not self.moves.size:
            return np.zeros((*measure(np.zeros(0)).shape, 0))
        return np.stack([self._response(row, measure) for row in np.eye(self.moves.shape[1])], -1)

    def slopes(self, responses: np.ndarray) -> np.ndarray:
        """By each entry of the inputs. It is NaN for one that has no error."""
        return np.where(self._errors > 0, responses @ self._inverse, np.nan)

    def _response(self, amounts: np.ndarray, measure: Measure) -> np.ndarray:
        upper, lower = (self._beside(sign * _WIDTH * amounts, measure) for sign in (1, -1))
        if upper is not None and lower is not None:
            return (upper - lower) / (2 * _WIDTH)
        for sign, side in ((1, upper), (-1, lower)):
            if side is not None:
                return sign * (side - measure(0 * amounts)) / _WIDTH
        raise ValueError(
            "Invalid inputs: the objective fails on both sides of them, within two standard "
            "errors. Check their covariance, or fit them in a form that has no bounds."
        )

    def _beside(self, amounts: np.ndarray, measure: Measure) -> np.ndarray | None:
        originals = [tensor.detach().clone() for tensor in self.tensors]
        parts = torch.from_numpy(self.moves @ amounts).split(
            [tensor.numel() for tensor in self.tensors]
        )
        try:
            for tensor, part in zip(self.tensors, parts):
                tensor.data.add_(part.view(tensor.shape).to(tensor))
            found = measure(amounts)
        except ValueError:  # As from a law that refuses its parameter.
            return None
        finally:
            with uninterrupted():
                for tensor, original in zip(self.tensors, originals):
                    tensor.data.copy_(original)
        return found if np.isfinite(found).all() else None

    def _check_use(self, objective: Objective, batch: int | None) -> None:
        gauge = Gauge(objective, Auto(seed=0), self.tensors, 0, batch=batch)
        point = gauge.point()
        try:
            gauge.refuse_stale(point, point + _SMALL * self._errors)
            owners = np.repeat(range(len(self.tensors)), [t.numel() for t in self.tensors])
            ends = [
                point + _FAR * self._errors * (owners == at) for at in range(-1, len(self.names))
            ]
            here, *there = (gauge.attempt(end, "use", _LEAST_ROWS) for end in ends)
        except StaleGraph as error:
            raise StaleGraph(
                f"Invalid inputs {self.names}: the objective uses a tensor that was computed from "
                "them beforehand, and so cannot follow their error. Compute it inside."
            ) from error
        except Exception:  # It is for the run's own estimator to meet any other fault, or not.
            return
        unread = [
            name
            for name, is_used, end, found in zip(self.names, gauge.is_used, ends[1:], there)
            if here and found and not is_used and (end != point).any()
            if np.array_equal(here.costs, found.costs)
        ]
        if unread and unread != self.names:
            self.caveats += f" The objective does not read {unread}, so their error is left out."
        elif unread:
            raise ValueError(
                f"Invalid inputs {self.names}, on which the objective does not depend. Read those "
                "very tensors inside it, and not copies of their values."
            )


def as_inputs(inputs: Any, params: list[Tensor]) -> Inputs | None:
    if inputs is None:
        return None
    fit, caveats = inputs if isinstance(inputs, Mapping) and "p_value" in inputs else None, ""
    if fit:
        inputs = _tensors_of_fit(fit), fit["cov"]
        caveats = "" if fit["success"] else f" It rests on a fit that failed: {fit['message']}"
    if not (isinstance(inputs, tuple | list) and len(inputs) == 2):
        raise TypeError(
            f"Invalid inputs={inputs!r:.200}. Pass the result of calibrate, or a pair of tensors "
            "and their covariance."
        )
    names, tensors = _tensors(inputs[0])
    if any(tensor is param for tensor in tensors for param in params):
        raise ValueError(
            f"Invalid inputs {names}, of which one is in params too. Inputs are estimates, and "
            "params are what to choose or to differentiate by."
        )
    cov = np.atleast_1d(as_array("inputs' covariance", inputs[1], finite=False))
    cov, size = np.diag(cov) if cov.ndim == 1 else cov, sum(t.numel() for t in tensors)
    if cov.shape != (size, size):
        raise ValueError(
            f"Invalid inputs, with a covariance of shape {cov.shape} for {size} entries. Give a "
            "row and a column for each entry of the tensors, in order, or a variance for each."
        )
    if not np.isfinite(cov).all():
        owner = np.repeat(names, [t.numel() for t in tensors])[np.isfinite(cov.diagonal()).argmin()]
        raise ValueError(
            f"Invalid inputs, in whose covariance {str(owner)!r} is not finite. Mend the fit "
            "first, as its message says."
        )
    return Inputs(names, tensors, as_covariance("inputs' covariance", cov), caveats)


def _tensors_of_fit(fit: Mapping[str, Any]) -> dict[str, Tensor]:
    if not (tensors := fit["params"]):
        raise TypeError(
            "Invalid inputs, the fit of a model that is not in torch. Put its estimates in tensors "
            "that the objective reads, and pass (tensors, fit.cov)."
        )
    now = np.concatenate([as_array(*each, finite=False).ravel() for each in tensors.items()])
    if (has_moved := now != fit["x"]).any():
        at = has_moved.argmax()
        raise ValueError(
            f"Invalid inputs, whose {fit['names'][at]!r} is now {now[at]:g}, but was fitted as "
            f"{fit['x'][at]:g}. Put that back, or pass (tensors, fit.cov) if you mean it."
        )
    return tensors


def _tensors(given: Any) -> tuple[list[str], list[Tensor]]:
    try:
        names, tensors = named_trainable(given)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("params", "inputs", 1)) from None
    return [name.replace("params[", "inputs[") for name in names], tensors
