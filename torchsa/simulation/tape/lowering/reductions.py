"""Operations that combine entries along dimensions: sums, their running forms, and products."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchsa.simulation.tape import table as ops
from torchsa.simulation.tape.graph import ROWS, CannotCompile, Nodes, joined
from torchsa.simulation.tape.lowering.elementwise import Rule, as_truths, power
from torchsa.simulation.tape.sites import Sites
from torchsa.simulation.tape.table import Op

Dims = int | Sequence[int] | None
# Torch is faster at a product of matrices with more terms for each replication.
MOST_TERMS = 2**14


def lined(x: Nodes, dims: Dims) -> Nodes:
    """With these dimensions, or else all, as one in front."""
    rank = len(x.shape)
    dims = [dims] if isinstance(dims, int) else dims
    dims = sorted(dim % rank for dim in dims) if dims and rank else list(range(rank))
    moved = x.rearranged(np.moveaxis, dims, range(len(dims)))
    return moved.reshape(math.prod(moved.shape[: len(dims)]), *moved.shape[len(dims) :])


def _folding(op: Op, empty: float = 0) -> Rule:
    return lambda _, x, dims=None, *__, **___: lined(x, dims).fold(op, empty)


def _mean(x: Nodes) -> Nodes:
    return x.fold() / x.shape[0]


def _variance(_: Sites, x: Nodes, dims: Dims = None, correction: Any = None, **__: Any) -> Nodes:
    x = lined(x, dims)
    return power(x - _mean(x), 2).fold() / (x.shape[0] - (1 if correction is None else correction))


def _root(square: Nodes) -> Nodes:
    """With no slope at 0."""
    is_zero = square == 0
    return is_zero.where(0, is_zero.where(1, square).apply(ops.SQRT))


def _extreme(x: Nodes, op: Op) -> Nodes:
    """Entries that tie share the slope."""
    best = x.fold(op)
    if not x.moves:
        return best
    is_best = x == best
    return best.apply(ops.WITH_SLOPE, is_best.where(x, 0).fold() / is_best.fold())


def extreme_rule(op: Op) -> Rule:
    return lambda _, x, dims=None, *__: _extreme(lined(x, dims), op)


def _truth(is_all: bool) -> Rule:
    def rule(sites: Sites, x: Nodes, dims: Dims = None, *_: Any) -> Nodes:
        truths = lined(as_truths(x), dims)
        result = truths.fold(ops.MUL if is_all else ops.AT_LEAST, is_all)
        if result.ids.size == 1:
            sites.note_whole(result, is_all, truths)
        return result

    return rule


def _norm(_: Sites, x: Nodes, order: float = 2, dims: Dims = None, *__: Any, **___: Any) -> Nodes:
    x = lined(x, dims)
    if order == 2:
        return _root(power(x, 2).fold())
    if math.isinf(order):
        return _extreme(abs(x), ops.AT_LEAST if order > 0 else ops.AT_MOST)
    return power(power(abs(x), order).fold(), 1 / order) if order else (x != 0).fold()


def _shifted(x: Nodes) -> tuple[Nodes, Nodes]:
    """The largest entry, unless that is infinite, and the entries less it."""
    top = x.fold(ops.AT_LEAST).apply(ops.HOLD)
    top = (abs(top) == math.inf).where(0, top)
    return top, x - top


def _logsumexp(x: Nodes) -> Nodes:
    top, rest = _shifted(x)
    return top + rest.apply(ops.EXP).fold().apply(ops.LOG)


def _softmax(_: Sites, x: Nodes, dim: int, *__: Any) -> Nodes:
    terms = _shifted(lined(x, dim))[1].apply(ops.EXP)
    return (terms / terms.fold()).rearranged(np.moveaxis, 0, dim)


def _log_softmax(_: Sites, x: Nodes, dim: int, *__: Any) -> Nodes:
    rest = _shifted(lined(x, dim))[1]
    return (rest - _logsumexp(rest)).rearranged(np.moveaxis, 0, dim)


def running(x: Nodes, dim: int, op: Op) -> Nodes:
    x = lined(x, dim)
    totals = [x[:1]]
    for at in range(1, x.shape[0]):
        totals.append(x[at : at + 1].apply(op, totals[-1]))
    return joined(totals).rearranged(np.moveaxis, 0, dim)


def _running_extreme(op: Op) -> Rule:
    def rule(_: Sites, x: Nodes, dim: int) -> tuple[Nodes, Nodes]:
        values = running(x, dim, op)
        places = Nodes(x.graph, x.graph.numbers(np.indices(x.shape)[dim]))
        return values, running((x == values) & places, dim, ops.AT_LEAST)

    return rule


def product(left: Nodes, right: Nodes, total: Nodes | None = None) -> Nodes:
    """total + left @ right, for matrices or batches of them."""
    if math.prod(left.shape) * right.shape[-1] > ROWS * MOST_TERMS:
        raise CannotCompile("multiplies large matrices, which torch does faster")
    for at in range(left.shape[-1]):
        column, row = left[..., at : at + 1], right[..., at : at + 1, :]
        total = column * row if total is None else column.apply(ops.MULADD, row, total)
    return left.graph.number(0) if total is None else total


def _affine(
    _: Sites, x: Nodes, left: Nodes, right: Nodes, beta: float = 1, alpha: float = 1
) -> Nodes:
    if len(right.shape) == 1:
        x, right = x[..., None], right[:, None]
    return product(left if alpha == 1 else left * alpha, right, x if beta == 1 else x * beta)


def _layer_norm(_: Sites, x: Nodes, shape: Any, weight: Any, bias: Any, eps: float) -> Any:
    entries = lined(x, range(-len(shape), 0))
    centred = entries - (mean := _mean(entries))
    scale = power(_mean(power(centred, 2)) + eps, -0.5)
    result = (centred * scale).rearranged(np.moveaxis, 0, -1).reshape(*x.shape)
    result = result if weight is None else result * weight
    return result if bias is None else result + bias, mean, scale


def _batch_norm(_: Sites, x: Nodes, *arguments: Any) -> Nodes:
    """Outside training, by its running statistics."""
    *tensors, _, _, eps = arguments
    ones = [1] * (len(x.shape) - 2)
    weight, bias, mean, variance = (t if t is None else t.reshape(-1, *ones) for t in tensors)
    result = (x - mean) * power(variance + eps, -0.5)
    result = result if weight is None else result * weight
    return result if bias is None else result + bias


RULES: dict[str, Rule] = {
    "sum": _folding(ops.ADD),
    "nansum": lambda _, x, dims=None, *__, **___: lined((x != x).where(0, x), dims).fold(),
    "prod": _folding(ops.MUL, 1),
    "mean": lambda _, x, dims=None, *__, **___: _mean(lined(x, dims)),
    "var": _variance,
    "std": lambda *args, **options: _root(_variance(*args, **options)),
    "count_nonzero": lambda _, x, dims=None: lined(x != 0, dims).fold(),
    "amax": extreme_rule(ops.AT_LEAST),
    "amin": extreme_rule(ops.AT_MOST),
    "all": _truth(True),
    "_is_all_true": _truth(True),
    "any": _truth(False),
    "linalg_vector_norm": _norm,
    "logsumexp": lambda _, x, dims, *__: _logsumexp(lined(x, dims)),
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "cumsum": lambda _, x, dim, **__: running(x, dim, ops.ADD),
    "cumprod": lambda _, x, dim, **__: running(x, dim, ops.MUL),
    "cummax": _running_extreme(ops.AT_LEAST),
    "cummin": _running_extreme(ops.AT_MOST),
    "mm": lambda _, left, right: product(left, right),
    "bmm": lambda _, left, right: product(left, right),
    "mv": lambda _, left, right: product(left, right[:, None]),
    "dot": lambda _, left, right: (left * right).fold(),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _affine),
    "native_batch_norm": _batch_norm,
    "native_layer_norm": _layer_norm,
}
