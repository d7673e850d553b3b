"""The first stage: widths at which every variable shows."""

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.solve.minimize import constants as c
from torchsa.solve.minimize.ledger import Calls
from torchsa.solve.minimize.space import Space


class Widths:
    """Probes each axis on one seed, until each effect is of the size of the gain on offer.

    A width grows while its effect drowns, in the noise that a shared seed leaves or beside that
    gain. It shrinks while its bend dwarfs both. The later stages mix the variables in each call,
    so there one variable on a wrong scale would hide all the others.
    """

    value = np.nan

    def __init__(self, space: Space, start: np.ndarray) -> None:
        self._space, self._start, self.answer = space, start, space.plans(start)
        region = space.region
        self._width = self._first = np.maximum(c.FIRST_WIDTH * region.box.scale(), region.is_whole)
        self._open, self._rounds = np.arange(len(start) * (len(start) <= c.MOST_AXES)), 0
        self._signals = np.zeros((len(start), 1 + len(region.limits)))
        self._falls, self._trend, self._drowned = np.zeros((3, len(start)))
        self._noise: list[np.ndarray] = []

    @property
    def width(self) -> np.ndarray:
        """When an effect first shows through noise is partly chance, so small gaps are closed."""
        gaps = np.median(self._drowned) - self._drowned
        return self._width * np.exp(gaps * (np.abs(gaps) < 3.5 * np.log(c.WIDENING)))

    @property
    def size(self) -> int:
        return len(self._open) and 1 + 2 * len(self._open) + self._repeats

    @property
    def least(self) -> int:
        return self.size

    @property
    def _repeats(self) -> int:
        return 1 if self._rounds else c.REPEATS

    def propose(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        region, start = self._space.region, self._start
        steps = np.diag(self._width)[self._open]
        points = start + np.vstack([steps, -steps])
        # Short of a face, on which the cost may be singular.
        moves = region.pulled_in(start, points) - start
        is_cut = ~region.holds(points)[:, None]
        points = start + np.where(
            region.is_whole, np.trunc(moves), moves * (1 - is_cut * c.TO_FACE)
        )
        points = np.where(region.holds(points)[:, None], points, start)
        points = np.vstack([start, points, *[start] * self._repeats])
        return self._space.plans(points), np.zeros(len(points), dtype=int)

    def learn(self, calls: Calls) -> None:
        calls, places = calls.only(slice(self.size)), self._open
        count, self._rounds = 2 * len(places), self._rounds + 1
        changes = np.nan_to_num(calls.values[1:] - calls.values[0], posinf=0, neginf=0)
        sides = changes[:count].reshape(2, len(places), -1)
        self._signals[places] = np.abs(sides).max(0)
        self._noise += list(np.abs(changes[count:]))
        bend, tilt = sides[..., 0].sum(0), np.abs(sides[0, :, 0] - sides[1, :, 0])
        # Between two sides that rise alike lies the dip of a parabola.
        is_pit = tilt < c.LOPSIDED * bend
        self._falls[places] = np.where(is_pit, ratio(tilt**2, 8 * bend), -sides[..., 0].min(0))
        offer = np.append(self._falls.max(), np.median(self._signals[:, 1:], 0))
        noise = c.SIGNIFICANT * np.median(self._noise, 0)
        strength = ratio(self._signals[places], np.maximum(noise, c.DWARFED * offer)).max(1)
        moves = np.abs(self._space.points(calls.plans[1 : 1 + count]) - self._start).sum(1)
        # No change at all may be chance, and a probe that a face has cut short cannot grow.
        is_short = (strength > 0) & (strength < 1)
        is_short &= moves.reshape(2, -1).max(0) > c.TO_FACE * self._width[places]
        excess = ratio(bend, max(noise[0], offer[0]))
        is_long = (excess > 1 / c.DWARFED) & ~self._space.region.is_whole[places]
        leap = c.WIDENING ** np.clip(self._rounds - 1, 1, c.MOST_LEAP)
        cut = np.sqrt(ratio(c.WIDENING**2, excess)).clip(np.where(is_pit, 0, 1 / leap))
        factors = np.where(is_long, cut, np.where(is_short, leap, 1))
        has_turned, self._trend[places] = (factors - 1) * self._trend[places] < 0, factors - 1
        self._width = self._width.copy()
        self._width[places] *= factors
        self._drowned[places] += np.log(leap) * is_short * (noise >= c.DWARFED * offer).all()
        is_lost = self._drowned > np.log(c.FARTHEST)  # Such a variable has no effect.
        self._width, self._drowned[is_lost] = np.where(is_lost, self._first, self._width), 0
        self._open = places[(is_short | is_long) & ~is_lost[places] & ~has_turned]
