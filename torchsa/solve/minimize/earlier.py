"""Runs that the user has made already, as calls of the search."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchsa.core.arrays import as_array, refuse_entries
from torchsa.solve.minimize.ledger import Calls
from torchsa.solve.minimize.variables import Variables


def as_calls(earlier: Any, variables: Variables) -> Calls:
    """Each has a seed of its own, since nothing is known of their random numbers."""
    domain, width = variables.space.domain, 1 + len(variables.space.region.limits)
    if earlier is None:
        return Calls(np.zeros((0, len(domain.start))), np.zeros((0, width)), np.zeros(0, dtype=int))
    if not isinstance(earlier, tuple | list) or len(earlier) != 2:
        raise TypeError(f"Invalid earlier={earlier!r:.80}. Give a pair, (points, values).")
    points, values = earlier
    if hasattr(points, "loc") and hasattr(values, "loc") and not points.index.equals(values.index):
        if not (points.index.is_unique and sorted(points.index) == sorted(values.index)):
            raise ValueError("Invalid earlier, whose points and values have other labels. Use one.")
        values = values.loc[points.index]
    plans, values = _plans(points, variables), as_array("earlier values", values, finite=False)
    if values.shape != (len(plans), width) and (width > 1 or values.shape != (len(plans),)):
        wanted = "a cost" if width == 1 else f"a row of the cost and {width - 1} outputs"
        raise ValueError(
            f"Invalid earlier values of shape {values.shape}. Give {wanted} for each of the "
            f"{len(plans)} points."
        )
    for wrong, cure in (
        (domain.room(plans) < 0, "Leave out the runs that are outside the bounds."),
        (variables.space.is_whole & (plans % 1 != 0), "Leave out the runs that are not whole."),
    ):
        row = int(wrong.any(1).argmax()) if wrong.size else 0
        if wrong.any():
            refuse_entries(
                f"earlier points[{row}]",
                plans[row],
                wrong[row],
                cure,
                variables.keys and variables.names,
            )
    return Calls(plans, values.reshape(-1, width), -1 - np.arange(len(plans)))


def _plans(points: Any, variables: Variables) -> np.ndarray:
    if variables.keys is not None and (hasattr(points, "columns") or isinstance(points, Mapping)):
        columns = {key: list(points[key]) for key in points}
        if len(set(map(len, columns.values()))) > 1:
            raise ValueError("Invalid earlier points, whose columns differ in length. Use one.")
        points = [dict(zip(columns, row)) for row in zip(*columns.values())]
    count = len(variables.space.domain.start)
    if isinstance(points, list | tuple) and all(isinstance(row, Mapping) for row in points):
        if points and variables.keys is None:
            raise TypeError("Invalid earlier points with names, but x0 has none. Make x0 a dict.")
        return np.array([_plan(row, variables) for row in points]).reshape(-1, count)
    if variables.choices:
        raise TypeError("Invalid earlier points without names. With choices, use dicts or a table.")
    plans = as_array("earlier points", points)
    plans = plans[:, None] if plans.ndim == 1 and count == 1 else plans
    if plans.shape[1:] != (count,):
        raise ValueError(
            f"Invalid earlier points of shape {plans.shape}. Give a row of {count} for each run."
        )
    return plans.copy()


def _plan(row: Mapping[Any, Any], variables: Variables) -> np.ndarray:
    """A table may have an array's entries as columns of their own, such as "staff[0]"."""
    parts = []
    for key in variables.keys or []:
        entries = variables.entries(key) if key in variables.shapes else []
        if key not in row and not (entries and all(name in row for name in entries)):
            raise ValueError(
                f"Invalid earlier points with the names {list(row)!r:.200}. Add {key!r}, as in x0."
            )
        if entries:
            given = row[key] if key in row else [row[name] for name in entries]
            parts.append(as_array(f"earlier points[{key!r}]", given).ravel())
            if len(parts[-1]) != len(entries):
                raise ValueError(
                    f"Invalid earlier points[{key!r}]={given!r:.80}. Use x0's shape, "
                    f"{variables.shapes[key]}."
                )
    return np.concatenate([*parts, variables.switches("earlier points", row)])
