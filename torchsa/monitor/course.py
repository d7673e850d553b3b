"""Readings of the path that the weights take, from a sample of their entries."""

import math
from collections import defaultdict, deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchsa.core.shards import local_part
from torchsa.core.tensors import widened
from torchsa.monitor.sums import Layout, layout_of, totals

# The steps between readings. The diagnosis's thresholds hold for this gap.
GAP = 10
# A sample of this many entries gives a cosine to within 0.004, at a cost that no model raises.
_ENTRIES = 2**16
# A new anchor is dropped when the run has grown by this factor. The chord starts at the one
# before, and so spans the last third to half of the run.
_ANCHOR_GROWTH = 1.5
_KEPT_READINGS = 200

Sample = dict[Layout, Tensor]


class CourseReading(NamedTuple):
    """The state just before a step. A figure that cannot be had is `None`."""

    loss: float | None  # Lower is better.
    rate: float
    size: float  # The norm of the weights.
    move: float  # How far they are from those of the last reading.
    slope: float | None  # The cosine of the gradient with the chord. Below 0, it leads downhill.
    pull: float | None  # The same with the whole way from the start. Above 0, it leads back.
    heading: float | None  # The cosine of the move with the chord, before momentum links them.
    agreement: float | None  # The cosine of the gradient with that of the step before.
    alive: float  # How many entries have a gradient.


class Course:
    """A run's readings, from when it was first seen or its parameters last changed."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.first: CourseReading | None = None
        self.recent: deque[CourseReading] = deque()  # From the run's second half.
        self.longest_move = self.highest_rate = 0.0
        self.steps = self._count = self._anchored = 0
        self._members: list[tuple[int, int, torch.dtype, torch.device]] = []
        self._anchors: deque[Sample] = deque(maxlen=2)
        self._weights: Sample = {}
        self._start: Sample = {}
        self._earlier: deque[Sample] = deque(maxlen=2)  # At the last two readings.
        self._gradient: Sample = {}
        self._last_gradient: Sample = {}

    @property
    def is_due(self) -> bool:
        """Whether the coming step gives a reading."""
        return self.steps % GAP == 0

    def see_weights(self, optimizer: Optimizer) -> None:
        """Call this before each step."""
        if self._is_sampled:
            members = [(id(p), p.numel(), p.dtype, p.device) for p, _ in _trained(optimizer)]
            if members != self._members:
                self.restart()
                self._members = members
        if self.is_due:
            self._weights = _sample(optimizer, _weights)

    def see_gradient(self, optimizer: Optimizer) -> None:
        """Call this once the step has its gradient, and before it may write over that."""
        if self._is_sampled:
            self._gradient = _sample(optimizer, _ascent)

    def count_step(self, optimizer: Optimizer, loss: float | None) -> None:
        """Call this after each step. The loss is needed only if a reading `is_due`."""
        if self.is_due and self._weights:
            if not self._start:
                self._start = self._weights
                self._earlier.append(self._weights)
            reading = self._read(optimizer.param_groups, loss)
            self._earlier.append(self._weights)
            self.first, self._count = self.first or reading, self._count + 1
            self.longest_move = max(self.longest_move, reading.move)
            self.highest_rate = max(self.highest_rate, reading.rate)
            self.recent.append(reading)
            if len(self.recent) > min(math.ceil(self._count / 2), _KEPT_READINGS):
                self.recent.popleft()
            if self._count >= _ANCHOR_GROWTH * self._anchored:
                self._anchors.append(self._weights)
                self._anchored = self._count
        self.steps, self._last_gradient, self._gradient = self.steps + 1, self._gradient, {}

    @property
    def _is_sampled(self) -> bool:
        return self.steps % GAP in (0, GAP - 1)

    def _read(self, groups: list[dict], loss: float | None) -> CourseReading:
        rows = []
        for layout, weights in self._weights.items():
            anchor = (self._anchors[0] if self._anchors else self._start)[layout]
            move, way = weights - self._earlier[-1][layout], weights - self._start[layout]
            chord, lead = weights - anchor, self._earlier[0][layout] - anchor
            zeros = torch.zeros_like(weights)
            now, last = (each.get(layout, zeros) for each in (self._gradient, self._last_gradient))
            row = [weights @ weights, move @ move, now.sign().abs().sum()]
            for a, b in (now, chord), (now, way), (move, lead), (now, last):
                row += [a @ b, a @ a, b @ b]
            rows.append((layout, row))
        size, distance, alive, *sums = totals(rows)
        slope, pull, heading, agreement = map(_cosine, sums[::3], sums[1::3], sums[2::3])
        return CourseReading(
            loss=-loss if loss is not None and groups[0].get("maximize") else loss,
            rate=max(float(group.get("lr") or 0) for group in groups),
            size=math.sqrt(size),
            move=math.sqrt(distance),
            slope=slope,
            pull=pull,
            heading=heading,
            agreement=agreement,
            alive=alive,
        )


def _cosine(product: float, square: float, other_square: float) -> float | None:
    scale = math.sqrt(square * other_square)
    return product / scale if 0 < scale < math.inf else None


def _trained(optimizer: Optimizer) -> list[tuple[Tensor, dict]]:
    params = ((param, group) for group in optimizer.param_groups for param in group["params"])
    return [(p, g) for p, g in params if p.requires_grad and not torch.nn.parameter.is_lazy(p)]


@torch.no_grad()
def _sample(optimizer: Optimizer, entries: Callable[[Tensor, dict, int], Tensor]) -> Sample:
    trained = _trained(optimizer)
    # An odd stride does not keep to a few columns of the usual widths.
    stride = math.ceil(sum(param.numel() for param, _ in trained) / _ENTRIES) | 1
    parts = defaultdict(list)
    for param, group in trained:
        parts[layout_of(param)].append(entries(param, group, stride))
    return {layout: widened(torch.cat(each)).flatten() for layout, each in parts.items()}


def _weights(param: Tensor, _: dict, stride: int) -> Tensor:
    return local_part(param).to_dense().flatten()[::stride]


def _ascent(param: Tensor, group: dict, stride: int) -> Tensor:
    if param.grad is None:
        return torch.zeros_like(_weights(param, group, stride))
    entries = local_part(param.grad, param).to_dense().flatten()[::stride]
    return -entries if group.get("maximize") else entries
