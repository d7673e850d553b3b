"""The families for which one of torch's formulas is wrong somewhere, each with a right one."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchsa.core.devices import in_float64

# Below this, a series to the third power is as exact as fp32, and the quotient's slope is not.
_SERIES = 0.02
# A Beta draw within so many roundings of 1 counts as having overflowed.
_ROUNDINGS = 8
# Below these concentrations torch's Dirichlet draws underflow. Above, their fitted slope drifts.
_LEAST_SHAPE, _MOST_SHAPE = 0.05, 1000.0


def _expm1_ratio(z: Tensor) -> Tensor:
    """expm1(z) / z, smooth through 0."""
    near = z.abs() < _SERIES
    far = z.masked_fill(near, 1)
    return torch.where(near, 1 + z * (1 / 2 + z * (1 / 6 + z / 24)), far.expm1() / far)


def _log1p_ratio(z: Tensor) -> Tensor:
    """log1p(z) / z, smooth through 0."""
    near = z.abs() < _SERIES
    far = z.masked_fill(near, 1)
    return torch.where(near, 1 - z * (1 / 2 - z * (1 / 3 - z / 4)), far.log1p() / far)


def _censored(underflows: Tensor, power: Tensor) -> Tensor:
    """What turns a log-density ∝ x^(power - 1) at a floor into the log-chance of all below it.

    Samplers clamp what underflows, so that is the event which really happened.
    """
    return -power.log() * underflows


class _Laplace(td.Laplace):
    """Torch's CDF has no slope at the centre."""

    def cdf(self, value: Tensor) -> Tensor:
        z = (value - self.loc) / self.scale
        tail = 0.5 * torch.where(z < 0, z, -z).exp()
        return torch.where(z < 0, tail, 1 - tail)


