"""Quantiles that equal SciPy's, for less work, at levels inside (0, 1).

A draw is rounded, to a count or to float32. So a cheap estimate with a bound on its error settles
it whenever both ends of that interval round alike, and SciPy is left with the few other entries.
Which way an entry takes never shows in its draw.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

# Quantiles from a row of levels, and from a parameter that is a scalar or a row.
_Method = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Temporaries of this many entries stay in the cache, and are too small to be mapped afresh.
_BLOCK = 8192
# Relative room for rounding, ours and SciPy's, whose incomplete gamma function loses about 1e-14.
_ROUNDING = 1e-12

# Tables and the expansion reach this many standard deviations. Past 4.5, SciPy's CDF changes
# formula, and for large rates it is then too rough for any bound to predict.
_REACH = 4.0
# Counts added to a table, since a small rate's tail is longer than a normal one.
_LONG_TAIL = 4
# Above this rate, a table of the CDF costs a small draw more than the expansion does.
_MOST_TABLED_RATE = 32.0
_COUNTS = np.arange(_MOST_TABLED_RATE + _REACH * _MOST_TABLED_RATE**0.5 + _LONG_TAIL)
# A rate's powers times this matrix are the partial sums of its exponential series.
_PARTIAL_SUMS = np.triu(np.outer(1 / special.factorial(_COUNTS), np.ones_like(_COUNTS)))
# The expansion costs about as much as a table of 8 counts for each entry, and 8,000 cells more.
_FREE_COUNTS, _FREE_CELLS = 8, 8000
# Past the largest count float64 loses single steps, so rates near it keep their guess.
_MOST_SEARCHED_RATE, _LARGEST_COUNT = 2.0**50, 2.0**52

# Below this many entries, NumPy's cost for each operation outweighs what a Gamma estimate saves.
_FEWEST_ESTIMATED = 256
# Below these, steps grow too long for the error bound. Above, SciPy's CDF is rough in the tails.
_CONCENTRATIONS = (0.01, 1e5)
# Levels whose quantiles serve as anchors. They are even in log odds, as the series' reach is, and
# leave out one level in 10,000. Closer ones would cost more than the entries that they settle.
_MOST_LOG_ODDS, _ANCHORS_PER_LOG_ODDS = 10, 32
_ANCHOR_LEVELS = special.expit(
    np.linspace(-_MOST_LOG_ODDS, _MOST_LOG_ODDS, 2 * _MOST_LOG_ODDS * _ANCHORS_PER_LOG_ODDS + 1)
)
# An anchor costs as much as it saves on about this many entries.
_ENTRIES_PER_ANCHOR = 4
# The series at zero beats Wilson and Hilferty's guess while its first term is under this line in
# the concentration. It was fitted to leave SciPy the fewest entries.
_NEAR_ZERO, _NEAR_ZERO_SLOPE = 0.35, 0.15
# Below this concentration their guess fails in the upper tail, where SciPy is also slowest.
_LEAST_NEAR_NORMAL = 0.7
# After this many, the fraction's own error is the larger.
_TAIL_STEPS = 2


def poisson(levels: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The least counts at which SciPy's CDF reaches `levels`, whose shape `rate` broadcasts to."""
    if not levels.size:
        return levels
    flat, rate = levels.ravel(), _flat(rate, levels.shape)
    if rate.ndim == 0 and (length := _table_length(rate)):
        return _poisson_by_table(flat, rate, length).reshape(levels.shape)
    method = partial(_poisson_by_sums, otherwise=_poisson_by_expansion)
    return _in_blocks(method, flat, rate).reshape(levels.shape)


def gamma(levels: np.ndarray, concentration: np.ndarray) -> np.ndarray:
    """SciPy's quantiles at rate 1. `concentration` broadcasts to the shape of `levels`."""
    return np.asarray(special.gammaincinv(concentration, levels))


def student_t(levels: np.ndarray, df: np.ndarray) -> np.ndarray:
    """What `stats.t.ppf` gives, without its slow checks."""
    return np.asarray(special.stdtrit(df, levels))


