"""Operations on each entry alone."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchsa.simulation.tape import table as ops
from torchsa.simulation.tape.graph import CannotCompile, Nodes
from torchsa.simulation.tape.sites import Sites
from torchsa.simulation.tape.table import Op

Rule = Callable[..., Any]


def _plain(op: Op) -> Rule:
    return lambda _, x, *others: x.apply(op, *others)


def _jumping(op: Op) -> Rule:
    return lambda sites, *operands: sites.cross(op, *operands)


def _logical(combine: Callable[[Nodes, Any], Nodes], takes_numbers: bool) -> Rule:
    def rule(_: Sites, x: Nodes, other: Any) -> Nodes:
        if not takes_numbers and x.dtype is not torch.bool:
            raise CannotCompile("works on the bits of whole numbers")
        return combine(as_truths(x), as_truths(other))

    return rule


def as_truths(x: Any) -> Any:
    return x if getattr(x, "dtype", None) is torch.bool else x != 0


def cast(sites: Sites, x: Nodes, dtype: torch.dtype | None) -> Nodes:
    if dtype in (None, x.dtype) or x.dtype is torch.bool:
        return x
    if dtype is torch.bool:
        return sites.cross(ops.NE, x, 0)
    if dtype is not None and not dtype.is_floating_point and x.dtype.is_floating_point:
        return sites.cross(ops.TRUNC, x)
    return x.apply(ops.COPY) if (x.dtype, dtype) == (torch.float64, torch.float32) else x


def _scaled(x: Any, factor: float) -> Any:
    return x if factor == 1 else x * factor


def _add(_: Sites, x: Nodes, other: Any, alpha: float = 1) -> Nodes:
    if x.dtype is torch.bool and (getattr(other, "dtype", type(other)) in (torch.bool, bool)):
        return x | other
    return x if isinstance(other, int) and not other else x + _scaled(other, alpha)


def _divided(sites: Sites, x: Any, unit: Any, op: Op, is_kinked: bool) -> tuple[Nodes, Nodes]:
    """The whole quotient and the remainder, as exact as torch's."""
    graph = (x if isinstance(x, Nodes) else unit).graph
    x, unit = graph.of(x), graph.of(unit)
    rest = x.apply(ops.FMOD, unit)
    if op is ops.FLOOR:
        rest = ((rest != 0) & ((rest < 0) != (unit < 0))).where(rest + unit, rest)
    whole = ((x - rest) / unit).apply(ops.ROUND)
    if sites.follows(x, unit):  # Both corrections are 0 but in a flip.
        moved = sites.moved(op, ratio := x / unit, is_kinked)
        steps = moved.apply(op) - ratio.apply(op)
        whole, rest = whole + steps, rest + unit * (moved - ratio - steps)
    return whole, rest


def _div(sites: Sites, x: Nodes, other: Any, rounding_mode: str | None = None) -> Nodes:
    if rounding_mode == "floor":
        return _divided(sites, x, other, ops.FLOOR, False)[0]
    return sites.cross(ops.TRUNC, x / other) if rounding_mode else x / other


def _frac(sites: Sites, x: Nodes) -> Nodes:
    x = sites.moved(ops.TRUNC, x, is_kinked=True) if sites.follows(x) else x
    return x - x.apply(ops.TRUNC)


def _round(sites: Sites, x: Nodes, decimals: int = 0) -> Nodes:
    scale = 10.0 ** abs(decimals)
    if decimals < 0:
        return sites.cross(ops.ROUND, x / scale) * scale
    return sites.cross(ops.ROUND, x * scale) / scale if decimals else sites.cross(ops.ROUND, x)


def _from_zero(sites: Sites, x: Nodes) -> Nodes:
    return sites.margin(x, 0) if sites.follows(x) else x


def _sign(sites: Sites, x: Nodes) -> Nodes:
    x = _from_zero(sites, x)
    return (x > 0) - (x < 0)


def _heaviside(sites: Sites, x: Nodes, values: Nodes) -> Nodes:
    x = _from_zero(sites, x)
    return (x == 0).where(values, x > 0)


def _threshold(sites: Sites, x: Nodes, level: float, value: float) -> Nodes:
    if level == value or not sites.follows(x):
        return (x <= level).where(value, x)
    margin = sites.margin(x, level, is_kinked=True)
    return (margin <= 0).where(value, x + (margin - x.apply(ops.MARGIN, level)))


