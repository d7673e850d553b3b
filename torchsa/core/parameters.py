"""The ways in which a user may name parameters: a tensor, a module, or several of either."""

from collections.abc import Iterable

from torch import Tensor, nn

Params = Iterable[Tensor] | Tensor | nn.Module
Sources = list[Tensor | nn.Module]


def as_sources(params: Params) -> Sources:
    """In a list, so that an estimator that holds it does not register them as its own."""
    return [params] if isinstance(params, Tensor | nn.Module) else list(params)


def trainable(sources: Sources) -> list[Tensor]:
    """Each parameter that needs a gradient now, once, however often it is tied."""
    found: dict[int, Tensor] = {}
    for source in sources:
        for param in source.parameters() if isinstance(source, nn.Module) else [source]:
            if not isinstance(param, Tensor):
                raise TypeError(
                    f"Invalid params holding a {type(param).__name__}. Pass tensors, such as "
                    "model.parameters(), or a module."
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
