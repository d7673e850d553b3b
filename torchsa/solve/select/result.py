"""The result of `select`, as fields and as a table. SciPy makes this file slow to import."""

import numpy as np
from scipy.optimize import OptimizeResult

from torchsa.running.tables import Table, Tabular
from torchsa.solve.result import with_digits
from torchsa.solve.select.candidates import Candidates, described
from torchsa.solve.select.race import Race
from torchsa.solve.select.standing import Standing

# So many plans, in so many characters each, fit on a screen.
_SHOWN_PLANS, _PLAN_WIDTH = 20, 40


class SelectionResult(Tabular, OptimizeResult):
    """The result of `select`, with a row for each candidate from the cheapest."""

    def _table(self) -> Table:
        order = np.lexsort((self.difference, np.arange(len(self.means)) != self.best))
        rows = []
        for i in order[:_SHOWN_PLANS]:
            gap = with_digits(self.difference[i], np.transpose(self.difference_interval)[i])
            outputs = [f"{value:.4g}" for value in self.outputs[i]] if "outputs" in self else []
            figures = f"{self.runs[i]:,}", f"{self.means[i]:.6g}", f"{self.means_stderr[i]:.2g}"
            gap = ("best", "") if i == self.best else gap
            rows.append([str(i), self._plan(i), *figures, *gap, *outputs])
        header = ["", "plan", "runs", "cost", "standard error", "difference"]
        header += [f"{100 * self.level:g}% interval"]
        header += [f"output {place}" for place in range(len(rows[0]) - len(header))]
        more = [f"{len(order) - len(rows):,} dearer ones are not shown."] * (len(order) > len(rows))
        return Table(header, rows, [*more, f"{self.message} It took {self.nfev:,} evaluations."], 2)

    def _plan(self, index: int) -> str:
        plan = self.get("names", self.candidates)[index]
        if isinstance(plan, np.ndarray) and plan.dtype == float:
            return np.array2string(plan, threshold=8, formatter={"all": "{:g}".format})
        text = plan if isinstance(plan, str) else getattr(plan, "__name__", None) or described(plan)
        return text if len(text) <= _PLAN_WIDTH else f"{text[: _PLAN_WIDTH - 3]}..."


def result_of(
    race: Race, standing: Standing, candidates: Candidates, level: float, is_done: bool
) -> SelectionResult:
    best, everyone = standing.best, range(len(candidates))
    means = [race.mean(i) for i in everyone]
    differences = [race.difference(i, best) for i in everyone]
    fault = standing.fault(candidates) if is_done else "The search is under way."
    result = SelectionResult(
        best=best,
        x=candidates.plan(best),
        candidates=candidates.plans(),
        fun=means[best].mean,
        fun_stderr=means[best].error,
        fun_interval=means[best].interval(level),
        means=np.array([found.mean for found in means]),
        means_stderr=np.array([found.error for found in means]),
        difference=np.array([found.mean for found in differences]),
        difference_interval=tuple(np.transpose([found.interval(level) for found in differences])),
        runs=race.runs,
        failures=race.failures,
        level=level,
        nfev=int(race.runs.sum()),
        success=not fault,
        message=fault or standing.conclusion(candidates),
    )
    if others := result.failures.sum() - result.failures[best]:
        result.message += f" {others:,} calls of other plans gave NaN, and were left out."
    if candidates.names is not None:
        result.update(name=candidates.names[best], names=list(candidates.names))
    if count := len(race.limits):
        table = np.array([[race.mean(i, 1 + j)[:2] for j in range(count)] for i in everyone])
        result.update(outputs=table[..., 0], outputs_stderr=table[..., 1])
    return result
