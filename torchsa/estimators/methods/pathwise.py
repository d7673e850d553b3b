"""The pathwise derivative: hold a draw's random numbers fixed, and let autograd follow it.

∇E[Y] = E[∇Y(θ, ω)], if the cost is continuous in the draw.
"""

import torch
from torch import Tensor
from torch import distributions as td

from torchsa.core.graphs import slopes
from torchsa.core.tensors import wide_dtype
from torchsa.estimators.orders import first_order_only
from torchsa.simulation.draws import laws
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.trace import Drawn, Site

# The commonest laws, which need no search for a concentration.
_EXPLICIT = (td.Normal, td.Exponential, td.Uniform)
# A shape is about the share of a law's draws that leave the ends of its range, and the slope rests
# on those alone. Below this, 100,000 replications hold too few.
_LEAST_SHAPE = 1e-4
# These stretch a draw exponentially. Their slope must be finite this far out in its upper tail.
_STRETCHED, _TAIL = (td.Weibull, td.Pareto, td.LogNormal), 1e-7


def draw(site: Site, noise: Noise, estimator: str = "Pathwise") -> Drawn:
    """A draw that autograd can differentiate, unless it has no need to."""
    law = site.law
    sample = noise.rsample if laws.has_pathwise_derivative(law) else noise.sample
    value = sample(law, site.shape)
    if value.requires_grad:
        return Drawn(value if type(law) in _EXPLICIT else _limited(site, value))
    if site.moves or (not site.is_stock and laws.hides_parameters(law, value)):
        raise site.refusal(
            f"{estimator} cannot differentiate a draw from {laws.name_of(law)}. Use Hybrid, "
            "ScoreFunction or Auto."
        )
    return Drawn(value)


def check_extremes(site: Site) -> None:
    """Refuse a law whose parameters alone show that its slope cannot be had."""
    if any(map(_is_degenerate, laws.parts(site.law))):
        raise site.refusal(
            f"A draw from {laws.name_of(site.law)} has a shape or a temperature below "
            f"{_LEAST_SHAPE}, so its pathwise slope rests on draws that hardly ever come. Keep "
            "it above that with a bound, or draw the discrete choice that it stands for."
        )
    if type(law := laws.ungrouped(site.law)) in _STRETCHED:
        root = laws.root(law)
        level = torch.full_like(root.mean, 1 - _TAIL, dtype=wide_dtype(root.mean))
        far = laws.from_root(law, root.icdf(level), root)
        check_range(site, far, far)


def check_range(site: Site, value: Tensor, output: Tensor) -> None:
    """Refuse a draw `value` if the slope of `output`, which is it or its score, overflows."""
    # A derivative may hold a draw's square or cube, so it overflows first.
    if not value.numel() or value.detach().abs().max() < torch.finfo(value.dtype).max ** 0.25:
        return
    own = [tensor for tensor in laws.tensors(site.law) if tensor.requires_grad]
    if not all(slope.isfinite().all() for slope in slopes(output, own)):
        raise site.refusal(
            f"The derivative of a draw from {laws.name_of(site.law)} overflows "
            f"{value.dtype}. Use float64 or milder parameters, draw its logarithm, or use SPSA."
        )


def _limited(site: Site, value: Tensor) -> Tensor:
    """Torch's slope by a concentration has no slope of its own, and may silently give 0 for it."""
    if site.checked_call:
        check_extremes(site)
    for part in laws.parts(site.law):
        if isinstance(part, td.Gamma | td.Dirichlet) and part.concentration.requires_grad:
            if isinstance(part, td.Gamma) and part is not laws.ungrouped(site.law):
                check_range(site, value, value)  # Its reciprocal may overflow in any call.
            value = value + 0 * first_order_only(part.concentration).sum()
    return value


def _is_degenerate(part: object) -> bool:
    """Whether all its entries are. A few such, in a network's output, do the rest no harm."""
    match part:
        case td.Gamma():
            shapes = part.concentration
        case td.Dirichlet():
            shapes = part.concentration.sort().values[..., :-1]
        case td.Kumaraswamy():
            shapes = part.concentration0.minimum(part.concentration1)
        case td.RelaxedBernoulli() | td.RelaxedOneHotCategorical():
            shapes = torch.as_tensor(part.temperature)
        case _:
            return False
    return shapes.numel() > 0 and bool(shapes.max() < _LEAST_SHAPE)
