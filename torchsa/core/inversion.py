"""Draws that move smoothly with their parameters when the random numbers are shared.

Torch samples several distributions by rejection: a small change of one parameter then shifts the
random numbers of every later entry. Those are drawn here by inverting the CDF instead. Stacked
replays invert it for the other families too, to share their random numbers between rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution

from torchsa.core.tensors import as_tensor, wide_dtype

Levels = Callable[[torch.Size], Tensor]

_BY_REJECTION = (
    td.Poisson,
    td.Binomial,
    td.NegativeBinomial,
    td.Gamma,
    td.Chi2,
    td.Beta,
    td.Dirichlet,
    td.StudentT,
)
_WITH_ICDF = (td.Normal, td.Exponential, td.Uniform, td.Cauchy, td.Laplace)


def uniform_levels(size: torch.Size) -> Tensor:
    return _positive(torch.rand(size, dtype=torch.float64, device="cpu"))


def uses_rejection(dist: Distribution) -> bool:
    """Whether torch samples it by rejection. Its inverse CDF then has no gradient."""
    while (base := _base_of(dist)) is not None:
        dist = base
    return type(dist) in _BY_REJECTION


def coupled_sample(dist: Distribution, shape: torch.Size) -> Tensor:
    """Like `dist.sample(shape)`, with a fixed count of random numbers for each entry."""
    value = invert(dist, shape, uniform_levels) if uses_rejection(dist) else None
    return dist.sample(shape) if value is None else value.detach()


def invert(dist: Distribution, shape: torch.Size, levels: Levels) -> Tensor | None:
    """A draw that is a function of the uniform `levels(size)`, or `None` if none is known."""
    law: Any = dist
    if (base := _base_of(dist)) is not None:
        value = invert(base, shape, levels)
        for transform in getattr(dist, "transforms", []) if value is not None else []:
            value = transform(value)
        return value
    kind, size = type(dist), shape + dist.batch_shape
    if kind in _BY_REJECTION:
        return _invert_with_scipy(law, levels(size + dist.event_shape))
    if kind in _WITH_ICDF:
        like = getattr(dist, next(iter(dist.arg_constraints)))
        margin = torch.finfo(wide_dtype(like)).eps / 2
        inside = levels(size).to(like.device, wide_dtype(like)).clamp(margin, 1 - margin)
        return dist.icdf(inside).to(like.dtype)
    if kind is td.Bernoulli:
        return (levels(size).to(law.probs.device) < law.probs.detach()).to(law.probs.dtype)
    if kind is td.Geometric:
        return (
            (levels(size).to(law.probs.device).log() / (-law.probs.detach()).log1p())
            .floor()
            .to(law.probs)
        )
    if kind in (td.Categorical, td.OneHotCategorical):
        totals = law.probs.detach().double().cumsum(-1)
        choices = (levels(size).to(totals.device)[..., None] * totals[..., -1:] > totals).sum(-1)
        if kind is td.Categorical:
            return choices
        return torch.nn.functional.one_hot(choices, totals.shape[-1]).to(law.probs.dtype)
    return None


def _base_of(dist: Any) -> Distribution | None:
    wraps = type(dist) is td.Independent or type(dist).sample is td.TransformedDistribution.sample
    return dist.base_dist if wraps else None


def _invert_with_scipy(law: Any, levels: Tensor) -> Tensor:
    def quantiles(family: str, *parameters: Tensor) -> Tensor:
        arrays = [parameter.detach().cpu().double().numpy() for parameter in parameters]
        if family == "poisson":
            values = _poisson_quantiles(levels.numpy(), *arrays)
        else:
            from scipy import stats  # Slow to import, and most objectives never need it.

            values = getattr(stats, family).ppf(levels.numpy(), *arrays)
        return as_tensor(values).to(parameters[-1])

    match law:
        case td.Poisson():
            return quantiles("poisson", law.rate)
        case td.Binomial():
            return quantiles("binom", law.total_count, law.probs).where(law.total_count > 0, 0)
        case td.NegativeBinomial():
            return quantiles("nbinom", law.total_count, 1 - law.probs).where(law.total_count > 0, 0)
        case td.Gamma():
            return _positive(quantiles("gamma", law.concentration) / law.rate)
        case td.Beta():
            value = quantiles("beta", law.concentration1, law.concentration0)
            return _positive(value).clamp(max=1 - torch.finfo(value.dtype).eps)
        case td.Dirichlet():
            value = _positive(quantiles("gamma", law.concentration))
            return value / value.sum(-1, keepdim=True)
    return law.loc + law.scale * quantiles("t", law.df)


def _poisson_quantiles(levels: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """A Cornish–Fisher guess, then single steps. SciPy's root search is far slower."""
    from scipy.special import ndtri, pdtr

    shape = levels.shape
    levels, rate = levels.ravel(), np.broadcast_to(rate, shape).ravel()
    normal = ndtri(levels)
    counts = np.round(rate + np.sqrt(rate) * normal + (normal**2 - 1) / 6).clip(0, 2**52)
    active = np.flatnonzero(rate < 2**50)
    while len(active := active[pdtr(counts[active], rate[active]) < levels[active]]):
        counts[active] += 1
    active = np.flatnonzero(rate < 2**50)
    while len(active := active[pdtr(counts[active] - 1, rate[active]) >= levels[active]]):
        counts[active] -= 1
    return counts.reshape(shape)


def _positive(values: Tensor) -> Tensor:
    return values.clamp(min=torch.finfo(values.dtype).tiny)
