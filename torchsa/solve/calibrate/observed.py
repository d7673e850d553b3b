"""The data's statistics, and the pairing of a model's with them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchsa.core.arrays import as_array, as_covariance
from torchsa.core.statistics import ratio
from torchsa.solve.calibrate.constants import MOST_STATISTICS
from torchsa.solve.labels import Labels, match


class Observed:
    """Checked data.

    Attributes:
        mean: The statistics.
        units: The independent units behind them, of which a replication simulates one.
        variance: Each statistic's among those units, or 0.
        kurtosis: The largest of theirs, or 0.
        cov: That of `mean`, if the user gave it.
    """

    def __init__(self, observed: Any, cov: Any) -> None:
        self._labels = _labels_of(observed)
        table = _table(observed)
        rows = np.atleast_2d(table)
        self.units, self.size = rows.shape
        self.names = [f"statistic {place}" for place in range(self.size)]
        if self._labels and not self._labels.are_default:
            self.names = list(map(str, self._labels.names))
        if self.size > MOST_STATISTICS:
            raise ValueError(
                f"Invalid observed with {self.size:,} statistics. Give at most "
                f"{MOST_STATISTICS:,}. If they are units with one statistic each, pass a column."
            )
        if (wrong := np.argwhere(~np.isfinite(rows))).size:
            row, place = wrong[0]
            raise ValueError(
                f"Invalid observed, in which {self.names[place]!r} is {rows[row, place]}"
                f"{f' in row {row}' * (self.units > 1)}. Drop it or fill it in."
            )
        if self.units > 1 and (is_constant := np.ptp(rows, axis=0) == 0).any():
            raise ValueError(
                f"Invalid observed, in which {self.names[is_constant.argmax()]!r} never varies. "
                "Drop that column, here and in the model."
            )
        self.mean, self.variance = rows.mean(0), rows.var(0)
        self.kurtosis = float((ratio((rows - self.mean) ** 2, self.variance) ** 2).mean(0).max())
        self.cov = None if cov is None else self._checked(cov)
        self._orders: dict[Any, Any] = {}

    def ordered(self, returned: Any) -> Any:
        """What a model returned. If that has labels, as a list in the data's order."""
        if (labels := _labels_of(returned)) is None:
            return returned
        if (key := (*labels.names,)) not in self._orders:
            self._orders[key] = self._order("model's result", labels)
        values = list(returned.values() if labels.are_keys else np.ravel(returned))
        return [values[place] for place in self._orders[key]]

    def misfit(self, shape: tuple[int, ...], wanted: str) -> ValueError:
        is_row = self.units == 1 and self.size > 1
        return ValueError(
            f"Invalid model, which returned shape {shape}, where observed has {self.size} "
            f"statistics. Return {wanted}."
            + " If observed holds units with one statistic each, pass it as a column."
            * is_row
        )

    def _order(self, name: str, labels: Labels | None) -> Any:
        found = match(name, labels, "observed", self._labels, self.size)
        if found.doubt:
            raise ValueError(found.doubt)
        count = len(labels.names) if labels else self.size
        return range(count) if found.order is None else found.order

    def _checked(self, cov: Any) -> np.ndarray:
        matrix = as_array("cov", list(cov.values()) if isinstance(cov, Mapping) else cov)
        if matrix.shape not in ((self.size,), (self.size,) * 2) and matrix.size * self.size != 1:
            raise ValueError(
                f"Invalid cov of shape {matrix.shape} for {self.size} statistics. Give their "
                "covariance matrix, or a variance for each."
            )
        columns = self._order("cov", _labels_of(cov))
        rows = self._order("cov", Labels(list(cov.index))) if hasattr(cov, "columns") else columns
        matrix = (matrix if matrix.ndim == 2 else np.diag(matrix.ravel()))[np.ix_(rows, columns)]
        if (is_constant := matrix.diagonal() <= 0).any():
            raise ValueError(
                f"Invalid cov, by which {self.names[is_constant.argmax()]!r} never varies. Give it "
                "a variance above 0, or drop it."
            )
        return as_covariance("cov", matrix)


def _labels_of(value: Any) -> Labels | None:
    if isinstance(value, Mapping):
        return Labels(list(value), are_keys=True)
    labels = getattr(value, "columns", getattr(value, "index", None))
    return None if labels is None or callable(labels) else Labels(list(labels))


def _table(observed: Any) -> np.ndarray:
    if isinstance(observed, Mapping) or hasattr(observed, "columns"):
        columns = observed.items() if hasattr(observed, "items") else observed.to_dict().items()
        parts = [_numbers(f"observed[{key!r}]", column) for key, column in columns]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(
                f"Invalid observed, whose entries have the shapes {[p.shape for p in parts]}. Give "
                "one number for each label, or columns of one length."
            )
        table = np.array(parts).T
    else:
        table = _numbers("observed", observed)
    if table.ndim > 2 or not table.size:
        raise ValueError(
            f"Invalid observed of shape {table.shape}. Give the m statistics of one data set, or "
            "an (n, m) table with a row for each unit."
        )
    return table


def _numbers(name: str, values: Any) -> np.ndarray:
    if hasattr(values, "isna") and np.any(values.isna()):  # pandas' NA is no float.
        values = values.to_numpy(object, na_value=np.nan)
    return as_array(name, values, finite=False)
