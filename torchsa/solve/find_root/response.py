"""Whether the probes bear out the straight line on which an interval rests.

The usual interval, J⁻¹ Σ J⁻ᵀ / n, holds if the function crosses zero at the slope that the cloud
measured. So the probes must show a change of sign on both sides of each variable. The interval then
takes the slope of the weaker side, which suits any convex or concave function, and allows for a
response that grows faster than the distance, as it does about a flat root.
"""

from typing import NamedTuple

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.solve.find_root import constants as c
from torchsa.solve.find_root.sample import half_differences


class Response(NamedTuple):
    """For each variable. Slopes are relative, so a straight line has 1.

    Attributes:
        distance: Where the response equals the fitted line's.
        weaker, weaker_error: The lesser of the two sides' slopes.
        crossing: The lesser of the two sides' t.
        cubic, cubic_error: The share of the slope that a cubic term gives: 1 for x³, and
            negative if the function saturates.
    """

    distance: np.ndarray
    weaker: np.ndarray
    weaker_error: np.ndarray
    crossing: np.ndarray
    cubic: np.ndarray
    cubic_error: np.ndarray

    @classmethod
    def of(
        cls,
        predicted: np.ndarray,
        observed: np.ndarray,
        noise: np.ndarray,
        is_open: np.ndarray,
    ) -> "Response":
        """From both ends of each pair, measured from the root.

        `is_open` tells if there is room below and above. A side at a bound is not judged.
        """
        unit = np.sqrt((predicted**2).mean(axis=(0, 1)))
        predicted, observed = ratio(predicted, unit), ratio(observed, unit)
        x, y = np.vstack(list(predicted)), np.vstack(list(observed))
        sides = [_side(part, y, ratio(noise, unit)) for part in (x.clip(max=0), x.clip(0))]
        slopes, errors, statistics = np.swapaxes(sides, 0, 1)
        slopes = np.where(is_open, slopes, np.inf)
        side = slopes.argmin(axis=0), np.arange(len(unit))
        crossing = np.where(is_open, statistics, np.inf).min(axis=0)

        x, y = half_differences(predicted), half_differences(observed)
        square, cubic, error = _growth(x, y, x * x)
        weaker = np.minimum(slopes[side], 1), errors[side]
        return cls(unit * np.sqrt(square), *weaker, crossing, cubic, error + c.DIGITS)

    @property
    def crosses(self) -> np.ndarray:
        return self.crossing > c.SIGNIFICANT

    @property
    def is_bent(self) -> bool:
        """Whether the slope changes across the cloud."""
        is_lopsided = _shows(1 - self.weaker, self.weaker_error)
        return is_lopsided or self.saturates or _shows(self.cubic, self.cubic_error)

    @property
    def is_straight(self) -> bool:
        """Whether a bend would have shown, and did not."""
        return not self.is_bent and max(self.weaker_error.mean(), self.cubic_error.mean()) < c.BENT

    @property
    def local_slope(self) -> np.ndarray:
        """At the root, as far as it is clearly below the cloud's."""
        return (1 - self.cubic + self.cubic_error).clip(1 / c.WIDENING, 1)

    @property
    def saturates(self) -> bool:
        return _shows(-self.cubic, self.cubic_error)

    def half_width(self, straight: np.ndarray, offset: np.ndarray, near: "Response") -> np.ndarray:
        """For a line's half-width, and the distance by which its root was extrapolated.

        `near` is the response on the cloud that gave the line, where flatness shows best.
        """
        slope = np.where(1 - self.weaker > c.SIGNIFICANT * self.weaker_error, self.weaker, 1)
        # The function has changed its sign within the cloud, however weak its slope is.
        bent = np.minimum(ratio(straight, slope), np.maximum(straight, self.distance))
        # On a wider cloud, only a response that is steep on both sides speaks of a flat root.
        flat = np.maximum(near._flat(straight, offset), self._flat(straight, offset) * (slope == 1))  # noqa: SLF001
        return np.where(self.crosses, np.maximum(bent, flat), np.inf)

    def _flat(self, straight: np.ndarray, offset: np.ndarray) -> np.ndarray:
        is_flat = self.cubic > c.SIGNIFICANT * self.cubic_error
        # For |x|^p and normal moves, the cubic's share is (p - 1) / 2.
        power = np.minimum(1 + 2 * self.cubic * is_flat, c.FLATTEST)
        width = straight + offset * (1 - 1 / power)
        return self.distance * ratio(width, self.distance) ** (1 / power)

    def straight_half_width(self, straight: np.ndarray) -> np.ndarray:
        """For a function whose slope hardly changes across the interval, or else infinity.

        That proves a root without a change of sign, as in Kantorovich's theorem.
        """
        lopsided, cubic = 1 - self.weaker + self.weaker_error, np.abs(self.cubic) + self.cubic_error
        bend = lopsided * ratio(straight, self.distance) + cubic
        return np.where(
            (bend < c.BENT) & (lopsided < 1), straight / (1 - bend.clip(max=c.BENT)), np.inf
        )


def _side(x: np.ndarray, y: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """For the points at which x is not 0: their slope, its error, and the t of their sign."""

    def fit(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (slope, error), quiet = _slope(x, y), ratio(noise, np.linalg.norm(x, axis=0))
        # A side may have seen no rare event by chance, so the centre's noise has half a say.
        error = np.maximum(error, np.hypot(error, quiet) / np.sqrt(2))
        # A steep side scatters about its line because it bends, which is no doubt of its sign.
        error = np.where(
            (slope > 1) & (noise > 0), np.minimum(error, c.CURVED * quiet * slope), error
        )
        return slope, np.where(x.any(axis=0), error + c.DIGITS, 1 / c.DIGITS)

    # A weak side may have stopped rising, so far points say no more of its sign than middling ones.
    line, levelled = fit(x), fit(x.clip(-c.LEVELLED, c.LEVELLED))
    return np.array([*line, np.maximum(np.divide(*line), np.divide(*levelled))])


def saturates_together(predicted: np.ndarray, observed: np.ndarray, squares: np.ndarray) -> bool:
    """Whether the slopes fall as the moves' squared lengths grow, over all the outputs.

    With many variables, the moves of the others can flatten a slope that is straight by itself.
    """
    columns = np.broadcast_arrays(predicted, observed, squares[:, None])
    _, growth, error = _growth(*(column.reshape(-1, 1) for column in columns))
    return _shows(-growth, error)


def _growth(x: np.ndarray, y: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, ...]:
    """The typical square, and the slope's change in proportion to the square, with its error."""
    square = ratio((x**2 * squares).sum(axis=0), (x**2).sum(axis=0))
    return square, *(square * _slope(x * (squares - square), y - x * _slope(x, y)[0]))


def _shows(sizes: np.ndarray, errors: np.ndarray) -> bool:
    """Whether a departure is both large and no chance, for one variable or for all together."""
    together = sizes.mean(), np.linalg.norm(errors) / len(errors)
    return any(
        np.any(size > np.maximum(c.BENT, (c.SIGNIFICANT + extra) * error))
        for size, error, extra in ((sizes, errors, np.log10(len(sizes))), (*together, 0))
    )


def _slope(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Through the origin, for each column, with White's standard error for uneven noise."""
    squares = (x**2).sum(axis=0)
    slope = ratio((x * y).sum(axis=0), squares)
    # Each residual is that of a fit without its own point, as a few far points may rule the fit.
    residuals = ratio(y - slope * x, 1 - ratio(x**2, squares))
    return np.array([slope, ratio(np.sqrt(((x * residuals) ** 2).sum(axis=0)), squares)])
