"""The searching half of `optimize`: `Newton`'s steps on a budget, and the case that they make."""

import math

import numpy as np
from torch import Tensor

from torchsa.core.pairing import Pairing
from torchsa.optim.newton import constants as c
from torchsa.optim.newton.noises import Noises
from torchsa.optim.newton.optimizer import answer_of
from torchsa.optim.newton.search import NewtonSearch
from torchsa.optim.newton.solution import Solution, solution
from torchsa.saving.interrupts import uninterrupted
from torchsa.saving.saved_state import Checkpointed
from torchsa.solve.optimize.model import Model
from torchsa.solve.optimize.neighbours import Neighbours
from torchsa.solve.optimize.problem import LimitedNewton
from torchsa.solve.optimize.schedule import Schedule
from torchsa.solve.optimize.whole import rounded
from torchsa.solve.verdict.case import Case
from torchsa.solve.verdict.ruling import Claims

# A search has run away if it is so many times farther out than its start. It also has if it ends
# the second number of times farther out, and the third times farther than its earlier answer.
_RUNAWAY, _FAR, _STILL_GROWING = 1e15, 1e3, 10.0
# Answers are kept each time that the work has grown by this factor. The oldest of so many is from
# about half of the work.
_MILESTONE_GROWTH, _MILESTONES = 1.5, 2
# A cost is made of steps if this share of the recent calls met some. A small call may miss them.
_STEPPED = 0.3
# Echoes show nothing while their likeness is under this multiple of the least that is told.
_LOST = 2
# A search is up against a region where the model fails if this share of its calls do.
_WALLED = 0.05
# An output with no noise may stay this share of itself outside a curved limit that it aims at.
_ROUNDING = 1e-3
# A stretch has met a rare cost if it is so many times noisier than usual. This share of the loudest
# stretch's noise may be mere rounding.
_RARE, _ROUNDED_NOISE = 100.0, 1e-6
# The guards see an objective that has a tape at its start, and once it has come near its answer.
_INSPECTED_STEPS = 0, 127


