"""Copies of a running system's state."""

import copy
from collections import deque
from typing import Any

import numpy as np
from torch import Tensor


def copied_state(value: Any, replications: int = 0, rows: Tensor | None = None) -> Any:
    """A copy that shares neither memory nor graph, so a failed run cannot spoil the original.

    For a replay, whatever has one row for each replication gives the `rows` that it repeats.
    """
    if isinstance(value, Tensor | np.ndarray):
        value = value.detach() if isinstance(value, Tensor) else value
        if rows is not None and value.shape[:1] == (replications,):
            return value[rows.numpy()]
        return value.clone() if isinstance(value, Tensor) else copy.deepcopy(value)
    if type(value) is dict:
        return {key: copied_state(item, replications, rows) for key, item in value.items()}
    if type(value) in (list, tuple, deque):
        items = (copied_state(item, replications, rows) for item in value)
        return deque(items, value.maxlen) if type(value) is deque else type(value)(items)
    try:
        return copy.deepcopy(value)
    except (TypeError, RuntimeError) as error:
        raise TypeError(
            f"sim.state holds a {type(value).__name__}, which cannot be copied. Keep the system's "
            "numbers there, and rebuild the object from them in each call."
        ) from error
