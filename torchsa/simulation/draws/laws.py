"""What a distribution is made of, and what that says about its parameters."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution

from torchsa.core.torch_internals import forget_lazy_values
from torchsa.simulation.draws.formulas import MENDED

_FAMILIES = {mended: family for family, mended in MENDED.items()}
_PLAIN = frozenset({torch.Size, bool, int, float, type(None)})
# The commonest laws, which hold only tensors and draw for themselves, and so need no search.
_FLAT = frozenset(
    {td.Normal, td.Exponential, td.Uniform, td.Bernoulli, td.Categorical}
    | {MENDED[td.Poisson], MENDED[td.Gamma]}
)
_HOLDERS = (Distribution, td.Transform, torch.nn.Module)


def family(law: Distribution) -> type:
    """The class that the user built `law` as."""
    return _FAMILIES.get(type(law), type(law))


def prepared(law: Any) -> Any:
    """`law`, with today's parameters and with formulas that are right for all of them.

    Torch caches what it derives, such as the `probs` of `logits`. In a law that outlives a run,
    those go stale when the parameter moves or is perturbed.
    """
    if not _is_stock(type(law)):
        return law
    forget_lazy_values(law)
    if type(law) in _FLAT:
        return law
    changes = {}
    for name, part in vars(law).items():
        if isinstance(part, Distribution) and (inner := prepared(part)) is not part:
            changes[name] = inner
    if not changes and type(law) not in MENDED:
        return law
    twin: Any = object.__new__(MENDED.get(type(law), type(law)))
    vars(twin).update(vars(law), **changes)
    return twin


def parts(law: Any) -> list[Any]:
    """`law`, and every tensor, distribution, transform and module inside it."""
    found: list[Any] = []
    pending: list[Any] = [law]
    seen = set()
    while pending:
        part = pending.pop()
        if type(part) in _PLAIN:
            continue
        if type(part) in (list, tuple):
            pending.extend(part)
        elif isinstance(part, Tensor):
            found.append(part)
        elif isinstance(part, _HOLDERS) and id(part) not in seen:
            seen.add(id(part))
            found.append(part)
            pending.extend(vars(part).values())
            if isinstance(part, torch.nn.Module):
                pending.extend(part.parameters())
    return found


def tensors(law: Distribution) -> list[Tensor]:
    return [part for part in parts(law) if isinstance(part, Tensor)]


def defining_tensors(law: Distribution) -> list[Tensor]:
    """Its tensors, without those that it has only cached."""
    return [tensor.detach() for tensor in tensors(prepared(law))]


def survey(law: Any) -> tuple[bool, bool]:
    """Whether `law` holds a tensor that needs a gradient, and whether it is all torch's own."""
    moves, is_stock = False, True
    if type(law) in _FLAT:
        for part in vars(law).values():
            moves = moves or (isinstance(part, Tensor) and part.requires_grad)
        return moves, is_stock
    for part in parts(law):
        if isinstance(part, Tensor):
            moves = moves or part.requires_grad
        else:
            is_stock = is_stock and _is_stock(type(part))
    return moves, is_stock


def hides_parameters(law: Distribution, value: Tensor) -> bool:
    """Whether a user's class reaches a parameter through a closure, as its draw `value` shows."""
    try:
        return value.requires_grad or law.log_prob(value).requires_grad
    except NotImplementedError:
        return False


def has_pathwise_derivative(law: Distribution) -> bool:
    """Whether `rsample` exists and is unbiased. The straight-through one is not."""
    kind: Any = type(root(law))
    return law.has_rsample and _rsample_is_sound(kind)


@functools.cache
def _rsample_is_sound(kind: type) -> bool:
    """A subclass that writes `sample` alone inherits the `rsample` of another law."""
    if issubclass(kind, td.OneHotCategoricalStraightThrough):
        return False
    owners = (vars(cls) for cls in kind.__mro__)
    return "rsample" in next(names for names in owners if "sample" in names or "rsample" in names)


def base_of(law: Any) -> Distribution | None:
    """The law whose draws `law` only regroups or transforms, if there is one."""
    kind = type(law)
    transforms = (
        kind.sample is td.TransformedDistribution.sample
        and kind.rsample is td.TransformedDistribution.rsample
    )
    return law.base_dist if transforms or kind is td.Independent else None


def ungrouped(law: Any) -> Any:
    """`law` without the `Independent` that only groups its entries."""
    while type(law) is td.Independent:
        law = law.base_dist
    return law


def root(law: Distribution) -> Distribution:
    """The law that really draws."""
    while type(law) not in _FLAT and (base := base_of(law)) is not None:
        law = base
    return law


def from_root(law: Distribution, value: Tensor, start: Distribution) -> Tensor:
    """The draw of `law` that `value` gives, which is a draw of `start`: one of its bases."""
    if law is not start:
        value = from_root(law.base_dist, value, start)  # type: ignore[attr-defined]
        for transform in getattr(law, "transforms", ()):
            value = transform(value)
    return value


def name_of(law: Distribution) -> str:
    """The family to name in a message. A plain wrapper says nothing, so its base speaks."""
    while type(law) in (td.Independent, td.TransformedDistribution):
        law = law.base_dist  # type: ignore[attr-defined]
    return family(law).__name__


def _is_stock(kind: type) -> bool:
    return kind in _FAMILIES or kind.__module__.startswith("torch.distributions")
