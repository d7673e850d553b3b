"""The ways in which a user may name parameters: tensors, (name, tensor) pairs or modules."""

from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor, nn

Params = Iterable[Tensor | tuple[str, Tensor]] | Mapping[str, Tensor] | Tensor | nn.Module
Sources = list[Tensor | nn.Module]


def as_sources(params: Params) -> Sources:
    """In a list, so that an estimator that holds it does not register them as its own."""
    return [source for _, source in _with_names(params)]


def named_trainable(params: Params) -> tuple[list[str], list[Tensor]]:
    """The names and the tensors of `trainable`. One that has no name is named by its place."""
    given, names = _with_names(params), dict[int, str]()
    tensors = trainable([source for _, source in given])
    for place, (name, source) in enumerate(given):
        if isinstance(source, nn.Module):
            names = {id(p): inner for inner, p in source.named_parameters(name or "")} | names
        else:
            names.setdefault(id(source), name or f"params[{place}]")
    return [names[id(tensor)] for tensor in tensors], tensors


def _with_names(params: Params) -> list[tuple[str | None, Any]]:
    entries: Any = [params] if isinstance(params, Tensor | nn.Module) else params
    entries = entries.items() if isinstance(entries, Mapping) else entries
    return [entry if _is_named(entry) else (None, entry) for entry in entries]


def _is_named(entry: Any) -> bool:
    return isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[0], str)


def trainable(sources: Sources) -> list[Tensor]:
    """Each parameter that needs a gradient now, once, however often it is tied."""
    found: dict[int, Tensor] = {}
    for source in sources:
        for param in source.parameters() if isinstance(source, nn.Module) else [source]:
            if not isinstance(param, Tensor):
                raise TypeError(
                    f"Invalid params holding a {type(param).__name__}. Pass tensors, such as "
                    "model.parameters(), (name, tensor) pairs, such as a dict's items(), or a "
                    "module."
                )
            if not param.is_leaf:
                raise ValueError(
                    "Invalid params holding a tensor computed from another. Pass the leaf "
                    "tensors that the optimizer has."
                )
            if param.requires_grad and param.numel():
                found[id(param)] = param
    if not found:
        raise ValueError(
            "Invalid params: none needs a gradient. Pass tensors with requires_grad=True; a "
            "generator such as model.parameters() can be used only once."
        )
    return list(found.values())