def gamma_to_float32(levels: np.ndarray, concentration: np.ndarray) -> np.ndarray:
    """Numbers in float64 that round to the same float32 as those of `gamma`."""
    if levels.size < _FEWEST_ESTIMATED or not _is_covered(concentration).any():
        return gamma(levels, concentration)
    flat, power = levels.ravel(), _flat(concentration, levels.shape)
    if power.ndim or flat.size < _ENTRIES_PER_ANCHOR * len(_ANCHOR_LEVELS):
        return _in_blocks(_gamma_from_guesses, flat, power).reshape(levels.shape)
    points = gamma(_ANCHOR_LEVELS, power)
    with np.errstate(all="ignore"):
        slopes = _slopes(points, power, special.gammaln(power))

    def from_anchors(levels: np.ndarray, power: np.ndarray) -> np.ndarray:
        """One concentration has one CDF, so a few exact quantiles serve every entry."""
        places = (np.log(levels / (1 - levels)) + _MOST_LOG_ODDS) * _ANCHORS_PER_LOG_ODDS
        nearest = np.rint(places).astype(np.intp).clip(0, len(points) - 1)
        return _gamma_near(levels, power, points[nearest], _ANCHOR_LEVELS[nearest], slopes[nearest])

    return _in_blocks(from_anchors, flat, power).reshape(levels.shape)


def _table_length(rate: np.ndarray) -> int:
    """How many counts cover nearly every draw, or 0 if that is too many."""
    top = float(rate[rate.argmax()] if rate.ndim else rate)
    return int(top + _REACH * top**0.5) + _LONG_TAIL if 0 <= top <= _MOST_TABLED_RATE else 0


def _poisson_by_table(levels: np.ndarray, rate: np.ndarray, length: int) -> np.ndarray:
    """One rate has one CDF, so each level is looked up in SciPy's own values."""
    counts = special.pdtr(_COUNTS[:length], rate).searchsorted(levels).astype(np.float64)
    return _finish(counts, counts < length, _poisson_by_search, levels, rate)


def _poisson_by_sums(levels: np.ndarray, rate: np.ndarray, otherwise: _Method) -> np.ndarray:
    """Each entry's CDF from the partial sums of `exp(rate)`, unless `otherwise` is cheaper."""
    length = _table_length(rate)
    if not length or (length - _FREE_COUNTS) * len(levels) > _FREE_CELLS:
        return otherwise(levels, rate)
    powers = np.exp(np.log(rate)[:, None].dot(_COUNTS[None, :length]))
    sums, targets = powers.dot(_PARTIAL_SUMS[:length, :length]), levels * np.exp(rate)
    counts = (sums >= (targets * (1 - _ROUNDING))[:, None]).argmax(1)
    is_settled = sums[np.arange(len(counts)), counts] > targets * (1 + _ROUNDING)
    return _finish(counts.astype(np.float64), is_settled, _poisson_by_search, levels, rate)


