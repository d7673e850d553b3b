"""Quantiles of a stream, by stochastic approximation."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.arrays import as_array, refuse_entries
from torchsa.core.checkpoints import encode, stamp
from torchsa.core.checks import check_count, check_number
from torchsa.core.interrupts import uninterrupted
from torchsa.core.ranks import gather_over_ranks
from torchsa.core.saved_state import Checkpointed, saved_fields, state_dict_attributes
from torchsa.core.schedules import Schedule, decay_factor, value_at
from torchsa.risk import window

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

    checkpointed: tuple[str, ...] = (
        "_levels",
        "count",
        "_updates",
        "_unsurveyed",
        "_shape",
        "_current",
        "_average",
        "_window",
        "_survey",
    )

    # An update replaces arrays and never edits them, so a shallow copy is a snapshot.
    def __init__(self, levels: Any, *, gain: Schedule | None = None, initial: Any = None) -> None:
        self._levels = _checked_levels(levels)
        self.gain = gain
        self._gain_at(1)
        self.count = self._updates = self._unsurveyed = 0
        self._shape: tuple[int, ...] = ()
        # Each has a row for every stream of values.
        self._current = self._average = np.empty((0, len(self._levels)))
        self._window, self._survey = np.empty((0, 0)), np.empty((4, 0, 0))
        if initial is not None:
            start = as_array("initial", initial)
            if start.shape not in ((), self._levels.shape):
                raise ValueError(
                    f"Invalid initial of shape {start.shape}. Use a number, or one for each level."
                )
            self._current = self._average = np.sort(start + 0 * self._levels)[None]

    @property
    def levels(self) -> Tensor:
        """The levels, in increasing order."""
        return torch.tensor(self._levels, device="cpu")

    @property
    def quantiles(self) -> Tensor:
        """One for each level, in float64 on the CPU; for several streams, a row for each."""
        return torch.tensor(self._answer(), device="cpu").view(*self._shape, -1)

    def mean(self) -> Tensor:
        """The integral of the quantiles over the levels, with both tails extended linearly."""
        ends = extended(self._answer(), self._levels)
        areas = (ends[:, 1:] + ends[:, :-1]) / 2 * np.diff(self._levels, prepend=0, append=1)
        return torch.tensor(areas.sum(1), device="cpu").view(self._shape)

    def update(self, values: Any) -> None:
        """Take in a number, `n` values, or shape `(n, m)` for `m` separate streams."""
        # Checked after gathering, so that the ranks fail together.
        values = gather_over_ranks(np.atleast_1d(as_array("values", values, finite=False)))
        refuse_entries("values", values, ~np.isfinite(values), "Use finite numbers.")
        if self.count and values.shape[1:] != self._shape:
            raise ValueError(
                f"Invalid values of shape {values.shape}. Use rows of shape {self._shape}, as in "
                "the earlier updates."
            )
        if values.size:
            gain = self._gain_at(self._updates + 1)
            with uninterrupted():
                self._shape = values.shape[1:]
                self._advance(values.reshape(len(values), -1).T, gain)

    def refine(self) -> None:
        """Add a level in the middle of the widest interval of levels, by interpolation."""
        edges = np.concatenate([[0], self._levels, [1]])
        place = int(np.diff(edges).round(12).argmax())
        levels = _checked_levels(np.insert(self._levels, place, edges[place : place + 2].mean()))
        current, average = (
            np.insert(q, place, extended(q, self._levels)[:, place : place + 2].mean(1), axis=1)
            for q in (self._latest(), np.sort(self._average))
        )
        survey = window.survey(self._window, levels) if self.count else self._survey
        vars(self).update(_levels=levels, _current=current, _average=average, _survey=survey)

    def state_dict(self) -> dict[str, Any]:
        """The levels, quantiles and window. The gain comes from the code that loads it."""
        return stamp("QuantileTracker") | encode(saved_fields(self), "state")

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume bit for bit, with the levels of `state_dict`, or raise and stay unchanged."""
        vars(self).update(state_dict_attributes(self, state_dict, "QuantileTracker"))

    def _advance(self, streams: np.ndarray, gain: float | None) -> None:
        added, levels = streams.shape[1], self._levels
        earlier = self._survey  # A gain that depended on the new values would bias q.
        self._remember(streams)
        self.count += added
        self._updates += 1
        if self._updates == 1 and not (gain and len(self._current)):
            current = window.order_statistic(np.sort(streams), levels)
            if len(self._current):
                current = self._current.clip(self._survey[1], self._survey[2])
        else:
            current = np.broadcast_to(self._current, (len(streams), len(levels)))
            steps = gain or self._own_gain(earlier, added)
            current = current + steps * (levels - _shares_below(streams, current))
            if gain is None:
                # Wide enough to let q run ahead of the window, when the values drift.
                _, low, high, spread = self._survey
                current = np.minimum(np.maximum(current, low - 1.5 * spread), high + 1.5 * spread)
        # Sorted only when read: a swap would hand a coarse level's noise to a fine one.
        self._current = current
        if gain or self._updates == 1:
            self._average = self._current
        else:
            share = 1 - (1 - added / self.count) ** 2  # Later values weigh more.
            average = self._average + share * (self._current - self._average)
            self._average = np.minimum(np.maximum(average, self._survey[1]), self._survey[2])

    def _own_gain(self, survey: np.ndarray, added: int) -> np.ndarray:
        """A share of Newton's 1 / density, or of a secant's slope where q has left its band."""
        sparsity, low, high, _ = survey
        outside = np.maximum(np.maximum(low - self._current, self._current - high), 0)
        slope = sparsity + outside / window.tail_shares(self._levels)
        return slope * newton_share(self._levels, self.count, added, power=0.6)

    def _remember(self, streams: np.ndarray) -> None:
        """Keep a thinned window that spans twice the memory of the slowest level."""
        size = window.capacity(self._levels)
        outermost = min(self._levels[0], 1 - self._levels[-1])
        stride = math.ceil(2 / newton_share(outermost, self.count, 1, power=0.6) / size)
        if not self.count:
            self._window, stride = np.empty((len(streams), 0)), 1
        fresh = streams[:, -self.count % stride :: stride]
        if fresh.size:
            self._window = np.hstack([self._window, fresh[:, -size:]])[:, -size:].copy()
            self._unsurveyed += fresh.shape[1]
            if 8 * self._unsurveyed >= self._window.shape[1]:
                self._survey, self._unsurveyed = window.survey(self._window, self._levels), 0

    def _latest(self) -> np.ndarray:
        """The iterates, which follow a drift sooner than their averages."""
        return np.sort(self._current)

    def _answer(self) -> np.ndarray:
        if not len(self._average):
            raise RuntimeError("The tracker has no quantiles yet. Call update(values) first.")
        return np.sort(self._average)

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
