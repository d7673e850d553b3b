"""Smoothed perturbation analysis: at a threshold, differentiate the chance of each outcome.

    ∇E[Y] = E[∇Y + ∇p · (Y¹ - Y⁰)],   p = P(draw < level)

Y¹ and Y⁰ are replays with the draw moved to the level, and `below` forced to 1 and to 0.
"""

from functools import partial

import torch
from torch import Tensor
from torch import distributions as td

from torchsa.simulation.draws import laws
from torchsa.simulation.draws.supports import is_discrete, support_ends
from torchsa.simulation.trace import Contrast, Drawn, Places, Site


def mark(site: Site, drawn: Drawn) -> Drawn:
    """`drawn`, a pathwise draw at a threshold, with its outcome and the contrast for its jump."""
    drawn = outcome(site, drawn)
    level, value = _level(site, drawn), drawn.value
    if not (level.requires_grad or value.requires_grad) or not value.numel():
        return drawn
    _check_smoothable(site)
    inside, safe = _within_support(site.law, level, value)
    # The CDF, up to a constant outside the support, where only its zero slope matters.
    chance = (_cdf(site, safe) * inside).reshape(torch.Size(site.cells).numel(), -1)
    contrast = Contrast(chance, partial(_force, 1.0), partial(_force, 0.0))
    return drawn._replace(contrasts=(contrast,))


def outcome(site: Site, drawn: Drawn) -> Drawn:
    """`drawn` with its outcome alone, which is all that a replay needs."""
    below = drawn.value.detach() < _level(site, drawn).detach()
    return drawn._replace(below=below.to(torch.result_type(drawn.value, 1.0)).contiguous())


def _force(side: float, site: Site, drawn: Drawn, places: Places) -> Drawn:
    value, below = drawn.value, drawn.below
    assert below is not None
    forced = torch.zeros(value.shape, dtype=torch.bool, device=value.device)
    forced.view(torch.Size(site.cells).numel(), -1)[places.cells, places.entries] = True
    moved = _boundary(site, _level(site, drawn), value).where(forced, value)
    return drawn._replace(value=moved, below=below.masked_fill(forced, side))


def _boundary(site: Site, level: Tensor, value: Tensor) -> Tensor:
    """`law.icdf((p + p.detach()) / 2)` to first order, which needs no `icdf`.

    Its value is the level. Its slope is halfway between the level's and the draw's own, because a
    draw that crosses is, on average, halfway through the gap that the parameter opens.
    """
    inside, safe = _within_support(site.law, level, value)
    chance, density = _cdf(site, safe), site.law.log_prob(safe).exp().detach()
    usable = inside & (density > torch.finfo(density.dtype).tiny ** 0.5)
    return safe - (chance - chance.detach()) * (0.5 / density).where(usable, 0)


def _level(site: Site, drawn: Drawn) -> Tensor:
    assert site.level is not None
    return site.level.to(drawn.value.device).expand(drawn.value.shape)


def _within_support(law: td.Distribution, level: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
    """Where `level` is strictly inside the support, and `level` with the draw elsewhere."""
    with torch.no_grad():
        one, other = (end.to(level.device) for end in support_ends(law))
        inside = (level > one.minimum(other)) & (level < one.maximum(other))
    return inside, level.where(inside, value.detach())


def _cdf(site: Site, points: Tensor) -> Tensor:
    try:
        return site.law.cdf(points)
    except NotImplementedError:
        raise _no_cdf(site) from None


def _check_smoothable(site: Site) -> None:
    if is_discrete(site.law):
        raise _no_cdf(site)
    for part in laws.parts(site.law):
        if isinstance(part, td.Gamma) and part.concentration.requires_grad:
            raise site.refusal(
                "SmoothedPathwise cannot differentiate Gamma's cdf by its concentration. Use Auto."
            )


def _no_cdf(site: Site) -> ValueError:
    return site.refusal(
        "SmoothedPathwise needs a continuous distribution with a cdf in sim.threshold, not "
        f"{type(site.given).__name__}. Use Auto, MeasureValued or SPSA."
    )
