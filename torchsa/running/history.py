"""Some of a run's answers along the way, for `result.history` and its plot."""

from collections.abc import Callable
from typing import Any

import numpy as np

Rows = list[dict[str, Any]]

# A row is added whenever the work has grown by this factor, which suits a log axis.
_GROWTH = 1.1
# It keeps no more coordinates than this, since a network's rows would outweigh its search.
_COORDINATES = 1024


def record(rows: Rows, spent: int, answer: Callable[[], Any]) -> None:
    """Add the answer so far, if a row is due."""
    if not rows or spent >= _GROWTH * rows[-1]["nfev"]:
        rows.append(_row(answer()))


def with_history(result: Any, rows: Rows) -> Any:
    """`result`, with an array for each field of the earlier `rows` and of its own."""
    rows = [*(row for row in rows if row["nfev"] < result["nfev"]), _row(result)]
    result["history"] = {name: np.array([row[name] for row in rows]) for name in rows[-1]}
    return result


def _row(result: Any) -> dict[str, Any]:
    row = {name: result[name] for name in ("nfev", "x", "fun", "interval") if name in result}
    if len(row["x"]) > _COORDINATES:
        cut = row.keys() & {"x", "interval"}
        row |= {name: np.array(row[name])[..., :_COORDINATES].copy() for name in cut}
    return row
