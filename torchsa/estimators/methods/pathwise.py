"""The pathwise derivative: hold a draw's random numbers fixed, and let autograd follow it.

∇E[Y] = E[∇Y(θ, ω)], if the cost is continuous in the draw.
"""

from torch import Tensor
from torch import distributions as td

from torchsa.estimators.orders import first_order_only
from torchsa.simulation import laws
from torchsa.simulation.noise import Noise
from torchsa.simulation.trace import Drawn, Site

# The commonest laws, which need no search for a concentration.
_EXPLICIT = (td.Normal, td.Exponential, td.Uniform)


def draw(site: Site, noise: Noise, estimator: str = "Pathwise") -> Drawn:
    """A draw that autograd can differentiate, unless it has no need to."""
    law = site.law
    sample = noise.rsample if laws.has_pathwise_derivative(law) else noise.sample
    value = sample(law, site.shape)
    if value.requires_grad:
        return Drawn(value if type(law) in _EXPLICIT else _limited(law, value))
    if site.moves or (not site.is_stock and laws.hides_parameters(law, value)):
        raise site.refusal(
            f"{estimator} cannot differentiate a draw from {laws.name_of(law)}. Use Hybrid, "
            "ScoreFunction or Auto."
        )
    return Drawn(value)


def _limited(law: td.Distribution, value: Tensor) -> Tensor:
    """Torch's slope by a concentration has no slope of its own, and may silently give 0 for it."""
    for part in laws.parts(law):
        if isinstance(part, td.Gamma | td.Dirichlet) and part.concentration.requires_grad:
            value = value + 0 * first_order_only(part.concentration).sum()
    return value
