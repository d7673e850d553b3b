"""A contest on shared seeds between an answer and the points that might be better."""

from collections.abc import Generator
from itertools import chain
from typing import Any

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.solve.verdict.case import Case, Inquiry, Request
from torchsa.solve.verdict.moves import combined

# So many rivals go on from the first look, and then get so many runs each.
_FINALISTS, _RUNS = 2, 6
_DISCRETE_FINALISTS = 3
# The levels at which a rival must win. A search's answer is a far better guess than a few runs
# give, but one that was only rounded is not.
_CLEAR, _LIKELY = 0.99, 0.75
# A discrete rival must be so many standard errors inside each limit, since it is picked for being
# only just inside, and sums of moves aim a little further in.
_INSIDE, _AIM = 1.5, 2.0
# The search's own answer is outside a limit only past so many: if it was rounded, and if not.
_ROUNDED_OUTSIDE, _OUTSIDE = 1.0, 3.0
# A contest can finish a search in so many coordinates. With more, a step inside a limit costs so
# little that a rounded answer must be that far inside, or fresh runs would often find it outside.
FEW = 6
# An anchor takes this share of the first round, and counts if it agrees within so many errors.
_ANCHOR_SHARE, _AGREED = 0.4, 4.0
# A first look is rough, so its margin is so many times the aim's.
_FIRST_LOOK = 1.5
# The least that a round needs, in requests.
LEAST_REQUESTS = (1 + _FINALISTS) * _RUNS + 4


