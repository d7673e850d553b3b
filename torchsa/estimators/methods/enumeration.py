"""Enumeration: replay each entry of a draw at every other value that it can take.

∇E[Y] = E[Σ over values v ∇p(v) · (Yᵛ - Y)], for any cost.
"""

from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchsa.estimators.methods.replacement import entries_of, replacing
from torchsa.estimators.orders import first_order_only
from torchsa.simulation.draws import laws
from torchsa.simulation.draws.noise import Noise
from torchsa.simulation.trace import Contrast, Drawn, Site

# A larger support would need more replays than a call makes.
MAX_VALUES = 10_000


def count_values(law: Any) -> int | None:
    """How many values an entry can take, or `None` if the law cannot list them."""
    law = laws.ungrouped(law)
    if isinstance(law, td.Binomial):
        return int(law.total_count.max()) + 1
    return len(law.enumerate_support(expand=False)) if law.has_enumerate_support else None


def draw(site: Site, noise: Noise) -> Drawn:
    """A draw, with a contrast for each step round its support."""
    value, law = noise.sample(site.law, site.shape), laws.ungrouped(site.law)
    if (count := count_values(law)) is None or count > MAX_VALUES:
        raise site.refusal(
            f"Invalid method 'enumerate' for {laws.name_of(law)}, which has no list of at most "
            f"{MAX_VALUES:,} values. Use 'score' or 'measure_valued'."
        )
    support, chances, possible = _table(law, count, value)
    if not chances.requires_grad or not value.numel():
        return Drawn(value)
    layout = entries_of(site, value, law.event_shape)
    size = value.shape[: value.ndim - len(law.event_shape)]
    chances, possible = (
        table.expand(*size, count).reshape(*layout[:2], count)
        for table in (first_order_only(chances), possible)
    )
    drawn = (value.reshape(*layout[:2], 1, -1) == support).all(-1).int().argmax(-1, keepdim=True)
    contrasts = []
    for shift in range(1, count):
        other = (drawn + shift) % count
        # A value that a mask rules out must never reach the objective.
        allowed = possible.gather(-1, other)
        change = replacing(value, support[other.where(allowed, drawn)], layout)
        contrasts.append(Contrast((chances.gather(-1, other) * allowed)[..., 0], change, None))
    return Drawn(value, contrasts=tuple(contrasts))


def _table(law: Any, count: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The values, one a row; and for each of the law's batch their chances, and which can occur."""
    if isinstance(law, td.Binomial):
        values = torch.arange(count, device=like.device).to(like)
        values = values.view(-1, *[1] * len(law.batch_shape))
        trials, chance = law.total_count, law.probs
        chances = law.log_prob(values.minimum(trials)).exp()
        # At a chance of 0 or 1, only the certain count and its neighbour have a slope.
        leak, away = trials * chance.where(chance == 0, 1 - chance), values - trials * chance
        at_edge = (away == 0) * (1 - leak) + (away.abs() == 1) * leak
        chances = at_edge.where((chance == 0) | (chance == 1), chances)
        return values.view(count, 1), chances.movedim(0, -1), (values <= trials).movedim(0, -1)
    values = law.enumerate_support(expand=False)
    logs = law.log_prob(values).movedim(0, -1)
    # Their `log_prob` is clamped, and has no slope at a chance of 0.
    if isinstance(law, td.Bernoulli):
        chances = torch.stack([1 - law.probs, law.probs], dim=-1)
    else:
        chances = (
            law.probs if isinstance(law, td.Categorical | td.OneHotCategorical) else logs.exp()
        )
    return values.reshape(count, -1).to(like), chances, logs > -torch.inf
