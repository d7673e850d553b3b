"""The points that challenge `optimize`'s answer."""

import numpy as np

from torchsa.optim.newton.region import Region
from torchsa.optim.newton.search import NewtonSearch
from torchsa.solve.optimize.whole import rounded
from torchsa.solve.verdict.moves import steps, swaps

# An answer that leaves a twentieth of the gain is about a fifth of its way from the minimum.
_OF_THE_WAY = 0.2
# Multiples of the last move. A slow search has many times that still to go.
_ONWARDS = 1.0, 4.0, 16.0
# A move stays within this share of the units, since the minimum that is sought is a local one.
_LOCAL = 0.25
# A short move and a long one, in the search's noisy steps.
_NOISY_STEPS = 1.0, 8.0
# A smooth answer meets so many single moves, and a discrete one so many of each kind.
_SMOOTH_MOVES, _DISCRETE_MOVES = 3, 64
# Across steps a move starts at this share of a unit, and shortens by this factor when none wins.
_ACROSS_STEPS, _SHORTER = 0.1, 2.5


class Neighbours:
    """Both ways along the directions in which a search may have stopped short.

    Args:
        search: The search, whose metric and units give the moves their lengths.
        region: Where they may end.
        points: The start, an earlier answer, and the answer before any rounding.
        is_whole: The coordinates that move by whole steps alone.
        is_stepped: Whether the cost is made of steps along the others.
    """

    def __init__(
        self,
        search: NewtonSearch,
        region: Region,
        points: tuple[np.ndarray, np.ndarray, np.ndarray],
        is_whole: np.ndarray,
        is_stepped: bool,
    ) -> None:
        self._search, self._region = search, region
        self._start, self._earlier, self._relaxed = points
        self._is_whole, self._is_stepped = is_whole, is_stepped

    def __call__(self, point: np.ndarray, number: int, misses: int) -> list[np.ndarray]:
        rng = np.random.default_rng(number)
        moves = self._local([length * (self._relaxed - self._earlier) for length in _ONWARDS])
        moves.append(self._search.latest() - point)
        if self._is_whole.any():
            moves += self._whole_moves(point, rng)
        if self._is_stepped:
            moves += self._moves_across_steps(point, misses, rng)
        elif not self._is_whole.all():
            moves += [
                move * ~self._is_whole for move in self._local(self._smooth_moves(point, rng))
            ]
        region, springs = self._region, self._search.springs
        ends = (region.project(region.nearest(point + move, springs)) for move in moves)
        return [rounded(end, self._is_whole, region) for end in ends]

    def _smooth_moves(self, point: np.ndarray, rng: "np.random.Generator") -> list[np.ndarray]:
        search, region, way = self._search, self._region, point - self._start
        moves = [_OF_THE_WAY * way, -_OF_THE_WAY * way]
        noise = search.noisy_step()
        lengths = np.maximum(_OF_THE_WAY * np.abs(way), _NOISY_STEPS[1] * noise)
        # Where the search has felt no pull, its own lengths say nothing.
        lengths = np.where(search.twin.has_met, lengths, _LOCAL * search.units.sizes)
        for direction in search.doubtful_directions(region, point):
            moves += [sign * length * direction for length in _NOISY_STEPS for sign in (1, -1)]
        is_held = region.on_bound(point)
        moves.append(is_held * np.where(point - region.low < region.high - point, noise, -noise))
        # Those without an interval come first: the search may be stuck on them.
        order = np.lexsort((rng.random(len(point)), search.twin.has_met))
        return moves + steps(lengths, order[:_SMOOTH_MOVES])

    def _local(self, moves: list[np.ndarray]) -> list[np.ndarray]:
        longest = _LOCAL * self._search.units.sizes
        return [move / max(np.abs(move / longest).max(), 1) for move in moves]

    def _whole_moves(self, point: np.ndarray, rng: "np.random.Generator") -> list[np.ndarray]:
        """Single steps and swaps, first those that undo the least certain roundings."""
        ones, lost = np.ones(len(point)), self._relaxed - point + rng.random(len(point)) / 2 - 0.25
        is_single, groups = self._is_whole.copy(), []
        for places, _ in self._region.sums:
            groups += [row for row in places if self._is_whole[row].all()]
            is_single[places] = False
        singles = np.flatnonzero(is_single)
        moves = steps(ones, singles[np.argsort(-np.abs(lost[singles]))][:_DISCRETE_MOVES])
        for group in filter(len, [singles, *groups]):
            ups = group[np.argsort(-lost[group])]
            count = min(4 * len(group), _DISCRETE_MOVES // max(len(groups), 1) + 1)
            high, low = (point + 1 <= self._region.high), (point - 1 >= self._region.low)
            moves += swaps(ones, ups[high[ups]], ups[::-1][low[ups[::-1]]], count)
        if len(singles) > 1:
            moves += [1.0 * is_single, -1.0 * is_single]
        return moves

    def _moves_across_steps(
        self, point: np.ndarray, misses: int, rng: "np.random.Generator"
    ) -> list[np.ndarray]:
        """Ever shorter ones, which close in on a step's edge, and those to a whole number."""
        order = rng.permutation(np.flatnonzero(~self._is_whole))[: _DISCRETE_MOVES // 4]
        lengths = _ACROSS_STEPS * self._search.units.sizes / _SHORTER**misses
        lengths = lengths * _SHORTER ** rng.uniform(-0.5, 0.5)
        moves = steps(lengths, order) + steps(lengths / _SHORTER**2, order)
        moves += steps(np.ceil(point) - point, order)[::2] + steps(point % 1, order)[1::2]
        if len(order) > 1:
            moves += [sign * lengths * ~self._is_whole for sign in (1, -1)]
        return moves
