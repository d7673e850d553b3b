"""Whether the probes bear out the straight line on which an interval rests.

The usual interval, J⁻¹ Σ J⁻ᵀ / n, holds if the function crosses zero at the slope that the cloud
measured. So the probes must show a change of sign on both sides of each variable. The interval then
takes the slope of the weaker side, which suits any convex or concave function, and allows for a
response that grows faster than the distance, as it does about a flat root.
"""

from typing import NamedTuple

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.solve.roots import constants as c
from torchsa.solve.roots.sample import half_differences


class Response(NamedTuple):
    """For each variable. Slopes are relative, so a straight line has 1.

    Attributes:
        distance: Where the response equals the fitted line's.
        weaker, weaker_error: The lesser of the two sides' slopes.
        crossing: The lesser of the two sides' t.
        cubic, cubic_error: The share of the slope that a cubic term gives: 1 for x³, and
            negative if the function saturates.
        off_centre: How far from the root the pairs' midpoints lie, as a share of `distance`.
    """

    distance: np.ndarray
    weaker: np.ndarray
    weaker_error: np.ndarray
    crossing: np.ndarray
    cubic: np.ndarray
    cubic_error: np.ndarray
    off_centre: np.ndarray

    @classmethod
    def of(
        cls, predicted: np.ndarray, observed: np.ndarray, noise: np.ndarray, is_open: np.ndarray
    ) -> "Response":
        """From both ends of each pair, measured from the root.

        `is_open` tells if there is room below and above. A side at a bound is not judged.
        """
        unit = np.sqrt((predicted**2).mean(axis=(0, 1)))
        predicted, observed, noise = (ratio(part, unit) for part in (predicted, observed, noise))
        x, y = np.vstack(list(predicted)), np.vstack(list(observed))
        sides = np.array([_slope(x * (sign * x > 0), y) for sign in (-1, 1)])
        # A side may have seen no rare event by chance, so the centre's noise has half a say.
        quiet = ratio(noise, np.linalg.norm([x.clip(max=0), x.clip(0)], axis=1))
        errors = np.maximum(sides[:, 1], np.hypot(sides[:, 1], quiet) / np.sqrt(2)) + c.DIGITS
        # A steep side scatters about its line because it bends, which is no doubt of its sign.
        most = c.CURVED * quiet * sides[:, 0] + c.DIGITS
        errors = np.where((sides[:, 0] > 1) & (noise > 0), np.minimum(errors, most), errors)
        errors = np.where([(x < 0).any(axis=0), (x > 0).any(axis=0)], errors, 1 / c.DIGITS)
        slopes = np.where(is_open, sides[:, 0], np.inf)
        side = slopes.argmin(axis=0), np.arange(len(unit))

        x, y = half_differences(predicted), half_differences(observed)
        square, cubic, error = _growth(x, y, x * x)
        crossing = (slopes / errors).min(axis=0)
        weaker = np.minimum(slopes[side], 1)
        middles = ratio((x**2 * predicted.mean(axis=0) ** 2).sum(axis=0), (x**4).sum(axis=0))
        shape = cubic, error + c.DIGITS, np.sqrt(middles)
        return cls(unit * np.sqrt(square), weaker, errors[side], crossing, *shape)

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

    def half_width(self, straight: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """For a line's half-width, and the distance by which its root was extrapolated."""
        slope = np.where(1 - self.weaker > c.SIGNIFICANT * self.weaker_error, self.weaker, 1)
        is_flat = self.cubic > c.SIGNIFICANT * self.cubic_error
        # For |x|^p and normal moves, the cubic's share is (p - 1) / 2.
        power = np.minimum(1 + 2 * self.cubic * is_flat, c.FLATTEST)
        width = ratio(straight + is_flat * offset * (1 - 1 / power), slope)
        widened = self.distance * ratio(width, self.distance) ** (1 / power)
        return np.where(self.crosses, np.maximum(width, widened), np.inf)

    def smooth_half_width(self, straight: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """From the fitted cubic's slope at the root, if that holds across the interval.

        A slope that keeps its sign there proves a root too, as in Kantorovich's theorem.
        """
        slope = 1 - np.maximum(self.cubic, (self.cubic + self.cubic_error).clip(max=0))
        # The pairs measured it about their own midpoints, which may lie on the steeper side.
        slope = slope - 2 * (1 - self.weaker) * self.off_centre
        slope_error = c.SIGNIFICANT * ratio(self.cubic_error, slope)
        width = ratio(straight * np.hypot(1, slope_error) + offset * np.abs(1 - slope), slope)
        reach, lopsided = ratio(width, self.distance), 1 - self.weaker + self.weaker_error
        bend = ratio(lopsided * reach + np.abs(self.cubic) * reach**2, slope)
        holds = (slope > c.SIGNIFICANT * self.cubic_error) & (bend < c.BENT)
        return np.where(holds, width / (1 - bend.clip(max=c.BENT)), np.inf)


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
