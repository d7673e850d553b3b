"""Finding each variable's order of magnitude, where its start and bounds mislead."""

import numpy as np

from torchsa.core.saved_state import Checkpointed, Fields, migration, rename
from torchsa.solve.minima.stencil import Stencil

REPEATS = 3
_ROUNDS = 12
_FACTOR = 3.0


class Scouting(Checkpointed):
    """Triples a width while its differences drown in noise, and cuts it while it straddles a pit.

    The noise that matters is what a shared seed leaves, so it is read from repeats of the point.
    """

    checkpointed = (
        "first",
        "width",
        "is_open",
        "was_significant",
        "trend",
        "rounds",
        "noise_square",
    )

    def __init__(self, width: np.ndarray) -> None:
        self.first = self.width = width
        self.is_open = np.ones(len(width), dtype=bool)
        self.was_significant = ~self.is_open
        self.trend = np.zeros_like(width)
        self.rounds, self.noise_square = 0, 0.0

    @migration(from_format=1)
    def _rename_fields(self, fields: Fields) -> None:
        rename(fields, was_clear="was_significant")

    def learn(self, stencil: Stencil, repeats: np.ndarray, extent: np.ndarray) -> None:
        """`repeats` are values at one point, and `extent` is the way to the farther bound."""
        self.rounds += 1
        square = float(np.nan_to_num(np.diff(repeats) ** 2).mean())
        self.noise_square += (square - self.noise_square) / self.rounds
        signal, noise = np.abs(stencil.rises).max(0), self.noise_square**0.5
        is_significant = signal > 2.5 * noise
        is_pit = (
            (stencil.rises.min(0) >= 0)
            & (signal > 10 * noise)
            & ((np.abs(stencil.change) < 0.2 * stencil.bend) | (stencil.spans.min(0) == 0))
        )
        widen = (
            ~is_significant & (self.trend >= 0) & (_FACTOR * self.width < extent) & ~stencil.failed
        )
        narrow = (is_pit | stencil.failed) & (self.trend <= 0)
        # One difference that barely stands out may be chance, so it must come twice.
        unsure = is_significant & ~self.was_significant & (signal < 20 * noise)
        self.was_significant = is_significant
        self.is_open = self.is_open & (widen | narrow | unsure)
        change = self.is_open * (widen.astype(float) - narrow)
        self.trend, self.width = self.trend + change, self.width * _FACTOR**change
        if self.rounds == _ROUNDS:  # Such a variable has no effect, or starts at its best.
            self.width = np.where(self.is_open, self.first, self.width)
            self.is_open = np.zeros_like(self.is_open)
