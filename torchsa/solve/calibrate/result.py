"""The result of `calibrate`, as two tables and a plot."""

import math
from typing import Any

import numpy as np

from torchsa.core.extras import require
from torchsa.core.statistics import ratio, student_quantile
from torchsa.running.tables import Table, as_text
from torchsa.solve.result import Result, rounded, with_digits

_SHOWN_ROWS = 30
# In percent. An estimate near 0 would otherwise flatten the others' bars.
_WIDEST = 150


class Calibration(Result):
    """SciPy's `OptimizeResult`. The manual's page on `calibrate` lists its fields."""

    def plot(self) -> Any:
        """A Matplotlib figure of the estimates, and of each statistic beside its simulated mean."""
        pyplot, x, places = require("matplotlib.pyplot", "plot"), _flat(self.x), self._shown()
        counts = min(len(x), _SHOWN_ROWS), len(places)
        size, heights = (7.0, 0.3 * sum(counts) + 1.8), [count + 1 for count in counts]
        figure, (top, bottom) = pyplot.subplots(
            2, figsize=size, height_ratios=heights, layout="constrained"
        )
        # Each is drawn as a share of its own size, since their units differ.
        ends = np.array([_flat(end) for end in self.interval])[:, : counts[0]]
        shares = 100 * ratio(np.abs(ends - x[: counts[0]]), np.abs(x[: counts[0]]))
        shares = np.where(np.isfinite(ends), shares, np.nan)
        top.errorbar(np.zeros(counts[0]), range(counts[0]), xerr=shares, fmt="o", capsize=3)
        top.set_xlim(np.clip(top.get_xlim(), -_WIDEST, _WIDEST))
        top.set_xlabel(f"{100 * self.level:g}% interval, in % of the estimate")
        _label(top, [f"{name} = {value:.4g}" for name, value in zip(self.names, x[: counts[0]])])
        reach = student_quantile(self.level, math.inf)
        bottom.axvspan(-reach, reach, alpha=0.15)
        bottom.axvline(0)
        bottom.plot(self._gaps()[places], range(counts[1]), "ko")
        bottom.set_xlabel("observed less simulated, in standard errors")
        parts = (np.array(self.statistics), self.observed, self.simulated)
        rows = zip(*(part[places] for part in parts))
        _label(bottom, [f"{name}: {seen:.4g} (model {mean:.4g})" for name, seen, mean in rows])
        return figure

    def __repr__(self) -> str:
        return f"{self._table().text()}\n\n{self._fit().text()}"

    def _repr_html_(self) -> str:
        return self._table().html() + self._fit().html()

    def _table(self) -> Table:
        columns = map(_flat, (self.x, self.stderr, *self.interval, self.at_bound))
        rows = []
        for name, value, error, *ends, is_held in zip(self.names[:_SHOWN_ROWS], *columns):
            shown, interval = with_digits(value, ends)
            rows.append((name, shown, rounded(error, 2), interval, "on a bound" * bool(is_held)))
        header = "", "estimate", "standard error", f"{100 * self.level:g}% interval", ""
        hidden = len(self.names) - len(rows)
        return Table(header, rows, [f"And {hidden:,} more."] * bool(hidden))

    def _fit(self) -> Table:
        gaps, errors = self._gaps(), self.statistics_stderr
        rows = []
        for at in self._shown():
            pair = self.observed[at], self.simulated[at]
            shown = (with_digits(value, (0, errors[at]))[0] for value in pair)
            rows.append((self.statistics[at], *shown, f"{round(gaps[at], 1) + 0.0:.1f}"))
        notes = [f"These are the {len(rows)} worst of {len(gaps):,}."] * (len(rows) < len(gaps))
        if not math.isnan(self.p_value):
            notes.append(
                f"Test of fit: a misfit of {self.fun:.3g} on {self.dof} degree"
                f"{'s' * (self.dof != 1)} of freedom, p = {self.p_value:.2g}."
            )
        elif self.success:
            notes.append("With no more statistics than parameters, there is no test of fit.")
        notes.append(f"{self.message} It took {self.nfev:,} evaluations.")
        return Table(("", "observed", "simulated", "gap in errors"), rows, notes)

    def _gaps(self) -> np.ndarray:
        return ratio(self.observed - self.simulated, self.statistics_stderr)

    def _shown(self) -> np.ndarray:
        return np.sort(np.argsort(-np.abs(self._gaps()), kind="stable")[:_SHOWN_ROWS])


def _flat(field: Any) -> np.ndarray:
    return np.concatenate([*map(np.ravel, field.values())]) if isinstance(field, dict) else field


def _label(panel: Any, labels: list[str]) -> None:
    panel.set_yticks(range(len(labels)), list(map(as_text, labels)), parse_math=False)
    panel.set_ylim(len(labels) - 0.5, -0.5)
