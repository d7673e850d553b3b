"""The order of `minimize`'s stages."""

from typing import NamedTuple

import numpy as np

from torchsa.core.checks import check_choice
from torchsa.core.saved_state import Checkpointed, Fields, migration, saved_fields
from torchsa.core.streams import derive_seed
from torchsa.solve.minima import balance, look
from torchsa.solve.minima import constants as c
from torchsa.solve.minima.archive import Archive
from torchsa.solve.minima.budget import Budget
from torchsa.solve.minima.contest import FALLS, Contest
from torchsa.solve.minima.coordinates import CoordinateDescent
from torchsa.solve.minima.directions import DirectionDescent
from torchsa.solve.minima.ending import Ending, Findings
from torchsa.solve.minima.format_1 import upgrade
from torchsa.solve.minima.model import ModelDescent
from torchsa.solve.minima.polish import Polish
from torchsa.solve.minima.rare import RareValues
from torchsa.solve.minima.record import Record
from torchsa.solve.minima.region import Region

# A checkpoint names its descent, so it resumes with that one even if the rule for choosing changes.
_DESCENTS: dict[str, type[CoordinateDescent | DirectionDescent]] = {
    "coordinates": CoordinateDescent,
    "directions": DirectionDescent,
}


class Batch(NamedTuple):
    """Points and their seeds. The stage needs the first `needed`, and the rest fill the workers."""

    points: np.ndarray
    seeds: list[int]
    needed: int


