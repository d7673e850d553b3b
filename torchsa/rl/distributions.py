"""What the estimators need of a policy's distribution: masks, log-probabilities and its metric."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchsa.core.tensors import widened
from torchsa.simulation.draws import laws

# A logit that makes a Bernoulli draw certain. An infinite one would give NaN in `log_prob`.
_CERTAIN = 1e4
# An action within so many units of rounding of a bound is taken to have been drawn inside it.
_ROUNDING = 4


class Joint(td.Distribution):
    """Independent distributions for the parts of a nested action, which it draws as one vector."""

    def __init__(self, parts: dict[Any, td.Distribution]) -> None:
        self.parts = parts
        self._sizes = [math.prod(part.event_shape) for part in parts.values()]
        batch_shape = next(iter(parts.values())).batch_shape
        super().__init__(batch_shape, torch.Size([sum(self._sizes)]), validate_args=False)

    def beside(self, values: Tensor) -> list[tuple[Any, Tensor]]:
        """Each part, with its share of a batch of actions or of masks."""
        return [
            (part, share.reshape(-1, *part.event_shape, *values.shape[2:]))
            for part, share in zip(self.parts.values(), values.split(self._sizes, 1))
        ]

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return _side_by_side(part.sample() for part in self.parts.values())

    def log_prob(self, value: Tensor) -> Tensor:
        return _side_by_side(log_prob(*pair) for pair in self.beside(value)).sum(1)

    @property
    def mode(self) -> Tensor:
        return _side_by_side(map(mode, self.parts.values()))


def ungrouped(dist: td.Distribution) -> Any:
    """Unlike `laws.ungrouped`, this opens a policy's own subclass of `Independent` too."""
    while isinstance(dist, td.Independent):
        dist = dist.base_dist
    return dist


def masked(dist: td.Distribution, masks: Tensor) -> td.Distribution:
    """`dist`, given that each entry takes a choice that the last dimension of `masks` allows."""
    if isinstance(dist, Joint):
        parts = (masked(p, m) if _has_choices(p) else p for p, m in dist.beside(masks))
        return Joint(dict(zip(dist.parts, parts)))
    base = ungrouped(dist)
    if isinstance(base, td.Categorical):
        masks = masks[..., : base.logits.shape[-1]]  # Another part may have more choices.
        base = td.Categorical(logits=base.logits.where(masks, -math.inf), validate_args=False)
    elif isinstance(base, td.Bernoulli):
        logits = base.logits.where(masks[..., 0], _CERTAIN).where(masks[..., 1], -_CERTAIN)
        base = td.Bernoulli(logits=logits, validate_args=False)
    else:
        raise ValueError(
            f"An action mask cannot be applied to {type(base).__name__}. Have the policy return "
            "Categorical or Bernoulli, alone or in Independent."
        )
    return td.Independent(base, len(dist.event_shape), validate_args=False)


def log_prob(dist: Any, actions: Tensor) -> Tensor:
    """As `dist.log_prob`, but finite where a transform, such as tanh, has rounded to its bound."""
    if type(dist).log_prob is td.Independent.log_prob:
        terms = [log_prob(dist.base_dist, actions)]
    elif type(dist).log_prob is td.TransformedDistribution.log_prob:
        terms = []
        for transform in reversed(_parts(dist.transforms)):
            after = _inside(actions, transform.codomain)
            actions = transform.inv(after)
            terms.append(-transform.log_abs_det_jacobian(actions, after))
        terms.append(log_prob(dist.base_dist, actions))
    else:
        return dist.log_prob(actions)
    batch = len(dist.batch_shape)
    sums = [term.flatten(batch).sum(-1) if term.ndim > batch else term for term in terms]
    return sum(sums[1:], sums[0])


def mode(dist: Any) -> Tensor:
    """The likeliest action. Through a transform it is the image of the base's."""
    if isinstance(dist, td.Independent):
        return mode(dist.base_dist)
    if isinstance(dist, td.TransformedDistribution):
        return td.ComposeTransform(dist.transforms)(mode(dist.base_dist))
    if isinstance(dist, td.Bernoulli):  # Torch gives NaN at even odds.
        return (dist.logits > 0).to(dist.logits)
    if isinstance(dist, td.MixtureSameFamily):
        modes = mode(dist.component_distribution)
        return modes[torch.arange(modes.shape[0]), mode(dist.mixture_distribution)]
    if isinstance(dist, td.Beta):  # With both parameters below 1 it has a mode at each end.
        return dist.mode.where(
            torch.minimum(dist.concentration0, dist.concentration1) > 1, dist.mean
        )
    return dist.mode


