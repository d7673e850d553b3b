"""The fitted cost and outputs around a centre: their minimum, and the frame that they ask for."""

import copy
from typing import NamedTuple

import numpy as np

from torchsa.core.programmes import nearest
from torchsa.core.statistics import ratio
from torchsa.solve.minima import constants as c
from torchsa.solve.minima.archive import Nearby, in_frame
from torchsa.solve.minima.region import Region
from torchsa.solve.minima.regression import Fit

_TINY = 1e-300


class Step(NamedTuple):
    """A move, in the frame.

    Attributes:
        offset: Where it ends.
        multipliers: For each output, which is not zero if its limit binds.
        pressure: The slopes that the faces and limits hold back, as a curvature across each.
        is_blind: Whether a limit is broken, with nothing to show the way back.
    """

    offset: np.ndarray
    multipliers: np.ndarray
    pressure: np.ndarray
    is_blind: bool = False


class Surface:
    """Sequential quadratic steps on regressions, in which no curvature counts as below its noise.

    `fits` has the cost, each output, and last the wall if there is one. `multipliers` are the last
    step's, and weigh the outputs in the Lagrangian.
    """

    def __init__(
        self,
        fits: list[Fit],
        multipliers: np.ndarray,
        centre: np.ndarray,
        frame: np.ndarray,
        region: Region,
    ) -> None:
        self.fits, self.centre, self.frame, self.region = fits, centre, frame, region
        size, outputs = len(centre), 1 + len(region.limits)
        self.limits = np.vstack([region.limits, [-np.inf, c.FAILING]])[: len(fits) - 1]
        weights = np.append(1, multipliers)
        self.hessian = sum(weight * fit.hessian for weight, fit in zip(weights, fits))
        errors = sum(w * fit.errors[:, :size] for w, fit in zip(weights, fits[:outputs]))
        errors = np.vstack([errors, *(weights[-1] * fit.errors for fit in fits[outputs:])])
        self._unit = np.abs(errors).max() + _TINY  # Squares could overflow.
        self._noise = (errors / self._unit).T @ (errors / self._unit)

    def shifted(self, changes: np.ndarray) -> "Surface":
        """With the outputs' levels changed."""
        other = copy.copy(self)
        changes = np.pad(changes, (1, len(self.fits)))
        other.fits = [fit._replace(level=fit.level + by) for fit, by in zip(self.fits, changes)]
        return other

    def errors(self, directions: np.ndarray) -> np.ndarray:
        """The standard error of the slope along each column. Few seeds show each but roughly."""
        each = (self._noise @ directions * directions).sum(0).clip(0)
        return self._unit * np.sqrt(each + c.POOLED_NOISE * (each.mean() - each))

    @property
    def heaviness(self) -> float:
        """About 1.4 for normal noise, and more for heavy tails, whose errors read too small."""
        return min(self.fits[0].tails, c.HEAVIEST) ** 2

    @property
    def deviation(self) -> float:
        """That of the cost on one seed, as all the calls show it."""
        errors = self.fits[0].level_errors
        return float(np.hypot.reduce(errors) * len(errors) ** 0.5)

    @property
    def slope_noise(self) -> np.ndarray:
        """A square root of the covariance of the cost's slope on one seed, outside the frame."""
        errors, size = self.fits[0].errors, len(self.centre)
        root = np.linalg.qr(errors[:, :size], mode="r") * len(errors) ** 0.5
        return root @ in_frame(self.frame, np.eye(size)).T

    def is_blank(self, step: Step) -> bool:
        """Whether all the values that should show the way are equal, as on a plateau."""
        is_level = [not fit.slope.any() for fit in self.fits]
        return all(is_level) or (step.is_blind and any(is_level[1:]))

    def is_near(self, point: np.ndarray) -> bool:
        offset = in_frame(self.frame, point - self.centre)
        return bool(np.linalg.norm(offset) < len(offset) ** 0.5 + 1)

    def rules_out(self, point: np.ndarray, caution: float = 1.0) -> bool:
        """Whether `point` is so high that the minimum is likely lower, with all its own error."""
        values, directions = np.linalg.eigh(self.hessian)
        errors, offset = self.errors(directions), in_frame(self.frame, point - self.centre)
        own = errors @ (errors / (np.maximum(values, errors) + _TINY)) / 2
        height = self.fits[0].slope @ offset + values.clip(0) @ (offset @ directions) ** 2 / 2
        return bool(height > c.CONVINCING * own * caution)

    def is_curved(self, step: Step) -> bool:
        """Whether the cost certainly rises around the centre, where the faces and limits allow."""
        bend = np.trace(self.fits[0].hessian + step.pressure) / len(self.centre)
        error = np.hypot.reduce(self.fits[0].errors[:, -1])
        error += self.errors(np.eye(len(self.centre))).mean() * step.pressure.any()
        return bool(bend > c.CERTAIN_BEND * error)

    def step(
        self,
        margins: np.ndarray | float = 0.0,
        fixed: np.ndarray | None = None,
        is_final: bool = True,
    ) -> Step:
        """To the minimum within the trust region. Only a final step may go up to a face.

        Each output keeps its margin inside its limits. `fixed` has a value for each coordinate that
        must take one, and NaN for the others.
        """
        size = len(self.centre)
        radius = size**0.5 + 1
        values, directions = np.linalg.eigh(self.hessian)
        errors = self.errors(directions)
        slope = self.fits[0].slope @ directions
        length = np.hypot.reduce(slope)
        slope = slope / (1 + (np.hypot.reduce(errors) / (length + _TINY)) ** 2)
        values = np.maximum(np.abs(values), errors)
        least = 1e-6 * length / radius + 1e-12 * values.max()
        values = values + least if least else np.ones(size)
        normals, low, high, is_blind = self._rows(is_final, margins, fixed, radius)
        normals, damping = normals @ directions, 0.0
        for _ in range(c.DAMPINGS):
            roots = np.sqrt(values + damping)
            free = -slope / roots
            reached = normals / roots @ free
            if (
                is_blind
                or (found := nearest(normals / roots, low - reached, high - reached)) is None
            ):
                return Step(np.zeros(size), np.zeros(len(self.limits)), 0 * directions, True)
            move, prices = (free + found[0]) / roots, found[1]
            if (norm := np.linalg.norm(move)) <= 1.1 * radius:
                break
            damping += (norm / radius - 1) * norm**2 / np.square(move / roots).sum()
        normals = normals @ directions.T
        pulls = np.abs(prices) / (np.linalg.norm(normals, axis=1) + _TINY)
        offset = directions @ move * min(1.1 * radius / (norm + _TINY), 1)
        return Step(offset, prices[: len(self.limits)], normals.T * pulls @ normals)

    def towards_limits(self, calls: Nearby) -> np.ndarray:
        """The mean offset of the calls that came nearest to the broken limits, for a blind step."""
        count = len(self.region.limits)
        levels = np.array([fit.level for fit in self.fits[1 : 1 + count]])
        signs = np.sign(levels - levels.clip(*self.region.limits.T))
        outputs = calls.values[:, 1:]
        breaches = ratio(outputs, np.nanstd(outputs, axis=0)) @ signs
        weights = calls.closeness * (breaches < np.nanmedian(breaches))
        return weights @ calls.offsets / (weights.sum() or 1)

    def next_frame(self, step: Step, bend: float, may_narrow: bool) -> np.ndarray:
        """Towards widths at which each bend just shows through the noise, and that a step spans."""
        size = len(self.centre)
        values, directions = np.linalg.eigh(self.hessian)
        if step.pressure.any():
            values, directions = np.linalg.eigh(
                directions * np.abs(values) @ directions.T + step.pressure
            )
        errors = self.errors(directions)
        if step.is_blind or not (values.any() or errors.any() or step.offset.any()):
            return self.frame * c.FASTEST_GROWTH
        errors = errors + 1e-12 * np.abs(values).max() + _TINY
        wishes = np.log(bend * errors / np.maximum(np.abs(values), c.FLAT * errors))
        shape = (c.SHAPE_RATE * (wishes - wishes.mean())).clip(-c.SHAPE_STEP, c.SHAPE_STEP)
        length = np.linalg.norm(step.offset) / (c.STRIDE * size**0.5)
        growth = max(c.SIZE_RATE * wishes.mean(), c.STRIDE_RATE * np.log(length + _TINY))
        growth = min(max(growth, np.log(c.FASTEST_SHRINK) * may_narrow), np.log(c.FASTEST_GROWTH))
        change = directions * np.exp(growth + shape) @ directions.T
        # A valley goes on in the direction of the step.
        stretch = (1 + c.STRETCH * max(length**2 - 1, 0)) ** 0.5 - 1
        along = step.offset / (np.linalg.norm(step.offset) + _TINY)
        return self.frame @ (change + stretch * np.outer(change @ along, along))

    def _rows(
        self, is_final: bool, margins: np.ndarray | float, fixed: np.ndarray | None, radius: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
        """The linearised limits, the faces and the fixed coordinates, as low <= row · z <= high."""
        region, outputs = self.region, self.fits[1:]
        rows = region.normals @ self.centre
        normals = region.normals @ self.frame
        room = np.array([rows - region.low, region.high - rows]).clip(0)
        if not is_final:  # The cost may be singular on a face, which only narrower probes can see.
            room = np.minimum(c.TO_FACE * room, room - c.OFF_FACE * np.linalg.norm(normals, axis=1))
        low, high = -room[0].clip(0), room[1].clip(0)
        if fixed is not None:
            is_fixed = ~np.isnan(fixed)
            moves = (fixed - self.centre)[is_fixed]
            normals = np.vstack([normals, self.frame[is_fixed]])
            low, high = np.append(low, moves - 1e-9), np.append(high, moves + 1e-9)
        if not outputs:
            return normals, low, high, False
        slopes = np.array([fit.slope for fit in outputs])
        levels = np.array([fit.level for fit in outputs])
        margins = np.minimum(margins, np.diff(self.limits)[:, 0] / 2)
        below, above = self.limits[:, 0] + margins - levels, self.limits[:, 1] - margins - levels
        lengths = np.linalg.norm(slopes, axis=1)
        doubts = np.array([np.linalg.norm(fit.errors[:, : len(self.centre)]) for fit in outputs])
        breaches = np.maximum(below, -above)
        is_blind = ((breaches > c.MENDED * radius * lengths) & (lengths <= c.CLEAR * doubts)).any()
        is_blind &= not is_final
        # One step mends no more of a breach than the trust region allows, and than the faces do.
        mended = np.minimum(breaches, c.MENDED * radius * lengths)
        normals = np.vstack([slopes, normals])
        for part in (1, 0.5, 0.2, 0.05, 0):
            left = (breaches - part * mended) * (breaches > 0)
            ends = np.append(below - left, low), np.append(above + left, high)
            if not left.any() and (breaches <= 0).all():
                break
            found = nearest(normals, *ends)
            if found is not None and np.linalg.norm(found[0]) <= radius:
                break
        return normals, *ends, bool(is_blind or (not part and (breaches > c.CLEAR * doubts).any()))
