"""Stochastic approximation with decaying gains and averaging."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, cast

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchsa.core.constraints import Constraint
from torchsa.core.interrupts import uninterrupted
from torchsa.core.tensors import as_real, widened
from torchsa.core.torch_internals import disable_dynamo
from torchsa.optim import kernels
from torchsa.optim.averaging import averaged_steps, newest_share
from torchsa.optim.base import AveragingOptimizer
from torchsa.optim.options import checked_options, checked_rate, initial_state
from torchsa.optim.scaling import RULES, Group, State, scheduled_gain

GradientOf = Callable[[Tensor], Any]

_CACHED_ENTRIES = 2**21


class RobbinsMonro(AveragingOptimizer):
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
            "average_decay": average_decay,
            "constraint": constraint,
            "check_finite": check_finite,
        }
        super().__init__(params, {**defaults, **self._extra_defaults})

    def _checked_options(self, group: Group) -> dict[str, Any]:
        return checked_options(group)

    def _initial_state(self, group: Group, param: Tensor) -> State:
        return initial_state(group, param)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, after calling `closure` if there is one, and return its loss."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._step_on_gradients()
        return loss

    @disable_dynamo  # The gain changes at each step, and would recompile it.
    def _step_on_gradients(self) -> None:
        moving = [[p for p in g["params"] if p.grad is not None] for g in self.param_groups]
        self._check_step()
        for number, (group, params) in enumerate(zip(self.param_groups, moving)):
            if group["check_finite"]:
                _check_finite(number, params)
        with torch.no_grad(), uninterrupted():
            for group, params in zip(self.param_groups, moving):
                if params:
                    self._step_group(group, params, _stored_gradient)

    @disable_dynamo
    def _check_step(self) -> None:
        self._refuse_if_swapped("step")
        self._check_resumed_iterates()
        for group in self.param_groups:
            checked_rate(group)
            # A module is cast or moved whole, so one parameter speaks for its group.
            if group["step"] and group["params"]:
                _check_unmoved(group["params"][0], self.state.get(group["params"][0], {}))

    def _step_group(self, group: Group, params: list[Tensor], gradient_of: GradientOf) -> None:
        states = self._complete_states(group, params)
        group["step"] += 1
        group["gain"] = scheduled_gain(group, group["step"])
        count = averaged_steps(group)
        share = newest_share(group["average"], count, group["average_decay"]) if count else 0.0
        bather = count > 0 and group["average"] == "bather"
        if self._is_plain(group) and not bather:
            self._step_plain(group, params, states, share)
            return
        self._settle_average(group)
        if bather:  # Its average is of the points where gradients were taken.
            self._average(group["params"], share)
        self._move_each(group, params, gradient_of, bather)
        if group["constraint"]:
            group["constraint"]._enforce(params, states)
        if not bather:
            self._average(group["params"], share)

    def _is_plain(self, group: Group) -> bool:
        """Whether the step is SGD's on `.grad`, for which torch has kernels."""
        return not (group["scaling"] or group["constraint"])

    def _step_plain(
        self, group: Group, params: list[Tensor], states: list[State], share: float
    ) -> None:
        """The common case, which memory bandwidth bounds once the tensors outgrow the cache.

        So a large group's averages are visited only every second step, to take the iterates from
        before and after it: the same arithmetic, for half the traffic.
        """
        owed = group["owed_share"]
        defer = not owed and sum(map(Tensor.numel, params)) > _CACHED_ENTRIES
        due = 0.0 if defer else share
        kernels.sgd_step(group, params, states, owed, due)
        if len(params) < len(group["params"]):
            resting = [param for param in group["params"] if param.grad is None]
            self._average(resting, owed)
            self._average(resting, due)
        group["owed_share"] = share - due

    def _complete_states(self, group: Group, params: list[Tensor]) -> list[State]:
        if group["step"] == 0:
            # Weights may have been loaded, cast or moved since the optimizer was built.
            self._reset_state(group)
        states = [self.state.get(param) for param in params]
        for place, (param, state) in enumerate(zip(params, states)):
            if state is None:
                states[place] = self.state[param] = self._initial_state(group, param)
            elif group["momentum"] and "momentum_buffer" not in state:
                state["momentum_buffer"] = torch.zeros_like(param)
        return cast(list[State], states)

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
                    means.append(gain.mean().to(params[0].device, torch.float32))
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


def _stored_gradient(param: Tensor) -> Any:
    return param.grad


def _check_unmoved(param: Tensor, state: State) -> None:
    for buffer in state.values():
        if buffer.device != param.device or buffer.element_size() < as_real(param).element_size():
            raise ValueError(
                f"A parameter is now {param.dtype} on {param.device}, but its state is "
                f"{buffer.dtype} on {buffer.device}. To convert the state, call "
                "optimizer.load_state_dict(optimizer.state_dict())."
            )


def _check_finite(number: int, params: list[Tensor]) -> None:
    for place, param in enumerate(params):
        grad = _stored_gradient(param)
        if not (grad.coalesce().values() if grad.is_sparse else grad).isfinite().all():
            raise ValueError(
                f"The gradient of parameter {place} in group {number}, of shape "
                f"{tuple(param.shape)}, is not finite. No step was taken: call zero_grad() and "
                "go on, or lower lr."
            )
