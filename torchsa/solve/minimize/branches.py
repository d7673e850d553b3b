"""The stage that compares kinds, each at its own best."""

from typing import NamedTuple

import numpy as np

from torchsa.solve.minimize import constants as c
from torchsa.solve.minimize.descent import SurfaceDescent
from torchsa.solve.minimize.ledger import Calls


class Branches:
    """A descent for each setting of the choices. They take turns on the same seeds.

    Attributes:
        descents: Those that are still in the race, from the best as last ranked.
        dropped: The answers of the others, from the last to drop out.
        hope: The least that one of those might yet have cost, less what the leader did.
    """

    def __init__(self, descents: list[SurfaceDescent]) -> None:
        self.descents, self.dropped = descents, list[np.ndarray]()
        self.hope = np.inf
        self._batches: list[list[Calls]] = []

    @property
    def size(self) -> int:
        return len(self.descents) * min(descent.size for descent in self.descents)

    @property
    def least(self) -> int:
        return len(self.descents) * max(descent.least for descent in self.descents)

    @property
    def answer(self) -> np.ndarray:
        return self.descents[0].answer

    @property
    def value(self) -> float:
        return self.descents[0].value

    @property
    def width(self) -> np.ndarray:
        return self.descents[0].width

    def propose(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        self._each = count // len(self.descents)
        plans, numbers = zip(*(descent.propose(self._each, rng) for descent in self.descents))
        return np.concatenate(plans), np.concatenate(numbers)

    def learn(self, calls: Calls) -> None:
        starts = self._each * np.arange(len(self.descents))
        self._batches.append([calls.only(slice(at, at + self._each)) for at in starts])
        for descent, own in zip(self.descents, self._batches[-1]):
            descent.learn(own)

    def halve(self) -> None:
        recent = self._batches[len(self._batches) // 2 :]
        scores = [_score(each, [b[at] for b in recent]) for at, each in enumerate(self.descents)]
        order, kept = sorted(range(len(scores)), key=scores.__getitem__), -(-len(scores) // 2)
        self.hope = min(
            self.hope, *(scores[at].hope - scores[order[0]].cost for at in order[kept:])
        )
        self.dropped = [self.descents[at].answer for at in order[kept:]] + self.dropped
        self.descents, self._batches = [self.descents[at] for at in order[:kept]], []


class _Score(NamedTuple):
    """How far a branch's best plan is outside the limits, its cost, and the least it may reach."""

    breach: float
    cost: float
    hope: float


def _score(descent: SurfaceDescent, batches: list[Calls]) -> _Score:
    """Its level is that on the seeds which all have run."""
    if not batches or (surface := descent.surface()) is None:
        return _Score(np.inf, np.inf, np.inf if batches else -np.inf)
    calls, limits = Calls.joined(batches), descent.region.limits
    plan, multipliers = descent.best(surface, np.zeros((0, len(limits))), descent.answer)
    misses = calls.values - surface.at(descent.space.points(calls.plans))
    if not len(misses := misses[np.isfinite(misses).all(1)]):
        return _Score(np.inf, np.inf, np.inf)
    cost, *outputs = surface.at(descent.space.points(plan))
    cost += misses.mean(0) @ np.append(1, multipliers)
    errors = surface.corrected(misses[:0, 1:])[1][: len(limits)]
    breach = np.abs(outputs - np.clip(outputs, *limits.T)) / (errors + np.finfo(float).tiny)
    if breach.max(initial=0) > c.CERTAIN_BEND and not descent.model.is_moving:
        return _Score(breach.sum(), cost, np.inf)
    doubt = surface.excess(surface.step(), descent.model.first_width) + np.abs(multipliers) @ errors
    return _Score((breach - 1).clip(0).sum(), cost, cost - c.EXCESS * doubt)
