"""Nests of dicts and tuples, such as Gymnasium's `Dict` and `Tuple` spaces and their values."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

Path = tuple[Any, ...]


def is_nest(value: Any) -> bool:
    return isinstance(value, Mapping | Sequence) and not isinstance(value, str)


def mapped(nest: Any, function: Callable[[Path], Any], path: Path = ()) -> Any:
    """Plain dicts and tuples in the form of `nest`, with `function(path)` at each leaf."""
    if isinstance(nest, Mapping):
        return {key: mapped(part, function, (*path, key)) for key, part in nest.items()}
    if is_nest(nest):
        return tuple(mapped(part, function, (*path, place)) for place, part in enumerate(nest))
    return function(path)


def at(nest: Any, path: Path) -> Any:
    return functools.reduce(operator.getitem, path, nest)


def leaves(nest: Any) -> dict[Path, Any]:
    """By path, in the nest's own order."""
    paths: list[Path] = []
    mapped(nest, paths.append)
    return {path: at(nest, path) for path in paths}


def sorted_leaves(nest: Any) -> dict[Path, Any]:
    """In an order on which two nests agree, however their dicts were written."""
    return dict(sorted(leaves(nest).items(), key=lambda item: repr(item[0])))
