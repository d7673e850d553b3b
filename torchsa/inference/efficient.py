"""`Newton`'s own answer and interval, by parameter."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsa.core.devices import in_float64
from torchsa.core.tensors import as_real
from torchsa.optim.newton.optimizer import Newton, answer_of
from torchsa.optim.newton.solution import FAULTS


class Efficient(NamedTuple):
    """A tensor for each parameter, and in words why some interval is not valid, if so."""

    estimates: list[Tensor]
    half_widths: list[Tensor]
    at_bound: list[Tensor]
    fault: str | None


def efficient_interval(optimizer: Newton, params: list[Tensor], level: float) -> Efficient:
    """A frozen parameter is its own estimate, with no error."""
    points = [in_float64(as_real(param.detach())).clone() for param in params]
    held = [torch.zeros_like(point, dtype=torch.bool) for point in points]
    if (found := answer_of(optimizer, level)) is None:
        widths = [torch.full_like(point, torch.inf) for point in points]
        return Efficient(points, widths, held, FAULTS["early"])
    coordinates, answer = found
    reach = answer.half_widths(coordinates.region)
    on_bound = coordinates.region.on_bound(answer.point)
    columns = points, [torch.zeros_like(point) for point in points], held
    for column, vector in zip(columns, (answer.point, reach, on_bound)):
        parts = dict(zip(coordinates.params, coordinates.split(vector)))
        for param, entry in zip(params, column):
            entry.copy_(parts.get(param, entry))
    return Efficient(*columns, FAULTS[answer.fault] if answer.fault else None)
