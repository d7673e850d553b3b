"""The stages after a search: the outputs' levels, a contest, and fresh runs of its winner."""

from typing import NamedTuple

import numpy as np

from torchsa.core.saved_state import Checkpointed
from torchsa.solve.minima import calibration, lattice
from torchsa.solve.minima import constants as c
from torchsa.solve.minima.appraisal import Appraisal
from torchsa.solve.minima.archive import Archive
from torchsa.solve.minima.budget import Budget
from torchsa.solve.minima.contest import Contest, onward
from torchsa.solve.minima.model import ModelDescent
from torchsa.solve.minima.region import Region
from torchsa.solve.minima.surface import Surface


class Findings(NamedTuple):
    """What a search hands to its ending.

    Attributes:
        key: The number of the next batch, which names a contest's seeds.
        left: The calls that are not spent.
        candidates: Points to try beside the answer, each after its role.
        width: The scale of each variable.
        surface: The model's fits, if the answer is the model's.
        wild: What was made of wild values: a phase of `RareValues`.
    """

    shares: Budget
    key: int
    left: int
    candidates: list[tuple[str, np.ndarray]]
    width: np.ndarray
    model: ModelDescent | None
    surface: Surface | None
    archive: Archive
    is_robust: bool
    wild: str
    rng: np.random.Generator


