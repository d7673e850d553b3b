"""What a policy depends on in a space, in primitives. Its `repr` varies between versions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchsa.core.extras import require
from torchsa.rl.nests import is_nest


def description(space: Any, bounds: bool) -> Any:
    if isinstance(space, Mapping):
        keys = (key if type(key) is int else str(key) for key in space)
        return [[key, description(part, bounds)] for key, part in zip(keys, space.values())]
    if is_nest(space):
        return [description(part, bounds) for part in space]
    names = ("shape", "n", "nvec", "start", *(("low", "high") if bounds else ()))
    sizes = {
        name: np.array(getattr(space, name)).tolist() for name in names if hasattr(space, name)
    }
    return {"kind": type(space).__name__, "dtype": str(space.dtype)} | sizes


def difference(saved: Any, own: Any, place: str = "") -> tuple[str, Any, Any] | None:
    """Where two descriptions first differ, if they do, and each one's part there."""
    if _essence(saved) == _essence(own):
        return None
    match saved, own:
        case [str() | int() as key, part], [other_key, other] if key == other_key:
            return difference(part, other, f"{place.rpartition('[')[0]}[{key!r}]")
        case [dict() | list(), *_], [dict() | list(), *_] if len(saved) == len(own):
            parts = (difference(*pair, f"{place}[{at}]") for at, pair in enumerate(zip(saved, own)))
            return next(filter(None, parts))
    return place, _essence(saved), _essence(own)


def _essence(described: Any) -> Any:
    """The part of a description in which two spaces must agree to share a policy."""
    if isinstance(described, dict):
        spare = {"dtype", "n"} if described.get("kind") == "MultiBinary" else {"dtype"}
        return {name: value for name, value in described.items() if name not in spare}
    return list(map(_essence, described)) if isinstance(described, list) else str(described)


def space_from(described: Any) -> Any:
    """Undo `description`. Format 2 has no dtypes, so there the bounds decide."""
    spaces = require("gymnasium.spaces", "rl")
    match described:
        case [[str() | int(), _], *_]:
            return spaces.Dict([(key, space_from(part)) for key, part in described])
        case [*parts]:
            return spaces.Tuple(map(space_from, parts))
        case {"kind": "Discrete", "n": n, "start": start}:
            return spaces.Discrete(n, start=start)
        case {"kind": "MultiDiscrete", "nvec": counts, "start": start}:
            return spaces.MultiDiscrete(counts, described.get("dtype", np.int64), start=start)
        case {"kind": "MultiBinary", "shape": shape}:
            return spaces.MultiBinary(shape)
    low, high = np.array(described.get("low", 0.0)), np.array(described.get("high", 1.0))
    dtype = described.get("dtype", np.float32 if low.dtype.kind == "f" else low.dtype)
    low, high = (np.full(described["shape"], end, dtype) for end in (low, high))
    return spaces.Box(low, high, dtype=dtype)
