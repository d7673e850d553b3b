"""A run of `optimize`: a search, then a trial of its answer, and another search if that lost."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchsa.core.costs import SimulationError
from torchsa.estimators.taping.check import CHECKED_ROWS
from torchsa.inference.gauge import MOST_ROWS
from torchsa.optim.newton.solution import FAULTS
from torchsa.running.history import Rows, record, with_history
from torchsa.running.jobs import ModelCall
from torchsa.saving.checkpoints import encode, stamp
from torchsa.saving.interrupts import uninterrupted
from torchsa.saving.saved_state import (
    Checkpointed,
    Fields,
    migration,
    saved_fields,
    state_dict_attributes,
)
from torchsa.solve import figures
from torchsa.solve.optimize.descent import Descent
from torchsa.solve.optimize.model import Model
from torchsa.solve.optimize.problem import LimitedNewton, labels
from torchsa.solve.optimize.recent import Recent
from torchsa.solve.optimize.report import Names, OptimumReport
from torchsa.solve.optimize.schedule import UNPRICED_STEPS, Schedule
from torchsa.solve.optimize.vetting import Vetting
from torchsa.solve.verdict.case import Request
from torchsa.solve.verdict.ruling import failure
from torchsa.solve.verdict.trial import Trial

# One step of the run is so many of `Newton`, so that a callback's result costs little beside it.
_STEPS = 4
# A tolerance is looked at when the work has grown by this factor. More looks would pick lucky ones.
_LOOK_GROWTH = 1.15
# With whole and other coordinates, the first search takes this share of the budget, and the contest
# that settles the whole ones the second.
_RELAXED_SHARE, _SETTLING_SHARE = 0.4, 0.2
# A search can go on from a contest's winner while this share of the budget is left.
_WORTH_RESTARTING = 0.35
# A checkpoint keeps so many calls at a time, each with this share of the work so far.
_WITNESSES, _WITNESS_SHARE = 4, 1 / 128


class OptimumOptions(NamedTuple):
    """The arguments of `optimize` that concern the run, checked."""

    budget: int
    tolerance: float | None
    level: float
    seed: int | None
    batch: int | None
    is_whole: np.ndarray
    has_estimator: bool
    is_logged: bool = False


class OptimumRun(Checkpointed):
    """The job that `optimize` gives to the shared loop.

    Attributes:
        problem: The arguments that a checkpoint must share.
        sign: What makes the objective a cost to minimise.
        steps: Those that the loop has taken.
        looked: The work when the tolerance was last looked at.
        has_looked_around: Whether this search has been broken off for a contest.
        hearing: During a trial: its budget, whether it gives the verdict, and the run's budget.
        log: That trial's values so far.
    """

    _checkpointed_parts = ("schedule", "descent", "vetting")
    checkpointed = (
        *("problem", "history", "steps", "looked", "has_looked_around", "hearing", "log"),
        *_checkpointed_parts,
    )

    def __init__(self, model: Model, optimizer: LimitedNewton, options: OptimumOptions) -> None:
        self._model, self._optimizer, self._options = model, optimizer, options
        self.budget, coordinates = options.budget, optimizer.coordinates()
        self.descent = Descent(model, optimizer, options.is_whole, options.level)
        region, has_tolerance = coordinates.region, options.tolerance is not None
        units = self.descent.search.units
        self.schedule = Schedule(self.budget, units, model.estimator, has_tolerance)
        self.vetting = Vetting(model, may_prefer=not options.has_estimator)
        self.problem = {
            "parameters": [list(param.shape) for param in coordinates.params],
            "bounds": [region.low, region.high, region.sum_numbers()],
            "limits": region.limits.tolist(),
            "maximize": optimizer.defaults["maximize"],
            "estimator": type(model.estimator).__name__,
            "integrality": np.flatnonzero(options.is_whole).tolist(),
            "batch": options.batch,
        }
        self.sign = -1 if optimizer.defaults["maximize"] else 1
        names = Names(labels(optimizer), coordinates.shapes)
        self._report = OptimumReport(names, region, options.level, self.sign, options.tolerance)
        self.history: Rows = []
        self.steps, self.looked, self.has_looked_around = 0, 0, False
        self.hearing: tuple[int, bool, int] | None = None
        self.log: list[np.ndarray] = []
        self._trial: Trial | None = None
        self._has_begun = False
        self._recent = Recent()
        # A network bends too much between its steps for a band.
        if options.is_logged and self.descent.search.has_intervals:
            optimizer.observer = self._recent.add
        self.schedule.check()
        if has_tolerance and not self.descent.search.has_intervals:
            raise ValueError(
                f"Invalid tolerance={options.tolerance:g}, since {FAULTS['many']}. Leave it out."
            )

    @property
    def spent(self) -> int:
        return self.schedule.spent

    @property
    def done(self) -> bool:
        return self._trial is not None and self._trial.findings is not None

    def advance(self, bar: Any) -> None:
        before = self.spent
        self.compile()
        self.schedule.most_rows = self._model.compilation.most_rows(MOST_ROWS)
        if self._trial is None:
            self._search_on()
        elif self._trial.requests:
            self._answer(self._trial)
        with uninterrupted():
            self.steps += 1
            if self._trial is not None and not self._trial.requests:
                self._search_again_if_due(self._trial)
            record(self.history, self.spent, self._result)
        bar.update(self.spent - before)

    def compile(self) -> None:
        """Once in each process. A resumed run has paid for it already."""
        if self._has_begun:
            return
        compilation, schedule = self._model.compilation, self.schedule
        begin = partial(compilation.begin, self.budget / schedule.calls(self.budget), True)
        rows = self._model.checked_at(self.descent.start, begin)
        with uninterrupted():
            self._has_begun = True
            schedule.spent += 0 if schedule.spent else rows

    def point(self) -> np.ndarray:
        """The best answer so far."""
        return self._trial.champion if self._trial else self.descent.answer()

    def result(self) -> Any:
        return with_history(self._result(), self.history)

    def figures(self) -> dict[str, Any]:
        result, search, limits = self._result(), self.descent.search, self.descent.region.limits
        if self._optimizer.observer is None:
            costs = figures.plain_costs([result.fun, *result.get("outputs", ())], limits)
        elif self.done:
            costs = figures.costs(figures.measured(result), limits)
        else:
            bands = self._recent.bands(result.x, search.metric, self.sign, result.level)
            costs = figures.costs(bands, limits)
        prices = figures.finite({"prices": list(result.get("prices", ()))})
        return costs | prices | figures.coordinates(result, search.point)

    def _result(self) -> Any:
        descent, trial = self.descent, self._trial
        if trial is None or trial.findings is None:
            result = self._report.under_way(self.point(), descent.solution(), descent.search.level)
        else:
            result = self._report.judged(trial, descent.solution(), descent.claims())
        result.update(nfev=self.spent, nit=self.steps, **self._model.compilation.fields())
        if switched := self.vetting.switched:
            result.update(message=f"{result.message} {switched}")
        result.update(differenced=bool(switched))
        return result

    def _search_on(self) -> None:
        descent, schedule = self.descent, self.schedule
        for _ in range(_STEPS):
            end = self.budget - schedule.reserve(self.budget, descent.is_discrete)
            end -= CHECKED_ROWS * (self._model.compilation.tape is not None)
            end = min(end, int(_RELAXED_SHARE * self.budget)) if descent.is_relaxed else end
            rows = schedule.rows(end, descent.steps)
            is_ending = not rows or descent.is_out_of_range or self._is_precise()
            if self.vetting.is_due(schedule, descent.steps, is_ending) and self._vet():
                return None
            if is_ending:
                return self._end_search(is_early=bool(rows))
            if not (rows := schedule.rows(end, descent.steps)):  # The check has taken some.
                continue
            if self._should_look_around():
                self.has_looked_around = True
                return self._open_trial(schedule.reserve(self.budget / 2, False), is_last=False)
            try:
                descent.step(schedule, rows)
            except SimulationError:  # A cost that overflows far out has no minimum.
                if not descent.has_run_away:
                    raise
                return self._end_search(is_early=True)
            if descent.steps == UNPRICED_STEPS:
                schedule.check()

    def _vet(self) -> bool:
        """Whether the search starts again, on differences."""
        descent, schedule, was_switched = self.descent, self.schedule, bool(self.vetting.switched)
        point = descent.answer() if self.vetting.checks else descent.start
        spent, changes = self.vetting.step(schedule, point)
        with uninterrupted():
            vars(self.vetting).update(changes)
            # It is no work of the search's, whose calls would grow too soon.
            schedule.spent, schedule.begun = schedule.spent + spent, schedule.begun + spent
            if self.vetting.widths is not None:
                self._model.take_differences(self.vetting.widths)
            if is_new := bool(self.vetting.switched) and not was_switched:
                descent.begin_again()
                schedule.begun, self.has_looked_around = schedule.spent, False
                schedule.price = schedule.checked_price = 2.0 * len(point)
        return is_new

    def _is_precise(self) -> bool:
        tolerance, descent = self._options.tolerance, self.descent
        due = max(_LOOK_GROWTH * self.looked, self.schedule.begun + self.schedule.patience)
        if tolerance is None or self.spent < due or descent.is_discrete:
            return False
        self.looked, widths = self.spent, descent.solution().half_widths(descent.region)
        return bool((widths[~descent.is_whole] <= tolerance).all()) and not descent.has_rare_costs

    def _should_look_around(self) -> bool:
        """Once in a search, values show whether the cost falls again beyond a flat stretch."""
        descent = self.descent
        if self.has_looked_around or descent.is_stepped or descent.is_whole.any():
            return False
        return self._can_restart and descent.may_be_stuck

    @property
    def _can_restart(self) -> bool:
        return self.budget - self.spent >= _WORTH_RESTARTING * self.budget

    def _end_search(self, is_early: bool) -> None:
        descent = self.descent
        if not descent.has_run_away:  # Far out, the roundings of the two need not agree.
            self.schedule.spent += self._model.checked_at(
                descent.answer(), self._model.compilation.check
            )
        budget = self.budget - self.spent
        is_last = not descent.is_relaxed or descent.has_run_away
        if not is_last:
            budget = min(budget, int(_SETTLING_SHARE * self.budget))
        elif is_early:
            budget = min(budget, self.schedule.reserve(2 * self.spent, descent.is_discrete))
        self._open_trial(budget, is_last)

    def _open_trial(self, budget: int, is_last: bool) -> None:
        budget = max(budget, self.schedule.reserve(0, False))
        trial = Trial(self.descent.case(budget, self.schedule.least_value_rows), [], is_last)
        vars(self).update(_trial=trial, hearing=(budget, is_last, self.budget), log=[])

    def _answer(self, trial: Trial) -> None:
        calls = [call for request in trial.requests for call in self._calls(request)]
        values = self._model.values(calls)
        values = values.reshape(len(trial.requests), -1, values.shape[1]).mean(1)
        values[:, 0] *= self.sign
        with uninterrupted():
            trial.tell(values)
            self.log = trial.log
            self.schedule.spent += sum(call.replications for call in calls)

    def _calls(self, request: Request) -> list[ModelCall]:
        """A request as equal calls that fit the memory."""
        count = math.ceil(request.size / self.schedule.most_rows)
        rows, path = (
            self.schedule.granted(request.size // count),
            (self.descent.steps, request.stream),
        )
        return [
            ModelCall(request.point, self._model.seed("trial", *path, k), rows)
            for k in range(count)
        ]

    def _search_again_if_due(self, trial: Trial) -> None:
        has_lost = any(trial.gains) and not np.array_equal(trial.champion, self.descent.start)
        if trial.findings and not (
            has_lost
            and self._can_restart
            and failure(trial.case, trial.findings, self.descent.claims())
        ):
            return
        if any(trial.gains) or self.descent.is_relaxed:
            self.descent.restart(trial.champion)
            self.schedule.begun, self.has_looked_around = self.spent, False
        self._trial, self.hearing, self.log = None, None, []

    def witnesses(self, is_due: bool) -> tuple[list[ModelCall], np.ndarray] | None:
        if not is_due:
            return None
        rows = self.schedule.granted(max(_WITNESS_SHARE * self.spent, self.schedule.least_rows))
        point = self.point().copy()
        calls = [
            ModelCall(point, self._model.seed("witness", self.spent, k), rows)
            for k in range(_WITNESSES)
        ]
        return calls, self.rerun(calls)

    def rerun(self, calls: Sequence[ModelCall]) -> np.ndarray:
        """In torch, whose draws are the same whether or not a run has a tape."""
        return self._model.values(calls, in_torch=True)

    def state_dict(self) -> dict[str, Any]:
        return {
            "run": stamp("optimize") | encode(saved_fields(self), "state"),
            "optimizer": self._optimizer.state_dict(),
            "estimator": self._model.estimator.state_dict(),
            "lost_tape": self._model.compilation.loss,
        }

    def prepare_resume(self, saved: Any) -> Callable[[], None]:
        run, given = saved.get("run") if isinstance(saved, dict) else None, self._options.seed
        attributes = state_dict_attributes(self, run, "optimize")
        if given not in (None, seed := saved["optimizer"]["param_groups"][0]["seed"]):
            raise ValueError(
                f"Invalid seed={given}: the checkpoint's run has seed={seed}. Pass that or None to "
                "resume it, or name another path."
            )

        def resume() -> None:
            self._optimizer.load_state_dict(saved["optimizer"])
            self._model.estimator.load_state_dict(saved.get("estimator", {}))
            vars(self).update(attributes)
            if self.vetting.widths is not None:
                self._model.take_differences(self.vetting.widths)
            if loss := saved.get("lost_tape"):
                self._model.compilation.lose(loss)
            self._optimizer.coordinates().write(self.descent.search.point)
            if self.hearing is None or self.budget > self.hearing[2]:  # The search goes on.
                self.hearing, self.log = None, []
            else:
                case = self.descent.case(self.hearing[0], self.schedule.least_value_rows)
                self._trial = Trial(case, self.log, is_last=self.hearing[1])

        return resume

    @migration(from_format=2)
    def _go_on_from_the_answer(self, fields: Fields) -> None:
        """Format 2 kept nothing back for a verdict, so the work that this lacks is given back."""
        spent = min(fields.pop("spent"), self.budget - self.schedule.reserve(self.budget, False))
        prices = {name: fields.pop(name) for name in ("price", "checked_price")}
        bounds = list(map(np.array, fields["problem"]["bounds"]))
        fields.update(
            problem=fields["problem"] | {"bounds": bounds, "integrality": [], "batch": None},
            schedule={"spent": spent, "begun": spent, **prices},
            descent=saved_fields(self.descent) | {"start": fields.pop("start")},
            vetting=saved_fields(self.vetting),
        )
        fields.update(steps=0, looked=0, has_looked_around=False, hearing=None, log=[])
        del fields["gains"]

    def _check_loaded(self, attributes: Fields) -> None:
        for name, value in self.problem.items():
            saved = attributes["problem"].get(name)
            if not (np.array_equal(saved, value) if name == "bounds" else saved == value):
                raise ValueError(
                    f"Invalid checkpoint, of a run whose {name} were {saved!r:.200}, and not "
                    f"{value!r:.200}. Repeat that run's arguments, or name another path."
                )
