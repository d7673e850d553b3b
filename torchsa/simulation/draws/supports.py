"""Where a distribution's draws can fall, and whether that moves with a parameter."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution, constraints

from torchsa.core.graphs import slopes
from torchsa.simulation.draws.laws import root, survey, tensors


def declared_support(law: Distribution) -> Any:
    """The constraint on each entry of the law's own draws, or `None` if it declares none."""
    support = law.support if _declares_support(type(law)) else None
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def is_discrete(law: Distribution) -> bool:
    """Whether it says that its draws are. A transformed law's own word cannot be trusted."""
    law = root(law)
    if isinstance(law, td.MixtureSameFamily):
        return is_discrete(law.component_distribution)
    return bool(getattr(declared_support(law), "is_discrete", False))


def support_moves(law: Distribution) -> bool:
    """Whether an end of the support changes with anything that needs a gradient."""
    kind: Any = type(law)
    if _has_fixed_support(kind):
        return False
    moving = [end[end.isfinite()] for end in support_ends(law) if end.requires_grad]
    if not moving:
        return False
    # Needing a gradient is not enough: scaling an end at zero leaves it in place.
    own = [tensor for tensor in tensors(law) if tensor.requires_grad] if survey(law)[1] else None
    return any(slope.nan_to_num().any() for end in moving for slope in slopes(end, own))


def support_ends(law: Distribution) -> list[Tensor]:
    """The two ends of each entry's range, in either order. They are infinite where unknown."""
    if isinstance(law, td.Independent):
        return support_ends(law.base_dist)
    if isinstance(law, td.MixtureSameFamily):
        return support_ends(law.component_distribution)
    if isinstance(law, td.TransformedDistribution) and not _declares_support(type(law)):
        # Its `support` is the last transform's whole range, which hides a shifted end.
        base = law.base_dist
        like = next(iter(tensors(law)), None)
        ends = [
            end.to(end.device if like is None else like.device).expand(
                base.batch_shape + base.event_shape
            )
            for end in support_ends(base)
        ]
        for transform in law.transforms:
            ends = [transform(end) for end in ends]
        return ends
    support = declared_support(law)
    if isinstance(support, type(constraints.simplex)):
        support = constraints.unit_interval
    bounds = getattr(support, "lower_bound", -torch.inf), getattr(support, "upper_bound", torch.inf)
    return [
        end if isinstance(end, Tensor) else torch.tensor(float(end), device="cpu") for end in bounds
    ]


def _declares_support(kind: type) -> bool:
    generic = Distribution, td.TransformedDistribution
    return any("support" in vars(cls) for cls in kind.__mro__ if cls not in generic)


@functools.cache
def _has_fixed_support(kind: Any) -> bool:
    return _declares_support(kind) and not isinstance(kind.support, property)
