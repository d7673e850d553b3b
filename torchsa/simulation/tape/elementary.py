"""Elementary functions of `Lanes`, in plain arithmetic, since the C library's take one number."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

# The logarithm of 2, split so that the first part times any exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.693359375, -2.121944400546905827679e-4
# By the bits of a float, the terms at which each series is as exact as that float.
_EXP_TERMS, _LOG_TERMS, _ERFINV_DEGREE = {32: 7, 64: 13}, {32: 5, 64: 11}, {32: 9, 64: 26}
# Past this, tanh is 1 in any float.
_SATURATED = 20.0
# The inverse error function has one polynomial up to this root of -log(1 - x²), and one beyond.
_CENTRE = 2.3


def _polynomial(x: Any, coefficients: Sequence[float]) -> Any:
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total.call("fmuladd", x, coefficient)
    return total


def _power_of_two(exponent: Any) -> Any:
    """Of a whole number. Adding 2^digits moves it into the float's last bits."""
    limits = exponent.limits
    return ((exponent + (2.0**limits.nmant + limits.maxexp - 1)).reread() << limits.nmant).reread()


def _reduced(x: Any) -> tuple[Any, Any]:
    """The k and the small s for which exp(x) = 2ᵏ · (1 + s)."""
    exponent = (x * (1 / math.log(2))).call("rint")
    rest = exponent.call("fmuladd", -_LN2_LOW, exponent.call("fmuladd", -_LN2_HIGH, x))
    terms = [1 / math.factorial(1 + power) for power in range(_EXP_TERMS[x.bits])]
    return exponent, rest * _polynomial(rest, terms)


def exp(x: Any) -> Any:
    reach = x.limits.maxexp
    exponent, small = _reduced(x.clip(-1.1 * reach, reach))
    half = (exponent * 0.5).call("floor")  # In two factors, each of which a float can hold.
    return (1 + small) * _power_of_two(half) * _power_of_two(exponent - half)


def _moderate_expm1(x: Any) -> Any:
    exponent, small = _reduced(x)
    power = _power_of_two(exponent)
    return power.call("fmuladd", small, power - 1)


def expm1(x: Any) -> Any:
    return (abs(x) < 1).where(_moderate_expm1(x), exp(x) - 1)


def tanh(x: Any) -> Any:
    rise = _moderate_expm1(2 * x.clip(-_SATURATED, _SATURATED))
    return rise / (rise + 2)


def ordinary_log(x: Any) -> Any:
    """Of a number that is positive, finite and not subnormal."""
    digits, bias = x.limits.nmant, x.limits.maxexp - 1
    biased = (x * math.sqrt(2)).reread() >> digits
    mantissa = (x.reread() - ((biased - bias) << digits)).reread()
    exponent = (biased | x.like(2.0**digits).reread()).reread() - (2.0**digits + bias)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _polynomial(ratio * ratio, [2 / (2 * term + 1) for term in range(_LOG_TERMS[x.bits])])
    return exponent.call("fmuladd", math.log(2), ratio * series)


def log(x: Any) -> Any:
    scale = 2.0**x.limits.nmant
    is_tiny, is_huge = x < float(x.limits.tiny), x > float(x.limits.max) / 2
    found = ordinary_log(x * is_tiny.where(scale, is_huge.where(x.like(1 / scale), 1)))
    found = found + (x.like(is_huge) - is_tiny) * math.log(scale)
    at_ends = (x == 0).where(-math.inf, (x > 0).where(x, math.nan))
    return ((x > 0) & (x < math.inf)).where(found, at_ends)


def log1p(x: Any) -> Any:
    """Goldberg's formula, in which the rounding of 1 + x cancels."""
    rounded = 1 + x
    return ((rounded == 1) | (x == math.inf)).where(x, log(rounded) * (x / (rounded - 1)))


def _fitted(x: Any, function: Callable[..., Any], low: float, high: float) -> Any:
    """The polynomial that interpolates `function` at Chebyshev's points."""
    fit = np.polynomial.Chebyshev.interpolate(function, _ERFINV_DEGREE[x.bits], [low, high])
    centred = x.call("fmuladd", 2 / (high - low), -(high + low) / (high - low))
    return _polynomial(centred, np.polynomial.chebyshev.cheb2poly(fit.trim(1e-16).coef).tolist())


def ordinary_erfinv(x: Any) -> Any:
    """Inside (-1, 1), where erfinv(x) / x is smooth in w = -log(1 - x²).

    See Giles, "Approximating the erfinv function".
    """
    from scipy import special  # Slow to import, and only needed while compiling.

    def ratio(w: np.ndarray) -> np.ndarray:
        size = np.sqrt(-np.expm1(-w))
        return special.erfcinv(np.exp(-w) / (1 + size)) / size

    w, farthest = -ordinary_log((1 - x) * (1 + x)), math.sqrt(-math.log(x.limits.eps / 2))
    tail = _fitted(w.call("sqrt"), lambda root: ratio(root**2), _CENTRE, farthest)
    return x * (w < _CENTRE**2).where(_fitted(w, ratio, 0, _CENTRE**2), tail)


def erfinv(x: Any) -> Any:
    at_ends = (abs(x) == 1).where(x * math.inf, math.nan)
    return (abs(x) < 1).where(ordinary_erfinv(x), at_ends)


def normal_quantile(level: Any) -> Any:
    return math.sqrt(2) * ordinary_erfinv((2 * level - 1).clip(float(level.limits.eps) - 1, 1))
