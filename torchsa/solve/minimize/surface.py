"""The fitted cost and outputs around a centre: their minimum, and the frame that they ask for."""

import copy
from typing import NamedTuple

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.feasible.programmes import nearest
from torchsa.solve.estimate import Estimate
from torchsa.solve.minimize import constants as c
from torchsa.solve.minimize.archive import Nearby, in_frame
from torchsa.solve.minimize.region import PlanRegion
from torchsa.solve.minimize.regression import Fit

_TINY = 1e-300


class SurfaceStep(NamedTuple):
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
        limits: np.ndarray,
        centre: np.ndarray,
        frame: np.ndarray,
        region: PlanRegion,
    ) -> None:
        self.fits, self.centre, self.frame, self.region = fits, centre, frame, region
        size, outputs = len(centre), 1 + len(region.limits)
        self.limits, self._weights = limits, (weights := np.append(1, multipliers))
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

    def around(self, point: np.ndarray) -> "Surface":
        """The same quadratics, with another centre."""
        other, offset = copy.copy(self), in_frame(self.frame, point - self.centre)
        other.centre, other.fits = point, [fit.around(offset) for fit in self.fits]
        return other

    def corrected(self, misses: np.ndarray) -> tuple["Surface", np.ndarray]:
        """With each output's level moved by its mean miss, and the errors of all the levels."""
        errors = np.array([np.hypot.reduce(fit.level_errors) for fit in self.fits[1:]])
        shifts = np.zeros(len(errors))
        for at, miss in enumerate(map(Estimate.of, misses.T)):
            if miss.count > 1:  # Runs that met no event are less sure than they seem.
                least = errors[at] * (len(self.fits[1 + at].errors) / miss.count) ** 0.5 / 2
                shifts[at], errors[at] = miss.mean, max(miss.error, least)
        other = self.shifted(shifts)
        # The frame is thin across a limit that binds, so the bend there is only the ridge's guess.
        other.fits = [
            f.straight() if w and at else f
            for at, (w, f) in enumerate(zip(self._weights, other.fits))
        ]
        return other, errors

    def errors(self, directions: np.ndarray) -> np.ndarray:
        """The standard error of the slope along each column. Few seeds show each but roughly."""
        each = (self._noise @ directions * directions).sum(0).clip(0)
        return self._unit * np.sqrt(each + c.POOLED_NOISE * (each.mean() - each))

    @property
    def deviation(self) -> float:
        """That of the cost on one seed, as all the calls show it."""
        errors = self.fits[0].level_errors
        return float(np.hypot.reduce(errors) * len(errors) ** 0.5)

    def noise(self, move: np.ndarray, is_priced: bool) -> float:
        """That of the change that a move makes on one seed, in the Lagrangian or the cost."""
        parts = list(zip(self._weights, self.fits))[: 1 + is_priced * len(self.region.limits)]
        slopes = sum(w * fit.errors[:, :-1] for w, fit in parts) @ in_frame(self.frame, move)
        levels = sum(w * fit.level_errors for w, fit in parts)
        return float(
            min(np.hypot.reduce(slopes), np.hypot.reduce(levels)) * len(self.fits[0].errors) ** 0.5
        )

    def is_blank(self, step: SurfaceStep) -> bool:
        """Whether all the values that should show the way are equal, as on a plateau."""
        is_level = [not fit.slope.any() for fit in self.fits]
        return all(is_level) or (step.is_blind and any(is_level[1:]))

    def values(self, points: np.ndarray) -> np.ndarray:
        """Those of every fit, in a row for each point."""
        offsets = in_frame(self.frame, points - self.centre)
        return np.stack([fit.at(offsets) for fit in self.fits], -1)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The cost and the outputs alone."""
        return self.values(points)[..., : 1 + len(self.region.limits)]

    def excess(self, step: SurfaceStep, usual: np.ndarray) -> float:
        """The mean cost above the least that the slope's noise leaves, within `usual` widths."""
        values, directions = np.linalg.eigh(self.hessian + step.pressure)
        errors = self.errors(directions)
        doubt = np.hypot.reduce(self.fits[0].errors[:, -1]) * len(values) ** 0.5
        reach = (1 / np.hypot.reduce(self.frame @ directions / usual[:, None])).clip(1 / c.FLAT)
        offsets = np.minimum(errors / (np.maximum(values - doubt, 0) + _TINY), reach)
        return float(errors @ offsets / 2)

    def lead(self, point: np.ndarray, usual: np.ndarray) -> float:
        """How much higher `point` is than the centre, as a multiple of the centre's own excess."""
        values, directions = np.linalg.eigh(self.hessian)
        offset = in_frame(self.frame, point - self.centre)
        height = self.fits[0].slope @ offset + values.clip(0) @ (offset @ directions) ** 2 / 2
        return float(height / (self.excess(self.step(), usual) + _TINY))

    def is_curved(self, step: SurfaceStep) -> bool:
        """Whether the cost certainly rises around the centre, where the faces and limits allow."""
        bend = np.trace(self.fits[0].hessian + step.pressure) / len(self.centre)
        error = np.hypot.reduce(self.fits[0].errors[:, -1])
        error += self.errors(np.eye(len(self.centre))).mean() * step.pressure.any()
        return bool(bend > c.CERTAIN_BEND * error)

    def step(
        self,
        margins: np.ndarray | float = 0.0,
        is_fixed: np.ndarray | None = None,
        is_final: bool = True,
    ) -> SurfaceStep:
        """To the minimum within the trust region. Only a final step may go up to a face.

        Each output keeps its margin inside its limits, and some coordinates may be fixed.
        """
        size = len(self.centre)
        radius = max(size**0.5 + 1, self._reach(margins) if np.any(margins) else 0)
        slope, values, directions = self._trusted()
        least = 1e-6 * np.hypot.reduce(self.fits[0].slope) / radius + 1e-12 * values.max()
        values = values + least if least else np.ones(size)
        normals, low, high, is_blind = self._rows(is_final, margins, is_fixed, radius)
        normals, damping = normals @ directions, 0.0
        for _ in range(c.DAMPINGS):
            roots = np.sqrt(values + damping)
            free = -slope / roots
            reached = normals / roots @ free
            if (
                is_blind
                or (found := nearest(normals / roots, low - reached, high - reached)) is None
            ):
                return SurfaceStep(np.zeros(size), np.zeros(len(self.limits)), 0 * directions, True)
            move, prices = (free + found[0]) / roots, found[1]
            if (norm := np.linalg.norm(move)) <= 1.1 * radius:
                break
            damping += (norm / radius - 1) * norm**2 / np.square(move / roots).sum()
        normals = normals @ directions.T
        pulls = np.abs(prices) / (np.linalg.norm(normals, axis=1) + _TINY)
        offset = directions @ move * min(1.1 * radius / (norm + _TINY), 1)
        return SurfaceStep(offset, prices[: len(self.limits)], normals.T * pulls @ normals)

    def wary(self) -> "Surface":
        """With the cost as a step sees it, so that no far point wins by the fit's noise."""
        other, (slope, values, directions) = copy.copy(self), self._trusted()
        hessian = self.fits[0].hessian + directions * values @ directions.T - self.hessian
        other.fits = [
            self.fits[0]._replace(slope=directions @ slope, hessian=hessian),
            *self.fits[1:],
        ]
        return other

    def _reach(self, margins: np.ndarray | float) -> float:
        """The radius that a margin needs. A thin frame must not stop a step along a sure slope."""
        needed = [0.0]
        for fit, margin, (low, high) in zip(self.fits[1:], np.ravel(margins), self.region.limits):
            breach, length = max(low - fit.level, fit.level - high), np.hypot.reduce(fit.slope)
            sureness = length / (np.linalg.norm(fit.errors[:, :-1]) + _TINY)
            needed.append(
                min((breach + margin) / (c.MENDED * length + _TINY), c.CERTAIN_BEND * sureness)
            )
        return float(np.hypot.reduce(np.clip(needed, 0, None)))

    def _trusted(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slope shrunk by its noise, and bends no less than that, along the Hessian's axes."""
        values, directions = np.linalg.eigh(self.hessian)
        errors, slope = self.errors(directions), self.fits[0].slope @ directions
        slope = slope / (1 + (np.hypot.reduce(errors) / (np.hypot.reduce(slope) + _TINY)) ** 2)
        return slope, np.maximum(np.abs(values), errors), directions

    def towards_limits(self, calls: Nearby) -> np.ndarray:
        """The mean offset of the calls that came nearest to the broken limits, for a blind step."""
        count = len(self.region.limits)
        levels = np.array([fit.level for fit in self.fits[1 : 1 + count]])
        signs = np.sign(levels - levels.clip(*self.region.limits.T))
        outputs = calls.values[:, 1:]
        breaches = ratio(outputs, np.nanstd(outputs, axis=0)) @ signs
        weights = calls.closeness * (breaches < np.nanmedian(breaches))
        return weights @ calls.offsets / (weights.sum() or 1)

    def next_frame(
        self, step: SurfaceStep, bend: float, may_narrow: bool, is_exact: bool
    ) -> np.ndarray:
        """Towards widths at which each bend just shows through the noise, and that a step spans."""
        size = len(self.centre)
        values, directions = np.linalg.eigh(self.hessian)
        if step.pressure.any():
            # Across a limit the probes are wider, since the last step rests on its slope.
            pressure = step.pressure / (
                c.ACROSS if step.multipliers[: len(self.region.limits)].any() else 1
            )
            values, directions = np.linalg.eigh(
                directions * np.abs(values) @ directions.T + pressure
            )
        errors = self.errors(directions)
        if step.is_blind or not (values.any() or errors.any() or step.offset.any()):
            return self.frame * c.FASTEST_GROWTH
        errors = errors + 1e-12 * np.abs(values).max() + _TINY
        wishes = np.log(bend * errors / np.maximum(np.abs(values), c.FLAT * errors))
        shape = (c.SHAPE_RATE * (wishes - wishes.mean())).clip(-c.SHAPE_STEP, c.SHAPE_STEP)
        length = np.linalg.norm(step.offset) / (c.STRIDE * size**0.5)
        # Without noise every error is misfit, which wider probes make worse.
        wish = min(wishes.mean(), -c.FLAT) if is_exact else wishes.mean()
        growth = max(c.SIZE_RATE * wish, c.STRIDE_RATE * np.log(length + _TINY))
        growth = min(max(growth, np.log(c.FASTEST_SHRINK) * may_narrow), np.log(c.FASTEST_GROWTH))
        change = directions * np.exp(growth + shape) @ directions.T
        return self.frame @ change

    def _rows(
        self,
        is_final: bool,
        margins: np.ndarray | float,
        is_fixed: np.ndarray | None,
        radius: float,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
        """The linearised limits, the faces and the fixed coordinates, as low <= row · z <= high."""
        region, outputs = self.region, self.fits[1:]
        rows = region.normals @ self.centre
        normals = region.normals @ self.frame
        room = np.array([rows - region.low, region.high - rows]).clip(0)
        if not is_final:  # The cost may be singular on a face, which only narrower probes can see.
            room = c.TO_FACE * room
        low, high = -room[0].clip(0), room[1].clip(0)
        if is_fixed is not None:
            normals = np.vstack([normals, self.frame[is_fixed]])
            low, high = (np.append(end, np.zeros(is_fixed.sum())) for end in (low, high))
            low, high = low - 1e-9 * (lengths := np.hypot.reduce(normals, 1)), high + 1e-9 * lengths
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
