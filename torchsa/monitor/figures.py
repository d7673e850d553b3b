"""The figures that an optimizer's parameters, gradients and groups give."""

import itertools
import math
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torchsa.core.shards import local_part
from torchsa.core.tensors import widened
from torchsa.monitor.sums import layout_of, totals, whole
from torchsa.optim.base import current_average
from torchsa.running.charts import BAND
from torchsa.running.reporting import MAX_CURVES, as_tag


def parameters(optimizer: Optimizer) -> list[Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"]]


def _local_gradient(param: Tensor) -> Tensor | None:
    """This rank's entries of the gradient, as a vector."""
    if param.grad is None:
        return None
    return widened(local_part(param.grad, param).to_dense()).flatten()


def copied_gradients(optimizer: Optimizer) -> dict[Tensor, Tensor]:
    return {p: g.clone() for p in parameters(optimizer) if (g := _local_gradient(p)) is not None}


def gradient_figures(optimizer: Optimizer, previous: dict[Tensor, Tensor]) -> dict[str, float]:
    rows = []
    for param in parameters(optimizer):
        pair = _local_gradient(param), previous.get(param)
        if held := [each for each in pair if each is not None]:
            factors = (pair[0], pair[0]), (pair[1], pair[1]), pair
            row = [
                held[0].new_zeros(()) if a is None or b is None else a.dot(b) for a, b in factors
            ]
            rows.append((layout_of(param), row))
    if all(param.grad is None for param in parameters(optimizer)):
        return {}
    square, last_square, product = totals(rows)
    figures = {"gradient/norm": math.sqrt(square)}
    if scale := math.sqrt(square * last_square):
        figures["gradient/cosine"] = product / scale
    return figures


def group_figures(optimizer: Optimizer) -> dict[str, Any]:
    groups = optimizer.param_groups
    gains = [float(group.get("gain", group.get("lr", math.nan))) for group in groups]
    figures: dict[str, Any] = {"optimizer/gain": gains if len(gains) > 1 else gains[0]}
    squares, held, constrained = [], 0, 0
    for group in groups:
        constraint = group.get("constraint")
        for param in group["params"]:
            if (average := current_average(optimizer, group, param)) is not None:
                offset = (widened(local_part(param)) - local_part(average, param)).flatten()
                squares.append((layout_of(param), [offset.dot(offset)]))
            if constraint and (at_bound := constraint.at_bound(param)) is not None:
                held += int(whole(at_bound.sum()))
                constrained += param.numel()
    if squares:
        figures["optimizer/distance_to_average"] = math.sqrt(*totals(squares))
    if constrained:
        figures["optimizer/share_at_bound"] = held / constrained
    return figures


def coordinates(optimizer: Optimizer) -> dict[str, Tensor]:
    figures = {}
    for label, (group, param) in _labelled(optimizer).items():
        figures[f"parameters/{label}"] = widened(whole(param))
        if (average := current_average(optimizer, group, param)) is not None:
            figures[f"average/{label}"] = whole(average)
    return figures


def band(confidence: Any) -> dict[str, Any]:
    intervals = [(whole(low), whole(high)) for low, high in confidence.interval()]
    widths = [(high - low).max().item() / 2 for low, high in intervals if low.numel()]
    if not all(map(math.isfinite, widths)):
        return {}
    figures: dict[str, Any] = {"confidence/widest": max(widths)}
    for label, (low, high) in zip(_labelled(confidence.optimizer), intervals):
        for end, values in zip(BAND, ((low + high) / 2, low, high)):
            figures[f"confidence/{end}/{label}"] = values
    return figures


def _labelled(optimizer: Optimizer) -> dict[str, tuple[dict[str, Any], Tensor]]:
    """Each parameter and its group by label, if they are few enough to plot."""
    entries = [
        (group, param, name)
        for group in optimizer.param_groups
        for param, name in zip(group["params"], group.get("param_names", itertools.repeat("")))
    ]
    if sum(param.numel() for _, param, _ in entries) > MAX_CURVES:
        return {}
    labelled: dict[str, tuple[dict[str, Any], Tensor]] = {}
    for place, (group, param, name) in enumerate(entries):
        label = as_tag(name) or str(place)
        labelled[f"{label}_{place}" if label in labelled else label] = group, param
    return labelled
