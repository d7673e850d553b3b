"""What can be known about a distribution before it is differentiated."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution


def _parts(holder: Any) -> Iterator[Any]:
    """`holder`, and every tensor, distribution, transform and module inside it."""
    pending, seen = [holder], set()
    while pending:
        part = pending.pop()
        if id(part) in seen:
            continue
        seen.add(id(part))
        if isinstance(part, Tensor):
            yield part
        elif isinstance(part, list | tuple):
            pending.extend(part)
        elif isinstance(part, Distribution | td.Transform | torch.nn.Module):
            yield part
            pending.extend(vars(part).values())
            if isinstance(part, torch.nn.Module):
                pending.extend(part.parameters())


def _trainable_tensors(holder: Any) -> list[Tensor]:
    return [part for part in _parts(holder) if isinstance(part, Tensor) and part.requires_grad]


def defining_tensors(dist: Distribution) -> list[Tensor] | None:
    """The tensors that fix the law, or `None` for a user's class, which may hide some."""
    parts = list(_parts(dist))
    if all(isinstance(part, Tensor) or _is_stock(part) for part in parts):
        return [part.detach() for part in parts if isinstance(part, Tensor)]
    return None


def _is_stock(part: Any) -> bool:
    return type(part).__module__.startswith("torch.distributions")


def depends_on_parameters(dist: Distribution) -> bool:
    """Whether the law of a draw changes with anything that needs a gradient."""
    is_stock = True
    for part in _parts(dist):
        if isinstance(part, Tensor):
            if part.requires_grad:
                return True
        elif not _is_stock(part):
            is_stock = False
    if is_stock:
        return False
    # A user's class may reach its parameters through a closure, where only a trial finds them.
    try:
        return (dist.rsample() if dist.has_rsample else dist.log_prob(dist.sample())).requires_grad
    except NotImplementedError:
        return False


def has_pathwise_derivative(dist: Distribution) -> bool:
    """Whether `rsample` exists and is unbiased. The straight-through one is not."""
    return dist.has_rsample and not any(
        isinstance(part, td.OneHotCategoricalStraightThrough) for part in _parts(dist)
    )


def support_moves(dist: Distribution) -> bool:
    """Whether an end of the support changes with anything that needs a gradient."""
    for end in _support_ends(dist):
        if end.requires_grad and (tensors := _trainable_tensors(dist)):
            # Needing a gradient is not enough: scaling an end at zero leaves it in place.
            total = end[end.isfinite()].sum()
            slopes = torch.autograd.grad(total, tensors, retain_graph=True, allow_unused=True)
            if any(slope is not None and slope.nan_to_num().any() for slope in slopes):
                return True
    return False


def _support_ends(dist: Distribution) -> list[Tensor]:
    if isinstance(dist, td.Independent):
        return _support_ends(dist.base_dist)
    if isinstance(dist, td.MixtureSameFamily):
        return _support_ends(dist.component_distribution)
    declares_support = any(
        "support" in vars(cls)
        for cls in type(dist).__mro__
        if cls not in (Distribution, td.TransformedDistribution)
    )
    if isinstance(dist, td.TransformedDistribution) and not declares_support:
        # Its `support` is the last transform's whole range, which hides a shifted end.
        base = dist.base_dist
        like = next((part for part in _parts(dist) if isinstance(part, Tensor)), torch.zeros(()))
        ends = [
            end.to(like.device).expand(base.batch_shape + base.event_shape)
            for end in _support_ends(base)
        ]
        for transform in dist.transforms:
            ends = [transform(end) for end in ends]
        return ends
    if not declares_support:
        return []
    support = getattr(dist.support, "base_constraint", dist.support)
    bounds = getattr(support, "lower_bound", -torch.inf), getattr(support, "upper_bound", torch.inf)
    return [end if isinstance(end, Tensor) else torch.tensor(float(end)) for end in bounds]
