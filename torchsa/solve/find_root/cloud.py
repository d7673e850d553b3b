"""The normal cloud of calls about the iterate, which is also how each variable's unit is found."""

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.saving.saved_state import Checkpointed
from torchsa.solve.domain import Domain
from torchsa.solve.find_root import blocks
from torchsa.solve.find_root import constants as c


class Cloud(Checkpointed):
    """Its points are centre + frame · z, for a standard normal z. Lengths in z are in widths."""

    checkpointed = ("frame",)

    def __init__(self, domain: Domain) -> None:
        # Bounds are often far wider than the range in which the function is of any use.
        size = np.where(domain.start != 0, np.abs(domain.start), np.inf)
        self.first = c.FIRST_WIDTH * np.minimum(domain.scale(), size)
        self._widest = np.minimum(c.WIDEST * self.first, (domain.high - domain.low) / 2)
        self.frame = blocks.from_diagonal(self.first)

    @property
    def widths(self) -> np.ndarray:
        """Each variable's standard deviation."""
        return blocks.row_lengths(self.frame)

    @property
    def directions(self) -> np.ndarray:
        """As rows, the unit z along which each variable changes."""
        return self.frame / blocks.column(self.widths)

    def offsets(self, pairs: int, rng: np.random.Generator) -> np.ndarray:
        """Orthogonal over the pairs if they are enough, which makes the best use of each."""
        normals = rng.standard_normal((pairs, len(self.first)))
        if pairs >= len(self.first) + c.SPARE_PAIRS:
            normals = np.linalg.qr(normals)[0] * np.sqrt(pairs)
        return self.in_variables(normals)

    def in_variables(self, moves: np.ndarray) -> np.ndarray:
        return blocks.apply(self.frame, moves)

    def in_widths(self, moves: np.ndarray) -> np.ndarray:
        return blocks.apply(np.linalg.inv(self.directions), moves / self.widths)

    def stretch(self, centre: np.ndarray, factors: np.ndarray, axes: np.ndarray) -> None:
        """Scale it along the rows of `axes`, within the bounds and above rounding error."""
        self.frame = self.frame @ blocks.transpose(axes) @ (blocks.column(factors) * axes)
        allowed = self.widths.clip(self.resolution(centre) / c.WIDENING, self._widest)
        left, sizes, right = np.linalg.svd(self.directions)
        shape = left @ (sizes.clip(c.DIGITS)[..., None] * right)
        self.frame = blocks.column(allowed) * shape

    def scale(self, centre: np.ndarray, factors: np.ndarray | float) -> None:
        """By one factor, or by one for each variable."""
        ones = np.ones_like(centre)
        self.frame = blocks.column(factors * ones) * self.frame
        self.stretch(centre, ones, blocks.from_diagonal(ones))

    def resolution(self, centre: np.ndarray) -> np.ndarray:
        """How closely a function without noise is solved. A root at 0 has no digits of its own."""
        return c.DIGITS * np.maximum(np.abs(centre), self.first * c.FEW_DIGITS)


def shortened(step: np.ndarray, reach: float) -> np.ndarray:
    """A step in widths, along its own direction, with no entry above `reach`."""
    return step * min(1.0, float(ratio(reach, np.abs(step).max())))
