"""The weak derivative: a law's derivative is a difference of two laws, so replay with each.

∂f/∂θ = c · (f⁺ - f⁻)   gives   ∇E[Y] = E[c · (Y⁺ - Y⁻)], for any cost.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchsa.core.tensors import as_tensor
from torchsa.estimators.methods.weak_derivatives import RULES
from torchsa.estimators.orders import first_order_only
from torchsa.simulation import laws
from torchsa.simulation.noise import Noise
from torchsa.simulation.trace import Contrast, Drawn, Places, Site


def draw(site: Site, noise: Noise) -> Drawn:
    """A draw, with a contrast for each parameter of its law."""
    value = noise.sample(site.law, site.shape)
    if not torch.is_grad_enabled():
        return Drawn(value)
    if site.moves or (not site.is_stock and laws.hides_parameters(site.law, value)):
        return Drawn(value, contrasts=tuple(_contrasts(site, value)))
    return Drawn(value)


def _contrasts(site: Site, value: Tensor) -> Iterator[Contrast]:
    law: Any = site.law
    while type(law) is td.Independent:
        law = law.base_dist
    if laws.family(law) not in RULES:
        raise site.refusal(
            f"MeasureValued has no weak derivative for {laws.family(law).__name__}. Use Hybrid or "
            "ScoreFunction, or add one with MeasureValued.register."
        )
    size = value.shape[: value.ndim - len(law.event_shape)]
    # Laid out as (cells, entries of each, numbers in an entry).
    cells = torch.Size(site.cells).numel()
    layout = cells, size[len(site.cells) :].numel(), law.event_shape.numel()
    try:
        terms = list(RULES[laws.family(law)](law, value))
    except ValueError as error:
        raise site.refusal(str(error)) from error
    for parameter, factor, *sides in terms:
        if parameter.requires_grad and value.numel():
            plus, minus = (
                None if side is None else partial(_put, _kept(side, value).view(layout))
                for side in sides
            )
            scale = as_tensor(factor).detach().to(parameter.device).expand(size)
            yield Contrast((first_order_only(parameter) * scale).reshape(layout[:2]), plus, minus)


def _kept(side: Tensor, value: Tensor) -> Tensor:
    """A copy, since it may be the draw or a parameter, which the user may edit in place."""
    return side.detach().to(value).clone(memory_format=torch.contiguous_format)


def _put(others: Tensor, site: Site, drawn: Drawn, places: Places) -> Drawn:
    value = drawn.value.contiguous()
    entries = value.view(-1, *others.shape[1:])
    entries[places.cells, places.entries] = others[places.sources, places.entries]
    return drawn._replace(value=value)
