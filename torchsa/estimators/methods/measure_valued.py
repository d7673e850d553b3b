"""The weak derivative: a law's derivative is a difference of two laws, so replay with each.

∂f/∂θ = c · (f⁺ - f⁻)   gives   ∇E[Y] = E[c · (Y⁺ - Y⁻)], for any cost.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchsa.core.tensors import as_tensor
from torchsa.estimators.methods.replacement import entries_of, replacing
from torchsa.estimators.methods.weak_derivatives import RULES
from torchsa.estimators.orders import first_order_only
from torchsa.simulation.draws import laws
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.trace import Contrast, Drawn, Site


def draw(site: Site, noise: Noise) -> Drawn:
    """A draw, with a contrast for each parameter of its law."""
    value = noise.sample(site.law, site.shape)
    if not torch.is_grad_enabled():
        return Drawn(value)
    if site.moves or (not site.is_stock and laws.hides_parameters(site.law, value)):
        return Drawn(value, contrasts=tuple(contrasts(site, value)))
    return Drawn(value)


def contrasts(site: Site, value: Tensor) -> Iterator[Contrast]:
    """Those of the draw `value`."""
    law = laws.ungrouped(site.law)
    if laws.family(law) not in RULES:
        raise site.refusal(
            f"MeasureValued has no weak derivative for {laws.family(law).__name__}. Use Auto or "
            "ScoreFunction, or add one with MeasureValued.register."
        )
    size = value.shape[: value.ndim - len(law.event_shape)]
    layout = entries_of(site, value, law.event_shape)
    try:
        terms = list(RULES[laws.family(law)](law, value))
    except ValueError as error:
        raise site.refusal(str(error)) from error
    for parameter, factor, *sides in terms:
        if parameter.requires_grad and value.numel():
            plus, minus = (s if s is None else replacing(value, s, layout) for s in sides)
            scale = as_tensor(factor).detach().to(parameter.device).expand(size)
            yield Contrast((first_order_only(parameter) * scale).reshape(layout[:2]), plus, minus)
