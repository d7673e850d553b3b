"""Descent by central differences, with a width and a gain that each variable finds for itself."""

import numpy as np

from torchsa.core.saved_state import Checkpointed, Fields, migration, rename
from torchsa.core.schedules import decay_factor
from torchsa.core.statistics import ratio
from torchsa.solve.domain import Domain
from torchsa.solve.minima import constants as c
from torchsa.solve.minima.scouting import Scouting
from torchsa.solve.minima.stencil import Stencil, neighbours


class CoordinateDescent(Checkpointed):
    """Each batch is the point and its 2d neighbours, on one seed. For each variable,

        u = slope / √mean(slope²),   gain ← gain · exp(pace · u·m / 2),   m ← (m + u) / 2
        x ← x - gain · m

    So the gain grows while slopes agree. Signs alone would not do: under skewed noise they settle
    at the median. The width is the least at which the function's bend shows through the noise.
    """

    checkpointed = (
        "point",
        "last_good",
        "steps",
        "stepped_past_probes",
        "width",
        "gain",
        "usual_width",
        "scouting",
        "momentum",
        "signal_to_noise",
        "restricted_steps",
        "slopes",
        "bends",
    )
    _checkpointed_parts = ("scouting",)

    def __init__(self, domain: Domain) -> None:
        self.point = self.last_good = domain.start
        self.steps, self.stepped_past_probes = 0, False
        self.width = self.gain = self.usual_width = c.FIRST_WIDTH * domain.scale()
        self.scouting = Scouting(self.width)
        self.momentum = self.signal_to_noise = self.restricted_steps = np.zeros_like(self.width)
        # Moving sums of 1, the slope's square and the curvature; and of 1, the bend and its square.
        self.slopes = self.bends = np.zeros((3, len(self.width)))

    @migration(from_format=1)
    def _rename_fields(self, fields: Fields) -> None:
        rename(
            fields,
            was_bold="stepped_past_probes",
            heading="momentum",
            clarity="signal_to_noise",
            wary_steps="restricted_steps",
        )

    @property
    def batch_size(self) -> int:
        return 1 + 2 * len(self.point) + self.stepped_past_probes + self._repeats

    @property
    def noise_square(self) -> float:
        return self.scouting.noise_square

    @property
    def is_scouting(self) -> bool:
        return bool(self.scouting.is_open.any())

    def propose(self, domain: Domain, rng: np.random.Generator) -> np.ndarray:
        reach = np.minimum(
            self.width, np.maximum(domain.room(self.point) / 2, c.LEAST_REACH * self.width)
        )
        # Equal widths would keep a symmetric start on a saddle.
        points = neighbours(domain, self.point, reach * rng.uniform(*c.JITTER, len(reach)))
        extras = [self.last_good] * self.stepped_past_probes + [self.point] * self._repeats
        return np.vstack([points, *extras]) if extras else points

    def learn(self, domain: Domain, points: np.ndarray, values: np.ndarray) -> None:
        if np.isnan(values[0]):
            self._retreat(points, values)
            return
        # A step past the probes may have leapt over the minimum, onto a plateau with no way back.
        tolerance = c.WORSE * self.scouting.noise_square**0.5
        if self.stepped_past_probes and values[0] > values[1 + 2 * len(self.point)] + tolerance:
            self.point = self.last_good + (self.point - self.last_good) / c.BACKTRACK
            self.width = np.minimum(
                self.width, np.maximum(self.width / c.BACKTRACK, self.usual_width)
            )
            self.gain, self.stepped_past_probes = self.gain / 2, False
            return
        self.last_good = self.point
        self.steps += 1
        stencil = Stencil(points, values)
        held = self.scouting.is_open
        if held.any():
            extent = np.maximum(domain.high - self.point, self.point - domain.low)
            self.scouting.learn(stencil, values[[0, *range(-c.REPEATS, 0)]], extent)
            held = held & (self.scouting.is_open | (self.scouting.trend != 0))
        self._remember(stencil)
        self._move(domain, stencil, held)
        known = 2 * np.maximum(self.width, self.usual_width)
        self.stepped_past_probes = bool((np.abs(self.point - self.last_good) > known).any())
        self._fit_width(domain, stencil)
        if held.any():
            self._start_afresh(held)

    def _remember(self, stencil: Stencil) -> None:
        ones = np.ones_like(self.width)
        slopes = np.array([ones, stencil.slope**2, stencil.curvature])
        self.slopes = self.slopes + c.SLOPE_RATE * (slopes - self.slopes)
        bends = np.array([ones, stencil.bend, stencil.bend**2])
        self.bends = self.bends + c.BEND_RATE * self._calm**2 * (bends - self.bends)
        self.signal_to_noise = ratio(np.abs(self.bends[1]), np.sqrt(self.bends[0] * self.bends[2]))

    def _move(self, domain: Domain, stencil: Stencil, held: np.ndarray) -> None:
        mean_square, curvature = self.slopes[1:] / self.slopes[0]
        size = np.sqrt(mean_square)
        pull = ratio(stencil.slope, size) * ~held
        agreement = np.clip(pull * self.momentum, -1, 1)
        growth = np.exp(c.GAIN_RATE * self._pace * agreement)
        if self.steps <= c.EARLY_STEPS:
            is_straight = np.abs(stencil.bend) < c.STRAIGHT * np.abs(stencil.change)
            growth = np.where(is_straight & (agreement > c.AGREEING), c.SPRINT, growth)
        self.momentum = (self.momentum + pull) / 2
        # A step goes at most halfway to a bound, where a function may be singular.
        room = np.array([domain.high - self.point, self.point - domain.low]) / 2
        # Soon after a failure, it stays where a probe has succeeded.
        self.restricted_steps = np.where(stencil.failed, c.WARY_STEPS, self.restricted_steps - 1)
        ahead, behind = np.where(self.restricted_steps > 0, np.minimum(room, stencil.spans), room)
        stride = np.where(self.momentum < 0, ahead, behind)
        gain = self.gain * growth
        is_blocked = gain * np.abs(self.momentum) > stride
        gain = np.where(is_blocked, np.minimum(np.minimum(gain, self.gain), self.width), gain)
        gain = np.maximum(
            gain, self.width / (self.steps + c.GAIN_DELAY)
        )  # Below 1/k, a descent stalls.
        # Where the curvature is clear, no gain need exceed that of Newton's method by much.
        curvature = np.minimum(stencil.curvature, curvature)
        newton = np.clip(c.NEWTON_GAIN * ratio(size, curvature), gain / c.GAIN_CUT, gain)
        is_curved = (curvature > 0) & (self.signal_to_noise > c.CLEAR_BEND) & (size > 0)
        self.gain = np.where(is_curved, newton, gain)
        step = np.clip(self.gain * self.momentum, -stride, stride)
        self.point = domain.project(self.point - step)

    def _fit_width(self, domain: Domain, stencil: Stencil) -> None:
        width = self.width
        if self.steps >= c.FIXED_STEPS:
            # Against a bound, a wide difference can hide a fall that a narrow one would show.
            stands_out = stencil.change**2 > c.STANDS_OUT**2 * self.scouting.noise_square
            may_narrow = ~stencil.is_even & stands_out & (width > c.NARROWEST * self.scouting.width)
            signal_to_noise = np.where(
                stencil.is_even, self.signal_to_noise, np.where(may_narrow, 1, c.UNSEEN_BEND)
            )
            width = width * np.exp(
                self._pace * self._calm * (c.SEEN_BEND * self._calm - signal_to_noise)
            )
        width = np.where(stencil.failed, c.AFTER_FAILURE * self.width, width)
        size = np.abs(self.point)
        narrowest = np.maximum(
            np.abs(self.point - self.last_good), c.NARROWEST_SWEEP * (size + self.usual_width)
        )
        widest = np.minimum(domain.room(self.point), size + c.WIDEST * self.usual_width)
        self.width = np.minimum(np.maximum(width, narrowest), np.maximum(widest, self.usual_width))

    def _start_afresh(self, chosen: np.ndarray) -> None:
        """Give the chosen variables the scouts' widths, and forget what other widths showed."""
        found = self.scouting.width
        modest = np.clip(self.scouting.first, found / c.SCOUTING_FACTOR, found)
        self.width = np.where(chosen, found, self.width)
        self.gain = np.where(chosen, modest, self.gain)
        usual = np.clip(self.scouting.first, modest, c.USUAL_WIDTHS * found)
        self.usual_width = np.where(chosen, usual, self.usual_width)
        self.slopes, self.bends = self.slopes * ~chosen, self.bends * ~chosen

    def _retreat(self, points: np.ndarray, values: np.ndarray) -> None:
        if self.steps:
            self.point, self.gain = self.last_good, c.AFTER_FAILURE * self.gain
            self.momentum, self.stepped_past_probes = np.zeros_like(self.momentum), False
        elif np.isnan(values).all():
            self.width = np.minimum(2 * self.width, c.WIDEST * self.usual_width)
        else:
            self.point = points[np.nanargmin(values)]

    @property
    def _repeats(self) -> int:
        return c.REPEATS * self.is_scouting

    @property
    def _pace(self) -> float:
        return decay_factor(self.steps, *c.PACE)

    @property
    def _calm(self) -> float:
        return decay_factor(self.steps, *c.CALM)
