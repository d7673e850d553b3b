"""Each operation that jumps, as a margin that is zero at the jump and a way to cross it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsa.core.devices import sent
from torchsa.core.graphs import behind_views
from torchsa.simulation.watch.mode import Operation, tensors_in
from torchsa.simulation.watch.operations import having

Index = tuple[Tensor, ...]


class Jump(NamedTuple):
    """One operation's jumps.

    Attributes:
        margin: For each entry, the signed distance to its nearest jump, with a graph.
        position: Where the entry is, in the margin's units. Its spread sets the kernel's width.
        spacing: The least distance between two jumps.
        size: The size of the numbers whose rounding the margin inherits.
        is_kinked: Whether a crossing's effect has a kink where the margin is zero. It has at the
            gap between two ranks, and where the result has a slope of its own.
        moved: Given entries and new margins for them, the arguments at which they have those.
        has_ties: Whether it is an order in which some values are equal, as clamped ones are.
        rounds: For a rounding of `position`: "floor", "ceil", "round" or "trunc".
    """

    margin: Tensor
    position: Tensor
    spacing: float
    size: Tensor
    is_kinked: bool
    moved: Callable[[Index, Tensor], list[Any]]
    has_ties: bool = False
    rounds: str = ""


def _stepping(
    operation: Operation, place: int, step: Any, unit: Any = None, spacing: float = math.inf
) -> Jump:
    """The argument at `place` jumps at `step`. The margin is their difference, in `unit`s."""
    value = operation.args[place]
    margin = value - step if unit is None else (value - step) / unit
    position = margin if spacing == math.inf else value / (1 if unit is None else unit)

    def moved(index: Index, margins: Tensor) -> list[Any]:
        value_, step_, unit_ = (
            sent(torch.as_tensor(part, dtype=margin.dtype), margin.device).expand(margin.shape)
            for part in (value, step, 1 if unit is None else unit)
        )
        new = value_.clone()
        new[index] = step_[index] + unit_[index] * margins
        return [*operation.args[:place], new, *operation.args[place + 1 :]]

    size = position if spacing < math.inf or not isinstance(value, Tensor) else value
    is_kinked = operation.facts.slope == "own" and operation.name != "copysign"
    return Jump(margin, position.detach(), spacing, size.detach(), is_kinked, moved)


def _comparison(operation: Operation) -> Jump | None:
    left, right = operation.args[0], operation.argument(1, "other")
    # Against its own maximum, one entry cannot cross unless another does.
    if _is_extreme_of(left, right) or _is_extreme_of(right, left):
        return None
    return _stepping(operation, 0, right)


def _is_extreme_of(extreme: Any, tensor: Any) -> bool:
    node = behind_views(getattr(extreme, "grad_fn", None))
    if not type(node).__name__.startswith(("MaxB", "MinB", "AmaxB", "AminB")):
        return False
    source = behind_views(node.next_functions[0][0])
    return source is behind_views(getattr(tensor, "grad_fn", None))


def _at_zero(operation: Operation) -> Jump:
    return _stepping(operation, int(operation.name == "copysign"), 0)


def _threshold(operation: Operation) -> Jump | None:
    level = operation.argument(1, "threshold")
    return None if level == operation.argument(2, "value") else _stepping(operation, 0, level)


def _shrink(operation: Operation) -> Jump:
    side = torch.ones_like(operation.args[0]).copysign(operation.args[0].detach())
    return _stepping(operation, 0, side * operation.argument(1, "lambd", 0.5), side)


def _whole(operation: Operation, place: int = 0, unit: Any = 1, offset: float = 0.0) -> Jump:
    """It jumps where the argument is `offset` past a whole number of units."""
    with torch.no_grad():
        nearest = (operation.args[place] / unit - offset).round() + offset
    jump = _stepping(operation, place, nearest * unit, unit, spacing=1)
    return jump if jump.is_kinked else jump._replace(rounds=_rounds(operation))


def _rounds(operation: Operation) -> str:
    name = operation.kwargs.get("rounding_mode") or operation.name
    return next((way for way in ("floor", "ceil", "round") if way in name), "trunc")


def _round(operation: Operation) -> Jump:
    return _whole(operation, unit=10.0 ** -operation.kwargs.get("decimals", 0), offset=0.5)


def _division(operation: Operation) -> Jump | None:
    if operation.name in ("div", "divide") and operation.kwargs.get("rounding_mode") is None:
        return None
    if operation.name in ("rfloordiv", "rmod"):
        return _whole(operation, 1, operation.args[0])
    return _whole(operation, 0, operation.argument(1, "other"))


def _cast(operation: Operation) -> Jump | None:
    value, *rest = operation.args
    if not value.is_floating_point():
        return None
    # An empty tensor of its kind shows the new dtype, however that was spelled.
    cast = operation.function(value.new_empty(0), *rest, **operation.kwargs)
    if not isinstance(cast, Tensor) or is_real(cast):
        return None
    return _at_zero(operation) if cast.dtype is torch.bool else _whole(operation)


def _bucket(operation: Operation) -> Jump | None:
    place = int(operation.name == "searchsorted")
    if len(operation.args) < 2 or "sorter" in operation.kwargs:
        return None
    value, edges = operation.args[place], operation.args[1 - place]
    if not isinstance(value, Tensor) or not edges.numel():
        return None
    middles = ((edges[..., 1:] + edges[..., :-1]) / 2).detach()
    nearest = torch.searchsorted(middles.contiguous(), value.detach().contiguous())
    step = edges[nearest] if edges.ndim == 1 else edges.gather(-1, nearest)
    gaps = edges.detach().diff()
    least = float(gaps[gaps > 0].min()) if (gaps > 0).any() else math.inf
    # Edges that differ by row can come arbitrarily close, so the typical gap must serve.
    typical = float(gaps.median()) / 2 if edges.ndim > 1 and least < math.inf else least
    return _stepping(operation, place, step, spacing=max(least, typical))


def _order(operation: Operation) -> Jump | None:
    """Indices change where two neighbours in the order swap."""
    name, value = operation.name, operation.args[0]
    is_extreme = name in ("argmax", "argmin", "max", "min")
    dim = operation.argument(2 if name in ("topk", "kthvalue") else 1, "dim")
    dim = operation.kwargs.get("axis", dim)
    if isinstance(dim, Tensor) or (dim is None and name in ("max", "min", "median")):
        return None  # These forms give no indices.
    lined = value.reshape(-1) if dim is None and is_extreme else value
    dim = -1 if dim is None else dim
    count = lined.shape[dim] if lined.ndim else 1
    places = 1 if is_extreme else operation.argument(1, "k") if name == "topk" else count
    largest = operation.argument(3, "largest", True) if name == "topk" else "min" not in name
    top, indices = lined.topk(min(places + 1, count), dim, largest)
    has_ties = lined.ndim > 0 and bool((top.diff(dim=dim) == 0).any())
    if has_ties and is_extreme:  # The next to take over is the best of those that are not tied.
        best = top.narrow(dim, 0, 1)
        rest = lined.masked_fill(lined == best, -torch.inf if largest else torch.inf)
        second, place = rest.topk(1, dim, largest)
        top, indices = (
            torch.cat([best, second], dim),
            torch.cat([indices.narrow(dim, 0, 1), place], dim),
        )
    gaps = top.diff(dim=dim) * (-1 if largest else 1) if lined.ndim else top[None][:0]

    def moved(index: Index, margins: Tensor) -> list[Any]:
        def entries(shift: int) -> Index:
            shifted = list(index)
            shifted[dim] = index[dim] + shift
            shifted[dim] = indices[tuple(shifted)]
            return tuple(shifted)

        new, one, other = lined.clone(), entries(0), entries(1)
        # A gap that goes to zero ends in a tie, and any other in a swap.
        new[one], new[other] = lined[one].where(margins == 0, lined[other]), lined[one]
        return [new.view(value.shape), *operation.args[1:]]

    return Jump(gaps, gaps.detach(), math.inf, top.detach(), True, moved, has_ties)


_RULES: dict[str, Callable[[Operation], Jump | None]] = {
    "comparison": _comparison,
    "zero": _at_zero,
    "whole": _whole,
    "round": _round,
    "division": _division,
    "cast": _cast,
    "bucket": _bucket,
    "order": _order,
    "threshold": _threshold,
    "shrink": _shrink,
}
KINDS = having(lambda facts: facts.jump in _RULES)
# These return their values too, and jump only if the indices are used.
WITH_VALUES = KINDS & having(lambda facts: facts.indices == "beside")
WITHOUT_SLOPE = having(lambda facts: facts.slope == "refused")


def describe(operation: Operation) -> Jump | None:
    """The jumps of an operation whose name is in `KINDS`, or `None` if none can be followed."""
    is_builtin = operation.function.__name__ in ("__int__", "__bool__")
    if not operation.args or is_builtin or "out" in operation.kwargs:
        return None
    if any(tensor.is_complex() for tensor in operation.inputs()):
        return None
    return _RULES[operation.facts.jump](operation)


def jumping_results(operation: Operation, result: Any) -> list[Tensor]:
    """Those of its results that jump as its arguments move, whether or not they can be followed."""
    name, kind, outputs = operation.name, operation.facts.jump, tensors_in(result)
    if name in ("setitem", "copy"):
        return [target for target in operation.inputs()[:1] if not is_real(target)]
    if name in ("div", "divide"):
        jumps = operation.kwargs.get("rounding_mode") is not None
    elif name == "threshold":
        jumps = operation.argument(1, "threshold") != operation.argument(2, "value")
    elif name == "copysign":
        sign = operation.argument(1, "other")
        # A replay has no graph, so there any tensor may move.
        jumps = isinstance(sign, Tensor) and (sign.requires_grad or not torch.is_grad_enabled())
    elif kind in ("", "cast", "order"):
        # Whatever turns real numbers into whole ones or truths has no other way.
        has_indices = operation.facts.indices or name in ("nonzero", "where")
        is_result = has_indices or isinstance(result, Tensor)
        return [output for output in outputs if is_result and not is_real(output)]
    else:
        jumps = kind != "never" and not (name == "sgn" and outputs[0].is_complex())
    return outputs if jumps else []


def is_real(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()
