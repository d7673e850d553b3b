"""Whether a step does the same at every `t`, as a loop that is run from its record must."""

import functools
import inspect
from collections import deque
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.simulation.scan.tape import Tape

# How far it looks into the objects that the step can name: to their attributes' lengths.
_DEPTH = 2


def differs(first: Tape, other: Tape) -> bool:
    if (first.entries, first.outputs, first.numbers) != (
        other.entries,
        other.outputs,
        other.numbers,
    ):
        return True
    read = ([*tape.constants, *(table for table, _ in tape.tables)] for tape in (first, other))
    return not all(map(_is_same, *read))


@torch.no_grad()
def _is_same(one: Tensor, other: Tensor) -> bool:
    if one is other:
        return True
    if any(tensor.is_leaf and tensor.requires_grad for tensor in (one, other)):
        return False
    is_alike = (one.dtype, one.requires_grad) == (other.dtype, other.requires_grad)
    return is_alike and torch.equal(one.nan_to_num(), other.nan_to_num())


def surroundings(step: Callable[..., Any], system: dict[Any, Any]) -> dict[str, Any]:
    """By name, a summary of each variable outside the step that it could change."""
    named: dict[str, Any] = {"sim.state": system}
    while isinstance(step, functools.partial):
        named |= {f"argument {at}": value for at, value in enumerate(step.args)} | step.keywords
        step = step.func
    if inspect.isfunction(step) or inspect.ismethod(step):
        try:
            found = inspect.getclosurevars(step)
            named |= {**found.globals, **found.nonlocals}
        except ValueError:  # A variable that is not yet set.
            pass
    named["self"] = getattr(step, "__self__", step)
    return {name: _summary(value, _DEPTH) for name, value in named.items()}


def _summary(value: Any, depth: int) -> Any:
    if isinstance(value, int | float | str):
        return repr(value)
    if isinstance(value, dict) and depth:
        return [_summary(item, depth - 1) for item in value.values()]
    if isinstance(value, list | deque) and depth:
        return len(value), value and _summary(value[-1], depth - 1)
    if isinstance(value, list | dict | set | deque):
        return len(value)
    # The library's objects count their draws, and laws and modules keep caches.
    is_ours = type(value).__module__.startswith("torchsa") or isinstance(value, Distribution)
    if depth and hasattr(value, "__dict__") and not (is_ours or inspect.ismodule(value)):
        return _Identity(value), _summary(dict(vars(value)), depth)
    return _Identity(value)


class _Identity:
    """It keeps its object alive, so that no later one can take the same id."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value
