"""A call's moves over steps, as terms for the replays and as the crossings of each stacked run."""

import numpy as np
import torch

from torchsa.estimators.methods.flips import Crossings
from torchsa.estimators.methods.joins import Joined, Steps
from torchsa.estimators.methods.margins import Margins
from torchsa.estimators.orders import first_order_only
from torchsa.estimators.replays import Changes, Edit, Term
from torchsa.simulation.watch.crossings import JumpSite, Moves, Moving

# Draws are numbered from 1, and the flips of margins with a density go under 0.
_STEPS = -1


class Joining:
    """The moves that were chosen among a run's steps.

    Attributes:
        counts: For each site, its moves, or -1 if it has no steps.
    """

    def __init__(
        self, sites: list[JumpSite], margins: Margins, steps: Steps, joined: Joined
    ) -> None:
        self._sites, self._margins, self._joined = sites, margins, joined
        has_steps = np.bincount(margins.sites, steps.gap.reshape(margins.examples, -1).max(0)) > 0
        counts = np.bincount(margins.sites[joined.entries], minlength=len(sites))
        self.counts = np.where(has_steps, counts, -1)
        is_tied = has_steps & (joined.ties != "none")
        self._tied = {site.key[:2] for site, flag in zip(sites, is_tied) if flag}

    def term(self, first_slot: int) -> Term:
        cells = self._joined.cells
        slots = np.arange(len(cells)) - cells.searchsorted(cells)
        order = np.argsort(slots, kind="stable")
        # One entry may move both ways, so an item is known by its own number.
        items = [
            torch.from_numpy(part) for part in (slots[order] + first_slot, cells[order], order)
        ]
        edit = Edit(_STEPS, None, *items) if len(order) else None
        return Term(first_order_only(self._joined.weights)[items[2]], items[1], edit, None)

    def crossings(self) -> Crossings:
        margins, joined = self._margins, self._joined
        is_tied = np.array([site.key[:2] in self._tied for site in self._sites])[margins.sites]
        own = np.arange(len(is_tied)) - margins.starts[margins.sites]
        classes = np.where(is_tied, own * (joined.ties == "entry"), -1)
        moves = joined.cells, joined.entries, joined.weights, joined.targets
        return Crossings(*moves, classes, joined.tolerances, np.full(len(own), np.nan))

    def moving(self, changes: Changes) -> Moving:
        """The moves of one stacked run."""
        margins, joined, moves = self._margins, self._joined, {}
        for _, places in changes.get(_STEPS, ()):
            order = np.argsort(joined.entries[places.entries.numpy()], kind="stable")
            items = places.entries.numpy()[order]
            entries = joined.entries[items]
            columns = (
                places.cells.numpy()[order],
                entries - margins.starts[margins.sites[entries]],
                margins.values.reshape(len(margins.graph), -1)[joined.cells[items], entries],
                joined.targets[items],
                joined.tolerances[items],
            )
            found, counts = np.unique(margins.sites[entries], return_counts=True)
            parts = zip(*(torch.from_numpy(column).split(counts.tolist()) for column in columns))
            moves = {self._sites[number].key: Moves(*part) for number, part in zip(found, parts)}
        return Moving(moves, self._tied, joined.ties == "entry")
