"""Descent by simultaneous perturbation, for a budget that affords few calls for each variable."""

import math

import numpy as np

from torchsa.core.schedules import decay_factor
from torchsa.optim.averaging import newest_share, weighted_share
from torchsa.solve.domain import Domain
from torchsa.solve.minimize import constants as c
from torchsa.solve.minimize.ledger import Calls
from torchsa.solve.minimize.space import Space


class DirectionStage:
    """A damped Newton step along each of a few random directions Δ, all on one seed.

        x ← x - Δ · (f₊ - f₋) / 2(f₊ + f₋ - 2f₀)

    In many dimensions the bend f₊ + f₋ - 2f₀ hardly depends on Δ. While that holds, most
    directions are probed on one side only. The width is the least at which the neighbours bracket
    the point, and the bend stands out from the noise that a shared seed leaves.
    """

    def __init__(self, space: Space, start: np.ndarray, width: np.ndarray) -> None:
        self.space, self.point = space, start
        self.last_good = self.average = start
        self.steps = self.directions = self.repeats = 0
        self.scale = width / c.FIRST_WIDTH
        self.share = c.SPAN * len(start) ** -0.25
        # Moving means, each per unit of width.
        self.curvature = self.curvature_square = self.slope_square = 0.0
        self.noise_square, self.value = 0.0, np.nan
        self.is_steady = False

    @property
    def answer(self) -> np.ndarray:
        return self.space.plans(self.average)

    @property
    def width(self) -> np.ndarray:
        return self.share * self.scale

    @property
    def size(self) -> int:
        return 1 + sum(self._counts)

    @property
    def least(self) -> int:
        return self.size

    @property
    def _counts(self) -> tuple[int, int, int]:
        """The directions probed ahead, those of them probed behind, and repeats of the point."""
        repeats = int(self.steps < c.REPEATS or self.steps % c.REPEAT_EVERY == 0)
        return (c.ONE_SIDED_DIRECTIONS, 1, repeats) if self.is_steady else (2, 2, repeats)

    def propose(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        domain = self.space.region.box
        full = np.minimum(self.width, (domain.high - domain.low) / 2)
        # A variable that presses on a bound would drown the others' slopes, so it moves little.
        least = c.PRESSED_REACH * np.minimum(full, c.FIRST_WIDTH * self.scale / 2)
        reach = np.clip(domain.room(self.point) / 2, least, full)
        centre = np.clip(self.point, domain.low + reach, domain.high - reach)
        ahead, behind, repeats = self._counts
        # Unequal lengths let one stiff variable show, as a bend that varies.
        draws = rng.uniform(c.SHORTEST - 1, 1 - c.SHORTEST, (ahead, len(reach)))
        offsets = reach * (draws + np.copysign(c.SHORTEST, draws))
        rows = [centre, centre + offsets, centre - offsets[:behind], *[centre] * repeats]
        return self.space.plans(np.vstack(rows)), np.zeros(self.size, dtype=int)

    def learn(self, calls: Calls) -> None:
        domain, size = self.space.region.box, self.size
        points, costs = self.space.points(calls.plans[:size]), calls.costs
        values = costs[: len(costs) // size * size].reshape(-1, size).mean(0)
        self._step(domain, points, values)
        if self.steps and not np.isnan(values[0]):
            share = weighted_share(self.steps, c.AVERAGE_POWER)
            self.average = self.average + share * (self.last_good - self.average)
            self.value = values[0] + np.nan_to_num((1 - share) * (self.value - values[0]))

    def _step(self, domain: Domain, points: np.ndarray, values: np.ndarray) -> None:
        if np.isnan(values).all():
            self.point = self.last_good
            self._resize(domain, c.FASTEST_SHRINK**0.5 if self.steps else 2)
            return
        count, pairs, repeats = self._counts
        self.steps += 1
        if np.isnan(values).any():
            self.point = self.last_good = points[np.nanargmin(values)]
            self._resize(domain, c.FASTEST_SHRINK**0.5)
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
        # Each step adds noise, and in more dimensions more steps pass before it is undone.
        margin = c.MARGIN * len(self.point) ** 0.25
        if self.noise_square:
            needed = margin * math.sqrt(self.noise_square)
            wishes = np.where(bends < needed, 0.5, wishes)
        self._resize(domain, math.exp(c.RESIZE_RATE * wishes.mean()))

    def _resize(self, domain: Domain, factor: float) -> None:
        sizes = np.minimum(
            domain.room(self.point) / 2, np.abs(self.point) + c.FARTHEST**0.5 * self.scale
        )
        self.share = min(
            max(self.share * factor, c.FINEST),
            max(float((sizes / self.scale).max()), c.SPAN),
        )

    @property
    def _sweeps(self) -> float:
        return 1 + self.directions / len(self.point)