def _bucket(sites: Sites, x: Any, edges: Nodes, right: bool = False, **options: Any) -> Nodes:
    if options.get("sorter") is not None:
        raise CannotCompile("searches with a sorter")
    op = ops.GE if right or options.get("side") == "right" else ops.GT
    edges = edges[..., None, :] if len(edges.shape) > 1 else edges
    return (
        sites.cross(op, edges.graph.of(x)[..., None], edges).rearranged(np.moveaxis, -1, 0).fold()
    )


def power(x: Any, exponent: Any) -> Nodes:
    if isinstance(exponent, Nodes):
        return exponent.graph.apply(ops.POW, x, exponent)
    if exponent in (-0.5, -1, -2):
        return 1 / power(x, -exponent)
    if exponent in (1, 2, 3, 4):
        return x if exponent == 1 else power(x, exponent - 1) * x
    return x.apply(ops.SQRT) if exponent == 0.5 else x.apply(ops.POW, exponent)


def _softplus(x: Nodes) -> Nodes:
    return x.apply(ops.MAXIMUM, 0) + (-abs(x)).apply(ops.EXP).apply(ops.LOG1P)


def _sharp_softplus(_: Sites, x: Nodes, beta: float = 1, threshold: float = 20) -> Nodes:
    scaled = _scaled(x, beta)
    smooth = scaled.clip(None, threshold).apply(ops.EXP).apply(ops.LOG1P)
    return (scaled > threshold).where(x, _scaled(smooth, 1 / beta))


def _elu(_: Sites, x: Nodes, alpha: float = 1, scale: float = 1, inner: float = 1) -> Nodes:
    return (x > 0).where(x, alpha * (x.clip(None, 0) * inner).apply(ops.EXPM1)) * scale


def _gelu(_: Sites, x: Nodes, approximate: str = "none") -> Nodes:
    if approximate == "tanh":
        return x / 2 * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)).apply(ops.TANH))
    return x / 2 * (1 + (x / math.sqrt(2)).apply(ops.ERF))


def _nan_to_num(_: Sites, x: Nodes, *given: float | None) -> Nodes:
    most = torch.finfo(x.dtype).max if x.dtype.is_floating_point else 0
    nan, high, low = (
        a if a is not None else b for a, b in zip((*given, *[None] * 3), (0, most, -most))
    )
    return (x != x).where(nan, (x == math.inf).where(high, (x == -math.inf).where(low, x)))


def _xlogy(_: Sites, x: Any, y: Any) -> Nodes:
    graph = (x if isinstance(x, Nodes) else y).graph
    x, y = graph.of(x), graph.of(y)
    return x * ((x == 0) & (y <= 0)).where(1, y).apply(ops.LOG)


def _asin(x: Nodes) -> Nodes:
    return (x / ((1 - x) * (1 + x)).apply(ops.SQRT)).apply(ops.ATAN)


def _logit(_: Sites, x: Nodes, eps: float | None = None) -> Nodes:
    x = x if eps is None else x.clip(eps, 1 - eps)
    return (x / (1 - x)).apply(ops.LOG)


def _loss(each: Callable[..., Nodes]) -> Rule:
    """From a function of the input, the target and any further options."""

    def rule(_: Sites, x: Nodes, target: Nodes, reduction: int = 1, *options: Any) -> Nodes:
        if reduction:
            raise CannotCompile("takes the mean or the sum of a loss over its replications")
        return each(x, target, *options)

    return rule


def _huber(x: Nodes, target: Nodes, delta: float = 1.0) -> Nodes:
    size = abs(x - target)
    return (size < delta).where(0.5 * size * size, delta * (size - 0.5 * delta))


def _cross_entropy(
    sites: Sites,
    x: Nodes,
    target: Nodes,
    weight: Any = None,
    positive: Any = None,
    reduction: int = 1,
) -> Nodes:
    factor = 1 if positive is None else 1 + (positive - 1) * target
    loss = (1 - target) * x + factor * _softplus(-x)
    return _loss(lambda *_: loss if weight is None else loss * weight)(sites, x, target, reduction)


_PLAIN = "MUL NEG ABS RELU MAXIMUM MINIMUM SQRT EXP EXPM1 LOG LOG1P TANH SIGMOID SIN COS ATAN"
_PLAIN += " ERF ERFC ERFINV LGAMMA"
_JUMPING = "GT GE LT LE EQ NE FLOOR CEIL TRUNC"
_LOGIC = {"and": Nodes.__and__, "or": Nodes.__or__, "xor": Nodes.__ne__}

