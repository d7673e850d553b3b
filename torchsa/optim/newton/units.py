"""How large each coordinate is, which is all that is known of its scale before any probe."""

import math

import numpy as np

from torchsa.optim.newton import constants as c
from torchsa.saving.saved_state import Checkpointed


class Units(Checkpointed):
    """A coordinate's unit is the largest size that it has had.

    A network's weights start at random, so one weight's size says nothing. There each tensor has
    one unit, its root mean square.

    Attributes:
        shapes: Those of the tensors that hold the coordinates.
        is_network: Whether two matrices or more started with entries of both signs.
        sizes: Each coordinate's unit.
    """

    checkpointed = ("shapes", "is_network", "sizes")

    def __init__(self, start: np.ndarray, shapes: list[tuple[int, ...]]) -> None:
        self.shapes = shapes
        parts = np.split(start, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        mixed = [len(s) > 1 and part.min() < 0 < part.max() for s, part in zip(shapes, parts)]
        self.is_network = bool(sum(mixed) > 1)
        sizes = self._sizes_of(start)
        self.sizes = np.where(sizes == 0, c.UNIT_OF_ZERO, sizes)

    def follow(self, point: np.ndarray, gradient: np.ndarray) -> None:
        """A coordinate without a slope only wanders, and must not do so ever faster."""
        self.sizes = np.maximum(self.sizes, self._sizes_of(point) * (self._effects(gradient) > 0))

    def first_scale(self, gradient: np.ndarray) -> np.ndarray:
        """The square root of an inverse Hessian under which a first step is short."""
        effects = self._effects(gradient)
        effects = np.maximum(effects, c.FIRST_SLOPE * effects.mean() or 1)
        return self.sizes * np.sqrt(c.FIRST_STEP / c.GAIN / effects)

    def damping(self, gradient: np.ndarray, probe: float) -> np.ndarray:
        """The least curvature to assume for each coordinate, for probes of that whitened size."""
        effects, share = (
            self._effects(gradient),
            c.NETWORK_DAMPING if self.is_network else c.DAMPING,
        )
        idle = (probe / c.WIDEST_IDLE_PROBE) ** 2
        return np.where(effects > 0, share * effects, idle) / self.sizes**2

    def _effects(self, gradient: np.ndarray) -> np.ndarray:
        """How much a move by each coordinate's unit would change the cost, if that could show."""
        effects = self._sizes_of(gradient) * self.sizes
        return effects * (effects > c.IDLE * effects.max())

    def _sizes_of(self, vector: np.ndarray) -> np.ndarray:
        if not self.is_network:
            return np.abs(vector)
        counts = np.array([math.prod(shape) for shape in self.shapes])
        return np.sqrt(np.add.reduceat(vector**2, counts.cumsum() - counts) / counts).repeat(counts)
