"""The user's plans, of whatever kind, and the numbers by which the search knows them."""

import dataclasses
import re
import reprlib
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from torchsa.core.arrays import as_array, refuse_entries


class Candidates:
    """Plans are float arrays if all are numeric, and else the user's own objects.

    Attributes:
        names: The keys, if the plans came in a dict.
    """

    def __init__(self, candidates: Any) -> None:
        self.names = list(candidates) if isinstance(candidates, Mapping) else None
        plans = candidates if self.names is None else list(candidates.values())
        if (table := _numbers(plans)) is not None and table.ndim:
            if not table.size:
                raise ValueError(
                    f"Invalid candidates of shape {table.shape}. Give at least one plan."
                )
            refuse_entries("candidates", table, ~np.isfinite(table), "Use finite numbers.")
            self._plans: Any = np.array(table[:, None] if table.ndim == 1 else table)
            self._are_arrays = True
            return
        self._plans = _listed(plans)
        self._are_arrays = all(_numbers(plan) is not None for plan in self._plans)
        if self._are_arrays:  # Of different lengths, or from an iterator.
            arrays = (as_array(f"candidates[{i}]", plan) for i, plan in enumerate(self._plans))
            self._plans = [np.array(array, ndmin=1) for array in arrays]

    def __len__(self) -> int:
        return len(self._plans)

    def plan(self, index: int) -> Any:
        return self._plans[index].copy() if self._are_arrays else self._plans[index]

    def given(self, point: np.ndarray) -> Any:
        """What `fun` gets for a point of the search, which holds an index."""
        return self.plan(int(point[0]))

    def plans(self) -> Any:
        return self._plans.copy()

    def title(self, index: int) -> str:
        return f"Candidate {index if self.names is None else repr(self.names[index])}"

    def descriptions(self) -> list[str]:
        return [described(plan) for plan in self._plans]


def described(plan: Any) -> str:
    """Its `repr`, less what differs between two processes: addresses, and the order of sets."""
    if isinstance(plan, np.ndarray | np.generic):
        return repr(plan.tolist()) if plan.dtype != object else described(plan.tolist())
    if isinstance(plan, Mapping):
        return f"{{{', '.join(f'{described(k)}: {described(v)}' for k, v in plan.items())}}}"
    if isinstance(plan, Set):
        return f"{{{', '.join(sorted(map(described, plan)))}}}"
    if type(plan) in (list, tuple):
        return f"[{', '.join(map(described, plan))}]"
    if dataclasses.is_dataclass(plan) and not isinstance(plan, type):
        names = [field.name for field in dataclasses.fields(plan) if field.repr]
        fields = ", ".join(f"{name}={described(getattr(plan, name))}" for name in names)
        return f"{type(plan).__name__}({fields})"
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(plan))


def _numbers(value: Any) -> np.ndarray | None:
    try:
        return as_array("candidates", value, finite=False)
    except TypeError:
        return None


def _listed(plans: Any) -> list[Any]:
    if hasattr(plans, "columns"):  # A data frame would yield its columns.
        return [dict(zip(plans.columns, row)) for row in zip(*(plans[c] for c in plans.columns))]
    is_ordered = isinstance(plans, Iterable) and not isinstance(
        plans, str | bytes | set | frozenset
    )
    if not is_ordered or getattr(plans, "ndim", 1) == 0 or not (listed := list(plans)):
        raise TypeError(
            f"Invalid candidates={reprlib.repr(plans)}. Give a list of one or more plans, or a "
            "dict of them by name."
        )
    return listed
