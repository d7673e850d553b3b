"""Stochastic approximation with decaying gains and averaging."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchsa.core.shards import mean_entry
from torchsa.core.tensors import as_real, widened
from torchsa.feasible.constraints import Constraint, enforce
from torchsa.optim import kernels
from torchsa.optim.averaging import averaged_steps, weighted_share
from torchsa.optim.options import checked_options, initial_state
from torchsa.optim.scaling import RULES, Group, State, scheduled_gain
from torchsa.optim.stepping import GradientOf, GradientOptimizer
from torchsa.saving.saved_state import Fields, migration


class RobbinsMonro(GradientOptimizer):
    """Stochastic gradient descent with a decaying gain, a constraint and an averaged answer.

        aₖ = lr · ((1 + offset) / (k + offset)) ** power
        θ ← project(θ - aₖ · d)

    Here d is the gradient after weight decay and momentum, as in `torch.optim.SGD`. Every option
    can be set for each parameter group. See Robbins and Monro, "A stochastic approximation
    method", and Polyak and Juditsky, "Acceleration of stochastic approximation by averaging".

    Args:
        params: Tensors, or dicts that define groups.
        lr: The first step's gain. `group["lr"]` is left to schedulers, and `group["gain"]` shows
            the last gain used.
        power: How fast the gain decays. 0 is plain SGD; averaging is best between 0.5 and 1.
        offset: About how many steps pass before the decay sets in.
        momentum: The heavy-ball factor.
        nesterov: Whether the momentum is Nesterov's.
        weight_decay: The factor of an L2 penalty's gradient.
        maximize: Whether to climb.
        scaling: `"kesten"`, `"rms"`, `"distance"`, `"scale_shift"` or `None`.
        average: `"weighted"`, `"uniform"`, `"ema"`, `"bather"` or `None`.
        average_start: How many steps pass before averaging begins.
        average_power: `"weighted"` weighs iterate k by k to this power.
        average_decay: The factor by which `"ema"` forgets at each step.
        constraint: A set that the iterates stay in.
        check_finite: Whether to refuse a non-finite gradient, with nothing changed. It costs a
            pass over the gradients, and a wait for the device.

    Examples:
        >>> theta = torch.tensor(0.0, requires_grad=True)
        >>> optimizer = sa.RobbinsMonro([theta], lr=0.2, constraint=sa.Box(-1, 1))
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     ((theta - 0.5) ** 2).backward()
        ...     optimizer.step()
        >>> with optimizer.averaged():
        ...     print(round(theta.item(), 2))
        0.5
    """

    _kind = "RobbinsMonro"
    _extra_defaults: Mapping[str, Any] = MappingProxyType({})

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        power: float = 0.6,
        offset: float = 100,
        momentum: float = 0.0,
        nesterov: bool = False,
        weight_decay: float = 0.0,
        maximize: bool = False,
        scaling: str | None = None,
        average: str | None = "weighted",
        average_start: int = 0,
        average_power: float = 1,
        average_decay: float = 0.999,
        constraint: Constraint | None = None,
        check_finite: bool = False,
    ) -> None:
        defaults = {
            "lr": lr,
            "power": power,
            "offset": offset,
            "momentum": momentum,
            "nesterov": nesterov,
            "weight_decay": weight_decay,
            "maximize": maximize,
            "scaling": scaling,
            "average": average,
            "average_start": average_start,
            "average_power": average_power,
            "average_decay": average_decay,
            "constraint": constraint,
            "check_finite": check_finite,
        }
        super().__init__(params, {**defaults, **self._extra_defaults})

    def _checked_options(self, group: Group) -> dict[str, Any]:
        return checked_options(group)

    def _initial_state(self, group: Group, param: Tensor) -> State:
        return initial_state(group, param)

    @migration(from_format=1)
    def _add_average_power(self, group: Fields) -> None:
        count = averaged_steps(group)
        group.update(average_power=1.0, share=weighted_share(count) if count else 0.0)

    def _step_group(self, group: Group, params: list[Tensor], gradient_of: GradientOf) -> None:
        states = self._begin_step(group, params)
        group["gain"] = scheduled_gain(group, group["step"])
        if group["momentum"]:  # A scheduler may have turned it on.
            for param, state in zip(params, states):
                if "momentum_buffer" not in state:
                    state["momentum_buffer"] = torch.zeros_like(param)
        share = group["share"]
        bather = share > 0 and group["average"] == "bather"
        if self._is_plain(group) and not bather:
            self._step_with_kernels(group, params, states, kernels.SGD)
            return
        self._settle_average(group)
        if bather:  # Its average is of the points where gradients were taken.
            self._average(group["params"], share)
        self._move_each(group, params, gradient_of, bather)
        if group["constraint"]:
            enforce(group["constraint"], params, states)
        if not bather:
            self._average(group["params"], share)

    def _is_plain(self, group: Group) -> bool:
        """Whether the step is SGD's on `.grad`, for which torch has kernels."""
        return not (group["scaling"] or group["constraint"])

    def _move_each(
        self, group: Group, params: list[Tensor], gradient_of: GradientOf, bather: bool
    ) -> None:
        def gradient(param: Tensor) -> Tensor:
            return kernels.descent_gradient(group, param, gradient_of(param))

        rule = RULES.get(group["scaling"])
        if rule:
            moving = ((widened(p), widened(gradient(p)), self.state[p]) for p in params)
            rule.survey(group, moving, [self.state[p] for p in group["params"] if p in self.state])
        gain, means = group["gain"], []
        for param in params:
            grad, state = gradient(param), self.state[param]
            if rule:
                gain = rule.gain(group, widened(param), widened(grad), state)
                if rule.reports_gain and param.numel():
                    means.append(mean_entry(gain).to(params[0].device, torch.float32))
            direction = kernels.with_momentum(group, grad, state)
            if bather:
                as_real(param).copy_(
                    state["average"] - gain * state["direction_sum"].add_(direction)
                )
            else:
                self._descend(param, direction, gain)
            del grad, direction  # A regenerated gradient's memory serves the next one.
        if means:
            group["gain"] = torch.stack(means).mean()

    def _descend(self, param: Tensor, direction: Tensor, gain: float | Tensor) -> None:
        if isinstance(gain, Tensor):
            as_real(param).addcmul_(direction, gain, value=-1)
        else:
            as_real(param).add_(direction, alpha=-gain)
