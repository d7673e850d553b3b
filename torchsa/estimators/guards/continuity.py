"""Whether the costs really jump where a suspect does.

With the random numbers held, the parameters move along a line until the suspect changes a cost.
Bisection then closes in on one such point. A continuous cost changes less across that short
stretch than along the longer ones on either side, and a cost that jumps changes more.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsa.core.streams import derive_seed
from torchsa.estimators.guards.trials import GuardTrial, Replay, count_changes, gap
from torchsa.simulation.watch.inspection import Finding
from torchsa.simulation.watch.operations import TABLE, UNKNOWN

# The lengths of the lines, as shares of each parameter. The long ones take it as at least 1.
_LENGTHS = 1 / 64, 1 / 8, 0.9, 4.0, 16.0
# The last stretch is a few of float32's roundings long.
_FINEST = 2**-20
# It grows by the first factor at a time, and the stretches beside it are longer by the second.
_GROWTH, _WIDER = 4, 2
# An effect counts if it is above so many roundings, and above that share of the cost's own change.
# The last step of an iteration that has converged is below it.
_ROUNDINGS, _SLIGHT = 4, 1e-3


class _Point(NamedTuple):
    place: float
    replay: Replay


class _Undefined(Exception):
    """The model fails at a point of the line."""


def costs_jump(trial: GuardTrial, suspect: Finding) -> bool | None:
    """`None` if no line led across it with any effect."""
    assert trial.plain is not None
    generator = torch.Generator().manual_seed(derive_seed(trial.key, "line"))
    weights = []
    for source in trial.sources:
        # Of either sign, and between a half and 1 in size.
        level = torch.rand(source.shape, generator=generator, device="cpu") - 0.5
        weights.append((level + 0.5 * level.sign()).to(source))
    for length in _LENGTHS:
        sizes = [source.detach().abs() for source in trial.sources]
        sizes = [size.where(size > (length > 1), 1) for size in sizes]
        for sign in (1, -1):
            step = [sign * length * size * weight for size, weight in zip(sizes, weights)]
            line = _Line(trial, suspect, step)
            try:
                start, end = _Point(0, trial.plain), line.at(1)
                if line.crosses(start, end) and line.effect(start, end).any():
                    return line.jumps(start, end, length)
            except _Undefined:
                continue
    return None


class _Line:
    def __init__(self, trial: GuardTrial, suspect: Finding, step: list[Tensor]) -> None:
        self._trial, self._suspect, self._step = trial, suspect, step

    def at(self, place: float, frozen: dict[Finding, list[Tensor]] | None = None) -> _Point:
        replay = self._trial.replay([place * part for part in self._step], frozen)
        if replay is None:
            raise _Undefined
        return _Point(place, replay)

    def crosses(self, start: _Point, end: _Point) -> bool:
        return count_changes(*(point.replay.sides[self._suspect] for point in (start, end))) > 0

    def effect(self, start: _Point, end: _Point) -> Tensor:
        """For each value, whether the suspect's changes between the two have changed it."""
        frozen = self.at(end.place, {self._suspect: start.replay.results[self._suspect]})
        least = _ROUNDINGS * self._trial.rounding + _SLIGHT * gap(start.replay, end.replay)
        return gap(end.replay, frozen.replay) > least

    def jumps(self, start: _Point, end: _Point, length: float) -> bool:
        moving = self._moving(start, end)
        while (end.place - start.place) * length > _FINEST:
            middle = self.at((start.place + end.place) / 2)
            is_first = self.crosses(start, middle) and (
                not self.crosses(middle, end) or self.effect(start, middle).any()
            )
            start, end = (start, middle) if is_first else (middle, end)
        # Rounding makes stairs of any cost, and may leave a gap between two tests of one margin.
        # So the stretch grows until it holds several stairs of the arguments.
        reach = end.place - start.place
        while reach < 1 and 2 * self._moving_beside(start, end, reach) < moving:
            reach *= _GROWTH
        before, after = self.at(start.place - _GROWTH * reach), self.at(end.place + _GROWTH * reach)
        reach = _WIDER * (after.place - before.place)
        beside = self._smooth_change(before, -reach) + self._smooth_change(after, reach)
        is_jump = gap(before.replay, after.replay) > beside + _ROUNDINGS * self._trial.rounding
        return bool(is_jump.any() and (is_jump & self.effect(before, after)).any())

    def _smooth_change(self, point: _Point, reach: float) -> Tensor:
        """Along a stretch. The suspects that have no slope are frozen, so that they add no jump."""
        results = point.replay.results.items()
        flat = {s: r for s, r in results if TABLE.get(s.operation, UNKNOWN).slope != "own"}
        return gap(point.replay, self.at(point.place + reach, flat).replay)

    def _moving_beside(self, start: _Point, end: _Point, reach: float) -> int:
        before, after = self.at(start.place - reach), self.at(end.place + reach)
        return max(self._moving(before, start), self._moving(end, after))

    def _moving(self, start: _Point, end: _Point) -> int:
        return count_changes(*(point.replay.inputs[self._suspect] for point in (start, end)))