class Ending(Checkpointed):
    """calibration → contest → estimate → done. Only a problem with limits is calibrated.

    Attributes:
        misses: The outputs less their fits, in each run of the calibration.
        is_confirmed: Whether the contest, the model or a binding limit showed a minimum.
    """

    checkpointed = (
        *("stage", "answer", "misses", "contest", "appraisal", "binding", "is_confirmed", "fault"),
    )
    _checkpointed_parts = ("contest", "appraisal")

    def __init__(self, region: Region, answer: np.ndarray) -> None:
        self.region, self.stage, self.answer = region, "calibration", answer
        self.misses = np.zeros((0, len(region.limits)))
        self.contest, self.appraisal = Contest(region), Appraisal()
        self.binding, self.is_confirmed = np.zeros(len(region.limits), dtype=bool), False
        self.fault = ""

    def propose(self, shares: Budget) -> tuple[np.ndarray, np.ndarray]:
        """The next points, and the number of each one's seed."""
        if self.stage == "calibration":
            return np.tile(self.answer, (shares.calibration, 1)), np.arange(shares.calibration)
        if self.stage == "contest":
            return self.contest.propose()
        return self.appraisal.propose(self.region.box.start, self.answer)

    def learn(self, values: np.ndarray, found: Findings) -> None:
        if self.stage == "calibration" and found.surface:
            misses = calibration.misses_at(found.surface, self.answer, values)
            self.misses = np.vstack([self.misses, misses])
            self.aim(found)
        elif self.stage == "contest":
            self.contest.learn_round(values)
            if self.contest.left:
                self._admit_plans(found)
            else:
                self._judge(found)
        else:
            self.appraisal.learn(values, found.is_robust)
            self.stage = "done"

    def aim(self, found: Findings) -> None:
        """Take the model's last step, and open the contest unless more calibration is due."""
        if found.surface and not self.region.is_whole.any():
            self.answer, self.binding = calibration.model_minimum(found.surface, self.misses)
            if len(self.misses) < c.CALIBRATIONS * found.shares.calibration:
                return
        shares, is_robust = found.shares, found.is_robust or found.wild == "ignored"
        # A search of release 0.1 has kept fewer calls back.
        calls = min(shares.contest, max(found.left - 3 * shares.replications // 2, found.left // 2))
        self.contest = Contest(self.region, is_robust, found.key, calls, shares.round)
        self.stage = "contest"
        self._admit_candidates(found)
        self._admit_plans(found)

    def _admit_candidates(self, found: Findings) -> None:
        contest, region, model, surface = self.contest, self.region, found.model, found.surface
        start, candidates = region.box.start, list(found.candidates)
        first = dict(candidates).get("first", self.answer)
        if model and surface:
            if self._may_have_wandered(found) and not region.is_whole.any():
                first = start
            elif not contest.is_robust:  # A few runs may miss a cost that the model has seen.
                waited = c.WILD_VALUES * model.gap // model.group_size
                contest.least_runs = max(waited, int(c.LEAST_RUNS * surface.heaviness))
                contest.deviation, contest.slope_noise = surface.deviation, surface.slope_noise
            if not len(region.limits) and (region.box.room(self.answer) <= 0).any():
                candidates.append(("lowest", model.answer))  # The cost may be singular on a face.
        contest.admit("plan" if region.is_whole.any() else "first", first)
        for role, point in [("rival", self.answer), ("start", start), *candidates]:
            contest.admit(role, point)
        if region.is_plain:
            contest.admit("onward", onward(region, self.answer))
        sides = found.rng.choice([-1.0, 1.0], len(first)) * [[1], [-1]]
        if model and surface:
            ring = region.reflected(first, model.frame, c.RING * sides)
            contest.admit("ring", region.rounded(ring, first, found.rng))
        else:
            contest.admit("ring", region.box.project(first + sides * found.width))

    def _may_have_wandered(self, found: Findings) -> bool:
        """Whether the model cannot tell its answer from the start, which must then be beaten."""
        model, surface = found.model, found.surface
        if (
            not model
            or not surface
            or len(self.region.limits)
            or (model.basin and found.archive.is_discrete)
        ):
            return False
        return not surface.rules_out(self.region.box.start, surface.heaviness)

    def _admit_plans(self, found: Findings) -> None:
        """Keep the contest's field full of whole plans, and smaller as its calls run out."""
        contest = self.contest
        if not self.region.is_whole.any() or not found.surface:
            return
        most = c.MOST_PLANS * contest.left // found.shares.contest
        field = min(max(contest.left // c.CALLS_A_PLAN, c.LEAST_PLANS), most)
        if (count := field - sum(contest.roles[i] == "plan" for i in contest.live)) > 0:
            leader = contest.winner()
            base = contest.points[leader]
            misses = calibration.misses_at(found.surface, base, contest.values[leader])
            surface = calibration.corrected(found.surface, misses)
            contest.admit(
                "plan", lattice.neighbours(surface, base, contest.points, count, found.rng)
            )

    def _judge(self, found: Findings) -> None:
        contest, model, surface = self.contest, found.model, found.surface
        winner, start = contest.winner(), contest.place(self.region.box.start)
        if self.region.is_whole.any() and self._may_have_wandered(found):
            gain = contest.difference(start, winner)
            winner = winner if gain.mean > gain.reach(c.DROP_LEVEL) else start
        self.fault, self.answer = contest.fault(self.answer, winner), contest.points[winner]
        if self.region.is_whole.any():
            self.binding = contest.binding(winner)
        elif winner:
            self.binding = np.zeros_like(self.binding)
        # The model's evidence, and its ring, are for the place where it ended.
        is_there = not surface or (
            surface.is_near(self.answer) and contest.roles[winner] != "lowest"
        )
        is_surrounded = (is_there or not winner) and contest.is_surrounded(winner)
        self.is_confirmed = bool(self.binding.any()) or is_surrounded
        # A bend may be far narrower than the probes, so it counts only for a point that is better.
        gain = contest.difference(start, winner)
        is_better = gain.mean > gain.reach(c.DROP_LEVEL)
        if (
            model
            and is_there
            and (is_better or (surface and surface.rules_out(self.region.box.start)))
        ):
            self.is_confirmed |= model.surrounds(self.answer, self.region, found.archive)
        # The few runs to come may meet no rare cost.
        deviation = surface.deviation if surface and found.wild == "counted" else 0.0
        pairs = min(found.shares.replications // 2, found.left // 3)
        # Spare calls look for a rare cost in a function that has shown no noise.
        count = min(max(found.shares.replications, c.QUIET_REPLICATIONS), found.left - pairs)
        self.appraisal, self.stage = Appraisal(count, pairs, deviation), "estimate"
