"""The state that a loop carries: tensors, in tuples, lists and dicts."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor


def flattened(state: Any, tensors: list[Tensor], name: str = "state") -> Any:
    """Append its tensors to `tensors`, and return its layout: its nesting and their shapes."""
    if isinstance(state, Tensor):
        tensors.append(state)
        return state.shape
    if isinstance(state, dict):
        # A step may build its dict in another order.
        keys = sorted(state, key=repr)
        parts = [flattened(state[key], tensors, f"{name}[{key!r}]") for key in keys]
        return dict, tuple(keys), tuple(parts)
    if isinstance(state, tuple | list):
        parts = [flattened(part, tensors, f"{name}[{at}]") for at, part in enumerate(state)]
        return list, tuple(range(len(state))), tuple(parts)
    if state is not None:
        raise TypeError(
            f"Invalid {name} of type {type(state).__name__} in sim.scan. Use tensors, alone or in "
            "tuples and dicts, such as torch.zeros(sim.n) for a number."
        )
    return None


def rebuilt(like: Any, tensors: Iterator[Tensor]) -> Any:
    """A state that is nested as `like` is, with these tensors."""
    if isinstance(like, dict):
        parts = {key: rebuilt(like[key], tensors) for key in sorted(like, key=repr)}
        return {key: parts[key] for key in like}
    if isinstance(like, tuple | list):
        items = [rebuilt(part, tensors) for part in like]
        return like._make(items) if hasattr(like, "_make") else type(like)(items)
    return None if like is None else next(tensors)


def refuse_change(before: Any, after: Any, t: int, name: str = "state") -> None:
    """Name the first part in which two layouts differ."""
    if type(before) is type(after) is tuple and before[:2] == after[:2]:
        for key, old, new in zip(before[1], before[2], after[2]):
            refuse_change(old, new, t, f"{name}[{key!r}]")
    elif before != after:
        raise ValueError(
            f"The step of sim.scan changed {name} from {_described(before)} to "
            f"{_described(after)} at t={t}. Return a state that is laid out as the first one is, "
            "and start each tensor at its full shape, such as torch.zeros(sim.n)."
        )


def _described(layout: Any) -> str:
    if type(layout) is not tuple:
        return "None" if layout is None else f"shape {tuple(layout)}"
    kind, keys, _ = layout
    return f"a dict of {list(keys)}" if kind is dict else f"a sequence of {len(keys)}"
