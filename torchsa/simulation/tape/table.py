"""Each operation of the tape: its value, its slopes, and whether it jumps.

The formulas are written for `Lanes`, and the kernels are made from them. At a kink each slope is
the one that torch takes, since counts and clamped values land on kinks all the time.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torchsa.simulation.tape import elementary as f
from torchsa.simulation.tape import scalars

# It gets the result's gradient g, the result y and the operands, and gives one operand's gradient.
Slope = Callable[..., Any] | None


class Op(NamedTuple):
    """One operation.

    Attributes:
        code: Its place in `TABLE`.
        value: A function of its operands. That of a draw gets a uniform level.
        slopes: One for each operand, and `None` where that passes no gradient.
        jumps: "sign" if it jumps where two operands meet, or how it rounds, or else "".
    """

    code: int
    value: Callable[..., Any] | None
    slopes: tuple[Slope, ...]
    jumps: str


TABLE: list[Op] = []


def _op(value: Callable[..., Any] | None, *slopes: Slope, jumps: str = "") -> Op:
    TABLE.append(Op(len(TABLE), value, slopes, jumps))
    return TABLE[-1]


def _same(g: Any, *_: Any) -> Any:
    return g


def _opposite(g: Any, *_: Any) -> Any:
    return -g


def _at_least(a: Any, b: Any) -> Any:
    return ((a >= b) | (a != a)).where(a, b)


def _at_most(a: Any, b: Any) -> Any:
    return ((a <= b) | (a != a)).where(a, b)


def _if_chosen(g: Any, y: Any, own: Any, other: Any) -> Any:
    return (own == other).where(g * 0.5, (own == y).where(g, 0))


def _bell(x: Any) -> Any:
    return 2 / math.sqrt(math.pi) * f.exp(-x * x)


# Leaves. Their first operand is a place in an array, or the number of a stream.
CONSTANT, INPUT, ROW = _op(None), _op(None), _op(None)
UNIFORM = _op(lambda level: level)
EXPONENTIAL = _op(lambda level: -f.ordinary_log(level))
NORMAL = _op(f.normal_quantile)

COPY, HOLD = _op(lambda a: a, _same), _op(lambda a: a, None)
WITH_SLOPE = _op(lambda a, b: a, None, _same)
# The signed distance to a jump. Equal infinities are on it.
MARGIN = _op(lambda a, b: (a == b).where(0, a - b), _same, _opposite)

ADD = _op(lambda a, b: a + b, _same, _same)
SUB = _op(lambda a, b: a - b, _same, _opposite)
NEG = _op(lambda a: -a, _opposite)
MUL = _op(lambda a, b: a * b, lambda g, y, a, b: g * b, lambda g, y, a, b: g * a)
DIV = _op(lambda a, b: a / b, lambda g, y, a, b: g / b, lambda g, y, a, b: -g * (y / b))
MULADD = _op(
    lambda a, b, c: a * b + c, lambda g, y, a, b, c: g * b, lambda g, y, a, b, c: g * a, _same
)
FMOD = _op(lambda a, b: a.fmod(b), _same, lambda g, y, a, b: -g * ((a - y) / b).call("rint"))

ABS = _op(abs, lambda g, y, a: g * (a.like(a > 0) - (a < 0)))
RELU = _op(lambda a: (a < 0).where(0, a), lambda g, y, a: (a <= 0).where(0, g))
# At a tie the first pair gives the slope to its first operand, and the second pair shares it.
AT_LEAST, AT_MOST = (
    _op(value, lambda g, y, a, b: (y == a).where(g, 0), lambda g, y, a, b: (y == a).where(0, g))
    for value in (_at_least, _at_most)
)
MAXIMUM, MINIMUM = (
    _op(value, _if_chosen, lambda g, y, a, b: _if_chosen(g, y, b, a))
    for value in (_at_least, _at_most)
)
WHERE = _op(
    lambda a, b, c: (a != 0).where(b, c),
    None,
    lambda g, y, a, b, c: (a != 0).where(g, 0),
    lambda g, y, a, b, c: (a != 0).where(0, g),
)

GT = _op(lambda a, b: a > b, None, None, jumps="sign")
GE = _op(lambda a, b: a >= b, None, None, jumps="sign")
LT = _op(lambda a, b: a < b, None, None, jumps="sign")
LE = _op(lambda a, b: a <= b, None, None, jumps="sign")
EQ = _op(lambda a, b: a == b, None, None, jumps="sign")
NE = _op(lambda a, b: a != b, None, None, jumps="sign")
FLOOR = _op(lambda a: a.call("floor"), None, jumps="floor")
CEIL = _op(lambda a: a.call("ceil"), None, jumps="ceil")
TRUNC = _op(lambda a: a.call("trunc"), None, jumps="trunc")
ROUND = _op(lambda a: a.call("rint"), None, jumps="round")

SQRT = _op(lambda a: a.call("sqrt"), lambda g, y, a: g / (y + y))
EXP = _op(f.exp, lambda g, y, a: g * y)
EXPM1 = _op(f.expm1, lambda g, y, a: g * (y + 1))
LOG = _op(f.log, lambda g, y, a: g / a)
LOG1P = _op(f.log1p, lambda g, y, a: g / (a + 1))
TANH = _op(f.tanh, lambda g, y, a: g * (1 - y * y))
SIGMOID = _op(lambda a: 1 / (1 + f.exp(-a)), lambda g, y, a: g * (1 - y) * y)
POW = _op(
    lambda a, b: a.each(math.pow, b),
    lambda g, y, a, b: (b == 0).where(0, g * b * a.each(math.pow, b - 1)),
    lambda g, y, a, b: ((a == 0) & (b >= 0)).where(0, g * y * f.log(a)),
)
SIN = _op(lambda a: a.each(math.sin), lambda g, y, a: g * a.each(math.cos))
COS = _op(lambda a: a.each(math.cos), lambda g, y, a: -g * a.each(math.sin))
ATAN = _op(lambda a: a.each(math.atan), lambda g, y, a: g / (1 + a * a))
ERF = _op(lambda a: a.each(math.erf), lambda g, y, a: g * _bell(a))
ERFC = _op(lambda a: a.each(math.erfc), lambda g, y, a: -g * _bell(a))
ERFINV = _op(f.erfinv, lambda g, y, a: g / _bell(y))
LGAMMA = _op(lambda a: a.each(math.lgamma), lambda g, y, a: g * a.each(scalars.digamma))

# The entry at a place among the constants, or among the inputs.
CONSTANT_AT, INPUT_AT = _op(lambda a: a.look_up(0), None), _op(lambda a: a.look_up(1), None)
# Counts at a level. Their jumps are left to each law's weak derivative.
POISSON = _op(lambda u, a: u.each(scalars.poisson_quantile, f.normal_quantile(u), a), None, None)
BINOMIAL = _op(
    lambda u, a, b: u.each(scalars.binomial_quantile, f.normal_quantile(u), a, b), None, None, None
)

# Added to the code of a float32 operation on a float64 tape, whose result is then rounded.
SINGLE = 64
assert len(TABLE) <= SINGLE
