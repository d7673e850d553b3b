"""The result of `derivatives`."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchsa.running.tables import Table, Tabular

Interval = tuple[Tensor, Tensor]
_SHOWN_ROWS = 40


@dataclass(repr=False)
class Derivatives(Tabular):
    """Print it, or show it in a notebook. Its tensors are float64, on the CPU.

    Attributes:
        value: The objective's mean.
        gradient: For each parameter, a tensor of its shape.
        hessian: A matrix over all coordinates, flattened in order, or `None` for `order=1`.
        input_share: With `inputs`, the part of the value's variance that they make.
        sensitivity: With `inputs`, the value's slope by each of their entries.
        level: The chance that an interval covers its figure.
        nfev: The replications that were run.
        names: Each parameter's name.
        message: What the check against values found, and whether the run was cut short.
        differenced: Whether differences took over from the estimator.
        compiled: Whether the objective ran on the tape.
        compiled_reason: If not, why, and at which line.
    """

    level: float
    nfev: int
    names: list[str]
    message: str
    differenced: bool
    compiled: bool
    compiled_reason: str | None
    value: Tensor
    value_stderr: Tensor
    value_interval: Interval
    gradient: list[Tensor]
    gradient_stderr: list[Tensor]
    gradient_interval: list[Interval]
    hessian: Tensor | None = None
    hessian_stderr: Tensor | None = None
    hessian_interval: Interval | None = None
    input_share: Tensor | None = None
    sensitivity: Tensor | None = None

    def _table(self) -> Table:
        rows = list(itertools.islice(self._rows(), _SHOWN_ROWS + 1))
        notes = [f"{self.message} It took {self.nfev:,} evaluations.".strip()]
        if self.input_share is not None:
            shares = ", ".join(f"{share:.0%}" for share in self.input_share.reshape(-1).tolist())
            notes.append(
                f"The errors include the inputs', which make {shares} of the value's variance."
            )
        if len(rows) > _SHOWN_ROWS:
            notes.append(f"Only the first {_SHOWN_ROWS} figures are shown.")
        header = "", "estimate", "standard error", f"{100 * self.level:g}% interval"
        return Table(header, rows[:_SHOWN_ROWS], notes)

    def _rows(self) -> Iterator[tuple[str, ...]]:
        outputs = self.value.ndim
        for output in np.ndindex(self.value.shape):
            coordinates = []
            of = f" of output {output[0]}" if output else ""
            yield _row(f"value{of}", output, self.value, self.value_stderr, self.value_interval)
            parts = zip(self.names, self.gradient, self.gradient_stderr, self.gradient_interval)
            for name, mean, *doubt in parts:
                for index in np.ndindex(mean.shape[outputs:]):
                    coordinates.append(f"{name}{list(index) or ''}")
                    yield _row(f"gradient{of} by {coordinates[-1]}", output + index, mean, *doubt)
            if self.hessian is not None:
                figure = self.hessian, self.hessian_stderr, self.hessian_interval
                for i, j in itertools.combinations_with_replacement(range(len(coordinates)), 2):
                    label = f"hessian{of} by {coordinates[i]} and {coordinates[j]}"
                    yield _row(label, (*output, i, j), *figure)


def _row(label: str, index: tuple[int, ...], *figure: Any) -> tuple[str, ...]:
    mean, error, (low, high) = figure
    ends = f"{low[index]:.5g} to {high[index]:.5g}"
    return label, f"{mean[index]:.5g}", f"{error[index]:.2g}", ends
