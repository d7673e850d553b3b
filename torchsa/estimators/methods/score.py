"""The score function: hold a draw fixed, and differentiate its likelihood.

∇E[Y] = E[Y ∇log p(ω; θ)], for any cost, if the support stays where it is.
"""

from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchsa.core.costs import summed_by_cell
from torchsa.estimators.methods.likelihoods import doubt_of
from torchsa.simulation.draws import laws
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.draws.supports import is_discrete, support_moves
from torchsa.simulation.trace import Drawn, Site


def draw(site: Site, noise: Noise) -> Drawn:
    """A draw whose dependence on the parameters goes into its log-probability."""
    if not torch.is_grad_enabled() or (site.is_stock and not site.moves):
        return Drawn(noise.sample(site.law, site.shape))
    law = _scored_part(site.law)
    # A user's `sample` may be its `rsample`, whose graph tells whether it hides a parameter.
    is_probe = not site.is_stock and law.has_rsample and type(law).sample is td.Distribution.sample
    value = (noise.rsample if is_probe else noise.sample)(law, site.shape)
    moves = site.moves if law is site.law else laws.survey(law)[0]
    drawn = scored(site, law, value.detach(), moves=moves or value.requires_grad)
    # A copy, since the likelihood's graph holds the draw, and the user may edit it in place.
    return drawn._replace(value=laws.from_root(site.law, drawn.value.clone(), law))


def scored(site: Site, law: td.Distribution, value: Tensor, *, moves: bool) -> Drawn:
    """`value`, a draw from `law`, with its log-probability if that needs a gradient."""
    if support_moves(law):
        raise site.refusal(
            f"The score function is biased for a draw from {laws.name_of(law)} whose support "
            "moves with a parameter. Use Pathwise, Auto, MeasureValued or SPSA."
        )
    log_prob = log_likelihood(site, law, value) if moves or not site.is_stock else None
    if log_prob is not None and log_prob.requires_grad:
        return Drawn(
            value, log_prob, doubt=doubt_of(site, law, value) if site.checked_call else None
        )
    if moves:
        raise site.refusal(
            f"The score function cannot differentiate a draw from {laws.name_of(law)}, which has "
            "no log_prob that depends on its parameters. Write one, or use Pathwise or SPSA."
        )
    return Drawn(value)


def log_likelihood(site: Site, law: td.Distribution, value: Tensor) -> Tensor | None:
    """The log-probability of each cell's draws, or `None` if the law has no formula for it."""
    try:
        terms = law.log_prob(value)
    except NotImplementedError:
        return None
    except ValueError as error:
        raise site.refusal(
            f"The score function cannot differentiate a draw from {laws.name_of(law)}, whose "
            "log_prob refuses the law's own draws. Use Pathwise or SPSA."
        ) from error
    return summed_by_cell(terms, site.cells, laws.name_of(law))


def _scored_part(law: Any) -> td.Distribution:
    """`law` without the transforms that its score does not need.

    Undoing a transform loses digits where it saturates, as a cold sigmoid does. And discrete draws
    have no density for a transform to change, so its parameters act on the draw directly.
    """
    while (base := laws.base_of(law)) is not None:
        transforms = getattr(law, "transforms", [])
        if transforms and not is_discrete(law) and laws.survey(transforms) != (False, True):
            break
        law = base
    return law
