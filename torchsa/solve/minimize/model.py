"""The model stage: Newton steps on a local quadratic regression, in a frame that it learns."""

import numpy as np

from torchsa.solve.minimize import constants as c
from torchsa.solve.minimize import walls
from torchsa.solve.minimize.archive import Archive, Nearby, in_frame
from torchsa.solve.minimize.region import PlanRegion
from torchsa.solve.minimize.regression import Design, Fit, fit
from torchsa.solve.minimize.surface import Surface


def coefficients(dimension: int) -> int:
    """Those of the quadratic."""
    return 2 * dimension + 1 + dimension * (dimension - 1) // 2 * (dimension <= c.MOST_COUPLED)


class ModelStage:
    """Samples x = point + frame · z, fits every nearby call, and steps to the fit's minimum.

    The frame moves towards the widths at which the bend just shows through the noise, in each
    direction. So it lies along a valley, and narrows as the calls add up. Each seed runs the point
    and a few pairs ±z.

    Attributes:
        point: The centre, which need not be whole.
        anchor: A point near it that can be run.
        answer: `point`, or with whole numbers `anchor`.
        usual_width: The scale that bounds the frame. It grows from `first_width` with long steps.
        is_robust: Whether the fit gives wild values little weight.
        is_exact: Whether the function has shown no noise, so that every error is misfit.
        failing: The share of the probes that may fail, beyond a wall.
        gap: The calls from one wild value to the next, or 0 if none is being waited for.
    """

    def __init__(
        self, region: PlanRegion, start: np.ndarray, width: np.ndarray, is_robust: bool
    ) -> None:
        self.point = self.anchor = self.answer = start
        self.first_width = self.usual_width = np.maximum(width, c.WHOLE_WIDTH * region.is_whole)
        self.is_moving, self.gap, self.failing = False, 0, c.FAILING
        self.value, self.near_calls, self.is_robust = np.nan, 0.0, is_robust
        self.priors = [(1.0, 1.0)] * (1 + len(region.limits))
        self.multipliers = np.zeros(len(region.limits) + 1)  # The last is the wall's.
        self.is_exact = False
        self._is_clear = np.zeros(len(region.normals), dtype=bool)
        self.frame = self._bounded(np.diag(width), region)

    @property
    def width(self) -> np.ndarray:
        return np.hypot.reduce(self.frame, axis=1)

    @property
    def group_size(self) -> int:
        """A seed shows its noise in every direction for a few calls, and new seeds average it."""
        return 1 + 2 * min(len(self.point), c.MOST_PAIRS)

    @property
    def batch_size(self) -> int:
        least = max(c.BATCH_EACH * coefficients(len(self.point)), self.gap)
        return self.group_size * max(
            round(max(least, c.BATCH_SHARE * self.near_calls) / self.group_size), 1
        )

    @property
    def sharing(self) -> float:
        """The cost's variance that is common to the calls on one seed, over the rest."""
        return self.priors[0][1]

    def propose(
        self, region: PlanRegion, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """So many points, and the number of each one's seed."""
        size, groups = self.group_size, -(-count // self.group_size)
        # Directions at right angles, and of similar lengths, show the most of one seed's slope.
        draws = np.linalg.qr(rng.standard_normal((groups, len(self.point), size // 2)))[0]
        lengths = len(self.point) ** 0.5 * rng.uniform(*c.LENGTHS, (groups, size // 2, 1))
        draws = lengths * draws.transpose(0, 2, 1)
        pairs = np.stack([draws, -draws], 2).reshape(groups, size - 1, -1)
        offsets = np.concatenate([0 * pairs[:, :1], pairs], 1).reshape(groups * size, -1)[:count]
        points = region.reflected(self.point, self.frame, offsets)
        return region.rounded(points, self.anchor, rng), np.arange(count) // size

    def learn(self, region: PlanRegion, archive: Archive, progress: float) -> None:
        """Step, now that `archive` has the last batch."""
        calls = archive.near(self.point, self.frame, may_forget=True)
        if (surface := self.surface(region, calls)) is None:
            self._retreat(region, archive)
            return
        self.priors = [found.prior for found in surface.fits[: len(self.priors)]]
        self.near_calls = float(calls.reach.sum())
        step = surface.step(is_final=False)
        if step.is_blind:
            step = step._replace(offset=surface.towards_limits(calls))
        self.multipliers = np.append(step.multipliers, 0)[: len(self.multipliers)]
        is_long = np.linalg.norm(step.offset) > len(self.point) ** 0.5
        self.is_moving = bool(is_long)
        self.value = float(surface.fits[0].at(step.offset))
        # Calls that hold no wild value would make the noise seem small.
        may_narrow = self.near_calls >= c.WILD_VALUES * self.gap / 2
        frame = surface.next_frame(step, self._bend(surface, progress), may_narrow, self.is_exact)
        point = region.pulled_in(self.point, self.point + self.frame @ step.offset)
        if np.isfinite(frame).all() and np.isfinite(point).all():
            if is_long:  # Noise alone seldom makes a long step, so this one shows a larger scale.
                self.usual_width = np.maximum(self.usual_width, np.abs(point - self.point))
            if surface.is_blank(step):
                farthest = c.FARTHEST**0.5 * self.first_width
                self.usual_width = np.maximum(self.usual_width, np.minimum(self.width, farthest))
            widths = np.hypot.reduce(region.normals @ self.frame, axis=1)
            self._is_clear = self._is_clear | (region.room(self.point) >= c.TO_FACE * widths)
            is_pressed = region.room(point) < region.room(self.point) * (1 - c.TO_FACE / 2)
            self.point = self.answer = point
            self.frame = self._bounded(frame, region, is_pressed)
        if region.is_whole.any():
            last = archive.points[-self.batch_size :]
            last = np.vstack([self.anchor, last[region.holds(last)]])
            distances = np.square(in_frame(self.frame, last - self.point)).sum(1)
            self.answer = self.anchor = last[distances.argmin()]

    def surface(
        self, region: PlanRegion, calls: Nearby, is_robust: bool | None = None
    ) -> Surface | None:
        """The fits of `calls`, or `None` if too few of them are defined."""
        if len(calls.seeds) < c.LEAST_CALLS:
            return None
        is_undefined = walls.undefined(calls)
        known = calls.only(~is_undefined)
        if len(known.seeds) < c.LEAST_CALLS or known.closeness.sum() < 1:
            return None
        design = Design.of(known.offsets, known.closeness, known.seeds)
        is_robust = self.is_robust if is_robust is None else is_robust
        # A limit is for a mean, such as the chance of a rare event.
        fits: list[Fit] = [
            fit(design, values, prior, is_robust and not place)
            for place, (values, prior) in enumerate(zip(known.values.T, self.priors))
        ]
        if (wall := walls.wall(calls, is_undefined)) is not None:
            fits.append(wall)
        limits = np.vstack([region.limits, [-np.inf, self.failing]])[: len(fits) - 1]
        multipliers = self.multipliers[: len(limits)]
        return Surface(fits, multipliers, limits, self.point, self.frame, region)

    def widen(self) -> None:
        """Keep the frame's shape, and let some variable have its first width again."""
        self.frame = self.frame * max((self.first_width / self.width).min(), 1)

    def _bend(self, surface: Surface, progress: float) -> float:
        """A clear bend teaches the frame its shape, and narrow probes leave less bias at the end.

        A rare cost needs all the signal that it can get.
        """
        is_rare = self.gap > c.RECENT_CALLS or surface.fits[0].tails > c.HEAVY
        if is_rare and not self.is_robust:
            return c.BEND
        return c.BEND + (c.LAST_BEND - c.BEND) * min(progress, 1)

    def _retreat(self, region: PlanRegion, archive: Archive) -> None:
        """Go to the nearest call that was defined, or look farther if there is none."""
        known = archive.points[~np.isnan(archive.values[:, 0]) & region.holds(archive.points)]
        factor = c.FASTEST_GROWTH
        if len(known):
            distances = np.square(in_frame(self.frame, known - self.point)).sum(1)
            self.point = self.anchor = self.answer = known[distances.argmin()]
            factor = c.FASTEST_SHRINK
        self.frame = self._bounded(factor * self.frame, region)

    def _bounded(
        self, frame: np.ndarray, region: PlanRegion, is_pressed: np.ndarray | bool = False
    ) -> np.ndarray:
        """No wider than the region or than makes sense, and no narrower than numbers can tell."""
        widest = c.WIDEST_FRAME * self.usual_width
        # The frame narrows with the way to a face that the centre nears, or has been clear of.
        thinnest = c.FASTEST_SHRINK**2 * np.hypot.reduce(region.normals @ frame, axis=1)
        room = np.maximum(region.room(self.point) / c.TO_FACE, thinnest)
        spans = np.minimum(
            c.SPAN * region.extents,
            np.where(
                (self._is_clear | is_pressed) & ~region.normals[:, region.is_whole].any(1),
                room,
                np.inf,
            ),
        )
        rows = np.vstack([np.diag(1 / widest), region.normals / spans[:, None]])
        for _ in range(len(rows)):
            images = rows @ frame
            lengths = np.linalg.norm(images, axis=1)
            if (longest := lengths.max()) <= 1.01:
                break
            along = images[lengths.argmax()] / longest
            frame = frame - (1 - 1 / longest) * np.outer(frame @ along, along)
        least = c.FINEST * np.abs(self.point) + c.FINEST**3 * self.usual_width
        least = np.maximum(least, c.WHOLE_WIDTH * region.is_whole)
        least = np.maximum(least, c.THINNEST * np.hypot.reduce(frame, axis=1))
        needed = in_frame(frame, np.diag(least))
        if np.square(needed).sum() <= 1:
            return frame
        _, factors, directions = np.linalg.svd(needed)
        return frame @ (directions.T * factors.clip(1) @ directions)
