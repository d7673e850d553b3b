"""A call's flips, as terms for the replays and as the crossings of each stacked run."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchsa.estimators.auto.explanation import JOINED, Row
from torchsa.estimators.auto.joining import Joining
from torchsa.estimators.methods.flips import Chosen, Crossings, Margins
from torchsa.estimators.methods.spread import Spread
from torchsa.estimators.orders import first_order_only
from torchsa.estimators.replays import Changes, Edit, Term
from torchsa.simulation.crossings import Flips, JumpFlipper, JumpSite

# Draws are numbered from 1, so the changes of all the jumps go under this number.
_JUMPS = 0
_FLIPPED, _LEFT = ("flips", "it jumps"), ("none", "its margin has no density")


class Flipping:
    """The flips that were chosen among a run's jumps, and the moves over its steps."""

    def __init__(
        self,
        sites: list[JumpSite],
        margins: Margins,
        spread: Spread,
        chosen: Chosen,
        joining: Joining | None,
    ) -> None:
        self._joining = joining
        self._sites, self._margins, self._spread, self._chosen = sites, margins, spread, chosen
        self._axes = {site.key: site.axis for site in sites}
        atoms = zip(sites, spread.atom[margins.starts[:-1]].tolist())
        self._atoms = {site.key: atom for site, atom in atoms if not np.isnan(atom)}
        self._tied = {sites[number].key[:2] for number in np.unique(margins.sites[chosen.tied])}

    def terms(self, first_slot: int) -> list[Term]:
        cells, entries, weights, *_ = self._chosen
        slots = np.arange(len(cells)) - cells.searchsorted(cells)
        order = np.argsort(slots, kind="stable")
        items = [torch.from_numpy(part[order]) for part in (slots + first_slot, cells, entries)]
        edit = Edit(_JUMPS, None, *items) if len(order) else None
        term = Term(first_order_only(weights)[torch.from_numpy(order)], items[1], edit, None)
        after = first_slot + int(slots.max(initial=-1)) + 1
        return [term, self._joining.term(after)] if self._joining else [term]

    def flipper(self, cells: tuple[int, ...], changes: Changes) -> JumpFlipper:
        """What crosses the jumps of one stacked run."""
        flips = {}
        for _, places in changes.get(_JUMPS, ()):
            numbers = self._margins.sites[places.entries.numpy()]
            order = torch.from_numpy(np.argsort(numbers, kind="stable"))
            table = torch.from_numpy(self._margins.values).view(len(self._margins.graph), -1)
            columns: list[Tensor] = [
                places.cells,
                places.entries - torch.from_numpy(self._margins.starts[numbers]),
                table[places.sources, places.entries],
            ]
            found, counts = np.unique(numbers, return_counts=True)
            parts = zip(*(column[order].split(counts.tolist()) for column in columns))
            flips = {self._sites[number].key: Flips(*part) for number, part in zip(found, parts)}
        moving = self._joining.moving(changes) if self._joining else None
        return JumpFlipper(cells, self._axes, flips, self._atoms, self._tied, moving)

    def crossings(self) -> Iterator[Crossings]:
        """The same flips and moves, for the tape."""
        margins, (cells, entries, weights, *_) = self._margins, self._chosen
        atoms = self._spread.atom[margins.starts[margins.sites]]
        targets = -margins.values.reshape(len(margins.graph), -1)[cells, entries]
        if self._atoms:
            targets = np.where(np.isnan(atoms[entries]), targets, atoms[entries])
        is_tied = np.array([site.key[:2] in self._tied for site in self._sites])[margins.sites]
        mirrored = np.full(len(cells) * is_tied.any(), -1)
        yield Crossings(cells, entries, weights, targets, is_tied - 1, mirrored, atoms)
        if self._joining:
            yield self._joining.crossings()

    def rows(self) -> list[Row]:
        margins, count = self._margins, len(self._sites)
        flips = np.bincount(margins.sites[self._chosen.entries], minlength=count)
        scales = self._spread.scale.reshape(margins.examples, -1).max(0)
        is_random = np.bincount(margins.sites, scales, minlength=count) > 0
        moves = self._joining.counts if self._joining else np.full(count, -1)
        replays = (flips + np.maximum(moves, 0)) / len(margins.graph)
        return [
            Row(
                site.key.operation,
                site.key.line,
                *(JOINED if is_joined else _FLIPPED if has_density else _LEFT),
                replays=share,
            )
            for site, share, has_density, is_joined in zip(
                self._sites, replays.tolist(), is_random, moves >= 0
            )
        ]
