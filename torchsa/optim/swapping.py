"""Showing one parameter's average in its place, and its iterate again.

While the average shows, the state holds the "iterate", so that a checkpoint can resume from it.
"""

import torch
from torch import Tensor

from torchsa.core.shards import local_part
from torchsa.core.tensors import shaped_as, widened
from torchsa.feasible.constraints import Constraint
from torchsa.optim.scaling import State

_MEMORY = "memory"


@torch.inference_mode(False)  # What is made here outlives a validation's inference mode.
def show_average(param: Tensor, state: State, constraint: Constraint | None) -> None:
    """Views made before see the average until `show_iterate`, and those made now for good."""
    state["iterate"] = param.detach().clone()
    param.data.copy_(_shown(param, state, constraint))
    # A subclass, such as a sharded tensor, has its memory where others keep track of it.
    if type(param.data) is Tensor:
        state[_MEMORY], param.data = param.data, param.data.clone()


@torch.inference_mode(False)
def show_iterate(param: Tensor, state: State) -> None:
    if _MEMORY in state:  # The model may have been moved or cast since.
        param.data = state.pop(_MEMORY).to(param.device, param.dtype)
    param.data.copy_(state.pop("iterate"))


@torch.inference_mode(False)
def adopt_if_changed(param: Tensor, state: State, constraint: Constraint | None) -> None:
    """If `param` no longer holds its average, its values become the iterate and the average."""
    values = param.detach()
    if not local_part(values).equal(local_part(_shown(param, state, constraint)).to(param.device)):
        state["iterate"] = values.clone()
        state["average"] = widened(values).clone()


def saved(state: State) -> State:
    return {name: buffer for name, buffer in state.items() if name != _MEMORY}


def _shown(param: Tensor, state: State, constraint: Constraint | None) -> Tensor:
    average = shaped_as(state["average"], param)
    return constraint.project(average) if constraint else average
