"""The two points at which a difference is taken."""

from functools import cached_property

import torch
from torch import Tensor

from torchsa.core.tensors import widened
from torchsa.feasible.constraints import Constraint, make_room


class Probes:
    """Points near `point ± perturbation * direction` that are feasible and representable.

    (f(upper) - f(lower)) / (2 · perturbation) · weights estimates the gradient. Where the
    constraint, the dtype or a factor in `widths` changes a coordinate's step, its weight makes up
    for it.
    """

    def __init__(
        self,
        point: Tensor,
        direction: Tensor,
        perturbation: float,
        constraint: Constraint | None,
        widths: Tensor | None = None,
    ) -> None:
        self._direction, self._perturbation = direction, perturbation
        self._constraint, self._dtype = constraint, point.dtype
        centre = widened(point)
        # A step below the spacing of the dtype would vanish: in bf16, 1.0 + 0.001 is 1.0.
        spacing = centre.abs().mul_(torch.finfo(point.dtype).eps)
        step = direction.abs().mul_(perturbation if widths is None else perturbation * widths)
        step = step.clamp_(min=spacing).mul_(direction.sign())
        if constraint is not None:
            centre, step = make_room(constraint, centre, step)
        self._centre, self._step = centre, step

    @cached_property
    def upper(self) -> Tensor:
        return self._feasible(self._end(1))

    @cached_property
    def lower(self) -> Tensor:
        return self._feasible(self._end(-1))

    @property
    def weights(self) -> Tensor:
        span = widened(self._end(1)) - self._end(-1)
        weights = self._direction.square().mul_(2 * self._perturbation).div_(span)
        return weights.nan_to_num_(0, 0, 0)  # A coordinate that did not move tells nothing.

    def _end(self, sign: int) -> Tensor:
        return self._centre.add(self._step, alpha=sign).to(self._dtype)

    def _feasible(self, end: Tensor) -> Tensor:
        return end if self._constraint is None else self._constraint.project(end)
