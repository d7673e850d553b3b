"""The search that `find_root` runs: approach the root, calibrate the slopes, then refine."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsa.core.history import Rows, record, with_history
from torchsa.solve.loop import new_result
from torchsa.solve.roots.adaptive import adaptive, suits
from torchsa.solve.roots.approach import Site, approach
from torchsa.solve.roots.averaged import averaged
from torchsa.solve.roots.calibration import calibrate
from torchsa.solve.roots.retrospective import retrospective
from torchsa.solve.roots.shelf import leave_shelf
from torchsa.solve.roots.trial import Stage, Trial

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

METHODS: dict[str, Callable[[Trial, Site], Stage[None]]] = {
    "averaged": averaged,
    "adaptive": adaptive,
    "retrospective": retrospective,
}


class RootSearch:
    """Turns the stages, which are generators, into the `ask` and `tell` of a `Search`."""

    def __init__(self, trial: Trial, method: str) -> None:
        self.budget, self.done = trial.budget, False
        self._trial, self._method = trial, method
        self._history: Rows = []
        self._stages = self._run()
        self._request = next(self._stages)

    def ask(self) -> tuple[np.ndarray, list[int]]:
        return self._request

    def tell(self, values: Any) -> None:
        try:
            # Far from the root, sums of squares may overflow. The stages discard what did.
            with np.errstate(over="ignore", invalid="ignore"):
                self._request = self._stages.send(values)
        except StopIteration:
            self.done = True
        record(self._history, self._trial.calls, self._answer)

    def result(self) -> "OptimizeResult":
        return with_history(self._answer(), self._history)

    def _answer(self) -> "OptimizeResult":
        trial = self._trial
        half_width = np.inf if trial.failure else trial.half_width
        success, message = self._verdict()
        if trial.caveat and not trial.failure:
            message += f" No interval is valid: {trial.caveat}."
        if trial.lost:
            message += f" {trial.lost} calls were NaN or infinite, and were left out."
        return new_result(
            x=trial.estimate.copy(),
            fun=trial.residual.copy(),
            interval=(trial.estimate - half_width, trial.estimate + half_width),
            level=trial.level,
            at_bound=trial.domain.room(trial.estimate) <= 0,
            method=self._method,
            nfev=trial.calls,
            nit=trial.batches,
            success=success,
            message=message,
        )

    def _figures(self) -> dict[str, Any]:
        trial = self._trial
        figures = {
            "parameters/x": trial.iterate.tolist(),
            "average/x": trial.estimate.tolist(),
            "residual": float(np.linalg.norm(trial.residual)),
        }
        if np.isfinite(trial.half_width).all():
            figures["half_width/x"] = trial.half_width.tolist()
        return figures

    def _run(self) -> Stage[None]:
        trial = self._trial
        site = yield from approach(trial)
        while site and (yield from leave_shelf(trial, site)):
            site = None if trial.failure else (yield from approach(trial, site.widths))
        if site is None:
            return
        trial.withhold_interval("too few calls were made near the root")
        # Pooled gains may be a chance likeness, and serve alone only where J cannot be inverted.
        jacobian = site.cloud.jacobian
        if site.gains is None or (jacobian.relative_error < np.inf and not jacobian.singular):
            site = yield from calibrate(trial, site)
        if self._method == "auto":
            self._method = "adaptive" if suits(trial, site) else "averaged"
        yield from METHODS[self._method](trial, site)

    def _verdict(self) -> tuple[bool, str]:
        trial = self._trial
        if not self.done:
            return False, "The search is under way."
        if trial.failure:
            return False, f"{trial.failure}."
        if trial.tolerance is None:
            return True, "Found a root."
        if trial.precise:
            return True, "Found a root to within the tolerance."
        return False, "The budget ran out before the tolerance was met. Raise either."