class _ContinuousBernoulli(td.ContinuousBernoulli):
    """Torch treats all `probs` near ½ as ½. These mirror the law, so that nothing overflows."""

    def _falling(self, value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rises = self.logits > 0
        slope = torch.where(rises, -self.logits, self.logits)
        return rises, slope, torch.where(rises, 1 - value, value)

    def icdf(self, value: Tensor) -> Tensor:
        rises, slope, level = self._falling(value)
        scaled = level * _expm1_ratio(slope)
        floor = torch.finfo(scaled.dtype).eps - 1
        point = (scaled * _log1p_ratio((scaled * slope).clamp(min=floor))).clamp(max=1)
        return torch.where(rises, 1 - point, point)

    def cdf(self, value: Tensor) -> Tensor:
        rises, slope, point = self._falling(value.clamp(0, 1))
        level = point * _expm1_ratio(slope * point) / _expm1_ratio(slope)
        return torch.where(rises, 1 - level, level)

    def log_prob(self, value: Tensor) -> Tensor:
        _, slope, point = self._falling(value)
        return slope * point - _expm1_ratio(slope).log()


class _Gamma(td.Gamma):
    def log_prob(self, value: Tensor) -> Tensor:
        floor = 2 * torch.finfo(value.dtype).tiny  # Twice, since it was divided by the rate.
        underflows = value * self.rate.clamp(max=1) <= floor
        return super().log_prob(value) + _censored(underflows, self.concentration)


class _Chi2(_Gamma, td.Chi2):
    pass


class _Dirichlet(td.Dirichlet):
    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """At the extremes, the shares of Gamma draws, in logarithms and in float64."""
        given = self.concentration
        if torch.equal(given, given.detach().clamp(_LEAST_SHAPE, _MOST_SHAPE)):
            return super().rsample(sample_shape)
        power = in_float64(given)
        # Gamma(a) is Gamma(a + 1) · U^(1/a), whose logarithm cannot underflow.
        logs = td.Gamma(power + 1, 1.0, validate_args=False).rsample(sample_shape).log()
        logs = logs - torch.empty_like(logs).exponential_() / power
        # Relative to the largest, so that a share which rounds to 1 keeps its slope.
        top = logs.argmax(-1, keepdim=True)
        shares = (logs - logs.gather(-1, top)).scatter(-1, top, 0).softmax(-1).to(given)
        kind = torch.finfo(shares.dtype)
        return shares + (shares.clamp(kind.tiny, 1 - kind.eps / 2) - shares).detach()

    def log_prob(self, value: Tensor) -> Tensor:
        underflows = value <= torch.finfo(value.dtype).tiny
        return super().log_prob(value) + _censored(underflows, self.concentration).sum(-1)


class _Beta(td.Beta):
    """Its Dirichlet sees to the draws near 0. Near 1 the floor is the dtype's spacing."""

    def log_prob(self, value: Tensor) -> Tensor:
        floor, power = _ROUNDINGS * torch.finfo(value.dtype).eps, self.concentration0
        overflows = 1 - value <= floor
        at_floor = (power - 1) * (math.log(floor) - (-value).log1p()).where(overflows, 0)
        return super().log_prob(value) + at_floor + _censored(overflows, power)


class _Complement(td.Transform):
    """1 - u^(1/b) on the unit interval, with its digits kept where the power is near 1."""

    domain = codomain = td.constraints.unit_interval
    bijective, sign = True, -1

    def __init__(self, power: Tensor) -> None:
        super().__init__()
        self._power = power

    def _call(self, x: Tensor) -> Tensor:
        return -(x.clamp(min=torch.finfo(x.dtype).tiny).log() / self._power).expm1()

    def _inverse(self, y: Tensor) -> Tensor:
        return ((-y).log1p() * self._power).exp()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return (1 - self._power) * (-y).log1p() - self._power.log()


class _Kumaraswamy(td.Kumaraswamy):
    """With a large `concentration0`, torch's draws round to 0, where their slope is infinite."""

    @property
    def transforms(self) -> list[td.Transform]:  # type: ignore[override]
        return [_Complement(self.concentration0), vars(self)["transforms"][-1]]


class _Poisson(td.Poisson):
    """Torch's slope is NaN at a rate of 0, such as that of an empty population."""

    def log_prob(self, value: Tensor) -> Tensor:
        return value * self.rate.where(value != 0, 1).log() - self.rate - (value + 1).lgamma()


class _Wishart(td.Wishart):
    """Torch's test for a singular draw is inverted. It redraws the sound ones, in place."""

    def rsample(self, sample_shape: Any = (), max_try_correction: int | None = 0) -> Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Singular sample detected")
            return super().rsample(sample_shape, max_try_correction=0)


class _LKJCholesky(td.LKJCholesky):
    """Past two dimensions, torch's draws do not follow its `log_prob`. This is the onion method."""

    def sample(self, sample_shape: Any = ()) -> Tensor:
        power = self.concentration.detach()[..., None]
        below = torch.arange(1, self.dim, dtype=power.dtype, device=power.device)
        # The squared length of each row's entries below the diagonal.
        squares = td.Beta(below / 2, power + (self.dim - 1 - below) / 2).sample(sample_shape)
        squares = torch.nn.functional.pad(squares, (1, 0))
        normals = torch.randn_like(squares[..., None].expand(*squares.shape, self.dim)).tril(-1)
        directions = torch.nn.functional.normalize(normals, dim=-1)
        return squares.sqrt()[..., None] * directions + (1 - squares).sqrt().diag_embed()


MENDED: dict[type, type] = {
    td.Laplace: _Laplace,
    td.ContinuousBernoulli: _ContinuousBernoulli,
    td.Gamma: _Gamma,
    td.Chi2: _Chi2,
    td.Dirichlet: _Dirichlet,
    td.Beta: _Beta,
    td.Kumaraswamy: _Kumaraswamy,
    td.Poisson: _Poisson,
    td.Wishart: _Wishart,
    td.LKJCholesky: _LKJCholesky,
}

if hasattr(td, "GeneralizedPareto"):  # From torch 2.8.

    class _GeneralizedPareto(td.GeneralizedPareto):
        """Torch's formulas have no slope by the concentration where it is 0."""

        def log_survival_function(self, value: Any) -> Tensor:
            z = (value - self.loc) / self.scale
            return -z * _log1p_ratio(self.concentration * z)

        def log_prob(self, value: Any) -> Tensor:
            return (1 + self.concentration) * self.log_survival_function(value) - self.scale.log()

        def icdf(self, value: Any) -> Tensor:
            exponential = -(-value).log1p()
            stretch = _expm1_ratio(self.concentration * exponential)
            return self.loc + self.scale * exponential * stretch

    MENDED[td.GeneralizedPareto] = _GeneralizedPareto