def log_barrier(dist: td.Distribution) -> Tensor:
    """For each state, the mean log-probability of the legal choices, summed over the entries.

    Unlike entropy's, its gradient does not vanish as a choice becomes certain. See Agarwal, Kakade,
    Lee and Mahajan, "On the theory of policy gradient methods: optimality, approximation, and
    distribution shift".
    """
    return _side_by_side(_legal_logarithms(part)[1] for part in _choices(dist)).sum(1)


def centred_logits(dist: td.Distribution) -> Tensor:
    """For each state, the legal choices' log-probabilities less their mean."""
    parts = map(_legal_logarithms, _choices(dist))
    return _side_by_side((logs - means).where(is_legal, 0) for logs, means, is_legal in parts)


def fisher_coordinates(dist: Any, actions: Tensor) -> Tensor:
    """Values, one row a state, whose Jacobian J by the weights gives the Fisher matrix as JᵀJ.

    That is exact for normal and discrete actions. For others they are the actions'
    log-probabilities, and it holds in the mean.
    """
    if isinstance(dist, Joint):
        return _side_by_side(fisher_coordinates(*pair) for pair in dist.beside(actions))
    base = ungrouped(dist)
    # A fixed transform changes no KL divergence.
    while isinstance(base, td.TransformedDistribution) and not laws.survey(base.transforms)[0]:
        base = ungrouped(base.base_dist)
    if type(base) is td.Normal:
        return torch.stack([base.loc / base.scale.detach(), 2**0.5 * base.scale.log()], -1)
    if type(base) is td.Categorical:
        return 2 * (base.logits / 2).exp()
    if type(base) is td.Bernoulli:
        return base.variance.detach().sqrt() * base.logits
    return log_prob(dist, actions)


def _side_by_side(parts: Iterable[Tensor]) -> Tensor:
    """In fp32 or wider, which holds a choice's number exactly."""
    rows = [part.reshape(part.shape[0], -1) for part in parts]
    return torch.cat([widened(row) if row.is_floating_point() else row for row in rows], 1)


def _has_choices(dist: td.Distribution) -> bool:
    return isinstance(ungrouped(dist), td.Categorical | td.Bernoulli)


def _choices(dist: td.Distribution) -> list[td.Distribution]:
    parts = dist.parts.values() if isinstance(dist, Joint) else ()
    return list(filter(_has_choices, parts)) or [dist]


def _legal_logarithms(dist: td.Distribution) -> tuple[Tensor, Tensor, Tensor]:
    """Each choice's log-probability, the legal ones' mean for each entry, and which are legal."""
    base = ungrouped(dist)
    if isinstance(base, td.Categorical):
        logs = base.logits
    elif isinstance(base, td.Bernoulli):
        logs = torch.nn.functional.logsigmoid(torch.stack([-base.logits, base.logits], -1))
    else:
        raise ValueError(
            f"log_barrier cannot be applied to {type(base).__name__}. Use it with Categorical or "
            "Bernoulli actions, and use entropy= with others."
        )
    is_legal = logs > -_CERTAIN
    logs = logs.where(is_legal, 0)
    return logs, logs.sum(-1, keepdim=True) / is_legal.sum(-1, keepdim=True), is_legal


def _parts(transforms: list[Any]) -> list[Any]:
    groups = (_parts(t.parts) if isinstance(t, td.ComposeTransform) else [t] for t in transforms)
    return [part for group in groups for part in group]


def _inside(values: Tensor, support: Any) -> Tensor:
    support = getattr(support, "base_constraint", support)
    for name, inwards in (("lower_bound", 1), ("upper_bound", -1)):
        if isinstance(bound := getattr(support, name, None), int | float):
            limits = torch.finfo(values.dtype)
            margin = max(abs(bound) * limits.eps, limits.tiny)
            depth = (values - bound) * inwards
            is_rounded = (depth < margin) & (depth > -_ROUNDING * limits.eps)
            values = values.masked_fill(is_rounded, bound + inwards * margin)
    return values
