"""Rare wild values: a cost that is real, or noise that says nothing of where the minimum is."""

import copy

import numpy as np

from torchsa.solve.minimize import constants as c
from torchsa.solve.minimize import walls
from torchsa.solve.minimize.archive import Archive, wild_seeds
from torchsa.solve.minimize.model import ModelStage
from torchsa.solve.minimize.region import PlanRegion
from torchsa.solve.minimize.surface import Surface


class RareValues:
    """Keeps the model stage on the mean, without paying for wild values that do not move it.

    If the calls on a seed are wild together, the simulation made them so, and they count in full.
    So they do if nothing else varies, as with the chance of an event. Otherwise a robust fit finds
    a minimum first. A linear fit then looks widely around it, and Hausman's test asks whether the
    two differ. If they do not, the robust answer stands.

    Attributes:
        phase: From "unseen", either "suspected" and "counted", or "robust", "tested", and then
            "counted" or "ignored". It is "unseen" again if they do not recur.
        highs: The count of wild values above the others. `lows` is that of those below.
        robust: The robust model, while a linear one is tested.
    """

    def __init__(self, region: PlanRegion) -> None:
        self.region, self.phase = region, "unseen"
        self.calls = self.events = self.first_events = self.due = 0
        self.highs = self.lows = 0
        self.robust: ModelStage | None = None

    def after_step(
        self, model: ModelStage, seeds: list[int], archive: Archive, left: int
    ) -> ModelStage:
        """The model to go on with, which has `left` calls. `seeds` are the last batch's."""
        if self.phase == "ignored":
            return model
        # Earlier calls were drawn in other frames, where other changes were usual.
        calls = archive.recent(max(len(seeds), c.RECENT_CALLS), model.point, model.frame)
        calls = calls.only(~walls.undefined(calls))
        wild, others_differ = wild_seeds(calls)
        self.calls += len(seeds)
        self.events += len(new := wild.intersection(seeds))
        is_together, budget = False, self.calls + left
        for seed in new:
            own = calls.values[calls.seeds == seed, 0] - np.median(calls.values[:, 0])
            is_together |= abs(np.median(own)) > c.TOGETHER * np.ptp(own)
            is_high = bool(own.max() > -own.min())
            self.highs, self.lows = self.highs + is_high, self.lows + (not is_high)
        if self.phase == "unseen" and new:
            is_real = is_together or model.sharing > c.WILD_SHARING or not others_differ
            self._begin(model, is_real, budget)
        elif self.phase in ("robust", "suspected") and self.calls >= self.due:
            model = self._confirm(model, budget)
        elif self.phase == "tested" and self.calls >= self.due:
            self.phase, fits = "counted", self._both_fits(model, archive)
            # Values that are wild on one side alone add to the mean, as costs do.
            is_lopsided = min(self.highs, self.lows) <= c.ONE_SIDED * max(self.highs, self.lows)
            if self.robust and not is_lopsided and not (fits and _differ(*fits, c.FIRST_TEST)):
                self.phase, model, self.robust = "ignored", self.robust, None
        if self.phase in ("suspected", "counted", "tested"):
            model.gap = min(self.calls // self.events, budget // c.LEAST_WILD_BATCHES)
        return model

    def _begin(self, model: ModelStage, is_real: bool, budget: int) -> None:
        self.first_events, self.due = self.events, self.calls + round(c.RECURRENCE_SHARE * budget)
        if is_real:
            self.phase = "suspected" if self.events <= c.RECURRENCES else "counted"
            model.widen()
        else:
            self.phase, model.is_robust = "robust", True
            self.due = max(self.due, round(c.ROBUST_SHARE * budget))

    def _confirm(self, model: ModelStage, budget: int) -> ModelStage:
        """Wild values that have not come again were a steep slope, which a wide frame had met."""
        if self.events < self.first_events + c.RECURRENCES:
            self.phase, self.highs, self.lows = "unseen", 0, 0
            model.gap = 0
        elif self.phase == "suspected":
            self.phase = "counted"
        else:
            self.robust, model = model, copy.copy(model)
            self.phase, self.due = "tested", self.calls + round(c.TEST_SHARE * budget)
            model.widen()
        model.is_robust = False
        return model

    def at_end(self, model: ModelStage, archive: Archive) -> ModelStage:
        """The model whose answer stands."""
        if self.phase in ("robust", "suspected"):  # Nothing has tested them, so they count.
            self.phase, model.is_robust = "counted", False
        if not self.robust:
            return model
        fits = self._both_fits(model, archive)
        if fits and (
            _differ(*fits, c.LAST_TEST)
            or fits[0].lead(self.robust.point, model.first_width) > c.CONVINCING
        ):
            return model
        self.phase, model, self.robust = "ignored", self.robust, None
        return model

    def _both_fits(self, model: ModelStage, archive: Archive) -> tuple[Surface, Surface] | None:
        calls = archive.near(model.point, model.frame)
        linear, robust = (model.surface(self.region, calls, flag) for flag in (False, True))
        return (linear, robust) if linear and robust else None


def _differ(linear: Surface, robust: Surface, multiple: float) -> bool:
    """Whether the wild values move the slope, by so many standard errors."""
    size, cost = len(linear.centre), linear.fits[0]
    change = np.hypot.reduce(cost.slope - robust.fits[0].slope)
    # Wilson and Hilferty's quantile of χ² over its degrees of freedom.
    chance = (1 - 2 / (9 * size) + multiple * (2 / (9 * size)) ** 0.5) ** 1.5
    return bool(change > chance * np.hypot.reduce(cost.errors[:, :size].ravel()))
