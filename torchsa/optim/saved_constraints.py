"""Constraints in an optimizer's checkpoint."""

import copy
from typing import Any

from torchsa.feasible.constraints import Ball, Box, Constraint, ExpandingBox, Simplex, arguments_of

_BUILT_IN = {cls.__name__: cls for cls in (Box, Ball, Simplex, ExpandingBox)}


def save_constraint(constraint: Constraint | None) -> dict[str, Any] | None:
    """A constraint as tensors and primitives. A user's own class is saved by name alone."""
    if constraint is None:
        return None
    kind = type(constraint)
    if kind in _BUILT_IN.values():
        return {"type": kind.__name__, **copy.deepcopy(arguments_of(constraint))}
    return {"type": "custom", "name": kind.__name__}


def load_constraint(saved: dict[str, Any] | None, current: Constraint | None) -> Constraint | None:
    """Undo `save_constraint`. A user's own class must already be in place as `current`."""
    if saved is None:
        return None
    arguments = dict(saved)
    kind = arguments.pop("type")
    if kind in _BUILT_IN:
        return _BUILT_IN[kind](**arguments)
    if save_constraint(current) != saved:
        raise ValueError(
            f"The checkpoint has constraint={saved.get('name', kind)}, but the optimizer has "
            f"{current!r}. Build the optimizer with that constraint, then load."
        )
    return current
