"""The Jacobian, regressed from pairs of calls that lie opposite each other and share a seed."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.solve.find_root import blocks
from torchsa.solve.find_root import constants as c
from torchsa.solve.find_root.cloud import Cloud


def fewest_pairs(dimension: int) -> int:
    return dimension + c.SPARE_PAIRS if dimension <= c.DENSE_LIMIT else c.DIAGONAL_PAIRS


class Spectrum(NamedTuple):
    """A singular value decomposition, whose `axes` are rows."""

    outputs: np.ndarray
    values: np.ndarray
    axes: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Spectrum":
        left, values, right = np.linalg.svd(matrix)
        return cls(left, values.ravel(), right)

    def inverse(self, ridge: float) -> np.ndarray:
        gains = ratio(self.values, self.values**2 + ridge**2)
        return blocks.transpose(self.axes) @ (blocks.column(gains) * blocks.transpose(self.outputs))


class Jacobian:
    """The least-squares fit of `changes ≈ slopes · moves`. It is never symmetrised.

    The moves are normal, so the slopes are those of the function smoothed over the cloud.

    Attributes:
        slopes: Each output's change for a width along each of the cloud's axes.
        misfit: Each output's spread about the fit, from noise and from curvature.
        errors: The standard error of each output's slopes.
        shrunk: The slopes, with what may be chance taken out. Steps use these.
        own: Of those, each output's slope on its own variable.
        chance: The singular value, in standard errors, that noise alone would give `shrunk`.
    """

    def __init__(
        self, moves: np.ndarray, changes: np.ndarray, cloud: Cloud, borrows: Any = False
    ) -> None:
        """`borrows` marks the outputs that take the others' slope on their own variable."""
        pairs, dimension = moves.shape
        moves, directions = cloud.in_widths(moves), cloud.directions
        self._size, self._changes, self._borrows = blocks.block_size(dimension), changes, borrows
        inverse_gram = np.linalg.pinv(blocks.products(moves, moves), hermitian=True)
        self.slopes = blocks.products(changes, moves) @ inverse_gram
        squares = ((changes - blocks.apply(self.slopes, moves)) ** 2).sum(axis=0)
        self.misfit = np.sqrt(squares / max(pairs - self._size, 1))
        self._leverage = math.sqrt(blocks.diagonal(inverse_gram).mean())
        lengths = blocks.row_lengths(self.slopes)
        self.errors = np.maximum(self.misfit * self._leverage, c.DIGITS * lengths)
        self._statistics = ratio(self.slopes, blocks.column(self.errors))
        self.own, couplings, kept = _james_stein(
            self._statistics, directions, self.errors > 0, borrows
        )
        self.shrunk = couplings + blocks.column(self.own) * directions
        self.chance = 1 + 2 * kept * (math.sqrt(self._size) - 1)

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum.of(self.shrunk)

    @property
    def is_singular(self) -> bool:
        return len(self.constant_mixes) > 0

    @property
    def rank(self) -> int:
        return len(self.errors) - len(self.constant_mixes)

    @property
    def weakest(self) -> float:
        """The least singular value that belongs to no constant mix."""
        return float(np.sort(self.spectrum.values)[-max(self.rank, 1)])

    def solve(self, residual: np.ndarray, reach: float = math.inf) -> np.ndarray:
        """J⁻¹ · residual in widths: along each axis at most `reach`, and damped if unresolved."""
        outputs, values, axes = self.spectrum
        # An output that never changed has no unit. It counts as far off, if it is off at all.
        far = np.sign(residual) * c.SILENT_WIDTHS * np.abs(self.own)
        scaled = np.where(self.errors > 0, ratio(residual, self.errors), far)
        gains = values / (values**2 + self.chance**2)
        lengths = gains * blocks.apply(blocks.transpose(outputs), scaled)
        return blocks.apply(blocks.transpose(axes), lengths.clip(-reach, reach))

    def against(self, noise: np.ndarray) -> Spectrum:
        """The spectrum if each pair's change had this noise. Outputs with none keep their own."""
        factors = np.where(noise > 0, ratio(self.errors, noise * self._leverage), 1)
        # A slope that was borrowed needs no wider cloud to show it.
        factors = np.where(self._borrows & (self.errors == 0), 1 / c.DIGITS, factors)
        return Spectrum.of(self.shrunk * blocks.column(factors))

    @cached_property
    def constant_mixes(self) -> np.ndarray:
        """The mixes of the outputs that no move changed."""
        return zero_mixes(self._changes)

    @cached_property
    def _unshrunk(self) -> Spectrum:
        return Spectrum.of(self._statistics)

    @cached_property
    def inverse(self) -> np.ndarray:
        """Of the slopes as they were measured. Weak couplings can add up, so intervals use this."""
        return ratio(self._unshrunk.inverse(c.DIGITS), blocks.transpose(blocks.column(self.errors)))

    @cached_property
    def relative_error(self) -> float:
        """The error of `inverse` as a share of itself: √tr E[(J⁻¹ δJ)²] for a typical block."""
        values = self._unshrunk.values.clip(c.DIGITS)
        return math.sqrt(self._size**2 * np.mean(values**-2.0))


def zero_mixes(rows: np.ndarray) -> np.ndarray:
    """As rows, the mixes of the columns that are zero in every row."""
    sizes = np.sqrt((rows**2).mean(axis=0))
    if blocks.block_size(len(sizes)) == 1:
        return np.equal.outer(np.flatnonzero(sizes == 0), np.arange(len(sizes))).astype(float)
    _, values, mixes = np.linalg.svd(np.linalg.qr(ratio(rows, sizes), mode="r"))
    return mixes[(values > c.DIGITS * values[0]).sum() :] / np.where(sizes > 0, sizes, 1)


def _james_stein(
    statistics: np.ndarray, directions: np.ndarray, responds: np.ndarray, borrows: Any
) -> tuple[np.ndarray, np.ndarray, float]:
    """Shrink towards equal slopes with no coupling, by the share of the scatter that is noise.

    Otherwise d² noisy couplings would drown d clear slopes. Also the share of couplings kept.
    """
    own = (statistics * directions).sum(axis=-1).ravel()
    couplings = statistics - blocks.column(own) * directions
    count = responds.sum() * (statistics.shape[-1] - 1)
    kept = _signal_share((couplings**2).sum(), count - 2)
    couplings = np.where(np.abs(couplings) > c.CLEAR_ENTRY, couplings, kept * couplings)
    known = own[responds]
    if len(known) >= c.LEAST_TO_SHARE and abs(known.sum()) > c.AGREEMENT * np.abs(known).sum():
        own = np.where(borrows, known.mean(), own)
    departures = own - own.mean()
    own = own.mean() + _signal_share((departures**2).sum(), len(own) - 3) * departures
    return own, couplings, kept


def _signal_share(squares: float, count: float) -> float:
    """Of a sum of squares to which noise gives `count`: none up to twice that, and then fast."""
    return 1 - (2 * count / max(squares, 2 * count)) ** 2 if count > 0 else 1.0
