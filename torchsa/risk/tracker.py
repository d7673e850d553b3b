"""Quantiles of a stream, by stochastic approximation."""

import copy
import math
import numbers
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsa.core.arrays import as_array, refuse_entries
from torchsa.core.checks import check_count, check_number
from torchsa.core.ranks import gather_over_ranks
from torchsa.core.schedules import Schedule, decay_factor, value_at
from torchsa.risk import window
from torchsa.saving.checkpoints import encode, stamp
from torchsa.saving.interrupts import uninterrupted
from torchsa.saving.saved_state import Checkpointed, saved_fields, state_dict_attributes

MAX_LEVELS = 10_000
# Up to so many values, comparing each with every level is faster than sorting.
_COMPARED = 16


class QuantileTracker(Checkpointed):
    """Many quantiles of a stream at once, in order and in constant memory.

        q ← q + ε · (α - 1{Y ≤ q})

    By default ε finds its own scale, from a small window of recent values, and the answer is the
    average of q. The values may be dependent, as a running queue's are. Under
    `torch.distributed`, every rank must call `update`, and all get the pooled quantiles. See
    Jiang, Heidergott and Peng, "Quantile-boosted stochastic approximation".

    Args:
        levels: Increasing levels α in (0, 1), a single one, or an integer count of evenly spaced
            ones; at most 10,000.
        gain: The ε above, in the values' units, or a schedule of it by update. The answer is then
            q itself.
        initial: Where q starts. By default the first values decide.

    Attributes:
        count: The values seen so far.

    Examples:
        >>> tracker = sa.QuantileTracker([0.5, 0.9])
        >>> for _ in range(200):
        ...     tracker.update(1e6 * torch.rand(500))
        >>> (tracker.quantiles / 1e6).round(decimals=2).tolist()
        [0.5, 0.9]
    """

    def __init__(self, levels: Any, *, gain: Schedule | None = None, initial: Any = None) -> None:
        self._tracker = Tracker(levels, gain=gain, initial=initial)

    @property
    def count(self) -> int:
        return self._tracker.count

    @count.setter
    def count(self, count: int) -> None:
        self._tracker.count = count

    @property
    def gain(self) -> Schedule | None:
        return self._tracker.gain

    @gain.setter
    def gain(self, gain: Schedule | None) -> None:
        self._tracker.gain = gain

    @property
    def levels(self) -> Tensor:
        """The levels, in increasing order."""
        return torch.tensor(self._tracker.levels, device="cpu")

    @property
    def quantiles(self) -> Tensor:
        """One for each level, in float64 on the CPU; for several streams, a row for each."""
        return self._tracker.quantiles

    def mean(self) -> Tensor:
        """The integral of the quantiles over the levels, with both tails extended linearly."""
        levels = self._tracker.levels
        ends = extended(self._tracker.answer(), levels)
        areas = (ends[:, 1:] + ends[:, :-1]) / 2 * np.diff(levels, prepend=0, append=1)
        return torch.tensor(areas.sum(1), device="cpu").view(self._tracker.shape)

    def update(self, values: Any) -> None:
        """Take in a number, `n` values, or shape `(n, m)` for `m` separate streams."""
        self._tracker.update(values)

    def refine(self) -> None:
        """Add a level in the middle of the widest interval of levels, by interpolation."""
        self._tracker.refine()

    def state_dict(self) -> dict[str, Any]:
        """The levels, quantiles and window. The gain comes from the code that loads it."""
        fields = saved_fields(self._tracker) | saved_fields(self)  # A subclass may declare some.
        return stamp("QuantileTracker") | encode(fields, "state")

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume bit for bit, with the levels of `state_dict`, or raise and stay unchanged."""
        tracker = copy.copy(self._tracker)
        vars(tracker).update(state_dict_attributes(tracker, state_dict, "QuantileTracker"))
        added = state_dict_attributes(self, state_dict, "QuantileTracker")
        vars(self).update(added, _tracker=tracker)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _tracker=copy.copy(self._tracker))
        return twin


class Tracker(Checkpointed):
    """The state and the updates behind `QuantileTracker`, which the risk wrappers use directly.

    An update replaces arrays and never edits them, so a shallow copy is a snapshot.

    Attributes:
        shape: The shape of a row of the values, which has an entry for each stream.
        current, average: The iterates q and their averages, by stream and level, not sorted.
        window: Each stream's recent values, thinned.
        survey: What `window.survey` last found in them.
        unsurveyed: The values that have joined the window since.
    """

    checkpointed = MappingProxyType(
        {
            "_levels": "levels",
            "count": "count",
            "_updates": "updates",
            "_unsurveyed": "unsurveyed",
            "_shape": "shape",
            "_current": "current",
            "_average": "average",
            "_window": "window",
            "_survey": "survey",
        }
    )

    def __init__(self, levels: Any, *, gain: Schedule | None = None, initial: Any = None) -> None:
        self.levels = _checked_levels(levels)
        self.gain = gain
        self._gain_at(1)
        self.count = self.updates = self.unsurveyed = 0
        self.shape: tuple[int, ...] = ()
        # Each has a row for every stream of values.
        self.current = self.average = np.empty((0, len(self.levels)))
        self.window, self.survey = np.empty((0, 0)), np.empty((4, 0, 0))
        if initial is not None:
            start = as_array("initial", initial)
            if start.shape not in ((), self.levels.shape):
                raise ValueError(
                    f"Invalid initial of shape {start.shape}. Use a number, or one for each level."
                )
            self.current = self.average = np.sort(start + 0 * self.levels)[None]

    @property
    def quantiles(self) -> Tensor:
        return torch.tensor(self.answer(), device="cpu").view(*self.shape, -1)

    def update(self, values: Any) -> None:
        # Checked after gathering, so that the ranks fail together.
        values = gather_over_ranks(np.atleast_1d(as_array("values", values, finite=False)))
        refuse_entries("values", values, ~np.isfinite(values), "Use finite numbers.")
        if self.count and values.shape[1:] != self.shape:
            raise ValueError(
                f"Invalid values of shape {values.shape}. Use rows of shape {self.shape}, as in "
                "the earlier updates."
            )
        if values.size:
            gain = self._gain_at(self.updates + 1)
            with uninterrupted():
                self.shape = values.shape[1:]
                self._advance(values.reshape(len(values), -1).T, gain)

    def refine(self) -> None:
        edges = np.concatenate([[0], self.levels, [1]])
        place = int(np.diff(edges).round(12).argmax())
        levels = _checked_levels(np.insert(self.levels, place, edges[place : place + 2].mean()))
        current, average = (
            np.insert(q, place, extended(q, self.levels)[:, place : place + 2].mean(1), axis=1)
            for q in (self.latest(), np.sort(self.average))
        )
        survey = window.survey(self.window, levels) if self.count else self.survey
        vars(self).update(levels=levels, current=current, average=average, survey=survey)

    def reshape(self, shape: tuple[int, ...]) -> None:
        """Follow rows of another shape, whose streams start as the first ones here, in rotation."""
        rows = np.arange(math.prod(shape)) % len(self.current)
        self.current, self.average, self.window, self.survey = (
            array[..., rows, :] for array in (self.current, self.average, self.window, self.survey)
        )
        self.shape = shape

    def _advance(self, streams: np.ndarray, gain: float | None) -> None:
        added, levels = streams.shape[1], self.levels
        earlier = self.survey  # A gain that depended on the new values would bias q.
        self._remember(streams)
        self.count += added
        self.updates += 1
        if self.updates == 1 and not (gain and len(self.current)):
            current = window.order_statistic(np.sort(streams), levels)
            if len(self.current):
                current = self.current.clip(self.survey[1], self.survey[2])
        else:
            current = np.broadcast_to(self.current, (len(streams), len(levels)))
            steps = gain or self._own_gain(earlier, added)
            current = current + steps * (levels - _shares_below(streams, current))
            if gain is None:
                # Wide enough to let q run ahead of the window, when the values drift.
                _, low, high, spread = self.survey
                current = np.minimum(np.maximum(current, low - 1.5 * spread), high + 1.5 * spread)
        # Sorted only when read: a swap would hand a coarse level's noise to a fine one.
        self.current = current
        if gain or self.updates == 1:
            self.average = self.current
        else:
            share = 1 - (1 - added / self.count) ** 2  # Later values weigh more.
            average = self.average + share * (self.current - self.average)
            self.average = np.minimum(np.maximum(average, self.survey[1]), self.survey[2])

    def _own_gain(self, survey: np.ndarray, added: int) -> np.ndarray:
        """A share of Newton's 1 / density, or of a secant's slope where q has left its band."""
        sparsity, low, high, _ = survey
        outside = np.maximum(np.maximum(low - self.current, self.current - high), 0)
        slope = sparsity + outside / window.tail_shares(self.levels)
        return slope * newton_share(self.levels, self.count, added, power=0.6)

    def _remember(self, streams: np.ndarray) -> None:
        """Keep a thinned window that spans twice the memory of the slowest level."""
        size = window.capacity(self.levels)
        outermost = min(self.levels[0], 1 - self.levels[-1])
        stride = math.ceil(2 / newton_share(outermost, self.count, 1, power=0.6) / size)
        if not self.count:
            self.window, stride = np.empty((len(streams), 0)), 1
        fresh = streams[:, -self.count % stride :: stride]
        if fresh.size:
            self.window = np.hstack([self.window, fresh[:, -size:]])[:, -size:].copy()
            self.unsurveyed += fresh.shape[1]
            if 8 * self.unsurveyed >= self.window.shape[1]:
                self.survey, self.unsurveyed = window.survey(self.window, self.levels), 0

    def latest(self) -> np.ndarray:
        """The iterates, which follow a drift sooner than their averages."""
        return np.sort(self.current)

    def answer(self) -> np.ndarray:
        if not len(self.average):
            raise RuntimeError("The tracker has no quantiles yet. Call update(values) first.")
        return np.sort(self.average)

    def _gain_at(self, update: int) -> float | None:
        if self.gain is None:
            return None
        return check_number("gain", value_at(self.gain, update), above=0)


def newton_share(levels: Any, count: int, added: int, power: float) -> Any:
    """The share of a Newton step that `added` more values earn.

    It decays with the values seen beyond the level, since only those carry information.
    """
    tails = window.tail_shares(levels)
    return 0.7 * np.minimum(added * tails * decay_factor(count * tails + 1, power, 0), 1)


def extended(quantiles: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Each row with quantiles for the levels 0 and 1, from the slopes at its ends."""
    if len(levels) == 1:
        return quantiles.repeat(3, axis=1)
    slopes = np.diff(quantiles) / np.diff(levels)
    first = quantiles[:, :1] - slopes[:, :1] * levels[0]
    return np.hstack([first, quantiles, quantiles[:, -1:] + slopes[:, -1:] * (1 - levels[-1])])


def _shares_below(streams: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    if streams.shape[1] <= _COMPARED:
        return (streams[:, :, None] <= quantiles[:, None]).sum(1) / streams.shape[1]
    counts = [row.searchsorted(q, "right") for row, q in zip(np.sort(streams), quantiles)]
    return np.array(counts) / streams.shape[1]


def _checked_levels(levels: Any) -> np.ndarray:
    is_count = isinstance(levels, numbers.Integral)
    array = None if is_count else np.atleast_1d(as_array("levels", levels)).copy()
    count = check_count("levels", levels) if array is None else len(array)
    if not 0 < count <= MAX_LEVELS or (array is not None and array.ndim > 1):
        raise ValueError(f"Invalid levels, {count:,} of them. Use a flat 1 to {MAX_LEVELS:,}.")
    if array is None:
        return np.arange(1, count + 1) / (count + 1)
    refuse_entries("levels", array, (array <= 0) | (array >= 1), "Use a level in (0, 1).")
    refuse_entries("levels", array, np.diff(array, prepend=0) <= 0, "Use increasing levels.")
    return array