def _poisson_by_expansion(levels: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The count is the floor of a smooth function of the level's normal quantile.

    The expansion is that of Giles (2016), "Algorithm 955: approximation of the inverse Poisson
    cumulative distribution function". `error` has the form of the next term, and is scaled so that
    the true error stays under 0.7 of it at every step of every rate tried.
    """
    normal, spread = special.ndtri(levels), np.sqrt(rate)
    square = normal * normal
    shifted = square + 2.0
    smooth = rate + spread * normal + shifted * (12.0 - normal / spread) / 72.0
    error = shifted * shifted / (100.0 * rate) + _ROUNDING * rate
    counts = np.floor(np.abs(smooth + error))  # A negative estimate must not settle.
    is_settled = (counts <= smooth - error) & (square < _REACH**2)
    return _finish(counts, is_settled, _poisson_leftovers, levels, rate)


def _poisson_leftovers(levels: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Most have small rates, and so are often 0, whose chance is at least `1 - rate`."""
    is_zero = (levels + rate < 1 - _ROUNDING) & (rate >= 0)
    method = partial(_poisson_by_sums, otherwise=_poisson_by_search)
    return _finish(np.zeros(len(levels)), is_zero, method, levels, rate)


def _poisson_by_search(levels: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """A Cornish–Fisher guess, then single steps. SciPy's root search is far slower."""
    rate = rate if rate.ndim else np.full(len(levels), rate)
    normal = special.ndtri(levels)
    guesses = np.rint(rate + np.sqrt(rate) * normal + (normal * normal - 1) / 6)
    counts = np.minimum(np.maximum(guesses, 0), _LARGEST_COUNT)
    active = searched = (rate < _MOST_SEARCHED_RATE).nonzero()[0]
    while len(active := active[special.pdtr(counts[active], rate[active]) < levels[active]]):
        counts[active] += 1
    active = searched
    while len(active := active[special.pdtr(counts[active] - 1, rate[active]) >= levels[active]]):
        counts[active] -= 1
    return counts


def _is_covered(power: np.ndarray) -> np.ndarray:
    return (power >= _CONCENTRATIONS[0]) & (power <= _CONCENTRATIONS[1])


def _gamma_from_guesses(levels: np.ndarray, power: np.ndarray) -> np.ndarray:
    """One evaluation of the CDF at a guess, where SciPy makes three."""
    log_gamma, half = special.gammaln(power), (power + 1) / 2
    lead = np.exp((np.log(levels * power) + log_gamma) / power)
    near_zero = -half * np.log1p(-lead / half)  # Two terms of that series, and nearly the third.
    variance = 1 / (9 * power)
    root = 1 - variance + np.sqrt(variance) * special.ndtri(levels)
    is_near_zero = lead < _NEAR_ZERO + _NEAR_ZERO_SLOPE * power
    points = np.where(is_near_zero, near_zero, power * root * root * root)
    if len(tail := ((power < _LEAST_NEAR_NORMAL) & ~is_near_zero).nonzero()[0]):
        points[tail] = _tail_guesses(levels[tail], _at(power, tail), _at(log_gamma, tail))
    reached = special.gammainc(power, points)
    return _gamma_near(levels, power, points, reached, _slopes(points, power, log_gamma))


def _tail_guesses(levels: np.ndarray, power: np.ndarray, log_gamma: np.ndarray) -> np.ndarray:
    """Newton's method on the upper tail's logarithm, by three terms of its continued fraction."""
    x = target = -np.log1p(-levels) - log_gamma
    for _ in range(_TAIL_STEPS):
        c = x - power
        fraction = c + 1 - (1 - power) / (c + 3 - (4 - 2 * power) / (c + 5))
        x = x - (x - power * np.log(x) + np.log(fraction) - target) * x / fraction
    return x


def _slopes(points: np.ndarray, power: np.ndarray, log_gamma: np.ndarray) -> np.ndarray:
    """The derivative of the quantile's logarithm by the level."""
    return np.exp(points + log_gamma - power * np.log(points))


def _gamma_near(
    levels: np.ndarray, power: np.ndarray, x: np.ndarray, reached: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """The Taylor series of the quantile's logarithm, about points `x` whose CDF is `reached`.

    With Newton's step h and c = x - power, term n is Cₙ hⁿ / n!, where C₁ = 1 and
    Cₙ₊₁ = n c Cₙ + x dCₙ/dx. Five are summed, and `error` is over five times the sixth.
    """
    h, c = (levels - reached) * slopes, x - power
    cc = c * c
    third = cc / 3 + x / 6
    fourth = (c * (6 * cc + 7 * x) + x) / 24
    fifth = (24 * cc * cc + x * (46 * cc + 11 * c + 7 * x + 1)) / 120
    values = x * np.exp(h * (1 + h * (c / 2 + h * (third + h * (fourth + h * fifth)))))
    error = (h * h) ** 3 * ((np.abs(c) + np.sqrt(x)) ** 5 + x) + _ROUNDING * (1 + reached * slopes)
    low, high = (values * (1 - error)).astype(np.float32), (values * (1 + error)).astype(np.float32)
    # A series that diverges can underflow or overflow, and then both ends round alike.
    is_settled = (low == high) & (error < np.finfo(np.float32).eps) & _is_covered(power)
    return _finish(values, is_settled, gamma, levels, power)


def _finish(
    values: np.ndarray,
    is_settled: np.ndarray,
    method: _Method,
    levels: np.ndarray,
    parameter: np.ndarray,
) -> np.ndarray:
    """`values`, with the entries that are not settled left to `method`."""
    if len(rest := (~is_settled).nonzero()[0]):
        values[rest] = method(levels[rest], _at(parameter, rest))
    return values


def _flat(parameter: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """One value for each entry, or a scalar if all entries share it."""
    flat = parameter.ravel()
    if len(flat) == 1 or (flat[0] == flat[-1] and (flat == flat[0]).all()):
        return flat[0]
    return flat if parameter.shape == shape else np.broadcast_to(parameter, shape).ravel()


def _at(parameter: np.ndarray, entries: np.ndarray | slice) -> np.ndarray:
    return parameter[entries] if parameter.ndim else parameter


def _in_blocks(method: _Method, levels: np.ndarray, parameter: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):  # An estimate that is not finite settles nothing.
        if len(levels) <= _BLOCK:
            return method(levels, parameter)
        blocks = [slice(start, start + _BLOCK) for start in range(0, len(levels), _BLOCK)]
        return np.concatenate([method(levels[block], _at(parameter, block)) for block in blocks])
