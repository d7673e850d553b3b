"""Draws that move smoothly with their parameters when the random numbers are shared.

Torch samples several distributions by rejection: a small change of one parameter then shifts the
random numbers of every later entry. Those are drawn here by inverting the CDF instead.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution


def coupled_sample(dist: Distribution, shape: torch.Size) -> Tensor:
    """Like `dist.sample(shape)`, with a fixed count of random numbers for each entry."""
    kind = type(dist)
    parts: Any = dist
    size = shape + dist.batch_shape + dist.event_shape
    with torch.no_grad():
        if kind is td.Independent:
            return coupled_sample(parts.base_dist, shape)
        if kind.sample is td.TransformedDistribution.sample:
            value = coupled_sample(parts.base_dist, shape)
            for transform in parts.transforms:
                value = transform(value)
            return value
        if kind is td.Poisson:
            return _invert("poisson", size, parts.rate)
        if kind is td.Binomial:
            count = parts.total_count
            return _invert("binom", size, count, parts.probs).where(count > 0, 0)
        if kind is td.NegativeBinomial:
            count = parts.total_count
            return _invert("nbinom", size, count, 1 - parts.probs).where(count > 0, 0)
        if kind in (td.Gamma, td.Chi2):
            return _positive(_invert("gamma", size, parts.concentration) / parts.rate)
        if kind is td.Beta:
            value = _invert("beta", size, parts.concentration1, parts.concentration0)
            return _positive(value).clamp(max=1 - torch.finfo(value.dtype).eps)
        if kind is td.Dirichlet:
            value = _positive(_invert("gamma", size, parts.concentration))
            return value / value.sum(-1, keepdim=True)
        if kind is td.StudentT:
            return parts.loc + parts.scale * _invert("t", size, parts.df)
        return dist.sample(shape)


def _invert(family: str, size: torch.Size, *parameters: Tensor) -> Tensor:
    levels = _positive(torch.rand(size, dtype=torch.float64, device="cpu"))
    arrays = [parameter.detach().cpu().double().numpy() for parameter in parameters]
    if family == "poisson":
        values = _poisson_quantiles(levels.numpy(), *arrays)
    else:
        from scipy import stats  # Slow to import, and most objectives never need it.

        values = getattr(stats, family).ppf(levels.numpy(), *arrays)
    return torch.as_tensor(values).to(parameters[-1])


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
