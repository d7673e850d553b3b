"""The networks that an agent builds for itself, to which no unit of measurement matters."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch import distributions as td

from torchsa.rl import constants as c
from torchsa.rl import nests
from torchsa.rl.actions import ActionSpace, Part
from torchsa.rl.observations import ObservationSpace


class Features(nn.Module):
    """Observations as vectors: a `Box`'s entries in standard units, and choices as indicators.

    Attributes:
        size, active: How many entries a vector has, and how many of them can be nonzero at once.
    """

    is_real: Tensor
    starts: Tensor | None
    count: Tensor
    mean: Tensor
    spread: Tensor
    factor: Tensor

    def __init__(self, space: ObservationSpace) -> None:
        super().__init__()
        if not space.is_known:
            raise space.refusal()
        self.size, self.active = space.flat_size(), sum(math.prod(p.shape) for p in space.parts)
        if not 0 < self.size <= c.MOST_FEATURES:
            raise ValueError(
                f"Invalid observation space {space.space}, which makes {self.size:,} inputs. The "
                f"default networks take from 1 to {c.MOST_FEATURES:,}. Pass policy= and critic=."
            )
        is_real, starts = torch.tensor(space.real_entries()), space.indicator_starts()
        self.register_buffer("is_real", is_real, persistent=False)
        self.register_buffer("starts", None if starts is None else torch.tensor(starts), False)
        self.register_buffer("count", torch.tensor(0))
        self.register_buffer("mean", torch.zeros(self.size))
        self.register_buffer("spread", torch.zeros(self.size))
        # An entry reads 0 until it has been seen to vary.
        self.register_buffer("factor", (~is_real).to(self.mean))

    def forward(self, observations: Tensor) -> Tensor:
        if self.starts is not None:
            places = observations.reshape(-1, len(self.starts)).long() + self.starts
            return self.mean.new_zeros(places.shape[0], self.size).scatter_(1, places, 1.0)
        standard = (observations.reshape(-1, self.size) - self.mean) * self.factor
        return standard.clamp(-c.LARGEST_FEATURE, c.LARGEST_FEATURE)

    @torch.no_grad()
    def update(self, observations: Tensor, readers: Sequence[nn.Linear]) -> None:
        """Add to the moments, and change the `readers` to make up for their move."""
        if self.starts is not None:
            return
        rows = observations.reshape(-1, self.size).cpu().double()
        share = len(rows) / int(self.count.add_(len(rows)))
        variance, mean = torch.var_mean(rows, 0, correction=0)
        old_mean, old_variance = self.mean.cpu().double(), self.spread.cpu().double().square()
        spread = old_variance.lerp(variance + (1 - share) * (mean - old_mean) ** 2, share).sqrt()
        mean = old_mean.lerp(mean, share)
        factor = spread.reciprocal().where(spread > c.LEAST_SPREAD * mean.abs(), 0)
        mean, factor = mean.to(self.mean), factor.to(self.factor)
        mean, factor = mean.where(self.is_real, 0), factor.where(self.is_real, 1)
        shift = ((mean - self.mean) * self.factor).clamp(-1, 1)
        ratio = (self.factor / factor).where((self.factor > 0) & (factor > 0), 1)
        for layer in readers:
            layer.bias.addmv_(layer.weight, shift)
            if self.count < c.RESCALING_STEPS:
                layer.weight.mul_(ratio.clamp(1 / c.LARGEST_RESCALING, c.LARGEST_RESCALING))
        for buffer, values in ((self.mean, mean), (self.spread, spread), (self.factor, factor)):
            buffer.copy_(values)


class Perceptron(nn.Module):
    """Two hidden layers on the features."""

    def __init__(
        self, features: Features, outputs: int, activation: Callable[..., Tensor], gain: float
    ) -> None:
        super().__init__()
        self.features, self._activation = features, activation
        self.first = nn.Linear(features.size, c.WIDTH)
        self.second, self.last = nn.Linear(c.WIDTH, c.WIDTH), nn.Linear(c.WIDTH, outputs)
        first_gain = c.FIRST_SPREAD * math.sqrt(max(features.size, c.WIDTH) / features.active)
        for layer, size in ((self.first, first_gain), (self.second, 1), (self.last, gain)):
            nn.init.orthogonal_(layer.weight, size)
            nn.init.zeros_(layer.bias)
        nn.init.normal_(self.first.bias, std=c.FIRST_BIAS)

    def forward(self, observations: Tensor) -> Any:
        # Not by calling the layers, whose hooks cost more than these small products do.
        hidden = self._activation(self.first.forward(self.features.forward(observations)))
        return self.last.forward(self._activation(self.second.forward(hidden)))


def default_critic(features: Features) -> Perceptron:
    return Perceptron(features, 1, torch.relu_, c.CRITIC_GAIN)


class DefaultPolicy(Perceptron):
    """Each part of an action has a head, and is drawn independently of the others."""

    def __init__(self, features: Features, actions: ActionSpace) -> None:
        parts = actions.parts.values()
        self._sizes = [part.legal.size if part.flags else part.size for part in parts]
        super().__init__(features, sum(self._sizes), torch.tanh_, c.POLICY_GAIN)
        self.heads = nn.ModuleList(ChoiceHead(p) if p.flags else BoxHead(p.space) for p in parts)
        self._form, self._paths = actions.form, list(actions.parts)

    def forward(self, observations: Tensor) -> Any:
        outputs = super().forward(observations)
        shares = [outputs] if self._form is None else outputs.split(self._sizes, 1)
        drawn = {p: head.forward(s) for p, head, s in zip(self._paths, self.heads, shares)}
        return drawn[()] if self._form is None else nests.mapped(self._form, drawn.__getitem__)


class BoxHead(nn.Module):
    """Independent normal actions, in units of the box."""

    centre: Tensor
    radius: Tensor

    def __init__(self, box: Any) -> None:
        super().__init__()
        odds = (c.FIRST_STD - c.LEAST_STD) / (c.MOST_STD - c.FIRST_STD)
        self.std_logit = nn.Parameter(torch.full(box.shape, math.log(odds)))
        for name, values in zip(("centre", "radius"), _centre_and_radius(box)):
            self.register_buffer(name, torch.tensor(values).to(self.std_logit.dtype), False)

    def forward(self, outputs: Tensor) -> td.Distribution:
        radius = self.radius
        mean = self.centre.addcmul(radius, outputs.view(-1, *radius.shape))
        std = self.std_logit.sigmoid() * (c.MOST_STD - c.LEAST_STD) + c.LEAST_STD
        normal = td.Normal(mean, std * radius, validate_args=False)
        return td.Independent(normal, radius.ndim, validate_args=False)


class ChoiceHead(nn.Module):
    """An independent choice for each entry."""

    absent: Tensor

    def __init__(self, part: Part) -> None:
        super().__init__()
        self.register_buffer("absent", torch.tensor(~part.legal), persistent=False)

    def forward(self, outputs: Tensor) -> td.Distribution:
        absent = self.absent
        logits = outputs.view(-1, *absent.shape)
        if absent.ndim == 1:
            return td.Categorical(logits=logits, validate_args=False)
        law = td.Categorical(logits=logits.masked_fill(absent, -math.inf), validate_args=False)
        return td.Independent(law, absent.ndim - 1, validate_args=False)


def _centre_and_radius(box: Any) -> tuple[np.ndarray, np.ndarray]:
    """Where a bound is missing there is no unit, and the radius is 1."""
    low, high = (np.asarray(end, dtype=float) for end in (box.low, box.high))
    has_low = box.bounded_below & (low > -c.LARGEST_BOUND)
    has_high = box.bounded_above & (high < c.LARGEST_BOUND)
    low = np.where(has_low, low, np.where(has_high, high - 2, -1))
    high = np.where(has_high, high, low + 2)
    # Whole numbers are rounded, so each takes half a unit to either side.
    radius = (high - low + (box.dtype.kind != "f")) / 2
    return (low + high) / 2, np.where(radius > 0, radius, 1)
