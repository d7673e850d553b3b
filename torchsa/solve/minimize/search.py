"""The order of `minimize`'s stages."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from torchsa.solve.minimize import constants as c
from torchsa.solve.minimize.branches import Branches
from torchsa.solve.minimize.descent import SurfaceDescent
from torchsa.solve.minimize.directions import DirectionStage
from torchsa.solve.minimize.hearing import Hearing, measured
from torchsa.solve.minimize.ledger import Asking, CallBatch, Calls, Ledger, Stage
from torchsa.solve.minimize.model import coefficients
from torchsa.solve.minimize.polish import Polish
from torchsa.solve.minimize.space import Space
from torchsa.solve.minimize.widths import Widths


class Legacy(NamedTuple):
    """What a search starts from: a user's earlier runs, or what a saved search had done.

    Attributes:
        past: Calls that have been made.
        answer: The best plan so far, if there has been a search.
        value: Its cost, as far as is known.
        width: How far that search probed along each variable, if that is known.
        pending: The batch that it had asked for.
        figures: Fields of the result that it had settled.
    """

    past: Calls
    spent: int = 0
    batches: int = 0
    answer: np.ndarray | None = None
    value: float = math.nan
    width: np.ndarray | None = None
    pending: CallBatch | None = None
    figures: dict[str, Any] | None = None


class MinimumOptions(NamedTuple):
    budget: int
    seed: int
    parallel: int
    is_robust: bool
    level: float


class MinimumSearch:
    """widths → model or random directions → branches → polish → verdict.

    Only a problem with choices has branches, and only a function without noise is polished.

    Attributes:
        answer, value, width: Those of the last stage, with a width for each variable.
        stage: The last that has learned from a batch.
        figures: The result's, once the search is done.
    """

    def __init__(
        self, space: Space, settings: list[np.ndarray], options: MinimumOptions, legacy: Legacy
    ) -> None:
        self._space, self._settings, self._options, self._legacy = space, settings, options, legacy
        self.ledger = ledger = Ledger(options.budget, options.parallel, options.seed, legacy.past)
        ledger.spent, ledger.batches = legacy.spent, legacy.batches
        self.answer = space.domain.start if legacy.answer is None else legacy.answer
        self.value, self.width = legacy.value, legacy.width
        self.figures: dict[str, Any] | None = None
        self.stage: Stage | None = None
        self._doubt = 0.0  # What a kind that was passed over might have gained.
        self._begun = 0  # The calls that were spent when the last variables were fixed.
        self._trail, self._rivals = [(legacy.spent, self.answer)], list[np.ndarray]()

    def inquire(self) -> Asking[None]:
        legacy, ledger, space = self._legacy, self.ledger, self._space
        last = (yield from ledger.ask(legacy.pending)) if legacy.pending else legacy.past
        if legacy.spent and ledger.left < self._least_verdict:
            self.figures = measured(last, self.answer, self._options.level)
            return
        start, width = yield from self._begin()
        # The model needs about two calls for each coefficient of a full quadratic.
        is_many = space.region.size > min(c.MOST_MODELLED, math.sqrt(ledger.budget))
        if is_many and space.region.is_plain:
            stage: Stage = DirectionStage(space, start, width)
        else:
            stage = yield from self._settled(self._descent(space, start, width, self._end(space)))
            space = stage.space
        yield from self._run(
            stage, space, min(int(c.POLISH_FROM * ledger.budget), self._end(space))
        )
        is_polished = yield from self._polished(space, stage.width)
        if not is_polished:
            yield from self._run(stage, space, self._end(space))
        # A model that has taken no step, for lack of calls, leaves a saved answer as it is.
        has_stepped = not (is_polished or math.isnan(stage.value))
        descent = stage if isinstance(stage, SurfaceDescent) and has_stepped else None
        hearing = self._hearing(space, descent)
        self.figures = yield from hearing.verdict(self._options.level, self._verdict_calls(space))
        self.answer = hearing.answer

    def _begin(self) -> Asking[tuple[np.ndarray, np.ndarray]]:
        """The point and the widths from which to descend."""
        space, ledger, past = self._space, self.ledger, self._legacy.past
        start = space.points(self.answer)
        if self.width is not None:
            return start, self.width[space.kept]
        past = past.only(space.spans(past.plans) & ~np.isnan(past.costs))
        stage, points = Widths(space, start), space.points(past.plans)
        if (
            ledger.spent
            or len(points) <= 2 * len(start) + 2
            or not (is_inside := space.region.holds(points)).any()
        ):
            yield from self._run(stage, space, ledger.spent + int(c.WIDTHS_SHARE * ledger.left))
            return start, stage.width
        outputs = past.values[:, 1:]
        is_outside = (outputs != outputs.clip(*space.region.limits.T)).any(1)
        order = np.lexsort([past.costs, is_outside, ~is_inside])
        spread = points[order[: len(points) // 2]].std(0)
        return points[order[0]], np.where(spread > 0, spread, stage.width)

    def _descent(
        self, space: Space, start: np.ndarray, width: np.ndarray, end: int
    ) -> SurfaceDescent:
        return SurfaceDescent(space, start, width, self.ledger, end, self._options.is_robust)

    def _settled(self, descent: SurfaceDescent) -> Asking[SurfaceDescent]:
        """One in which the choices, and any whole numbers beside continuous ones, are fixed."""
        if self._settings:
            descent = yield from self._branched(descent)
        space, ledger = descent.space, self.ledger
        if space.region.is_whole.all() or not space.region.is_whole.any():
            return descent
        left = self._end(space) - ledger.spent
        yield from self._run(descent, space, ledger.spent + int(c.RELAXED_SHARE * left))
        hearing = self._hearing(space, descent)
        plan = yield from hearing.contest(int(c.SETTLING_SHARE * left))
        return self._fixing(descent, space.is_whole, plan) or descent

    def _branched(self, joint: SurfaceDescent) -> Asking[SurfaceDescent]:
        """A model of all kinds at once ranks them. As many as can be afforded get their own."""
        space, ledger, rows = joint.space, self.ledger, self._settings
        is_choice, left = np.any([each.any(0) for each in rows], 0), self._end(space) - ledger.spent
        free = space.region.size - sum(len(each) - 1 for each in rows)
        calls = c.BRANCH_SHARE * left + len(self._legacy.past.seeds)
        count = int(calls / (c.BRANCH_CALLS * (coefficients(free) + 1)))
        self._doubt = math.inf if free else 0.0
        if count < 2 or free < 1:
            return joint
        yield from self._run(joint, space, ledger.spent + int(c.JOINT_SHARE * left))
        plans = _settings_near(joint.answer, rows)
        if surface := joint.surface():
            plans = plans[surface.at(space.points(plans))[:, 0].argsort(kind="stable")]
        descents = [self._fixing(joint, is_choice, plan) for plan in plans[:count]]
        stage = Branches(list(filter(None, descents)))
        rounds = math.ceil(math.log2(len(stage.descents)))
        for _ in range(rounds):
            end = ledger.spent + int(c.BRANCH_SHARE * left / rounds)
            yield from self._run(stage, stage.descents[0].space, end)
            stage.halve()
        self._rivals, self._begun = stage.dropped, ledger.spent
        self._doubt = max(-stage.hope, 0) if len(plans) <= count else math.inf
        return stage.descents[0]

    def _fixing(
        self, descent: SurfaceDescent, is_fixed: np.ndarray, plan: np.ndarray
    ) -> SurfaceDescent | None:
        space = descent.space.fixing(is_fixed, plan)
        if not space.region.size:
            return None
        self._begun = self.ledger.spent
        width = self._widths(descent.space, descent.width)[space.kept]
        return self._descent(space, space.points(plan), width, self._end(space))

    def _polished(self, space: Space, width: np.ndarray) -> Asking[bool]:
        ledger, past = self.ledger, self.ledger.past
        sweeps = (self._end(space) - ledger.spent) / ledger.filled(2 * space.region.size + 1)
        is_afforded = sweeps >= c.LEAST_SWEEPS and space.region.size <= c.MOST_AXES
        if ledger.has_noise or not (space.region.is_plain and is_afforded):
            return False
        # A user's earlier values may have been rounded.
        point, past = (
            space.points(self.answer),
            past.only(space.spans(past.plans) & (past.seeds >= 0)),
        )
        known = yield from ledger.run(np.array([self.answer] * 2), np.arange(2))
        plans, costs = np.vstack([known.plans, past.plans]), np.append(known.costs, past.costs)
        if ledger.has_noise or np.isnan(costs).all():
            return False
        lowest = space.points(plans[np.nanargmin(costs)])
        stage = Polish(space, lowest, float(np.nanmin(costs)), np.abs(lowest - point) + width)
        yield from self._run(stage, space, self._end(space))
        ledger.has_noise |= stage.has_noise
        return not ledger.has_noise

    def _run(self, stage: Stage, space: Space, end: int) -> Asking[None]:
        ledger = self.ledger
        while stage.size and not self._is_farther(c.RUNAWAY):
            affordable = (end - ledger.spent) // ledger.parallel * ledger.parallel
            if (count := min(ledger.filled(stage.size), affordable)) < stage.least:
                break
            stage.learn((yield from ledger.run(*stage.propose(count, ledger.rng("points")))))
            self.stage, self.answer, self.value = stage, stage.answer, stage.value
            self.width = self._widths(space, stage.width)
            if ledger.spent >= c.TRAIL_GROWTH * self._trail[-1][0]:
                self._trail.append((ledger.spent, self.answer))

    def _widths(self, space: Space, width: np.ndarray) -> np.ndarray:
        widths = c.FIRST_WIDTH * self._space.domain.scale() if self.width is None else self.width
        widths = widths.copy()
        if len(width) == len(space.kept):
            widths[space.kept] = width
        return widths

    def _hearing(self, space: Space, descent: SurfaceDescent | None) -> Hearing:
        middle = (self._begun + self.ledger.spent) / 2
        earlier = min(self._trail, key=lambda mark: abs(mark[0] - middle))[1]
        width = self._widths(space, np.zeros(0))
        hearing = Hearing(self._space, self.ledger, self._options.is_robust, self.answer, width)
        hearing.earlier, hearing.rivals, hearing.doubt = earlier, self._rivals, self._doubt
        hearing.has_run_away = self._is_farther(c.RUNAWAY)
        hearing.take(descent)
        return hearing

    def _is_farther(self, scales: float) -> bool:
        domain = self._space.domain
        return not (np.abs(self.answer - domain.start) < scales * domain.scale()).all()

    @property
    def _least_verdict(self) -> int:
        return self.ledger.filled(c.LEAST_VERDICT // 2) + c.LEAST_VERDICT // 2

    def _verdict_calls(self, space: Space) -> int:
        budget, region = self.ledger.budget, space.region
        if region.is_whole.all() and c.WHOLE_VERDICT_SHARE * budget >= c.SMALL_VERDICT:
            return max(int(c.WHOLE_VERDICT_SHARE * budget), self._least_verdict)
        calls = max(c.VERDICT_SHARE * budget, min(c.SMALL_VERDICT_SHARE * budget, c.SMALL_VERDICT))
        return max(int(min(calls, c.MOST_VERDICT)), self._least_verdict)

    def _end(self, space: Space) -> int:
        """The calls that may be spent before the hearing."""
        budget, region = self.ledger.budget, space.region
        levels = c.CALIBRATIONS * Hearing.calibration_calls(self.ledger) * bool(len(region.limits))
        return budget - self._verdict_calls(space) - levels


def _settings_near(plan: np.ndarray, settings: list[np.ndarray]) -> np.ndarray:
    """`plan` with every setting of its choices, or if those are many, with one choice changed."""
    changes = [rows - plan * rows.any(0) for rows in settings]
    if math.prod(map(len, settings)) <= c.MOST_SETTINGS:
        return plan + np.array([sum(rows) for rows in itertools.product(*changes)])
    return np.unique(plan + np.vstack(changes), axis=0)
