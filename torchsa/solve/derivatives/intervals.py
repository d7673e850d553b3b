"""From the scatter of calls to a figure's interval."""

from typing import NamedTuple

import numpy as np

from torchsa.core.statistics import Moments, joint_reaches, student_quantile

# A smaller skewness is taken as this, at which the count of events is still exact in float64.
_LEAST_SKEWNESS = 1e-4


class Figure(NamedTuple):
    mean: np.ndarray
    error: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def widened(self, reach: np.ndarray | float) -> "Figure":
        return self._replace(low=self.low - reach, high=self.high + reach)

    def with_error(self, error: np.ndarray, level: float) -> "Figure":
        """Beside another, which is independent of its own."""
        reach = student_quantile(level, np.inf) * error
        below, above = joint_reaches(self.mean, (self.low, self.high), reach)
        return Figure(self.mean, np.hypot(self.error, error), self.mean - below, self.mean + above)


class Series:
    """Calls that estimate one figure, and for a difference, how some change with its width.

    Attributes:
        calls: Their estimates.
        biases: What those at another width make of the bias.
        rounding: How far rounding may move each call alike.
    """

    def __init__(self) -> None:
        self.calls, self.biases = Moments(), Moments()
        self.rounding: np.ndarray | float = 0.0

    def add_stretched(self, usual: np.ndarray, stretched: np.ndarray, stretch: float) -> None:
        """A central difference's bias goes as the square of its width."""
        self.biases.add((stretched - usual) / (stretch**2 - 1))

    def figure(self, level: float) -> Figure:
        """Student's interval, which reaches farther on the side of a long tail.

        That side is the bound for a count of rare, equal events with the mean's skewness, after
        Fay and Feuer, "Confidence intervals for directly standardized rates".
        """
        from scipy.special import gammaincinv, ndtri  # Slow to import.

        calls, tail = self.calls, (1 + level) / 2
        bias = self.rounding**2 + np.zeros_like(calls.mean)
        if self.biases.count > 1:
            bias += (self.biases.mean**2 - self.biases.error**2).clip(0)
        events = np.maximum(np.abs(calls.skewness), _LEAST_SKEWNESS) ** -2.0
        longer = (gammaincinv(events + 1, tail) - events) / np.sqrt(events) - ndtri(tail)
        error = np.sqrt(calls.error**2 + bias)
        reach, extra = student_quantile(level, calls.count - 1) * error, longer * calls.error
        below, above = (extra * (sign * calls.skewness > 0) for sign in (-1, 1))
        return Figure(calls.mean, error, calls.mean - reach - below, calls.mean + reach + above)


def unseen_count(level: float) -> float:
    """The mean count of an event that may well not come at all."""
    return -float(np.log((1 - level) / 2))
