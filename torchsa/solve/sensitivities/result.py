"""The result of `derivatives`."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from torchsa.core.tables import Table, Tabular

Interval = tuple[Tensor, Tensor]
_SHOWN_ROWS = 40


@dataclass(repr=False)
class Derivatives(Tabular):
    """Print it, or show it in a notebook. Its tensors are float64, on the CPU.

    Attributes:
        value: The objective's mean.
        gradient: For each parameter, a tensor of its shape.
        hessian: A matrix over all coordinates, flattened in order, or `None` for `order=1`.
        level: The chance that an interval covers its figure.
        evaluations: The replications that were run.
    """

    level: float
    evaluations: int
    value: Tensor
    value_stderr: Tensor
    value_interval: Interval
    gradient: list[Tensor]
    gradient_stderr: list[Tensor]
    gradient_interval: list[Interval]
    hessian: Tensor | None = None
    hessian_stderr: Tensor | None = None
    hessian_interval: Interval | None = None

    def _table(self) -> Table:
        rows = list(itertools.islice(self._rows(), _SHOWN_ROWS + 1))
        notes = [f"From {self.evaluations:,} replications, replays included."]
        if len(rows) > _SHOWN_ROWS:
            notes.append(f"Only the first {_SHOWN_ROWS} figures are shown.")
        header = "", "estimate", "standard error", f"{100 * self.level:g}% interval"
        return Table(header, rows[:_SHOWN_ROWS], notes)

    def _rows(self) -> Iterator[tuple[str, ...]]:
        figures = [("value", self.value, self.value_stderr, self.value_interval)]
        parts = zip(self.gradient, self.gradient_stderr, self.gradient_interval)
        figures += [(f"gradient[{place}]", *part) for place, part in enumerate(parts)]
        if self.hessian is not None and self.hessian_stderr is not None and self.hessian_interval:
            figures.append(("hessian", self.hessian, self.hessian_stderr, self.hessian_interval))
        for name, mean, error, (low, high) in figures:
            for index in itertools.product(*map(range, mean.shape)):
                if name != "hessian" or index[-2] <= index[-1]:
                    label = f"{name}{list(index) or ''}"
                    ends = f"{low[index]:.5g} to {high[index]:.5g}"
                    yield label, f"{mean[index]:.5g}", f"{error[index]:.2g}", ends
