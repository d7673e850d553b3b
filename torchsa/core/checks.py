"""Argument checks. Each error names the argument, its value and what would do."""

import inspect
import math
import numbers
import sys
from collections.abc import Callable, Collection, Mapping
from types import FunctionType
from typing import Any, TypeVar

import numpy as np
import torch

T = TypeVar("T")


def check_number(
    name: str,
    value: Any,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
) -> float:
    """Return `value` as a finite Python float within the given limits."""
    if isinstance(value, torch.Tensor) and value.numel() == 1:
        value = value.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if (
        is_number
        and math.isfinite(value)
        and (at_least is None or value >= at_least)
        and (above is None or value > above)
        and (at_most is None or value <= at_most)
        and (below is None or value < below)
    ):
        return float(value)
    limits = {">=": at_least, ">": above, "<=": at_most, "<": below}
    wanted = " and".join(f" {sign} {end:g}" for sign, end in limits.items() if end is not None)
    error = ValueError if is_number else TypeError
    raise error(f"Invalid {name}={value!r}. Use a finite number{wanted}.")


def check_count(name: str, value: Any, *, at_least: int = 1) -> int:
    """Return `value` as a Python int of at least `at_least`."""
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if is_integer and value >= at_least:
        return int(value)
    error = ValueError if is_integer else TypeError
    raise error(f"Invalid {name}={value!r}. Use an integer >= {at_least}.")


def check_flag(name: str, value: Any) -> bool:
    """Return `value` as a Python bool."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise TypeError(f"Invalid {name}={value!r}. Use True or False.")


def check_choice(name: str, value: T, choices: Collection[Any]) -> T:
    """Return `value` if it is one of `choices`."""
    if (value is None or isinstance(value, str)) and value in choices:
        return value
    raise ValueError(f"Invalid {name}={value!r}. Use one of {', '.join(map(repr, choices))}.")


def required_arguments(name: str, function: Callable[..., Any]) -> int:
    """Count the positional arguments that `function` cannot be called without."""
    if not callable(function):
        raise TypeError(
            f"Invalid {name} of type {type(function).__name__}. "
            "Pass the function itself, not its result."
        )
    if isinstance(function, torch.nn.Module):
        function = function.forward
    if type(function) is FunctionType and not vars(function):  # Ten times faster than `inspect`.
        return function.__code__.co_argcount - len(function.__defaults__ or ())
    return sum(
        parameter.default is parameter.empty
        and parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        for parameter in parameters_of(function).values()
    )


def parameters_of(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """Those of its signature. A compiled function that shows none is taken for f(x)."""
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):  # An annotation may name what only a type checker imports.
        from annotationlib import Format

        options["annotation_format"] = Format.FORWARDREF
    try:
        return inspect.signature(function, **options).parameters
    except (TypeError, ValueError):
        return {"x": inspect.Parameter("x", inspect.Parameter.POSITIONAL_ONLY)}


def refuse_unknown(function: str, unknown: dict[str, Any], **cures: str) -> None:
    """Refuse keywords that `function` lacks. `cures` explains those that users may well try."""
    for name in unknown:
        if name in cures:
            raise TypeError(f"Invalid {name}=. {cures[name]}")
        raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")
