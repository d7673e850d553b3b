"""Taking the labels off users' containers, which are known by their attributes and not imported."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsa.core.arrays import as_array, refuse_entries
from torchsa.solve.labels import Labels, match


class LabelledTable(NamedTuple):
    """Numbers, with the labels of their first and second axes if they have any."""

    values: np.ndarray
    rows: Labels | None = None
    columns: Labels | None = None

    @property
    def row_names(self) -> Sequence[Hashable]:
        """What a message calls each row."""
        return self.rows.names if self.rows else range(len(self.values))

    def transposed(self) -> "LabelledTable":
        return LabelledTable(self.values.T, self.columns, self.rows)


def as_table(name: str, value: Any) -> LabelledTable:
    """An array, series, data frame or dict, or a list of records. A dict has a row for each key."""
    if hasattr(value, "dims") and hasattr(value, "to_pandas") and len(value.dims) <= 2:
        value = value.to_pandas()  # xarray's, which brings pandas with it.
    rows = _row_labels(value)
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple) and value and _row_labels(value[0]) is not None:
        return _from_records(name, value)._replace(rows=rows)
    values = as_array(name, value)
    # Arrow's `columns` are the data, and its `column_names` the labels.
    columns = getattr(value, "column_names", getattr(value, "columns", None))
    return LabelledTable(values, rows, None if columns is None else _labels(columns))


def as_amounts(name: str, value: Any, owner: str, count: int, labels: Labels | None) -> np.ndarray:
    """One number >= 0 for each of `count` rows of the argument `owner`, in that one's order."""
    table = as_table(name, value)
    if table.values.shape == (1, count) and count > 1:
        table = table.transposed()
    amounts = np.atleast_1d(table.values.squeeze())
    order, doubt = None, ""
    if amounts.ndim == 1:
        order, doubt = match(name, table.rows, owner, labels, count)
    if amounts.shape != (count,):
        what = "points of demand" if owner == "demand" else owner
        raise ValueError(
            f"Invalid {name} of shape {amounts.shape}. Use one number for each of the {count:,} "
            f"{what}."
        )
    refuse_entries(name, amounts, amounts < 0, "Use numbers >= 0.")
    if doubt and np.ptp(amounts):  # Equal amounts are right in any order.
        raise ValueError(doubt)
    return amounts if order is None else amounts[order]


def _row_labels(value: Any) -> Labels | None:
    if isinstance(value, Mapping):
        return Labels(list(value), are_keys=True)
    if isinstance(value, list | tuple):  # Their `index` is a method.
        return Labels(list(value._fields)) if hasattr(value, "_fields") else None
    index = getattr(value, "index", None)
    return _labels(index) if hasattr(index, "tolist") else None


def _labels(index: Any) -> Labels:
    names: list[Hashable] = index.tolist() if hasattr(index, "tolist") else list(index)
    if hasattr(index, "to_flat_index"):
        for place in np.flatnonzero(index.to_flat_index().isna()):
            names[place] = None  # pandas' own marks for a gap do not equal themselves.
    return Labels(names)


def _from_records(name: str, records: Any) -> LabelledTable:
    """Rows that each carry labels of their own, in the order of the first one's."""
    first, rows = _row_labels(records[0]), []
    for place, record in enumerate(records):
        row = list(record.values()) if isinstance(record, Mapping) else record
        if first and (labels := _row_labels(record)) != first:
            order, doubt = match(f"{name}[{place}]", labels, f"{name}[0]", first, len(first.names))
            if doubt:
                raise ValueError(doubt)
            row = row if order is None else as_array(name, row)[order]
        rows.append(row)
    return LabelledTable(as_array(name, rows), None, first)
