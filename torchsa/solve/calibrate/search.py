"""A run of `calibrate`: a descent from the user's start, and from others if that misses."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchsa.core.streams import derive_seed
from torchsa.running.history import Rows, record, with_history
from torchsa.running.jobs import ModelCall
from torchsa.saving.checkpoints import encode, stamp
from torchsa.saving.interrupts import uninterrupted
from torchsa.saving.saved_state import Checkpointed, saved_fields, state_dict_attributes
from torchsa.solve import figures
from torchsa.solve.calibrate import constants as c
from torchsa.solve.calibrate.descent import GaussNewton, Progress
from torchsa.solve.calibrate.report import FitReport
from torchsa.solve.calibrate.sources import OutOfBudget, TorchModel
from torchsa.solve.loop import check_resumable, of_another_search

_FLAT = "It went on with differences, since Auto showed no slope in some parameter."


class Calibrating(Checkpointed):
    """The job that `calibrate` gives to the shared loop. A step is one round.

    Attributes:
        ending: The budget that has run out, if one has.
        best: While other starts are tried, the best descent that has settled.
        switched: Why differences have taken over from a torch model's gradient, if they have.
        is_checked: Whether that gradient has been compared with them.
        has_varied: Whether each statistic has ever shown noise.
    """

    checkpointed = (
        *("problem", "ending", "steps", "history", "now", "best", "switched", "is_checked"),
        "has_varied",
    )

    def __init__(self, descent: GaussNewton, report: FitReport, seed: int | None) -> None:
        self._descent, self._report, self._given_seed = descent, report, seed
        self._source, observed, domain = descent
        self.problem: dict[str, Any] = {
            "params": report.names,
            "bounds": np.array(domain[1:]),
            "observed": np.append(observed.mean, observed.units),
            "cov": np.zeros(0) if observed.cov is None else observed.cov,
        }
        self.budget, self.ending, self.steps, self.is_checked = self._source.budget, 0, 0, False
        self.history: Rows = []
        self.now, self.switched = Progress(self._source.rounded(domain.start)), ""
        self.best: Progress | None = None
        self.has_varied = np.full(observed.size, observed.cov is not None)

    @property
    def spent(self) -> int:
        return self._source.spent

    @property
    def done(self) -> bool:
        return self.ending >= self.budget

    @property
    def answer(self) -> Progress:
        return self.best or self.now

    def advance(self, bar: Any) -> None:
        source, before = self._source, self._source.state_dict()
        source.bar = bar
        try:
            changes = self._round()
        except OutOfBudget:
            changes = {"ending": self.budget, "now": self.answer, "best": None}
        except BaseException:
            source.load_state_dict(before)  # So that a resumed run is the unbroken one.
            raise
        with uninterrupted():
            vars(self).update(changes, steps=self.steps + 1)
            record(self.history, self.spent, self._result)
        is_overdue = self.spent >= min(c.PATIENCE * self.budget, c.MOST_PATIENCE)
        is_over = self.done or (is_overdue and self.answer.is_settled and self.answer.is_stalled)
        if is_over and self.answer.rounds and not self.has_varied.all():
            name = self._descent.observed.names[self.has_varied.argmin()]
            cure = "Drop it" if self.has_varied.any() else "Draw from rng or sim"
            raise ValueError(
                f"Invalid model, in which {name!r} never varies in {self.spent:,} replications, so "
                f"it has no weight. {cure}, start where it varies, or give its variance in cov=."
            )

    def _round(self) -> dict[str, Any]:
        descent, (now, switched, is_checked) = self._descent, self._vetted()
        by_gradient = isinstance(self._source, TorchModel) and not switched
        work, left = descent.work(self.now), self.budget - self.spent
        if is_last := left < 2 * work:
            work = left * (1 - 2 * c.LATE_TRIAL_SHARE)
        try:
            now = descent.round(now, work, self.steps, by_gradient)
        except ValueError:
            if self.best is None:
                raise
            return self._with_other_starts(self.best)  # The model fails where that start has led.
        last = now.pooled[-1]
        if by_gradient and not last.jacobians.any((0, 1)).all() and self.best is None:
            switched = _FLAT
        has_varied = self.has_varied | (last.cov.diagonal() > 0)
        changes = {"switched": switched, "is_checked": is_checked, "has_varied": has_varied}
        return changes | self._with_other_starts(now) | {"ending": self.budget * is_last}

    def _with_other_starts(self, now: Progress) -> dict[str, Any]:
        best, share = self.best, self.spent / self.budget
        if not (now.is_settled or (best and (share >= c.RETURN or now.age >= c.RESTART_ROUNDS))):
            return {"now": now}
        if best and not (now.is_near and self._is_better(now, best)):
            now = best
        if share < c.RESTARTS_END and self._p_value(now) < c.LOST:
            return {"now": Progress(self._source.rounded(self._other_start(now))), "best": now}
        return {"now": now, "best": None}

    def _is_better(self, now: Progress, best: Progress) -> bool:
        """By the same weights, since a model that is noisy enough fits anything."""
        ours, theirs = self._descent.pool(now), self._descent.pool(best)
        gaps = theirs.whitening @ (ours.mean - self._descent.observed.mean)
        return gaps @ gaps < c.GOOD * theirs.misfit or self._p_value(now) >= c.LOST

    def _p_value(self, now: Progress) -> float:
        return self._descent.pool(now).test(self._descent.domain.room(now.point) > 0, now.tail)[2]

    def _other_start(self, now: Progress) -> np.ndarray:
        """Its unit is a parameter's size, or the way that the fit has gone."""
        domain = self._descent.domain
        rng = np.random.default_rng(derive_seed(self._source.seed, "start", self.steps))
        moves = np.maximum(now.sizes, np.abs(now.point - domain.start)) * rng.normal(
            0, c.RESTART_SPREAD, len(now.point)
        )
        # A move towards a bound is squeezed so that it never gets there.
        rooms = np.where(moves < 0, domain.start - domain.low, domain.high - domain.start)
        return domain.start + moves / (1 + np.abs(moves) / rooms.clip(np.finfo(float).eps))

    def _vetted(self) -> tuple[Progress, str, bool]:
        """A torch model's gradient is checked once. Differences start a pool of their own."""
        now, source = self.now, self._source
        if not isinstance(source, TorchModel):
            return now, "", False
        source.begin(now.point)
        is_due = now.is_settled or (self.spent >= c.CHECK_BY * self.budget and bool(now.rounds))
        switched, is_checked = self.switched, self.is_checked
        if is_due and not (is_checked or switched):
            (now, switched), is_checked = self._descent.checked(now, self.steps), True
        is_new = bool(switched) and not now.bends
        return now._replace(is_lost=now.is_lost and not is_new), switched, is_checked

    def _result(self) -> Any:
        answer = self.answer
        pool = self._descent.pool(answer) if answer.rounds else None
        result = self._report.of(answer, pool, self.done)
        result.update(nfev=self.spent, nit=self.steps)
        if isinstance(self._source, TorchModel):
            result.update(self._source.compilation.fields(), differenced=bool(self.switched))
            result.update(message=f"{result.message} {self.switched}".strip())
        return result

    def result(self) -> Any:
        return self._report.by_name(with_history(self._result(), self.history))

    def figures(self) -> dict[str, Any]:
        result = self._result()
        curves = figures.coordinates(result, self.now.point)
        return figures.finite({"residual": result.fun**0.5}) | curves

    def witnesses(self, is_due: bool) -> tuple[list[ModelCall], np.ndarray] | None:
        return self._source.witnesses(self.answer.point, is_due)

    def rerun(self, calls: Sequence[ModelCall]) -> np.ndarray:
        return self._source.rerun(calls)

    def state_dict(self) -> dict[str, Any]:
        fields = saved_fields(self) | {"source": self._source.state_dict()}
        fields |= {"now": self.now._asdict(), "best": self.best and self.best._asdict()}
        return stamp("calibrate") | encode(fields, "state")

    def prepare_resume(self, saved: Any) -> Callable[[], None]:
        attributes, counts = state_dict_attributes(self, saved, "calibrate"), saved["source"]
        check_resumable(counts["budget"], self.budget, counts["seed"], self._given_seed)
        for name in ("now", "best"):
            attributes[name] = attributes[name] and Progress(**attributes[name])

        def resume() -> None:
            vars(self).update(attributes)
            self._source.load_state_dict(counts)

        return resume

    def _check_loaded(self, attributes: dict[str, Any]) -> None:
        for name, value in self.problem.items():
            if not np.array_equal(saved := attributes["problem"][name], value):
                raise of_another_search(name, saved)
