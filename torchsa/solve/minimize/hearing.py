"""A search's last step, and the case that it then puts to the shared verdict."""

import math
from typing import Any

import numpy as np

from torchsa.solve.estimate import Estimate
from torchsa.solve.minimize import constants as c
from torchsa.solve.minimize import lattice
from torchsa.solve.minimize.descent import SurfaceDescent, aim
from torchsa.solve.minimize.ledger import Asking, Calls, Ledger
from torchsa.solve.minimize.space import Space
from torchsa.solve.minimize.surface import Surface
from torchsa.solve.verdict.case import Case
from torchsa.solve.verdict.moves import steps, swaps
from torchsa.solve.verdict.ruling import SUCCESS, Claims, Failure, failure
from torchsa.solve.verdict.trial import Findings, Trial


class Hearing:
    """Its points are whole plans, since the start need not lie in the last stage's space.

    Attributes:
        earlier: The answer after about half of the work.
        rivals: Other plans that the contest should try.
        doubt: What those might have gained, had they been searched further.
    """

    def __init__(
        self, space: Space, ledger: Ledger, is_robust: bool, answer: np.ndarray, width: np.ndarray
    ) -> None:
        self._whole, self._ledger, self._is_robust, self._width = space, ledger, is_robust, width
        self._space, self.answer, self.earlier = space, answer, answer
        self.rivals, self.doubt, self.has_run_away = list[np.ndarray](), 0.0, False
        self._is_trimmed = is_robust  # Whether the contest leaves out wild values.
        self._descent: SurfaceDescent | None = None
        self._surface: Surface | None = None
        self._multipliers = np.zeros(len(space.region.limits))
        self._misses = np.zeros((0, len(self._multipliers)))

    @staticmethod
    def calibration_calls(ledger: Ledger) -> int:
        """Those of each round."""
        return ledger.filled(max(c.CALIBRATION_SHARE * ledger.budget, 2))

    def take(self, descent: SurfaceDescent | None) -> None:
        """The model whose minimum is the answer, if there is one."""
        if descent and not self.has_run_away and (surface := descent.finish()):
            self._descent, self._surface, self._space = descent, surface, descent.space
            self._width = self._width.copy()
            self._width[descent.space.kept] = np.sqrt(descent.width * descent.model.usual_width)
            self._is_trimmed |= descent.rare.phase == "ignored"
            self.answer, self._multipliers = descent.best(surface, self._misses, descent.answer)

    def contest(self, calls: int) -> Asking[np.ndarray]:
        """The plan that wins one."""
        trial = Trial(self._case(calls), [], is_last=False)
        yield from self._answer(trial)
        return trial.champion

    def verdict(self, level: float, calls: int) -> Asking[dict[str, Any]]:
        """The figures of the result, from at least so many calls if they are left."""
        ledger, start, surface = self._ledger, self._whole.domain.start, self._surface
        yield from self._calibrate(calls)
        if self._descent and surface:  # The cost may be singular on a face.
            short = self._descent.best(surface, self._misses, self.answer, is_final=False)[0]
            self.rivals = [short, *self.rivals]
        if self.has_run_away:
            self.answer, self.earlier = start, self.answer
        case = self._case(min(ledger.left, 2 * calls))
        trial = Trial(case._replace(is_sure=self._lead() > c.CONVINCING), [])
        *_, paired, alone = yield from self._answer(trial)
        found = trial.findings
        assert found is not None
        self.answer, runs = found.point, Calls.joined([paired, alone])
        runs = runs if np.array_equal(paired.plans[0], found.point) else alone
        wild = self._descent.rare.phase if self._descent else ""
        # A few runs may meet no rare cost.
        deviation = surface.deviation if surface and wild == "counted" else 0.0
        figures = measured(runs, found.point, level, self._is_robust, deviation)
        gain = _gain(paired, start, found.point, self._is_robust, deviation)
        failures = np.isnan(runs.costs[(runs.plans == found.point).all(1)]).sum()
        judged = _gain(paired, start, found.point, self._is_trimmed, deviation)
        found = found._replace(failures=int(failures), improvement=judged)
        fault = failure(trial.case, found, claims := self._claims(found))
        slight, progress = c.OF_THE_WAY**2 * abs(judged.mean), found.progress
        if not fault and self.doubt > claims.excess + slight:
            fault = Failure("kinds")
        elif fault == Failure("noisy") and progress.mean - progress.error > slight > 0:
            fault = Failure("falling")  # The doubt is then the search's own progress.
        message = fault.message if fault else f"{SUCCESS}."
        message += " Some values were wild, with no sign that they move it." * (wild == "ignored")
        message += f" {ledger.failures:,} values were not finite." * bool(ledger.failures)
        figures.update(improvement=gain.mean, improvement_interval=gain.interval(level))
        if len(self._multipliers):
            figures["binding"] = self._multipliers != 0
        if len(self._misses):  # And they may meet no event that the calibration has met.
            count = found.values[0].count * found.size or 1
            errors = np.fmax(figures["outputs_stderr"], self._misses.std(0) / math.sqrt(count))
            figures["outputs_stderr"] = errors
        return figures | {"success": not fault, "message": message}

    def _calibrate(self, kept: int) -> Asking[None]:
        """Runs at the answer correct the outputs' levels. The second round checks the first."""
        descent, surface, ledger = self._descent, self._surface, self._ledger
        if not (descent and surface and len(self._multipliers)):
            return
        calls, plain = self.calibration_calls(ledger), surface.corrected(self._misses)[0]
        for _ in range(min(c.CALIBRATIONS, (ledger.left - kept) // calls)):
            runs = yield from ledger.run(np.tile(self.answer, (calls, 1)), np.arange(calls))
            fitted = plain.at(descent.space.points(self.answer))
            misses = (runs.values - fitted)[~np.isnan(runs.costs), 1:]
            self._misses = np.vstack([self._misses, misses])
            self.answer, self._multipliers = descent.best(surface, self._misses, self.answer)

    def _lead(self) -> float:
        """That of the answer over the start, in the model's eyes. Limits decide for themselves."""
        start, descent, surface = self._whole.domain.start, self._descent, self._surface
        if len(self._multipliers) or not (descent and surface and self._space.spans(start)):
            return math.inf
        return surface.lead(self._space.points(start), descent.model.first_width) / self._caution

    @property
    def _caution(self) -> float:
        """About 1.4 for normal noise, and more for heavy tails, whose errors read too small."""
        if not (self._descent and self._surface) or self._descent.archive.is_discrete:
            return 1.0
        return float(np.clip(self._surface.fits[0].tails, 1, c.HEAVIEST)) ** 2

    def _case(self, calls: int) -> Case:
        whole, ledger = self._whole, self._ledger
        is_discrete = bool(self._space.region.is_whole.any()) and not self.has_run_away
        return Case(
            answer=self.answer,
            start=whole.domain.start,
            earlier=self.earlier,
            neighbours=self._neighbours,
            noise=self._noise,
            is_discrete=is_discrete,
            limits=whole.region.limits,
            multipliers=self._multipliers,
            budget=calls,
            least=1,
            holds=whole.holds,
            aim=aim(self._multipliers),
            is_robust=self._is_trimmed,
            parallel=ledger.parallel,
            seen=self._seen(),
        )

    def _seen(self) -> tuple[np.ndarray, int, np.ndarray] | None:
        if not (self._surface and len(self._misses) and self._space.spans(self.answer)):
            return None
        surface = self._surface.corrected(self._misses)[0]
        return surface.at(self._space.points(self.answer)), len(self._misses), self._misses.std(0)

    def _answer(self, trial: Trial) -> Asking[list[Calls]]:
        batches = []
        while requests := trial.requests:
            size, count = requests[0].size, len(requests)
            plans = np.repeat([request.point for request in requests], size, axis=0)
            numbers = np.add.outer([size * each.stream for each in requests], np.arange(size))
            calls = yield from self._ledger.run(plans, numbers.ravel())
            batches.append(calls.only(slice(len(plans))))
            values = batches[-1].values.reshape(count, size, -1)
            means = values.mean(1)
            if self._is_trimmed:
                means[:, 0] = [Estimate.of(costs, True).mean for costs in values[..., 0]]
            trial.tell(means)
        return batches

    def _noise(self, move: np.ndarray, is_priced: bool) -> float:
        if not self._surface or self._is_trimmed:
            return 0.0
        space, surface = self._space, self._surface
        move = space.points(self.answer + move) - space.points(self.answer)
        return surface.noise(move, is_priced)

    def _neighbours(self, plan: np.ndarray, number: int, misses: int) -> list[np.ndarray]:
        if self.has_run_away:
            return []
        space, surface, rng = self._space, self._surface, np.random.default_rng(number)
        region, point = space.region, space.points(plan)
        if not space.spans(plan):  # Another kind has won.
            return self.rivals
        if not region.is_whole.any():
            ends = region.pulled_in(point, region.box.project(point + self._moves(point, rng)))
        elif surface:
            surface, errors = surface.corrected(self._misses)
            # The fits may be off about a limit, so plans come in turn from several margins.
            margins = [errors * each for each in (c.MARGINS if len(errors) else c.MARGINS[:1])]
            lists = [lattice.ranked(surface, point, each, rng) for each in margins]
            ends = np.array([end for ends in zip(*lists) for end in ends][: c.WHOLE_NEIGHBOURS])
            ends = ends.reshape(-1, len(point))
        else:
            ones, order = np.ones(len(point)), np.flatnonzero(region.is_whole)
            ends = point + (steps(ones, order) + swaps(ones, order, order, c.WHOLE_NEIGHBOURS))
            ends = ends[region.holds(ends)]
        return [*self.rivals[: c.AXES] * (not number), *space.plans(ends)]

    def _moves(self, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Along the way so far, onwards, and where the model knows least."""
        space, width = self._space, self._width[self._space.kept]
        way, last = (point - space.points(p) for p in (self._whole.domain.start, self.earlier))
        places = rng.permutation(len(point))[: c.AXES, None]
        axes = (places == np.arange(len(point))) * np.maximum(width, c.OF_THE_WAY * np.abs(way))
        moves = [last, c.OF_THE_WAY * way, -c.OF_THE_WAY * way, c.ONWARD * last]
        if surface := self._surface:
            flattest = np.linalg.eigh(surface.hessian)[1].T[:2] @ surface.frame.T
            axes = np.vstack([c.ONWARD * flattest, axes])
        return np.array(moves + [sign * axis for axis in axes[: c.AXES] for sign in (1, -1)])

    def _claims(self, found: Findings) -> Claims:
        descent, surface = self._descent, self._surface
        outputs = np.array([value.mean for value in found.values[1:]])
        if not (descent and surface):  # All that is known of the noise is what hides the progress.
            excess = np.nan_to_num(found.progress.error) * c.EXCESS
            return Claims(excess, outputs, False, self._ledger.has_noise, False, self.has_run_away)
        # The last probes only just show the bend, and the wider ones before them show it better.
        wider = descent.surface(c.POOLING ** (1 + c.POOLINGS)) or surface
        both = [(each, each.step()) for each in (surface, wider)]
        is_curved = any(each.is_curved(step) for each, step in both)
        excess = c.EXCESS * min(s.excess(step, descent.model.first_width) for s, step in both)
        if not descent.region.is_whole.any():
            # An excess that falls as 1 / calls is as large as what the last half has gained.
            excess = np.fmax(excess, found.progress.mean - found.progress.error)
        surface, errors = surface.corrected(self._misses)
        margins = aim(self._multipliers) * errors[: len(outputs)]
        levels = surface.at(surface.centre)[1:]
        breaches = levels - levels.clip(*surface.region.limits.T)
        return Claims(
            excess=excess + np.abs(self._multipliers) @ margins / c.EXCESS,
            outputs=levels - breaches.clip(-2 * margins, 2 * margins),
            is_curved=is_curved and (self._caution < c.HEAVY**2 or self._lead() > 1),
            is_moving=descent.model.is_moving,
            is_walled=self._ledger.is_flaky and bool(descent.model.multipliers[-1]),
            has_run_away=False,
        )


def measured(
    calls: Calls, plan: np.ndarray, level: float, is_robust: bool = False, deviation: float = 0.0
) -> dict[str, Any]:
    """The figures that the calls at `plan` give, with no verdict."""
    calls = calls.only((calls.plans == plan).all(1))
    calls = calls.only(np.unique(calls.seeds, return_index=True)[1])
    costs, *outputs = np.where(np.isfinite(calls.values), calls.values, np.nan).T
    cost, is_infinite = _estimate(costs, is_robust, deviation), math.inf in calls.values[:, 0]
    figures = {
        "fun": math.inf if is_infinite else cost.mean,
        "fun_stderr": cost.error,
        "fun_interval": (math.inf, math.inf) if is_infinite else cost.interval(level),
        "success": False,
        "message": "No optimum was confirmed: no calls were left for a verdict. Raise the budget.",
    }
    if outputs:
        means, errors = np.transpose([Estimate.of(output)[:2] for output in outputs])
        figures.update(outputs=means, outputs_stderr=errors)
    return figures


def _gain(
    calls: Calls, start: np.ndarray, plan: np.ndarray, is_robust: bool, deviation: float
) -> Estimate:
    if np.array_equal(start, plan):
        return Estimate(0.0, 0.0, len(calls.seeds))
    sides = [calls.only((calls.plans == each).all(1)) for each in (start, plan)]
    before, after = (side.costs[np.unique(side.seeds, return_index=True)[1]] for side in sides)
    return _estimate(before - after, is_robust, deviation)


def _estimate(values: np.ndarray, is_robust: bool, deviation: float) -> Estimate:
    found = Estimate.of(values, is_robust)
    return found._replace(error=max(found.error, deviation / max(found.count, 1) ** 0.5))
