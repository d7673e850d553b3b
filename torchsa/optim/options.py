"""The options of a parameter group, and the state that they call for."""

from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import check_choice, check_count, check_flag, check_number
from torchsa.core.tensors import widened
from torchsa.feasible.constraints import check_constraint, constraint_state
from torchsa.optim.averaging import AVERAGES
from torchsa.optim.scaling import RULES, Group, State


def checked_rate(group: Group) -> float:
    """The group's `lr`. A schedule that ends at zero may round to just below it."""
    rate = group["lr"]
    if type(rate) is float and -1e-12 < rate < torch.inf:
        return rate
    return check_number("lr", rate, at_least=0)


def checked_options(group: Group) -> dict[str, Any]:
    """The group's options as Python primitives. Raises if one is wrong, or two conflict."""
    options: dict[str, Any] = {"lr": checked_rate(group)}
    for name in ("power", "offset", "weight_decay", "average_power"):
        options[name] = check_number(name, group[name], at_least=0)
    for name in ("momentum", "average_decay"):
        options[name] = check_number(name, group[name], at_least=0, below=1)
    for name in ("nesterov", "maximize", "check_finite"):
        options[name] = check_flag(name, group[name])
    options["average_start"] = check_count("average_start", group["average_start"], at_least=0)
    check_choice("average", group["average"], AVERAGES)
    check_choice("scaling", group["scaling"], (*RULES, None))
    if options["nesterov"] and not options["momentum"]:
        raise ValueError("Invalid nesterov=True with momentum=0. Use a momentum such as 0.9.")
    check_constraint(group["constraint"], group["params"])
    if group["scaling"]:
        RULES[group["scaling"]].check(group)
    return options


def initial_state(group: Group, param: Tensor) -> State:
    """The buffers that the group's options need for `param`, and no others."""
    # Widening copies a narrow weight, which would set the peak memory of forward-only training.
    point = widened(param.detach()) if group["average"] or group["scaling"] else param
    state: State = {}
    if group["momentum"]:
        state["momentum_buffer"] = torch.zeros_like(param)
    if group["average"]:
        state["average"] = point.clone()
    if group["average"] == "bather":
        state["direction_sum"] = torch.zeros_like(point)
    if group["scaling"]:
        state |= RULES[group["scaling"]].initial_state(group, point)
    if group["constraint"]:
        state |= constraint_state(group["constraint"], param)
    return state
