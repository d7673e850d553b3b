"""A mean of a few replications, with an interval that allows for skewed noise."""

import math
from typing import NamedTuple

import numpy as np

from torchsa.core.statistics import student_quantile

# A limit is broken if its output is outside it by more than so many standard errors.
BROKEN = 2.0
# A robust mean leaves out this share of the values at each end.
_TRIMMED = 0.25
# A sample shows least skew just when it has missed the tail, and so its mean is off. Its skew is
# therefore counted so many times, and each side is allowed so much more that it has not shown.
_SKEW_FACTOR, _UNSEEN_SKEW = 2.0, 0.5


class Estimate(NamedTuple):
    """The mean of `count` values, with its standard error."""

    mean: float
    error: float
    count: int  # type: ignore[assignment]
    skew: float = 0.0

    @classmethod
    def of(cls, values: np.ndarray, is_robust: bool = False) -> "Estimate":
        """Of the values that are not NaN. A robust one is Tukey and McLaughlin's trimmed mean."""
        values = values[~np.isnan(values)]
        if (count := len(values)) < 2:
            return cls(float(values[0]) if count else math.nan, math.nan, count)
        values, cut = np.sort(values), int(_TRIMMED * count) * is_robust
        # From the median, so that equal values give exactly that value, and no error.
        middle, kept = values[count // 2], count - 2 * cut
        offsets = values.clip(values[cut], values[-1 - cut]) - middle
        unit = np.abs(offsets).max() or 1.0
        deviations = offsets / unit - offsets.mean() / unit
        square = np.mean(deviations**2)
        return cls(
            float(middle + offsets[cut : count - cut].mean()),
            float(unit * math.sqrt(square * count / (kept * (kept - 1)))),
            kept,
            float(np.mean(deviations**3) / square**1.5) if square else 0.0,
        )

    def reach(self, level: float) -> float:
        """The half-width of Student's interval."""
        return student_quantile(level, self.count - 1) * self.error if self.count > 1 else math.inf

    def interval(self, level: float) -> tuple[float, float]:
        """Student's, widened by Johnson's term for skewness, and never narrowed by it."""
        if self.count < 2:
            return -math.inf, math.inf
        multiple = student_quantile(level, self.count - 1)
        shift = min((2 * multiple**2 + 1) / (6 * math.sqrt(self.count)), multiple)
        low, high = (
            sign * (multiple + shift * max(sign * _SKEW_FACTOR * self.skew + _UNSEEN_SKEW, 0))
            for sign in (-1, 1)
        )
        return self.mean + low * self.error, self.mean + high * self.error
