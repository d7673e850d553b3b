"""Whether a step does the same at every `t`, as a loop that is run from its record must."""

import functools
import inspect
import itertools
import pickle
import random
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.simulation.scan.transcript import Transcript

# How far it looks into the objects that the step can name: to their attributes' lengths. And how
# far into the functions that it can name.
_DEPTH, _CALLS = 2, 2


def differs(first: Transcript, other: Transcript) -> bool:
    if (first.entries, first.outputs, first.numbers) != (
        other.entries,
        other.outputs,
        other.numbers,
    ):
        return True
    read = ([*each.constants, *(table for table, _ in each.tables)] for each in (first, other))
    return not all(map(_is_same, *read))


@torch.no_grad()
def _is_same(one: Tensor, other: Tensor) -> bool:
    if one is other:
        return True
    if any(tensor.is_leaf and tensor.requires_grad for tensor in (one, other)):
        return False
    is_alike = (one.dtype, one.requires_grad) == (other.dtype, other.requires_grad)
    return is_alike and torch.equal(one.nan_to_num(), other.nan_to_num())


def surroundings(
    step: Callable[..., Any], system: dict[Any, Any], has_tensors: bool = True
) -> dict[str, Any]:
    """By name, a summary of each variable outside the step that it could change.

    Unless it `has_tensors`, putting another tensor in one's place is no change.
    """
    named = {"sim.state": system} | _variables(step)
    found = {name: _summary(value, _DEPTH, _CALLS, has_tensors) for name, value in named.items()}
    return found | {
        "random": random.getstate(),
        "numpy.random": pickle.dumps(np.random.get_state()),
    }


def _variables(function: Callable[..., Any]) -> dict[str, Any]:
    named: dict[str, Any] = {}
    while isinstance(function, functools.partial):
        named |= {f"argument {at}": value for at, value in enumerate(function.args)}
        named, function = named | function.keywords, function.func
    if inspect.isfunction(function) or inspect.ismethod(function):
        with suppress(ValueError):  # A variable that is not yet set.
            found = inspect.getclosurevars(function)
            named |= {**found.globals, **found.nonlocals}
    if not inspect.isfunction(function):
        named["self"] = getattr(function, "__self__", function)
    return named


def changes(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    """The names that differ between two `surroundings`."""
    return [name for name in before if before[name] != after.get(name)]


def _summary(value: Any, depth: int, calls: int, has_tensors: bool) -> Any:
    if isinstance(value, Tensor):
        return _Identity(value) if has_tensors else None
    if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
        return object() if isinstance(value, random.SystemRandom) else pickle.dumps(value)
    if isinstance(value, int | float | str | itertools.count):
        return repr(value)
    if isinstance(value, dict) and depth:
        return [_summary(item, depth - 1, calls, has_tensors) for item in value.values()]
    if isinstance(value, list | deque) and depth:
        return len(value), value and _summary(value[-1], depth - 1, calls, has_tensors)
    if isinstance(value, list | dict | set | deque):
        return len(value)
    is_function = inspect.isfunction(value) or inspect.ismethod(value)
    # The library's objects count their draws, and laws and modules keep caches.
    owner = (value if is_function else type(value)).__module__ or ""
    if isinstance(value, Distribution) or owner.startswith("torchsa"):
        return _Identity(value) if has_tensors else None
    if inspect.ismodule(value):
        return None
    if is_function:
        variables = _variables(value).values() if calls else ()
        return [_summary(part, _DEPTH, calls - 1, has_tensors) for part in variables]
    if depth and hasattr(value, "__dict__"):
        return _Identity(value), _summary(dict(vars(value)), depth, calls, has_tensors)
    return _Identity(value)


class _Identity:
    """It keeps its object alive, so that no later one can take the same id."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value
