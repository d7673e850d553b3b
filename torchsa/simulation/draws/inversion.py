"""Draws as functions of uniform levels, one level for each entry.

Torch samples several families by rejection: a small change of one parameter then shifts the
random numbers of every later entry. Inverting the CDF keeps runs that share their levels close.
It also lets replays share levels between rows, and antithetic and Sobol rows choose theirs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from torchsa.core.devices import float64_device, sent
from torchsa.core.tensors import wide_dtype
from torchsa.simulation.draws.laws import family, tensors

# Levels in float64 on the CPU, of the size asked for.
Levels = Callable[[torch.Size], Tensor]

# Runs that share their numbers must invert at least these, which take no fixed count of them.
BY_REJECTION = frozenset(
    {td.Poisson, td.Binomial, td.NegativeBinomial}
    | {td.Gamma, td.Chi2, td.Beta, td.Dirichlet, td.StudentT}
)
_BY_CHANCES = frozenset({td.Bernoulli, td.Geometric, td.Categorical, td.OneHotCategorical})
_VECTOR_NORMALS = frozenset({td.MultivariateNormal, td.LowRankMultivariateNormal})
_WITH_ICDF = frozenset(
    {td.Normal, td.Exponential, td.Uniform, td.Cauchy, td.Laplace}
    | {td.ContinuousBernoulli, getattr(td, "GeneralizedPareto", td.Normal)}
)
ALL = BY_REJECTION | _BY_CHANCES | _VECTOR_NORMALS | _WITH_ICDF


def uniform_levels(size: torch.Size) -> Tensor:
    return _positive(torch.rand(size, dtype=torch.float64, device="cpu"))


def is_differentiable(law: Any) -> bool:
    """Whether `invert` keeps the gradient. SciPy's quantiles have none by a shape parameter."""
    match law:
        case td.Gamma():
            return not law.concentration.requires_grad
        case td.StudentT():
            return not law.df.requires_grad
    return family(law) not in BY_REJECTION


def invert(law: Any, shape: torch.Size, levels: Levels) -> Tensor:
    """A draw from a family in `ALL`, as a function of `levels(size)`."""
    kind, size = family(law), shape + law.batch_shape
    if kind in BY_REJECTION:
        return _invert_with_scipy(law, levels(size + law.event_shape))
    if kind in _VECTOR_NORMALS:
        normals = torch.special.ndtri(levels(size + law.event_shape)).to(law.loc)
        return law.loc + (law.scale_tril @ normals[..., None])[..., 0]
    like = tensors(law)[0]
    if kind in _BY_CHANCES:
        # In float32 a level could not tell a chance of 1e-9 from none.
        device = float64_device(like)
        draws = _invert_chances(kind, law.probs.detach().to(device), levels(size).to(device))
        return draws.to(like.device, torch.int64 if kind is td.Categorical else like.dtype)
    margin = torch.finfo(wide_dtype(like)).eps / 2
    inside = sent(levels(size), like.device, wide_dtype(like)).clamp(margin, 1 - margin)
    return law.icdf(inside).to(like.dtype)


def _invert_chances(kind: type, probs: Tensor, levels: Tensor) -> Tensor:
    if kind is td.Bernoulli:
        return levels < probs
    if kind is td.Geometric:
        return (levels.log() / (-probs).log1p()).floor()
    totals = probs.double().cumsum(-1)
    reached = levels * totals[..., -1]
    if totals.ndim == 1:  # A history's many values would make too large a table.
        choices = torch.searchsorted(totals, reached.contiguous())
    else:
        choices = (reached[..., None] > totals).sum(-1)
    if kind is td.Categorical:
        return choices
    return torch.nn.functional.one_hot(choices, totals.shape[-1])


def _invert_with_scipy(law: Any, levels: Tensor) -> Tensor:
    # It imports SciPy, which is slow, and most objectives never need it.
    from torchsa.simulation.draws import quantiles

    match law:
        case td.Poisson():
            return _solve(quantiles.poisson, levels, law.rate).to(law.rate)
        case td.Gamma():
            is_wide = law.rate.dtype == torch.float64
            method = quantiles.gamma if is_wide else quantiles.gamma_to_float32
            return _positive(_solve(method, levels, law.concentration).to(law.rate) / law.rate)
        case td.Binomial():
            counts = _solve(_ppf("binom"), levels, law.total_count, _chances(law)[0])
            return counts.to(law.total_count).where(law.total_count > 0, 0)
        case td.NegativeBinomial():
            counts = _solve(_ppf("nbinom"), levels, law.total_count, _chances(law)[1])
            return counts.to(law.total_count).where(law.total_count > 0, 0)
        case td.Beta():
            value = _solve(_ppf("beta"), levels, law.concentration1, law.concentration0)
            value = _positive(value.to(law.concentration0))
            return value.clamp(max=1 - torch.finfo(value.dtype).eps)
        case td.Dirichlet():
            # In logarithms, since with small concentrations every Gamma draw may underflow.
            power = _exact(law.concentration)
            gammas = _solve(quantiles.gamma, levels, power)
            near_zero = (levels.log() + (power + 1).lgamma()) / power
            logs = gammas.log().where(gammas > torch.finfo(gammas.dtype).tiny, near_zero)
            return _positive(logs.softmax(-1).to(law.concentration))
    return law.loc + law.scale * _solve(quantiles.student_t, levels, law.df).to(law.df)


def _solve(method: Callable[..., np.ndarray], levels: Tensor, *parameters: Tensor) -> Tensor:
    """The quantiles that `method` gives, in float64 on the CPU."""
    return torch.from_numpy(np.asarray(method(levels.numpy(), *map(_array, parameters))))


def _ppf(name: str) -> Callable[..., np.ndarray]:
    from scipy import stats  # Slower still to import than the rest of SciPy.

    return getattr(stats, name).ppf


def _chances(law: Any) -> tuple[Tensor, Tensor]:
    """A trial's chances of success and failure. In fp32, one less the other may round away."""
    if "logits" in vars(law):
        return _exact(law.logits).sigmoid(), _exact(-law.logits).sigmoid()
    return _exact(law.probs), 1 - _exact(law.probs)


def _array(parameter: Tensor) -> np.ndarray:
    """NumPy widens a small array sooner than torch does, but it has no bfloat16."""
    readable = parameter.float() if parameter.dtype == torch.bfloat16 else parameter
    return readable.numpy(force=True).astype(np.float64, copy=False)


def _exact(parameter: Tensor) -> Tensor:
    return parameter.detach().cpu().double()


def _positive(values: Tensor) -> Tensor:
    return values.clamp(min=torch.finfo(values.dtype).tiny)
