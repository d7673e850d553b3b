"""What the optimizers that step on gradients share: the checks, the count and the averaging."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, cast

import torch
from torch import Tensor

from torchsa.core.shards import gathering_anew, is_finite, is_sharded
from torchsa.core.tensors import as_real
from torchsa.core.torch_internals import disable_dynamo
from torchsa.optim.averaging import next_share
from torchsa.optim.base import AveragingOptimizer
from torchsa.optim.fusion import Kernels, step_and_average
from torchsa.optim.options import checked_rate
from torchsa.optim.scaling import Group, State
from torchsa.saving.interrupts import uninterrupted

GradientOf = Callable[[Tensor], Any]

# A group of more entries than this is past a processor's cache, and memory bounds its step.
_CACHED_ENTRIES = 2**21


class GradientOptimizer(AveragingOptimizer):
    """Checks every group, and then steps each on its gradients. A subclass gives `_step_group`."""

    checkpointed = ("share",)

    def _step_group(self, group: Group, params: list[Tensor], gradient_of: GradientOf) -> None:
        raise NotImplementedError

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, which starts its own step count."""
        super().add_param_group(param_group)
        self.param_groups[-1]["share"] = 0.0

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, after calling `closure` if there is one, and return its loss."""
        loss = None
        if closure is not None:
            self._refuse_if_swapped("step")  # Before it leaves a gradient at the average.
            with torch.enable_grad():
                loss = closure()
        self._step_on_gradients()
        return loss

    def state_dict(self) -> dict[str, Any]:
        """The state, which `torch.load` opens with `weights_only=True`."""
        self._forget_replaced()
        return super().state_dict()

    def _forget_replaced(self) -> None:
        """Accelerate shards a model by putting new parameters into the optimizer's groups."""
        held = {param for group in self.param_groups for param in group["params"]}
        if replaced := self.state.keys() - held:
            for param in replaced:
                del self.state[param]
            for group in self.param_groups:
                if not group["step"]:
                    self._reset_state(group)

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

    def _begin_step(self, group: Group, params: list[Tensor]) -> list[State]:
        """Count the step, set the new iterate's `share`, and return the parameters' states."""
        if group["step"] == 0:
            # Weights may have been loaded, cast or moved since the optimizer was built.
            self._forget_replaced()
            self._reset_state(group)
        states = [self.state.get(param) for param in params]
        for place, param in enumerate(params):
            if states[place] is None:
                states[place] = self.state[param] = self._initial_state(group, param)
        group["step"] += 1
        group["share"] = next_share(group)
        return cast(list[State], states)

    def _step_with_kernels(
        self, group: Group, params: list[Tensor], states: list[State], kernels: Kernels
    ) -> None:
        """Step with no constraint, which memory bandwidth bounds once tensors outgrow the cache.

        So a large group's averages are visited only every second step, to take the iterates from
        before and after it: the same arithmetic, for half the traffic.
        """
        owed = group["owed_share"]
        defer = not owed and sum(map(Tensor.numel, params)) > _CACHED_ENTRIES
        due = 0.0 if defer else group["share"]
        step_and_average(kernels, group, params, states, owed, due)
        if len(params) < len(group["params"]):
            resting = [param for param in group["params"] if param.grad is None]
            self._average(resting, owed)
            self._average(resting, due)
        group["owed_share"] = group["share"] - due

    def _swap_in(self) -> None:
        super()._swap_in()
        params = (param for group in self.param_groups for param in group["params"])
        if "_while_swapped" not in vars(self) and any(map(is_sharded, params)):
            self._while_swapped = ExitStack()
            self._while_swapped.enter_context(gathering_anew())

    def _swap_out(self) -> None:
        super()._swap_out()
        if "_while_swapped" in vars(self):
            vars(self).pop("_while_swapped").close()


def _stored_gradient(param: Tensor) -> Any:
    return param.grad


def _check_unmoved(param: Tensor, state: State) -> None:
    width = as_real(param).element_size()
    for name, buffer in state.items():
        # Adam's count is fp32 beside a parameter of any dtype.
        if buffer.device != param.device or (buffer.element_size() < width and name != "step"):
            raise ValueError(
                f"A parameter is now {param.dtype} on {param.device}, but its state is "
                f"{buffer.dtype} on {buffer.device}. To convert the state, call "
                "optimizer.load_state_dict(optimizer.state_dict())."
            )


def _check_finite(number: int, params: list[Tensor]) -> None:
    for place, param in enumerate(params):
        grad = _stored_gradient(param)
        if not is_finite(grad.coalesce().values() if grad.is_sparse else grad):
            raise ValueError(
                f"The gradient of parameter {place} in group {number}, of shape "
                f"{tuple(param.shape)}, is not finite. No step was taken: call zero_grad() and "
                "go on, or lower lr."
            )