RULES: dict[str, Rule] = {
    **{name.lower(): _plain(getattr(ops, name)) for name in _PLAIN.split()},
    **{name.lower(): _jumping(getattr(ops, name)) for name in _JUMPING.split()},
    **{f"logical_{name}": _logical(combine, True) for name, combine in _LOGIC.items()},
    **{f"bitwise_{name}": _logical(combine, False) for name, combine in _LOGIC.items()},
    "logical_not": lambda _, x: x == 0,
    "bitwise_not": lambda _, x: x == 0 if x.dtype is torch.bool else -1 - x,
    "isnan": lambda _, x: x != x,
    "isinf": lambda _, x: abs(x) == math.inf,
    "isposinf": lambda _, x: x == math.inf,
    "isneginf": lambda _, x: x == -math.inf,
    "nan_to_num": _nan_to_num,
    "clone": lambda _, x, **__: x,
    "_to_copy": lambda sites, x, dtype=None, **_: cast(sites, x, dtype),
    "copy": lambda sites, x, source, *_: cast(sites, source, x.dtype),
    "fill": lambda sites, x, value: cast(sites, x.graph.of(value), x.dtype),
    "zero": lambda _, x: x.graph.number(0),
    "add": _add,
    "sub": lambda _, x, other, alpha=1: x - _scaled(other, alpha),
    "rsub": lambda _, x, other, alpha=1: other - _scaled(x, alpha),
    "addcmul": lambda _, x, a, b, value=1: _scaled(a, value).apply(ops.MULADD, b, x),
    "addcdiv": lambda _, x, a, b, value=1: x + _scaled(a, value) / b,
    "lerp": lambda _, x, end, weight: (end - x).apply(ops.MULADD, weight, x),
    "reciprocal": lambda _, x: 1 / x,
    "div": _div,
    "floor_divide": lambda sites, x, other: _div(sites, x, other, "floor"),
    "remainder": lambda sites, x, other: _divided(sites, x, other, ops.FLOOR, True)[1],
    "fmod": lambda sites, x, other: _divided(sites, x, other, ops.TRUNC, True)[1],
    "frac": _frac,
    "round": _round,
    "sign": _sign,
    "sgn": _sign,
    "heaviside": _heaviside,
    "threshold": _threshold,
    "bucketize": _bucket,
    "searchsorted": lambda sites, edges, x, **options: _bucket(sites, x, edges, **options),
    "where": lambda _, condition, x, other: condition.where(x, other),
    "masked_fill": lambda _, x, mask, value: mask.where(value, x),
    "clamp": lambda _, x, low=None, high=None: x.clip(low, high),
    "clamp_min": lambda _, x, low: x.clip(low, None),
    "clamp_max": lambda _, x, high: x.clip(None, high),
    "hardtanh": lambda _, x, low=-1, high=1: (x <= low).where(low, (x >= high).where(high, x)),
    "leaky_relu": lambda _, x, slope=0.01: (x > 0).where(x, x * slope),
    "elu": _elu,
    "gelu": _gelu,
    "silu": lambda _, x: x * x.apply(ops.SIGMOID),
    "softplus": _sharp_softplus,
    "log_sigmoid_forward": lambda _, x: -_softplus(-x),
    "logaddexp": lambda _, x, other: x.apply(ops.MAXIMUM, other) + _softplus(-abs(x - other)),
    "pow": lambda _, x, exponent: power(x, exponent),
    "rsqrt": lambda _, x: power(x, -0.5),
    "hypot": lambda _, x, other: (x * x + other * other).apply(ops.SQRT),
    "exp2": lambda _, x: (x * math.log(2)).apply(ops.EXP),
    "log2": lambda _, x: x.apply(ops.LOG) / math.log(2),
    "log10": lambda _, x: x.apply(ops.LOG) / math.log(10),
    "logit": _logit,
    "xlogy": _xlogy,
    "tan": lambda _, x: x.apply(ops.SIN) / x.apply(ops.COS),
    "asin": lambda _, x: _asin(x),
    "acos": lambda _, x: math.pi / 2 - _asin(x),
    "sinh": lambda _, x: (x.apply(ops.EXPM1) - (-x).apply(ops.EXPM1)) / 2,
    "cosh": lambda _, x: (x.apply(ops.EXP) + (-x).apply(ops.EXP)) / 2,
    "special_ndtri": lambda _, x: math.sqrt(2) * (2 * x - 1).apply(ops.ERFINV),
    "mse_loss": _loss(lambda x, target: power(x - target, 2)),
    "huber_loss": _loss(_huber),
    "smooth_l1_loss": _loss(lambda x, target, beta=1.0: _huber(x, target, beta) / beta),
    "binary_cross_entropy_with_logits": _cross_entropy,
}
