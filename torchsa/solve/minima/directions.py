"""Descent by simultaneous perturbation, for a budget that affords few calls for each variable."""

import math

import numpy as np

from torchsa.core.saved_state import Checkpointed
from torchsa.core.schedules import decay_factor
from torchsa.optim.averaging import newest_share
from torchsa.solve.domain import Domain
from torchsa.solve.minima.coordinates import WIDEST

_MEMORY = 0.85
# The share of directions along which both neighbours should be higher than the point.
_BRACKETED = 0.8
# Below this relative variance, one direction's bend can stand for another's.
_STEADY = 0.08


class DirectionDescent(Checkpointed):
    """A damped Newton step along each of a few random directions Δ, all on one seed.

        x ← x - Δ · (f₊ - f₋) / 2(f₊ + f₋ - 2f₀)

    In many dimensions the bend f₊ + f₋ - 2f₀ hardly depends on Δ. While that holds, most
    directions are probed on one side only. The width is the least at which the neighbours bracket
    the point, and the bend stands out from the noise that a shared seed leaves.
    """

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
        self.width = 0.3 * len(self.scale) ** -0.25
        # Moving means, each per unit of width.
        self.curvature = self.curvature_square = self.slope_square = 0.0
        self.noise_square = 0.0
        self.is_steady = False

    @property
    def batch_size(self) -> int:
        return 1 + sum(self._counts)

    @property
    def _counts(self) -> tuple[int, int, int]:
        """The directions probed ahead, those of them probed behind, and repeats of the point."""
        repeats = int(self.steps < 4 or self.steps % 10 == 0)
        if len(self.point) < 4:
            return 1, 1, repeats
        return (5, 1, repeats) if self.is_steady else (2, 2, repeats)

    def propose(self, domain: Domain, rng: np.random.Generator) -> np.ndarray:
        full = np.minimum(self.width * self.scale, (domain.high - domain.low) / 2)
        # A variable that presses on a bound would drown the others' slopes, so it moves little.
        least = 0.2 * np.minimum(full, 0.1 * self.scale)
        reach = np.clip(domain.room(self.point) / 2, least, full)
        centre = np.clip(self.point, domain.low + reach, domain.high - reach)
        ahead, behind, repeats = self._counts
        # Unequal lengths let one stiff variable show, as a bend that varies.
        draws = rng.uniform(-0.6, 0.6, (ahead, len(reach)))
        offsets = reach * (draws + np.copysign(0.4, draws))
        rows = [centre, centre + offsets, centre - offsets[:behind], *[centre] * repeats]
        return domain.project(np.vstack(rows))

    def learn(self, domain: Domain, points: np.ndarray, values: np.ndarray) -> None:
        if np.isnan(values).all():
            self.point = self.last_good
            self._resize(domain, 0.8 if self.steps else 2)
            return
        count, pairs, repeats = self._counts
        self.steps += 1
        if np.isnan(values).any():
            self.point = self.last_good = points[np.nanargmin(values)]
            self._resize(domain, 0.8)
            return
        self.last_good = self.point
        self.directions += count
        rises = values[1:] - values[0]
        if repeats:
            self.repeats += 1
            share = newest_share("ema", self.repeats, _MEMORY)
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
        share, curvatures = newest_share("ema", self.steps, _MEMORY), bends[:pairs] / area
        self.curvature += share * (float(curvatures.mean()) - self.curvature)
        self.curvature_square += share * (float((curvatures**2).mean()) - self.curvature_square)
        self.slope_square += share * (float((changes**2).mean()) / area - self.slope_square)
        size = math.sqrt(self.slope_square * area)
        self.is_steady = (
            self.steps > 10
            and self.curvature_square < (1 + _STEADY) * self.curvature * abs(self.curvature)
            and self.noise_square < 0.1 * size * size
        )
        if 0 < size < math.inf:
            # Where the bend is slight or negative, the width bounds the step.
            firmness = np.maximum(bends, np.abs(changes) / 2).clip(max(self.curvature * area, size))
            gain = 0.9 * decay_factor(self._sweeps, 1 / 2, 10)
            target = self.point - (gain * changes / firmness) @ offsets
            halfway = (self.point + domain.low) / 2, (self.point + domain.high) / 2
            self.point = np.clip(target, *halfway)

    def _fit_width(self, domain: Domain, ahead: np.ndarray, behind: np.ndarray) -> None:
        bends = ahead + behind
        wishes = np.where(np.minimum(ahead, behind) > 0, 1 - 1 / _BRACKETED, 1.0)
        wishes[np.abs(ahead - behind) < 0.04 * bends] = -1.0
        # Each step adds noise, and in more dimensions more steps pass before it is undone.
        margin = 3 * len(self.point) ** 0.25 / decay_factor(self._sweeps, 1 / 2, 3)
        if self.noise_square:
            needed = margin * math.sqrt(self.noise_square)
            wishes = np.where(bends < needed, 0.5, wishes)
        rate = max(0.6 * decay_factor(self.steps, 1 / 2, 5), 0.1)
        self._resize(domain, math.exp(rate * wishes.mean()))

    def _resize(self, domain: Domain, factor: float) -> None:
        sizes = np.minimum(domain.room(self.point) / 2, np.abs(self.point) + WIDEST * self.scale)
        self.width = min(
            max(self.width * factor, 1e-9), max(float((sizes / self.scale).max()), 0.3)
        )

    @property
    def _sweeps(self) -> float:
        return 1 + self.directions / len(self.point)