class MinimumSearch(Checkpointed):
    """descent → look → screening → model → polish, and then an `Ending`.

    Sweeps find the scales and the way in, and go on alone if the budget cannot pay for a model. A
    problem with more than bounds has a balance of its widths, and then the model. Only a function
    without noise is polished.

    Attributes:
        width: Each variable's, in the balance.
        rivals: Answers of earlier stages, which the last contest tries again.
    """

    checkpointed = (
        *("budget", "seed", "parallel", "is_robust", "method", "stage", "batches", "spent"),
        *("descent", "screening", "model", "rare", "polish", "may_polish", "ending"),
        *("archive", "record", "width", "rivals", "answer", "value", "fault"),
    )
    _checkpointed_parts = (
        *("descent", "screening", "model", "rare", "polish", "ending", "archive", "record"),
    )

    def __init__(
        self, region: Region, budget: int, seed: int, parallel: int = 1, is_robust: bool = False
    ) -> None:
        self.region, self.box, self.budget, self.seed = region, region.box, budget, seed
        self.parallel, self.is_robust = parallel, is_robust
        shares, start = self.shares, region.box.start
        self.method, self.stage, self.may_polish = shares.method, "descent", shares.has_polish
        self.batches = self.spent = 0
        self._runaway = c.RUNAWAY * self.box.scale()
        self.descent, self.screening = _DESCENTS[self.method](self.box), Contest(region)
        self.model: ModelDescent | None = None
        self.polish: Polish | None = None
        self.ending: Ending | None = None
        self.rare, self.record = RareValues(region), Record(start)
        self.archive = Archive(len(start), 1 + len(region.limits))
        self.rivals = np.zeros((0, len(start)))
        self.answer, self.value, self.fault = start, np.nan, ""
        self.width = np.maximum(c.FIRST_WIDTH * self.box.scale(), region.is_whole)
        if not region.is_plain:
            self.stage = "balance"
            self._balance_further(np.ones(len(start), dtype=bool))

    @migration(from_format=1)
    def _add_stages(self, fields: Fields) -> None:
        upgrade(fields, saved_fields(MinimumSearch(self.region, self.budget, seed=0)), self.region)

    def _blank_part(self, name: str, fields: Fields) -> Checkpointed | None:
        if fields[name] is None and name in ("model", "polish", "ending"):
            return None
        match name:
            case "descent":
                return _DESCENTS[check_choice("method", fields["method"], _DESCENTS)](self.box)
            case "model":
                return ModelDescent.blank(self.region)
            case "polish":
                return Polish(self.box.start, 0.0, self.box.scale())
            case "ending":
                return Ending(self.region, self.box.start)
        return getattr(self, name)

    @property
    def shares(self) -> Budget:
        return Budget(self.budget, self.parallel, self.region)

    @property
    def mover(self) -> Polish | ModelDescent | CoordinateDescent | DirectionDescent:
        return self.polish or self.model or self.descent

    @property
    def is_done(self) -> bool:
        return self.ending is not None and self.ending.stage == "done"

    def extend(self, budget: int) -> None:
        """Go on to a larger budget, from where the search stood before its ending."""
        self.budget = budget
        if self.ending and self._left >= self.shares.filled(self._least_batch):
            self.ending, self.fault = None, ""
            self._choose_stage()

    def propose(self) -> Batch:
        """The next points and their seeds. It changes nothing."""
        key, needed = self.batches, None
        if self.ending:
            points, numbers = self.ending.propose(self.shares)
            key = self.ending.contest.key if self.ending.stage == "contest" else key
        elif self.stage == "screening":
            points, numbers = self.screening.propose()
        elif self.stage == "model" and self.model:
            wanted = max(self.model.batch_size, self.shares.least_batch)
            count = min(self.shares.filled(wanted), self.shares.within(self._left))
            points, numbers = self.model.propose(self.region, count, self._rng("points"))
        else:
            if self.stage == "balance":
                points = balance.points(self.region, self.width)
            elif self.stage == "look":
                points = look.points(self.box, self.answer, self._rng("points"))
            else:
                points = (self.polish or self.descent).propose(self.box, self._rng("points"))
            # Workers that would be idle repeat the batch on other seeds.
            numbers, rows = np.divmod(np.arange(self.shares.filled(len(points))), len(points))
            points, needed = points[rows], len(points)
        seeds = {number: derive_seed(self.seed, key, number) for number in set(numbers.tolist())}
        return Batch(points, [seeds[number] for number in numbers.tolist()], needed or len(points))

    @np.errstate(over="ignore", invalid="ignore", divide="ignore", under="ignore")
    def learn(self, batch: Batch, values: np.ndarray) -> None:
        """`values` has a row for each point: its cost and its outputs."""
        values = np.where(np.isfinite(values).all(1, keepdims=True), values, np.nan)
        self.batches += 1
        self.spent += len(values)
        was_flaky = self.record.is_flaky
        self.record.count(batch.points, values[:, 0])
        if self.ending:
            return self.ending.learn(values, self._findings())
        if self.stage == "screening":
            return self._screen(values)
        if self.shares.has_model and self.stage != "polish":
            # A sweep's probes pile up on a bound, where one singular cost could spoil every fit.
            is_kept = (self.box.room(batch.points) > 0).all(1) | (self.stage == "model")
            self.archive.add(batch.points[is_kept], values[is_kept], np.array(batch.seeds)[is_kept])
        points, copies = batch.points[: batch.needed], len(values) // batch.needed
        costs = values[: copies * batch.needed, 0].reshape(copies, -1)
        if self.stage == "balance":
            return self._balance_further(
                balance.is_short(points, values[: len(points)], self.width)
            )
        if self.polish:
            self.polish.learn(self.box, points, costs[0])
            self.record.has_noise |= self.polish.has_noise
            if not self.record.has_noise:
                self.answer, self.value = self.polish.point, self.polish.value
        elif self.model:
            self.record.note_extremes(points, costs[0])
            self._step_model(self.model, batch.seeds)
        elif self.stage == "look":
            return self._begin_screening(look.finds(points, costs.mean(0)))
        elif self.record.is_flaky and not was_flaky and self.descent.is_scouting:
            self.descent = CoordinateDescent(self.box)  # It has taken random failures for walls.
        else:
            self._sweep(points, self.record.screened(costs.mean(0), self.is_robust))
        self._choose_stage()

    def _balance_further(self, is_short: np.ndarray) -> None:
        calls = self.shares.filled(1 + 2 * len(is_short) + c.REPEATS)
        if self.batches == c.BALANCE_ROUNDS:  # These have no effect.
            self.width = np.where(is_short, self.descent.usual_width, self.width)
        elif is_short.any() and self.spent + calls <= c.BALANCE_SHARE * self.budget:
            self.width = self.width * np.where(is_short & (self.batches > 0), c.BALANCE_FACTOR, 1)
            return
        self._begin_model(self.box.start, self.width, self.width)

    def _sweep(self, points: np.ndarray, costs: np.ndarray) -> None:
        descent, record = self.descent, self.record
        record.note_extremes(points, costs)
        descent.learn(self.box, points, costs)
        if descent.steps and not np.isnan(costs[0]):
            self.value = record.average(descent.steps, descent.last_good, self.value, costs[0])
            self.answer = self.box.project(record.averages[1])

    def _step_model(self, model: ModelDescent, seeds: list[int]) -> None:
        model.learn(self.region, self.archive, self.spent / self.budget)
        if self.record.has_noise and not self.is_robust:
            model = self.rare.after_step(model, seeds, self.archive, self._left)
        self.model, self.answer, self.value = model, model.answer, model.value

    def _choose_stage(self) -> None:
        if self.polish and self.record.has_noise:
            self.polish, self.stage = None, "model" if self.model else "descent"
        elif self.may_polish and self.spent >= c.POLISH_FROM * self.budget:
            self.may_polish = False
            if np.isfinite(self.record.lowest_value) and not self.record.has_noise:
                self._begin_polish()
        elif self.stage == "descent" and self.shares.has_model and self._has_descended():
            self.stage = "look"
            return None if self.shares.has_look else self._begin_screening(self.rivals)
        if not (np.abs(self.mover.point - self.box.start) < self._runaway).all():
            self.fault = "The function falls without end: it has no minimum. Bound it."
        is_settled = self.polish is not None and self.polish.is_settled
        if self.fault or is_settled or self._left < self.shares.filled(self._least_batch):
            self._end()

    def _has_descended(self) -> bool:
        """Whether the sweeps have had their share, and enough is left for a model."""
        share, shares = self.spent / self.budget, self.shares
        before = shares.screening + shares.has_look * shares.filled(look.size(shares.dimension))
        if self._left - before < max(c.LEAST_MODEL_SHARE * self.budget, 2 * self.parallel):
            return False
        if share >= c.MOST_DESCENT_SHARE or self.descent.steps >= c.MOST_SWEEPS:
            return True
        return share >= c.DESCENT_SHARE and not self.descent.is_scouting

    def _begin_screening(self, finds: np.ndarray) -> None:
        """In noise that no seed shares, sweeps can go astray, and so they must beat the start."""
        calls, start = self.shares.screening, self.box.start
        self.screening = Contest(self.region, self.is_robust, self.batches, calls, calls)
        self.screening.admit("first", start if self.descent.noise_square else self.answer)
        self.screening.admit("start", start)
        self.screening.admit("rival", np.vstack([self.answer, *finds]))
        self.stage = "screening"

    def _screen(self, values: np.ndarray) -> None:
        self.screening.learn_round(values)
        winner, width = self.screening.winner(), self.descent.usual_width
        start = self.screening.points[winner]
        self.rivals = np.array([self.answer, start])
        if (start != self.box.start).any() and self.method == "coordinates":
            widest = c.WIDEST_SHARED * width + np.abs(start - self.box.start)
            width = np.minimum(self.descent.width, widest)
        self._begin_model(start, self.descent.usual_width, width)

    def _begin_model(self, start: np.ndarray, scouted: np.ndarray, width: np.ndarray) -> None:
        self.model = ModelDescent(self.region, start, scouted, width, self.is_robust)
        self.answer, self.stage = start, "model"

    def _begin_polish(self) -> None:
        lowest, width = self.record.lowest, c.POLISH_WIDTH * self.descent.usual_width
        near, width = (
            (self.model.point, self.model.width) if self.model else (self.record.averages[0], width)
        )
        self.polish = Polish(lowest, self.record.lowest_value, np.abs(lowest - near) + width)
        self.stage = "polish"

    def _end(self) -> None:
        if self.model and not self.polish:
            self.model = self.rare.at_end(self.model, self.archive)
            self.answer = self.model.answer
            if self.model.long_steps >= c.STILL_MOVING:
                self.fault = self.fault or FALLS
        self.ending = Ending(self.region, self.answer)
        self.ending.aim(self._findings())

    def _findings(self) -> Findings:
        model, record, surface = self.model, self.record, None
        if model and not self.polish:
            surface = model.surface(self.region, self.archive.near(model.point, model.frame))
        candidates = [("earlier", point) for point in self.rivals]
        if not (model or self.polish):  # The long average has the least noise.
            candidates.append(("first", self.box.project(record.averages[0])))
        if self.region.is_plain and (not model or not record.has_noise or record.failures):
            candidates.append(("lowest", record.lowest))
        return Findings(
            shares=self.shares,
            key=self.batches,
            left=self.budget - self.spent,
            candidates=candidates,
            width=self.descent.usual_width,
            model=model,
            surface=surface,
            archive=self.archive,
            is_robust=self.is_robust,
            wild=self.rare.phase,
            rng=self._rng("ending"),
        )

    @property
    def _least_batch(self) -> int:
        return self.model.group_size if self.model and not self.polish else self.mover.batch_size

    @property
    def _left(self) -> int:
        return self.budget - self.spent - self.shares.reserve

    def _rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng(derive_seed(self.seed, self.batches, purpose))
