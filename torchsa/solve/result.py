"""The results of the front doors, as tables and plots. SciPy makes this file slow to import."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from torchsa.core.extras import require
from torchsa.running.tables import Table, Tabular, as_text

_SHOWN_COORDINATES, _PLOTTED_COORDINATES = 20, 5


class Result(Tabular, OptimizeResult):
    """SciPy's `OptimizeResult`, which prints as a table and plots its history."""

    def plot(self) -> Any:
        """A Matplotlib figure of the cost and the first coordinates, against the work done."""
        pyplot, history = require("matplotlib.pyplot", "plot"), self.history
        names, work = self._names()[:_PLOTTED_COORDINATES], history["nfev"]
        panels, is_root = 1 + len(names), history["fun"].ndim > 1
        size = 6.4, 1.6 * panels + 0.4
        figure, axes = pyplot.subplots(panels, sharex=True, figsize=size, layout="constrained")
        axes = np.atleast_1d(axes)
        costs = np.linalg.norm(history["fun"], axis=1) if is_root else history["fun"]
        axes[0].semilogx(work, costs)
        axes[0].set_ylabel("residual" if is_root else "cost")
        for place, (panel, name) in enumerate(zip(axes[1:], names)):
            panel.semilogx(work, history["x"][:, place])
            if "interval" in history:
                low, high = history["interval"][:, :, place].T
                panel.fill_between(work, low, high, np.isfinite(high - low), alpha=0.25)
            panel.set_ylabel(as_text(name), parse_math=False)
        axes[-1].set_xlabel("evaluations")
        return figure

    def _names(self) -> Sequence[str]:
        return self["names"] if "names" in self else [f"x[{at}]" for at in range(len(self.x))]

    def _entries(self) -> tuple[np.ndarray, np.ndarray, dict[Any, Any]]:
        """The numeric entries of `x`, which of them are on a bound, and any choices."""
        if not isinstance(self.x, dict):
            return self.x, self.get("at_bound", np.zeros(len(self.x), dtype=bool)), {}
        x, held = (
            np.concatenate([np.zeros(0), *(np.ravel(field[key]) for key in self.at_bound)])
            for field in (self.x, self.at_bound)
        )
        return x, held, {key: value for key, value in self.x.items() if key not in self.at_bound}

    def _table(self) -> Table:
        x, held, chosen = self._entries()
        count = len(x)
        shown = count if count <= _SHOWN_COORDINATES else _PLOTTED_COORDINATES
        # If no coordinate has an interval, the message says why, once.
        has_some = "interval" in self and np.isfinite(self.interval).any()
        intervals = zip(*self.interval) if has_some else [None] * count
        shares = self.get("input_share", np.full(count, np.nan))
        notes = ("on a bound" if at else from_inputs(share) for at, share in zip(held, shares))
        rows = list(map(_row, self._names()[:shown], x, intervals, notes))
        if count > shown:
            rows.append((f"and {count - shown:,} more", "", "", _summary(x, held)))
        rows += [(str(name), f"{value!s:.60}", "", "") for name, value in chosen.items()]
        if np.ndim(self.fun):
            rows.append(_row("residual", float(np.linalg.norm(self.fun))))
        elif "fun_interval" in self:
            rows.append(_row("cost", self.fun, self.fun_interval))
        else:
            rows.append(_row("cost", self.fun, None, _with_error(self.fun_stderr)))
        if (
            self.keys() & {"outputs", "input_share"}
            and np.isfinite(self.get("optimum_interval", np.inf)).all()
        ):
            note = from_inputs(self.get("optimum_input_share", math.nan))
            rows.append(("optimum", "", _row("", self.fun, self.optimum_interval)[2], note))
        if math.isfinite(self.get("improvement", math.nan)):
            rows.append(_row("improvement", self.improvement, self.improvement_interval))
        for place, value in enumerate(self.get("outputs", ())):
            note = _with_error(self.outputs_stderr[place]) + ", binds" * bool(self.binding[place])
            rows.append(_row(f"output {place}", value, None, note))
            if "prices" in self and self.prices[place] > 0:
                interval = np.transpose(self.prices_interval)[place]
                rows.append(_row("its price", self.prices[place], interval))
        title = f"{100 * self.level:g}% interval" if "level" in self else "interval"
        header = "", "estimate", title if "level" in self or "interval" in self else "", ""
        return Table(header, rows, [f"{self.message} It took {self.nfev:,} evaluations."])


def _summary(x: np.ndarray, held: np.ndarray) -> str:
    """Of all the coordinates, when they are too many to list."""
    count = np.count_nonzero(held)
    return f"all lie from {x.min():.3g} to {x.max():.3g}" + f", {count:,} on a bound" * bool(count)


def from_inputs(share: float) -> str:
    return "" if math.isnan(share) else f"{share:.0%} from the inputs"


def _with_error(error: float) -> str:
    return f"standard error {error:.2g}"


def _row(name: str, value: float, interval: Any = None, note: str = "") -> tuple[str, ...]:
    return name, *with_digits(value, interval), note


def with_digits(value: float, interval: Any) -> tuple[str, str]:
    """A value and its interval, with the digits that the interval's width leaves a meaning."""
    if interval is None:
        return f"{value:.6g}", ""
    low, high = map(float, interval)
    if not math.isfinite(high - low):
        return f"{value:.6g}", "none is valid"
    ratio = abs(value) / (high - low) if high > low else 1e4
    digits = min(max(math.floor(math.log10(ratio or 1)), 0) + 3, 12)
    return rounded(value, digits), f"{rounded(low, digits)} to {rounded(high, digits)}"


def rounded(value: float, digits: int) -> str:
    """To so many digits, and with no exponent below a million."""
    return f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"
