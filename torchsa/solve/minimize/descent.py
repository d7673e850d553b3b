"""The model stage: a model, the calls that it fits, and its watch on rare values."""

import copy

import numpy as np

from torchsa.solve.figures import band, narrowest, windows
from torchsa.solve.minimize import constants as c
from torchsa.solve.minimize import lattice
from torchsa.solve.minimize.archive import Archive, in_frame
from torchsa.solve.minimize.ledger import Calls, Ledger
from torchsa.solve.minimize.model import ModelStage, coefficients
from torchsa.solve.minimize.rare import RareValues
from torchsa.solve.minimize.space import Space
from torchsa.solve.minimize.surface import Surface


class SurfaceDescent:
    """It starts from `start` with all the past calls that lie in its space, and aims to `end`."""

    def __init__(
        self,
        space: Space,
        start: np.ndarray,
        width: np.ndarray,
        ledger: Ledger,
        end: int,
        is_robust: bool,
    ) -> None:
        self.space, self._ledger, self._end, self._is_robust = space, ledger, end, is_robust
        self.region = region = space.region
        self.model, self.rare = ModelStage(region, start, width, is_robust), RareValues(region)
        self.archive = Archive(region.size, 1 + len(region.limits))
        self._add((past := ledger.past).only(space.spans(past.plans)))

    @property
    def size(self) -> int:
        cheap = max(c.CHEAP_BATCH, coefficients(self.region.size) / 2)
        cheap = min(cheap, c.CHEAP_BATCH_SHARE * self._ledger.budget)
        # Until noise shows, each batch runs its centre on two seeds.
        return max(self.model.batch_size, int(cheap), 2 * self.least * self._seems_exact)

    @property
    def least(self) -> int:
        return self.model.group_size

    @property
    def answer(self) -> np.ndarray:
        return self.space.plans(self.model.answer)

    @property
    def value(self) -> float:
        return self.model.value

    @property
    def width(self) -> np.ndarray:
        return self.model.width

    def propose(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        points, numbers = self.model.propose(self.region, count, rng)
        return self.space.plans(points), numbers

    def learn(self, calls: Calls) -> None:
        ledger = self._ledger
        self._add(calls)
        if ledger.is_flaky:  # An edge that noise blurs is no wall to lean on.
            self.model.failing = c.FAILING_AT_RANDOM
        self.model.is_exact = self._seems_exact
        self.model.learn(self.region, self.archive, ledger.spent / self._end)
        if not (self._seems_exact or self._is_robust):
            left = max(self._end - ledger.spent, 0)
            self.model = self.rare.after_step(self.model, calls.seeds.tolist(), self.archive, left)

    def finish(self) -> Surface | None:
        """The fits around the answer that stands.

        They take in farther calls for as long as that moves the minimum by less than its noise,
        after Lepski's rule for bandwidths.
        """
        self.model = model = self.rare.at_end(self.model, self.archive)
        if (first := self.surface()) is None:
            return None
        step, found = first.step(), first
        noise = first.excess(step, model.width)
        for count in range(1, 1 + c.POOLINGS):
            wider = self.surface(c.POOLING**count) or first
            move = in_frame(first.frame, wider.frame @ wider.step().offset) - step.offset
            if not 0 <= move @ (first.hessian + step.pressure) @ move / 2 < noise:
                break
            found = wider
        return found

    def surface(self, widening: float = 1.0) -> Surface | None:
        model = copy.copy(self.model)
        model.frame = widening * model.frame
        return model.surface(self.region, self.archive.near(model.point, model.frame))

    @np.errstate(all="ignore")
    def bands(self, plan: np.ndarray, level: float) -> np.ndarray | None:
        """An estimate and an interval for the cost of `plan` and for each output, for a log.

        Each seed's first call ran the answer of its time. The fits only carry those values to
        `plan`, since their own level is biased, and the size of that change widens the band.
        """
        if (surface := self.surface()) is None:
            return None
        archive = self.archive
        is_first = np.diff(archive.seeds, prepend=-1) != 0
        is_used = is_first & (archive.seeds >= 0) & ~np.isnan(archive.values[:, 0])
        changes = surface.at(self.space.points(plan)) - surface.at(archive.points[is_used])
        values = archive.values[is_used] + changes
        return narrowest(
            [
                band(values[each], np.abs(changes[each].mean(0)), level, self._is_robust)
                for each in windows(len(values))[:2]  # Fewer single runs would miss a rare cost.
            ]
        )

    def best(
        self, surface: Surface, misses: np.ndarray, known: np.ndarray, is_final: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The plan that the fits put first, well inside the limits, and each limit's multiplier.

        A wide quadratic is biased in level. `misses` has a row for each run near the plan
        `known`, of the outputs less their fits, and corrects that.
        """
        region, count = self.region, len(self.region.limits)
        surface, errors = surface.corrected(misses)
        margins = aim(self.model.multipliers[:count]) * errors
        step = surface.step(margins, is_final=is_final)
        if count:  # The steps are linear in the outputs, so a second one takes in their curvature.
            bends = [step.offset @ fit.hessian @ step.offset / 2 for fit in surface.fits[1:]]
            step = surface.shifted(np.array(bends[:count])).step(margins, is_final=is_final)
        point, box = surface.centre + surface.frame @ step.offset, region.box
        if region.is_whole.any():
            point = lattice.ranked(
                surface, self.space.points(known), margins, self._ledger.rng("plans")
            )[0]
        else:
            is_low, is_high = np.abs(point - box[1:]) < c.THINNEST * self.width
            point = np.where(is_low, box.low, np.where(is_high, box.high, point))
            point = region.pulled_in(surface.centre, point)
        return self.space.plans(point), step.multipliers[:count]

    @property
    def _seems_exact(self) -> bool:
        """Rounding seldom repeats a plan, and an output's noise may not have begun."""
        return self.region.is_plain and not self._ledger.has_noise

    def _add(self, calls: Calls) -> None:
        self.archive.add(self.space.points(calls.plans), calls.values, calls.seeds)


def aim(multipliers: np.ndarray) -> float:
    """The standard errors inside each binding limit at which all are likely to hold."""
    from scipy.special import ndtri  # Slow to import.

    return float(-ndtri(c.MISSED / max(int(np.count_nonzero(multipliers)), 1)))
