"""The result of `compare`, as a table and a plot."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchsa.core.extras import require
from torchsa.running.tables import Table, Tabular, as_text

_SHOWN_COORDINATES = 3
_HEADER = (
    *("estimator", "gradient ± standard error", "values"),
    *("variance", "evaluations", "ms", "efficiency"),
)
_AGREEMENTS = {True: "agree", False: "disagree", None: "-"}


@dataclass
class ComparisonRow:
    """One estimator's figures. All but `mean` and `stderr` are for a single call.

    Attributes:
        mean: The mean gradient, with all parameters flattened into one vector.
        stderr: Its standard error.
        variance: The variance, summed over coordinates.
        evaluations: The replications spent.
        seconds: The median time, with the backward pass.
        disagrees_with: The estimators whose means differ from this one's beyond chance.
        agrees_with_values: Whether differences of values bear it out, or `None` if unknown.
        disagreement: If they do not, by how much.
        refusal: Why a guard would refuse it, if one would.
        flagged: Whether it is wrong, or the likely one to be wrong in a dispute.
        warnings: What it warned of.
    """

    mean: Tensor
    stderr: Tensor
    variance: float
    evaluations: float
    seconds: float
    warnings: list[str]
    disagrees_with: list[str] = field(default_factory=list)
    agrees_with_values: bool | None = None
    disagreement: str = ""
    refusal: str = ""
    flagged: bool = False

    @property
    def efficiency(self) -> float:
        """1 / (variance · seconds): the precision that a second buys."""
        return 1 / (self.variance * self.seconds) if self.variance else torch.inf


@dataclass(repr=False)
class Comparison(Tabular):
    """Print it, show it in a notebook, or `plot()` it.

    Attributes:
        rows: The figures of each estimator that ran, by name.
        refused: The reason of each that did not.
    """

    rows: dict[str, ComparisonRow]
    refused: dict[str, str]

    @property
    def flagged(self) -> list[str]:
        """The estimators that a guard would refuse, or that seem to be wrong."""
        return [name for name, row in self.rows.items() if row.flagged]

    def _table(self) -> Table:
        return Table(_HEADER, self._cells(), self._notes(), left=3)

    def plot(self, coordinate: int = 0) -> Any:
        """A Matplotlib figure of one coordinate's means, and of the efficiencies."""
        pyplot = require("matplotlib.pyplot", "plot")
        figure, (means, efficiencies) = pyplot.subplots(
            1, 2, sharey=True, figsize=(9, 1.2 + 0.4 * len(self.rows)), layout="constrained"
        )
        for place, row in enumerate(self.rows.values()):
            colour = "tab:red" if row.flagged else "tab:blue"
            error = 2 * float(row.stderr[coordinate])
            means.errorbar(float(row.mean[coordinate]), place, xerr=error, fmt="o", color=colour)
            if row.variance:
                efficiencies.plot(row.efficiency, place, "o", color=colour)
            else:
                where = efficiencies.get_yaxis_transform()
                efficiencies.text(
                    0.5,
                    place,
                    "no variance",
                    transform=where,
                    color=colour,
                    ha="center",
                    va="center",
                )
        means.set_yticks(range(len(self.rows)), map(self._label, self.rows), parse_math=False)
        means.set(
            xlabel=f"gradient[{coordinate}] ± 2 standard errors", ylim=(len(self.rows) - 0.5, -0.5)
        )
        efficiencies.set(xlabel="1 / (variance × seconds); higher is better", xscale="log")
        for axes in (means, efficiencies):
            axes.grid(alpha=0.3)
        return figure

    def _label(self, name: str) -> str:
        return as_text(name) + (" (!)" if self.rows[name].flagged else "")

    def _cells(self) -> list[tuple[str, ...]]:
        best = max((row.efficiency for row in self.rows.values() if not row.flagged), default=0)
        cells: list[tuple[str, ...]] = []
        for name, row in self.rows.items():
            pairs = zip(row.mean[:_SHOWN_COORDINATES].tolist(), row.stderr.tolist())
            gradient = ", ".join(f"{mean:.4g} ± {error:.2g}" for mean, error in pairs)
            share = (
                "-"
                if row.flagged
                else "1"
                if row.efficiency == best
                else f"{row.efficiency / best:.2g}"
            )
            figures = f"{row.variance:.3g}", f"{row.evaluations:,.0f}", f"{1e3 * row.seconds:.3g}"
            agreement = _AGREEMENTS[row.agrees_with_values]
            more = ", …" * (len(row.mean) > _SHOWN_COORDINATES)
            cells.append((self._label(name), gradient + more, agreement, *figures, share))
        return cells

    def _notes(self) -> list[str]:
        notes = [
            "Figures are for one call. Efficiency is 1 / (variance × time), relative to the best."
        ]
        for name, row in self.rows.items():
            if row.flagged and row.disagrees_with:
                notes.append(f"(!) {name} disagrees with {', '.join(row.disagrees_with)}.")
            if row.disagreement:
                notes.append(f"(!) {name} disagrees with the values: {row.disagreement}.")
            if row.refusal:
                notes.append(f"(!) {name} runs only with check=False. {row.refusal}")
            notes += [f"{name} warned: {warning}" for warning in row.warnings]
        notes += [f"{name} refused: {reason}" for name, reason in self.refused.items()]
        return notes
