"""Functions with loops of their own, which the kernels run for one row at a time."""

import math

# From this variance on, a count is the floor of a smooth function of its level's normal quantile,
# for all but three levels in 100,000. See Giles, "Algorithm 955: approximation of the inverse
# Poisson cumulative distribution function".
_WIDE = 400.0
# Below it, the chances are summed from so many standard deviations under the mean.
_REACH = 8.5
# From here on, digamma's asymptotic series is as exact as float64.
_ASYMPTOTIC = 30.0


def poisson_quantile(level: float, normal: float, rate: float) -> float:
    if not rate > 0:
        return 0.0 if rate == 0 else math.nan
    spread = math.sqrt(rate)
    if rate >= _WIDE:
        return (rate + spread * normal + (2 + normal * normal) * (12 - normal / spread) / 72) // 1
    count = max((rate - _REACH * spread) // 1, 0.0)
    total = chance = math.exp(
        count * math.log(rate) - math.lgamma(count + 1) - rate if count else -rate
    )
    while total < level and chance > 0:
        count += 1
        chance *= rate / count
        total += chance
    return count


def binomial_quantile(level: float, normal: float, trials: float, p: float) -> float:
    if not (trials >= 0 and 0 <= p <= 1):
        return math.nan
    variance = trials * p * (1 - p)
    spread, square = math.sqrt(variance), normal * normal
    if variance >= _WIDE:
        skew = (2 + 2 * p + (1 - 2 * p) * square) / 6
        rest = normal * (14 * p * (1 - p) - 2 - (1 + 2 * p * (1 - p)) * square) / (72 * spread)
        return (trials * p + spread * normal + skew + rest) // 1
    is_mirrored = p > 0.5  # The rarer outcome is counted, whose lower tail is short.
    if is_mirrored:
        level, p = 1 - level, 1 - p
    count = max((trials * p - _REACH * spread) // 1, 0.0)
    logarithm = (trials - count) * math.log1p(-p)
    if count:
        logarithm += count * math.log(p) + math.lgamma(trials + 1)
        logarithm -= math.lgamma(count + 1) + math.lgamma(trials - count + 1)
    total = chance = math.exp(logarithm)
    while total < level and chance > 0 and count < trials:
        chance *= (trials - count) * p / ((count + 1) * (1 - p))
        count += 1
        total += chance
    return trials - count if is_mirrored else count


def digamma(x: float) -> float:
    total = 0.0
    if x <= 0:
        if x == x // 1:
            return math.nan
        total, x = -math.pi / math.tan(math.pi * x), 1 - x
    while x < _ASYMPTOTIC:
        total, x = total - 1 / x, x + 1
    inverse = 1 / (x * x)
    return total + math.log(x) - 0.5 / x - inverse * (1 / 12 - inverse * (1 / 120 - inverse / 252))
