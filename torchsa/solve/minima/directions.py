"""Descent by simultaneous perturbation, for a budget that affords few calls for each variable."""

import math

import numpy as np

from torchsa.core.saved_state import Checkpointed
from torchsa.core.schedules import decay_factor
from torchsa.optim.averaging import newest_share
from torchsa.solve.domain import Domain
from torchsa.solve.minima import constants as c


class DirectionDescent(Checkpointed):
    """A damped Newton step along each of a few random directions Δ, all on one seed.

        x ← x - Δ · (f₊ - f₋) / 2(f₊ + f₋ - 2f₀)

    In many dimensions the bend f₊ + f₋ - 2f₀ hardly depends on Δ. While that holds, most
    directions are probed on one side only. The width is the least at which the neighbours bracket
    the point, and the bend stands out from the noise that a shared seed leaves.
    """

    is_scouting = False
    checkpointed = (
        "point",
        "last_good",
        "steps",
        "directions",
        "repeats",
        "scale",
        "width",
        "curvature",
        "curvature_square",
        "slope_square",
        "noise_square",
        "is_steady",
    )

    def __init__(self, domain: Domain) -> None:
        self.point = self.last_good = domain.start
        self.steps = self.directions = self.repeats = 0
        self.scale = domain.scale()
        self.width = c.FIRST_SHARE * len(self.scale) ** -0.25
        # Moving means, each per unit of width.
        self.curvature = self.curvature_square = self.slope_square = 0.0
        self.noise_square = 0.0
        self.is_steady = False

    @property
    def usual_width(self) -> np.ndarray:
        return np.minimum(c.FIRST_WIDTH, c.USUAL_WIDTHS * self.width) * self.scale

    @property
    def batch_size(self) -> int:
        return 1 + sum(self._counts)

    @property
    def _counts(self) -> tuple[int, int, int]:
        """The directions probed ahead, those of them probed behind, and repeats of the point."""
        repeats = int(self.steps < c.FIRST_REPEATS or self.steps % c.REPEAT_EVERY == 0)
        if len(self.point) < c.FEW_VARIABLES:
            return 1, 1, repeats
        return (c.ONE_SIDED_DIRECTIONS, 1, repeats) if self.is_steady else (2, 2, repeats)

    def propose(self, domain: Domain, rng: np.random.Generator) -> np.ndarray:
        full = np.minimum(self.width * self.scale, (domain.high - domain.low) / 2)
        # A variable that presses on a bound would drown the others' slopes, so it moves little.
        least = c.PRESSED_REACH * np.minimum(full, c.PRESSED_SCALE * self.scale)
        reach = np.clip(domain.room(self.point) / 2, least, full)
        centre = np.clip(self.point, domain.low + reach, domain.high - reach)
        ahead, behind, repeats = self._counts
        # Unequal lengths let one stiff variable show, as a bend that varies.
        draws = rng.uniform(c.SHORTEST - 1, 1 - c.SHORTEST, (ahead, len(reach)))
        offsets = reach * (draws + np.copysign(c.SHORTEST, draws))
        rows = [centre, centre + offsets, centre - offsets[:behind], *[centre] * repeats]
        return domain.project(np.vstack(rows))

    def learn(self, domain: Domain, points: np.ndarray, values: np.ndarray) -> None:
        if np.isnan(values).all():
            self.point = self.last_good
            self._resize(domain, c.RESIZE_AFTER_FAILURE if self.steps else 2)
            return
        count, pairs, repeats = self._counts
        self.steps += 1
        if np.isnan(values).any():
            self.point = self.last_good = points[np.nanargmin(values)]
            self._resize(domain, c.RESIZE_AFTER_FAILURE)
            return
        self.last_good = self.point
        self.directions += count
        rises = values[1:] - values[0]
        if repeats:
            self.repeats += 1
            share = newest_share("ema", self.repeats, c.MEMORY)
            self.noise_square += share * (float(rises[-1] ** 2) - self.noise_square)
        ahead, behind = rises[:count], rises[count : count + pairs]
        self._move(domain, points[1 : 1 + count] - points[0], ahead, behind)
        self._fit_width(domain, ahead[:pairs], behind)

    def _move(
        self, domain: Domain, offsets: np.ndarray, ahead: np.ndarray, behind: np.ndarray
    ) -> None:
        area = float(((offsets / self.scale) ** 2).mean())
        if not area:
            return
        pairs = len(behind)
        bends = np.full(len(ahead), self.curvature * area)
        bends[:pairs] = ahead[:pairs] + behind
        changes = ahead - bends / 2
        share, curvatures = newest_share("ema", self.steps, c.MEMORY), bends[:pairs] / area
        self.curvature += share * (float(curvatures.mean()) - self.curvature)
        self.curvature_square += share * (float((curvatures**2).mean()) - self.curvature_square)
        self.slope_square += share * (float((changes**2).mean()) / area - self.slope_square)
        size = math.sqrt(self.slope_square * area)
        self.is_steady = (
            self.steps > c.STEADY_FROM
            and self.curvature_square < (1 + c.STEADY) * self.curvature * abs(self.curvature)
            and self.noise_square < c.QUIET * size * size
        )
        if 0 < size < math.inf:
            # Where the bend is slight or negative, the width bounds the step.
            firmness = np.maximum(bends, np.abs(changes) / 2).clip(max(self.curvature * area, size))
            gain = c.DIRECTION_GAIN * decay_factor(self._sweeps, *c.DIRECTION_DECAY)
            target = self.point - (gain * changes / firmness) @ offsets
            halfway = (self.point + domain.low) / 2, (self.point + domain.high) / 2
            self.point = np.clip(target, *halfway)

    def _fit_width(self, domain: Domain, ahead: np.ndarray, behind: np.ndarray) -> None:
        bends = ahead + behind
        wishes = np.where(np.minimum(ahead, behind) > 0, 1 - 1 / c.BRACKETED, 1.0)
        wishes[np.abs(ahead - behind) < c.SYMMETRIC * bends] = -1.0
        # Each step adds noise, and in more dimensions more steps pass before it is undone.
        margin = c.MARGIN * len(self.point) ** 0.25 / decay_factor(self._sweeps, *c.MARGIN_DECAY)
        if self.noise_square:
            needed = margin * math.sqrt(self.noise_square)
            wishes = np.where(bends < needed, 0.5, wishes)
        rate = max(c.RESIZE_RATE * decay_factor(self.steps, *c.RESIZE_DECAY), c.LEAST_RESIZE_RATE)
        self._resize(domain, math.exp(rate * wishes.mean()))

    def _resize(self, domain: Domain, factor: float) -> None:
        sizes = np.minimum(domain.room(self.point) / 2, np.abs(self.point) + c.WIDEST * self.scale)
        self.width = min(
            max(self.width * factor, c.NARROWEST_DIRECTION),
            max(float((sizes / self.scale).max()), c.FIRST_SHARE),
        )

    @property
    def _sweeps(self) -> float:
        return 1 + self.directions / len(self.point)
