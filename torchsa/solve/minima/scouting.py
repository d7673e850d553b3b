"""Finding each variable's order of magnitude, where its start and bounds mislead."""

import numpy as np

from torchsa.core.saved_state import Checkpointed, Fields, migration, rename
from torchsa.solve.minima import constants as c
from torchsa.solve.minima.stencil import Stencil


class Scouting(Checkpointed):
    """Widens a probe while it drowns in noise, or narrows it while it straddles a pit.

    Its leaps grow until the verdict turns, and then it bisects between `short` and `long`.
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
        "short",
        "long",
    )

    def __init__(self, width: np.ndarray) -> None:
        self.first = self.width = width
        self.is_open = np.ones(len(width), dtype=bool)
        self.was_significant = ~self.is_open
        self.trend = np.zeros_like(width)
        self.rounds, self.noise_square = 0, 0.0
        self.short, self.long = 0 * width, np.inf * width

    @migration(from_format=1)
    def _rename_fields(self, fields: Fields) -> None:
        rename(fields, was_clear="was_significant")
        fields["short"], fields["long"] = 0 * fields["first"], np.inf * fields["first"]

    def learn(self, stencil: Stencil, repeats: np.ndarray, extent: np.ndarray) -> None:
        """`repeats` are values at one point, and `extent` is the way to the farther bound."""
        self.rounds += 1
        square = float(np.nan_to_num(np.diff(repeats) ** 2).mean())
        self.noise_square += (square - self.noise_square) / self.rounds
        signal, noise = np.abs(stencil.rises).max(0), self.noise_square**0.5
        is_significant = signal > c.SIGNIFICANT * noise
        is_pit = (
            (stencil.rises.min(0) >= 0)
            & (signal > c.PIT * noise)
            & ((np.abs(stencil.change) < c.LOPSIDED * stencil.bend) | (stencil.spans.min(0) == 0))
        )
        is_short, is_long = ~is_significant & ~stencil.failed, is_pit | stencil.failed
        # One difference that barely stands out may be chance, so it must come twice.
        is_unsure = is_significant & ~self.was_significant & (signal < c.PLAIN * noise) & ~is_long
        self.was_significant = is_significant
        # The first verdict sets the direction, and the search is for the width where it turns.
        heading = np.where(self.trend == 0, is_short * 1.0 - is_long, np.sign(self.trend))
        is_judged = self.is_open & ~is_unsure & (heading != 0)
        is_short = np.where(heading > 0, is_short, ~is_long)
        self.short = np.where(is_judged & is_short, self.width, self.short)
        self.long = np.where(is_judged & ~is_short, self.width, self.long)
        self.trend = self.trend + is_judged * heading
        leap = np.minimum(
            c.SCOUTING_FACTOR ** (2 ** (np.abs(self.trend) - 2).clip(0)), c.LONGEST_LEAP
        )
        if not noise:  # No change at all may be chance, as when the cost is that of an event.
            leap = np.where(heading > 0, c.SCOUTING_FACTOR, leap)
        widest = np.maximum(np.minimum(extent / 2, c.FARTHEST * self.first), self.first)
        onward = np.clip(self.width * leap**heading, self.first / c.FARTHEST**2, widest)
        is_bracketed = (self.short > 0) & (self.long < np.inf)
        is_found = is_bracketed & (self.long <= 1.01 * c.SCOUTING_FACTOR * self.short)
        is_last = self.rounds == c.SCOUTING_ROUNDS
        within = np.where(
            is_found | is_last,
            np.where(heading > 0, self.long, self.short),
            np.sqrt(self.short) * np.sqrt(self.long),
        )
        is_lost = self.is_open & ~is_bracketed & (is_last | (is_judged & (onward == self.width)))
        self.width = np.where(is_judged, np.where(is_bracketed, within, onward), self.width)
        self.is_open = self.is_open & (is_unsure | is_judged) & ~is_found & ~is_lost & (not is_last)
        # Such a variable has no effect, or starts at its best. A box may still show the scale.
        others = self.width[~self.is_open & ~is_lost]
        usual = np.median(others) if len(others) else np.inf
        fallback = np.where(extent < c.FARTHEST * self.first, self.width, self.first)
        fallback = np.where(self.trend < 0, np.clip(usual, self.width, self.first), fallback)
        self.width = np.where(is_lost, fallback, self.width)
