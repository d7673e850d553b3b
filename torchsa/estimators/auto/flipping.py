"""A call's flips, as terms for the replays and as the crossings of each stacked run."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchsa.estimators.auto.explanation import JOINED, ExplanationRow
from torchsa.estimators.auto.joining import Joining
from torchsa.estimators.auto.spreads import label_of
from torchsa.estimators.methods import bends
from torchsa.estimators.methods.flips import Chosen, Crossings, taken
from torchsa.estimators.methods.margins import Margins
from torchsa.estimators.methods.spread import Spread
from torchsa.estimators.orders import first_order_only
from torchsa.estimators.replays import Changes, Edit, Term
from torchsa.estimators.surrogate import ContrastTerms
from torchsa.simulation.watch.crossings import Flips, JumpFlipper, JumpKey, JumpSite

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
        self._order: np.ndarray | slice = slice(None)  # That of the flips' terms.
        self._sites, self._margins, self._spread, self._chosen = sites, margins, spread, chosen
        self._axes = {site.key: site.axis for site in sites}
        atoms = zip(sites, spread.atom[margins.starts[:-1]].tolist())
        self._atoms = {site.key: atom for site, atom in atoms if not np.isnan(atom)}
        self._tied = {sites[number].key[:2] for number in np.unique(margins.sites[chosen.tied])}

    @property
    def keys(self) -> set[JumpKey]:
        """The sites whose margins have a density."""
        scales = np.bincount(self._margins.traits.sites, self._spread.scale)
        return {site.key for site, scale in zip(self._sites, scales) if scale > 0}

    def terms(self, first_slot: int) -> list[Term]:
        cells, entries, weights, slots, *_ = self._chosen
        order = self._order = np.argsort(slots, kind="stable")
        items = [torch.from_numpy(part[order]) for part in (slots + first_slot, cells, entries)]
        edit = Edit(_JUMPS, None, *items) if len(order) else None
        term = Term(taken(first_order_only(weights), order), items[1], edit, None)
        after = first_slot + int(slots.max(initial=-1)) + 1
        return [term, self._joining.term(after)] if self._joining else [term]

    def unbent(
        self, costs: Tensor, replayed: Tensor, terms: ContrastTerms, share: float, sums: bends.Sums
    ) -> tuple[ContrastTerms, bends.Sums]:
        """The call's terms, corrected for the kinks that these flips and the earlier ones show."""
        entries, distances = self._chosen.entries[self._order], self._chosen.distances[self._order]
        if np.isnan(distances).all():
            return terms, sums
        end = len(terms.weights) - (int(self._joining.counts.clip(0).sum()) if self._joining else 0)
        labels, numbers = np.unique([label_of(s.key) for s in self._sites], return_inverse=True)
        own = bends.Measured(end - len(entries), numbers[self._margins.sites][entries], distances)
        return bends.corrected(terms, costs, replayed, own, labels.tolist(), share, sums)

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

    def rows(self) -> list[ExplanationRow]:
        margins, count = self._margins, len(self._sites)
        flips = np.bincount(margins.sites[self._chosen.entries], minlength=count)
        dense = self.keys
        moves = self._joining.counts if self._joining else np.full(count, -1)
        replays = (flips + np.maximum(moves, 0)) / len(margins.graph)
        return [
            ExplanationRow(
                site.key.operation,
                site.key.line,
                *(JOINED if is_joined else _FLIPPED if site.key in dense else _LEFT),
                replays=share,
            )
            for site, share, is_joined in zip(self._sites, replays.tolist(), moves >= 0)
        ]
