"""What the gradients say of the iterates: at an optimum, a free coordinate's average to zero.

The iterates alone cannot tell a coordinate that has arrived from one whose steps are too small to
move it. Once a run has settled, its steps cancel, so its mean gradient is far under one standard
error. A clear one is therefore hardly ever chance.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import SGD, Adagrad, Adam, Optimizer, RMSprop

from torchsa.core.devices import float64_device, in_float64
from torchsa.core.tensors import as_real
from torchsa.feasible.bounds import beside
from torchsa.feasible.constraints import Ball, Box, Constraint, ExpandingBox, Simplex
from torchsa.inference.memory import newest_weight
from torchsa.optim.robbins_monro import RobbinsMonro
from torchsa.optim.zeroth_order.optimizer import ZerothOrder

Sums = dict[str, Tensor]
NAMES = ("mean", "square", "peak", "quiet_steps")

# A mean gradient is clearly not zero at so many standard errors.
_CLEAR = 3.0
# With gradient t weighted by t, the mean is worth this share of its terms.
_EFFECTIVE_SHARE = 3 / 4
# Without noise, float32 steps end at about 1e-7 of the largest gradient for each step of memory.
# This allows a memory of 100 steps.
_NEGLIGIBLE = 1e-5
# The optimizers that are known to add their weight decay to the gradient.
_COUPLED_DECAY = (RobbinsMonro, SGD, Adam, Adagrad, RMSprop)


class Watched(NamedTuple):
    """A parameter, with what moves it."""

    param: Tensor
    group: dict[str, Any]
    optimizer: Optimizer

    @property
    def point(self) -> Tensor:
        return in_float64(as_real(self.param.detach()))

    @property
    def constraint(self) -> Constraint | None:
        return self.group.get("constraint")

    def held(self) -> Tensor | None:
        """The coordinates that are on a bound now, if the constraint can tell."""
        held = self.constraint.at_bound(self.param.detach()) if self.constraint else None
        return None if held is None else held.to(float64_device(held))

    @property
    def shows_gradient(self) -> bool:
        """`ZerothOrder` stores none, and a user's constraint may cancel any part of one."""
        is_known = isinstance(self.constraint, Box | Ball | Simplex | ExpandingBox | None)
        return is_known and not isinstance(self.optimizer, ZerothOrder)

    @property
    def hides_decay(self) -> bool:
        """Whether a weight decay acts beside the gradient, as AdamW's, and balances its mean."""
        is_coupled = isinstance(self.optimizer, _COUPLED_DECAY) and not (
            isinstance(self.optimizer, torch.optim.AdamW)
            or self.group.get("decoupled_weight_decay")
        )
        return bool(self.group.get("weight_decay")) and not is_coupled


class GradientEvidence(NamedTuple):
    """Masks of a parameter's coordinates.

    Attributes:
        pressed: On a bound, which the gradient pushes it against.
        sloping: With a mean gradient that is clearly not zero, and that no bound explains.
        pushed: With a gradient that should move it.
        converged: With a gradient that has no noise, and has fallen to rounding.
    """

    pressed: Tensor
    sloping: Tensor
    pushed: Tensor
    converged: Tensor


def start(point: Tensor) -> Sums:
    return {name: torch.zeros_like(point) for name in NAMES}


def add(sums: Sums, watched: Watched, count: int) -> None:
    """Take in the gradient behind iterate number `count`, which is under 1 in the burn-in."""
    if not watched.shows_gradient:
        return
    gradient = _descent_gradient(watched)
    size = gradient.abs()
    sums["peak"].clamp_(min=size)
    if count < 1:
        return
    sums["mean"].lerp_(gradient, newest_weight(count))
    sums["square"].lerp_(gradient.square(), newest_weight(count))
    # Noise would change the sign, however small it is beside the peak.
    is_quiet = (size < _NEGLIGIBLE * sums["peak"]) & (gradient * sums["mean"] >= 0)
    sums["quiet_steps"].add_(1).mul_(is_quiet)


def evidence(sums: Sums, watched: Watched, at_bound: Tensor, count: int) -> GradientEvidence:
    nowhere = torch.zeros_like(at_bound)
    if not watched.shows_gradient:
        # `ZerothOrder` moves every coordinate that it trains, even one that the loss ignores.
        is_pushed = isinstance(watched.optimizer, ZerothOrder) and watched.param.requires_grad
        return GradientEvidence(nowhere, nowhere, ~at_bound & is_pushed, nowhere)
    mean, constraint = sums["mean"], watched.constraint
    variance = (sums["square"] - mean.square()).clamp(min=0)
    if isinstance(constraint, Simplex):
        # The steps on which a held weight left its bound shifted all the free ones alike.
        mean = _along_face(mean, at_bound)
        variance = variance + _mean_of_free(variance, at_bound)
    is_clear = mean.square() * (_EFFECTIVE_SHARE * count) > _CLEAR**2 * variance
    if isinstance(constraint, Box | Simplex):
        point = watched.point
        is_low = point - beside(constraint.low, point) <= beside(constraint.high, point) - point
        is_fixed = beside(constraint.low, point) == beside(constraint.high, point)
        pressed = at_bound & is_clear & (((mean > 0) == is_low) | is_fixed)
        sloping = is_clear & ~pressed
    else:
        # A ball holds no coordinate still, since the point can slide along its surface.
        pressed, sloping = nowhere, is_clear & ~at_bound
    pushed = (sums["square"] > 0) & ~(at_bound & isinstance(constraint, Ball))
    converged = 2 * sums["quiet_steps"] >= count
    return GradientEvidence(pressed, nowhere if watched.hides_decay else sloping, pushed, converged)


def _descent_gradient(watched: Watched) -> Tensor:
    """The gradient of what is minimised, in the directions that the point may take."""
    grad, group = watched.param.grad, watched.group
    if grad is None:
        return torch.zeros_like(watched.point)
    # A loss scaler's overflow reaches a fused optimizer, which skips that step.
    gradient = in_float64(as_real(grad.detach().to_dense())).nan_to_num(0, 0, 0)
    if group.get("maximize"):
        gradient = -gradient
    if group.get("weight_decay") and not watched.hides_decay:
        gradient = gradient + group["weight_decay"] * watched.point
    if isinstance(watched.constraint, Simplex) and (held := watched.held()) is not None:
        return _along_face(gradient, held)
    return gradient


def _along_face(gradient: Tensor, held: Tensor) -> Tensor:
    """A simplex cancels what its free weights' gradients share. With none free, it cancels all."""
    return (gradient - _mean_of_free(gradient, held)) * (~held).any(-1, keepdim=True)


def _mean_of_free(values: Tensor, held: Tensor) -> Tensor:
    return (values * ~held).sum(-1, keepdim=True) / (~held).sum(-1, keepdim=True).clamp(min=1)
