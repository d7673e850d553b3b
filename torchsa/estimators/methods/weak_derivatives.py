"""Each family's derivative as a difference of two laws: ∂f/∂θ = factor · (f⁺ - f⁻).

A rule takes a distribution and a draw from it, and yields `(parameter, factor, plus, minus)`:
draws from f⁺ and f⁻, coupled to the given draw, with `None` for that draw itself. A discrete
law's `parameter` is 0 where the other outcome has no chance, which is how `edges` knows of that.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchsa.core.torch_internals import categorical_of

Term = tuple[Tensor, Any, Tensor | None, Tensor | None]
Rule = Callable[[Any, Tensor], Iterable[Term]]


def _exponential_like(draw: Tensor) -> Tensor:
    return torch.empty_like(draw).exponential_()


def _normal(dist: td.Normal, draw: Tensor) -> Iterator[Term]:
    loc, scale = dist.loc, dist.scale
    rayleigh = scale * (2 * _exponential_like(draw)).sqrt()
    yield loc, 1 / (scale * math.sqrt(2 * math.pi)), loc + rayleigh, loc - rayleigh
    # A double-sided Maxwell is the length of three normals, with the sign of the first.
    maxwell = torch.hypot(draw - loc, rayleigh).copysign(draw - loc)
    yield scale, 1 / scale, loc + maxwell, None


def _exponential(dist: td.Exponential, draw: Tensor) -> Iterator[Term]:
    yield dist.rate, 1 / dist.rate, None, draw + _exponential_like(draw) / dist.rate


def _gamma(dist: td.Gamma, draw: Tensor) -> Iterator[Term]:
    if dist.concentration.requires_grad:
        raise ValueError(
            "MeasureValued cannot differentiate Gamma by its concentration. Use Auto or Pathwise."
        )
    longer = draw + _exponential_like(draw) / dist.rate
    yield dist.rate, dist.concentration / dist.rate, None, longer


def _uniform(dist: td.Uniform, draw: Tensor) -> Iterator[Term]:
    density = 1 / (dist.high - dist.low)
    yield dist.low, density, None, dist.low.expand_as(draw)
    yield dist.high, density, dist.high.expand_as(draw), None


def _poisson(dist: td.Poisson, draw: Tensor) -> Iterator[Term]:
    yield dist.rate, 1.0, draw + 1, None


def _bernoulli(dist: td.Bernoulli, draw: Tensor) -> Iterator[Term]:
    yield draw + (1 - 2 * draw) * dist.probs, 1.0, 1 - draw, None


def _binomial(dist: td.Binomial, draw: Tensor) -> Iterator[Term]:
    # Flip one trial, picked at random.
    won = (torch.rand_like(draw) * dist.total_count < draw).to(draw)
    flip = (1 - 2 * won) * (dist.total_count > 0)
    yield won + flip * dist.probs, dist.total_count, draw + flip, None


def _geometric(dist: td.Geometric, draw: Tensor) -> Iterator[Term]:
    another = (_exponential_like(draw) / -(-dist.probs).log1p()).floor()
    yield 1 - dist.probs, 1 / dist.probs, draw + another + 1, None


def _categorical(dist: td.Categorical, draw: Tensor) -> Iterator[Term]:
    count = dist.probs.shape[-1]
    probs, logits = (table.expand(*draw.shape, count) for table in (dist.probs, dist.logits))
    for shift in range(1, count):
        other = ((draw + shift) % count)[..., None]
        # A choice that a mask rules out must never reach the objective.
        allowed = logits.gather(-1, other)[..., 0] > -torch.inf
        yield probs.gather(-1, other)[..., 0], allowed, other[..., 0].where(allowed, draw), None


def _one_hot(dist: td.OneHotCategorical, draw: Tensor) -> Iterator[Term]:
    for probs, factor, other, _ in _categorical(categorical_of(dist), draw.argmax(-1)):
        assert other is not None
        yield probs, factor, torch.nn.functional.one_hot(other, draw.shape[-1]).to(draw), None


RULES: dict[type, Rule] = {
    td.Normal: _normal,
    td.Exponential: _exponential,
    td.Gamma: _gamma,
    td.Uniform: _uniform,
    td.Poisson: _poisson,
    td.Bernoulli: _bernoulli,
    td.Binomial: _binomial,
    td.Geometric: _geometric,
    td.Categorical: _categorical,
    td.OneHotCategorical: _one_hot,
}