class Descent(Checkpointed):
    """A search, with what it must remember for its trial.

    Attributes:
        start: The feasible point at which the run began.
        stepped: The moving share of the calls that met a cost made of steps.
        milestones: The work and the answer at a few earlier times.
        pinned: As for `LimitedNewton`.
    """

    checkpointed = ("start", "stepped", "milestones", "pinned")

    def __init__(
        self, model: Model, optimizer: LimitedNewton, is_whole: np.ndarray, level: float
    ) -> None:
        self._model, self._optimizer, self._level = model, optimizer, level
        self.is_whole, self.region = is_whole, optimizer.coordinates().region
        self.start = self._rounded(self.region.project(optimizer.coordinates().read()))
        self.stepped = 0.0
        self.milestones: list[tuple[int, np.ndarray]] = []
        self.pinned: np.ndarray | None = None
        self._solved: tuple[NewtonSearch, Solution] | None = None

    @property
    def search(self) -> NewtonSearch:
        if search := self._optimizer.search:
            return search
        return NewtonSearch(
            self.start, self._optimizer.coordinates().shapes, len(self.region.limits)
        )

    @property
    def steps(self) -> int:
        return self._optimizer.param_groups[0]["step"]

    @property
    def is_stepped(self) -> bool:
        """Whether single coordinates should be moved across the cost's steps."""
        if self.stepped < _STEPPED or self.is_whole.all():
            return False
        return len(self.start) <= c.DENSE and not self.search.units.is_network

    @property
    def is_discrete(self) -> bool:
        return self.is_stepped or bool(self.is_whole.any() and self.pinned is None)

    @property
    def is_relaxed(self) -> bool:
        """Whether another search will follow, once the whole coordinates are settled."""
        return self.pinned is None and bool(self.is_whole.any() and not self.is_whole.all())

    @property
    def may_be_stuck(self) -> bool:
        """Whether the cost is flat in some direction, or its curvature lost in the noise."""
        search = self.search
        if search.metric is None or not search.age or not search.has_intervals:
            return False
        if search.twin.work:
            return not search.twin.has_met.all()
        return search.metric.likeness < _LOST * c.LEAST_LIKENESS

    @property
    def has_rare_costs(self) -> bool:
        """Whether some stretch was far noisier than both an earlier one and most of the others.

        The average has then met too few such costs for its error to be known.
        """
        rows, *squares = self.search.average.tallies
        if not squares:
            return False
        noises = np.sqrt(squares[Noises._fields.index("priced")] / rows)
        usual = max(np.median(noises), _ROUNDED_NOISE * noises.max())
        return bool((noises > _RARE * np.maximum(np.minimum.accumulate(noises), usual)).any())

    @property
    def is_out_of_range(self) -> bool:
        return _is_farther(self.search.point, self.start, _RUNAWAY)

    @property
    def has_run_away(self) -> bool:
        point, earlier = self.search.point, self._earlier()
        is_growing = _is_farther(point, earlier, _STILL_GROWING) or self._is_outside_limits
        return self.is_out_of_range or (is_growing and _is_farther(point, self.start, _FAR))

    @property
    def _is_outside_limits(self) -> bool:
        """Whether it has stayed outside some limit. One that it aims at is crossed now and then."""
        average, limits = self.search.average, self.region.limits
        if not len(limits) or not average.means:
            return False
        means = [np.append(0, mean[-len(limits) :]) for mean in average.means[average.first :]]
        is_outside = [np.abs(self.region.excess(m)) > _ROUNDING * np.abs(m[1:]) for m in means]
        return bool(np.all(is_outside, axis=0).any())

    def step(self, schedule: Schedule, rows: int) -> None:
        pairings: list[Pairing] = []

        def closure(pairing: Pairing) -> Tensor:
            pairings.append(pairing)
            if len(pairings) == 1 and self.steps in _INSPECTED_STEPS:
                self._model.compilation.inspect(pairing)
            return self._model.surrogate(pairing)

        self._optimizer.pinned = self.pinned
        with self._model.restored_on_failure():
            self._optimizer.advance(closure, rows)
        with uninterrupted():
            # A call that failed reports nothing, and counts as one run.
            figures = np.array([[max(p.evaluations, rows), p.has_steps] for p in pairings], float)
            for pairing, (runs, met) in zip(pairings, self._model.over_ranks(figures).tolist()):
                schedule.count(runs, rows, pairing.is_checked)
                self.stepped += c.MEMORY * (met - self.stepped)
            work = schedule.spent - schedule.begun
            if not self.milestones or work >= _MILESTONE_GROWTH * self.milestones[-1][0]:
                kept = self.milestones[1 - _MILESTONES :]
                self.milestones = [*kept, (work, self.search.answer(self.region))]

    def restart(self, point: np.ndarray) -> None:
        """Search afresh from a contest's winner, whose whole coordinates then stay."""
        if self.is_whole.any():
            self.pinned = np.where(self.is_whole, point, np.nan)
        self._optimizer.restart(point)
        self.milestones = []

    def begin_again(self) -> None:
        """From the start, with nothing learned."""
        self._optimizer.restart(self.start)
        self.stepped, self.milestones, self.pinned = 0.0, [], None

    def solution(self) -> Solution:
        """With no interval where the search only saw the cost with its steps joined."""
        search = self.search
        if self._solved is None or self._solved[0] is not search:
            self._optimizer.pinned = self.pinned
            answer = answer_of(self._optimizer, self._level)
            found = answer[1] if answer else solution(search, self.region, self._level)
            if self.is_stepped or self.is_whole.all():
                found = found._replace(reach=found.reach + np.inf, fault="stepped")
            self._solved = (
                search,
                found._replace(reach=np.where(self.is_whole, np.inf, found.reach)),
            )
        return self._solved[1]

    def answer(self) -> np.ndarray:
        return self.start if self.is_out_of_range else self._rounded(self.solution().point)

    def case(self, budget: int, least: int) -> Case:
        found, search, earlier = self.solution(), self.search, self._earlier()
        points = self.start, earlier, found.point
        case = Case(
            answer=self._rounded(found.point),
            start=self.start,
            earlier=self._rounded(earlier),
            neighbours=Neighbours(search, self.region, points, self.is_whole, self.is_stepped),
            noise=search.noise_along,
            is_discrete=self.is_discrete,
            limits=self.region.limits,
            multipliers=found.multipliers,
            budget=budget,
            least=least,
        )
        # On a staircase, the mean over the iterates is not the value at their mean.
        if self.is_discrete and found.multipliers.any() and self.stepped < _STEPPED:
            case = case._replace(anchor=(found.point, found.outputs, search.average.rows))
        if self.has_run_away:
            case = case._replace(neighbours=lambda *_: [], noise=lambda *_: 0.0)
            return case._replace(answer=self.start, earlier=search.point)
        return case

    def claims(self) -> Claims:
        search, found = self.search, self.solution()
        # The excess is about a chi-square, and this is near its upper twentieth.
        excess = found.excess * (1 + 2 * math.sqrt(2 / len(self.start))) + found.priced_reach / 2
        return Claims(
            excess=excess,
            outputs=found.outputs,
            is_curved=bool(search.twin.has_met.all()) and not search.average.is_drifting,
            is_moving=search.metric is not None and (search.average.is_drifting or not search.age),
            is_walled=search.failing > _WALLED and search.age > 0,
            has_run_away=self.has_run_away,
        )

    def _earlier(self) -> np.ndarray:
        return self.milestones[0][1] if self.milestones else self.solution().point

    def _rounded(self, point: np.ndarray) -> np.ndarray:
        return rounded(point, self.is_whole, self.region)


def _is_farther(point: np.ndarray, origin: np.ndarray, factor: float) -> bool:
    return bool(np.abs(point).max() > factor * (1 + np.abs(origin).max()))