class Contest:
    """Rounds in which rivals get one look, and the best are run again on other seeds.

    Only those second runs decide, so that no rival wins by being the luckiest of many.

    Attributes:
        champion: The best point so far.
        gains: For each round, how much its winner lowered the priced cost, or 0.
        rising: The share of the last round's neighbours that looked dearer than the champion.
        doubt: The largest gain of a finalist that was ahead in every run, clearly or not.
        spent: The replications that it has asked for.
    """

    def __init__(self, case: Case) -> None:
        self._case, self.champion = case, case.answer
        self.gains: list[float] = []
        self.rising, self.doubt, self.spent, self.streams = 0.0, 0.0, 0, 0
        self._is_anchored = False
        # The champion's values so far, and their replications.
        self._seen = [case.seen[:2]] if case.seen else []
        self._noise = np.zeros(len(case.limits)) if case.seen is None else case.seen[2]

    def runs(self, points: list[np.ndarray], count: int, size: int) -> Inquiry[np.ndarray]:
        """The values of `points` on so many new streams, by point and then by stream."""
        streams = range(self.streams + 1, self.streams + 1 + count)
        batches = [[Request(point, stream, size) for point in points] for stream in streams]
        values, workers = [], self._case.parallel or 1
        for batch in [list(chain(*batches))] if self._case.parallel else batches:
            self.spent += -(-size * len(batch) // workers) * workers
            values.append((yield batch))
        self.streams += count
        return np.concatenate(values).reshape(count, len(points), -1).swapaxes(0, 1)

    def round(self, budget: int) -> Inquiry[None]:
        """Hold one, within so many replications."""
        case, champion = self._case, self.champion
        if case.anchor and not self.gains:
            budget -= yield from self._anchored(*case.anchor, int(_ANCHOR_SHARE * budget))
        count = _DISCRETE_FINALISTS + 2 if case.is_discrete else _FINALISTS
        count = max(min(count, budget // (2 * _RUNS * case.least) - 1), _FINALISTS)
        size = max(budget // (2 * _RUNS * (1 + count)), case.least)
        left = budget - size * _RUNS * (1 + count)
        near = case.neighbours(champion, len(self.gains), self.gains.count(0))
        # A far start would win on its room inside the limits alone, whatever it costs.
        known = [case.earlier] if self._is_anchored else [case.start, case.earlier]
        known = _others(known, champion) if near and not self.gains else []
        rivals = [*known, *_others(near, champion)][: left // case.least - 1]
        self.gains.append(0.0)
        if not rivals:
            return
        first = (yield from self.runs([champion, *rivals], 1, left // (1 + len(rivals))))[:, 0]
        self._seen.append((first[0], left // (1 + len(rivals))))
        changes = first[1:] - first[0]
        is_dearer = ~(case.priced(changes[len(known) :]) <= 0)
        self.rising = float(is_dearer.mean()) if len(is_dearer) else 0.0
        finalists = self._finalists(rivals, changes, len(known), count)
        values = yield from self.runs([champion, *finalists], _RUNS, size)
        self._seen.append((values[0].mean(0), size * _RUNS))
        if case.seen is None:
            self._noise = values[0, :, 1:].std(0, ddof=1) * size**0.5
        self._decide(finalists, values, size * _RUNS)

    def _anchored(
        self, point: np.ndarray, outputs: np.ndarray, count: float, budget: int
    ) -> Generator[list[Request], np.ndarray, int]:
        """Add what the search knows of the outputs, through their change from there to here."""
        if (size := budget // (2 * _RUNS)) < self._case.least:
            return 0
        own, theirs = yield from self.runs([self.champion, point], _RUNS, size)
        noise, changes = own[:, 1:].std(0, ddof=1) * size**0.5, (own - theirs)[:, 1:]
        error = np.hypot(noise / count**0.5, changes.std(0, ddof=1) / _RUNS**0.5)
        gaps = np.abs(theirs[:, 1:].mean(0) - outputs) - rounding(outputs)
        if (gaps <= _AGREED * noise / (size * _RUNS) ** 0.5).all() and noise.any():
            level = np.append(own[:, 0].mean(), outputs + changes.mean(0))
            self._seen.append((level, int((ratio(noise, error)[noise > 0] ** 2).min()) + 1))
            self._is_anchored = True
        return 2 * _RUNS * size

    def _level(self) -> np.ndarray:
        values, sizes = zip(*self._seen)
        return np.average(values, axis=0, weights=sizes)

    def _error(self) -> np.ndarray:
        """That of the level of each output."""
        return np.nan_to_num(self._noise) / sum(size for _, size in self._seen) ** 0.5

    def _finalists(
        self, rivals: list[np.ndarray], changes: np.ndarray, known: int, count: int
    ) -> list[np.ndarray]:
        case, level = self._case, self._level()
        margin = case.aim * _FIRST_LOOK * self._error() * case.is_discrete
        excess = (case.excess(level + changes) + margin).clip(0)
        if not case.is_discrete:  # Its own noise may put the champion just outside.
            excess = np.where(case.multipliers != 0, 0, excess)
        shares = ratio(excess, np.nan_to_num(excess).max(0)).sum(1)
        costs = changes[:, 0] if case.is_discrete else case.priced(changes)
        chosen = [rivals[at] for at in np.lexsort((costs, shares, np.isnan(costs)))]
        if case.is_discrete:
            # Aim a little further inside than is needed, or noise would rule out half of the sums.
            room = (
                case.limits
                - level[1:, None]
                + max(_AIM, case.aim) * self._error()[:, None] * [1, -1]
            )
            joint = combined(self.champion, rivals[known:], changes[known:], room, case.multipliers)
            chosen = [*list(filter(case.holds, joint))[: count - 1], *chosen]
        elif len(case.limits):  # And the one that mends a broken limit most cheaply.
            is_inside = (case.excess(level + changes) <= 0).all(1)
            chosen.insert(1, rivals[np.where(is_inside, changes[:, 0], np.inf).argmin()])
        return _others(chosen, self.champion)[:count]

    def _decide(self, rivals: list[np.ndarray], values: np.ndarray, size: int) -> None:
        case, level, own = self._case, self._level(), values[0]
        error = self._error()
        leeway = _ROUNDED_OUTSIDE * (not any(self.gains)) if case.is_discrete else _OUTSIDE
        if case.is_discrete and len(self.champion) > FEW:
            leeway = -_ROUNDED_OUTSIDE
        inside = case.aim or _INSIDE
        if case.aim and case.is_discrete:  # It was chosen inside, and stays while it seems so.
            leeway = -case.aim / 3
        scale = np.maximum(np.abs(np.nan_to_num(case.excess(level))), error)

        def breach(values: np.ndarray, margin: np.ndarray) -> float:
            excess = case.excess(values) - margin - rounding(values[1:])
            return float(ratio(excess.clip(0), np.where(scale > 0, scale, 1)).sum())

        has_failed = bool(np.isnan(own).any())
        standing = np.inf if has_failed else breach(level, leeway * error)
        ranked = []
        for at, runs in enumerate(values[1:]):
            if np.isnan(runs).any():
                continue
            changes = own - runs
            move = rivals[at] - self.champion
            gain = case.gain(changes, move, size // _RUNS, is_priced=not case.is_discrete)
            if (case.priced(changes) > 0).all() and gain.mean > gain.error / 2:
                self.doubt = max(self.doubt, gain.mean)
            is_cheaper = gain.mean - gain.reach(_LIKELY if case.is_discrete else _CLEAR) > 0
            expected = runs.mean(0) if has_failed else level - changes.mean(0)
            doubt = np.hypot(error, np.nan_to_num(changes[:, 1:].std(0, ddof=1)) / _RUNS**0.5)
            margin = -inside * doubt if case.is_discrete else leeway * error * (not case.aim)
            outside = breach(expected, margin)
            mends = outside < standing and (case.is_discrete or not outside)
            if mends or (is_cheaper and outside <= standing):
                ranked.append((outside, expected[0], at, np.nan_to_num(gain.mean), expected))
        if ranked:
            *_, at, lowered, expected = min(ranked)
            # It won partly by luck, so what is known of it is no surer than its change is.
            spread = (own - values[1 + at])[:, 1:].std(0, ddof=1) / _RUNS**0.5
            known = ratio(self._noise, np.hypot(error, spread)) ** 2
            count = max(size, int(np.nan_to_num(known[known > 0].min(initial=np.inf), posinf=0)))
            self.champion, self._seen = rivals[at], [(expected, count)]
            if case.is_discrete and not case.aim:  # A move along a limit's price is no gain.
                lowered = max(case.priced(own - values[1 + at]).mean(), 0)
            self.gains[-1] = max(
                float(lowered) if case.aim else abs(float(lowered)), np.finfo(float).tiny
            )


def rounding(values: Any) -> Any:
    """How far float32 sums may put a value that has no noise."""
    return 1e-6 * np.abs(values) + 1e-12


def _others(points: list[np.ndarray], champion: np.ndarray) -> list[np.ndarray]:
    """Each point once, and not the champion."""
    found = {point.tobytes(): point for point in points}
    return [point for point in found.values() if not np.array_equal(point, champion)]
