"""What is known of each jump's atoms, from call to call."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from torchsa.estimators.auto.spreads import label_of
from torchsa.estimators.methods.atoms import UNSURE, gaps_and_scales
from torchsa.estimators.methods.flips import LEAST_ROWS
from torchsa.estimators.methods.joins import Steps
from torchsa.estimators.methods.margins import Margins
from torchsa.simulation.watch.crossings import JumpSite

# A float64 margin may hold draws that were rounded to float32.
_FINEST = torch.finfo(torch.float32).eps


@dataclass(frozen=True)
class Known:
    """By line and operation. Its fields are checkpointed.

    Gaps and scales stay right when a parameter shifts a margin, as a margin's place would not.

    Attributes:
        atoms: The gaps and the scales, as `(visits, 2, examples, entries)`.
        signs: Whether a margin has ever been negative, zero and positive.
        shared: The shapes of its margins that do not follow the count of rows.
    """

    atoms: dict[str, np.ndarray] = field(default_factory=dict)
    signs: dict[str, list[bool]] = field(default_factory=dict)
    shared: dict[str, list[list[int]]] = field(default_factory=dict)

    def fields(self) -> dict[str, Any]:
        return dict(vars(self))

    def covers(self, sites: list[JumpSite], margins: Margins) -> bool:
        """Whether all are known. A rare count may have seemed constant until now."""
        if any(_label(site, margins.examples) not in self.atoms for site in sites):
            return False
        varies = (margins.positions != margins.positions[0]).any(0)
        return not np.isnan(self._recalled(sites, margins.examples)[0, varies]).any()

    def with_signs(self, sites: list[JumpSite], margins: Margins) -> "Known":
        values, signs = margins.values.reshape(len(margins.graph), -1), dict(self.signs)
        seen = np.array([(values < 0).any(0), (values == 0).any(0), (values > 0).any(0)])
        each = np.logical_or.reduceat(seen, margins.starts[:-1], 1)
        labels = np.array([label_of(site.key) for site in sites], dtype=object)
        for label in dict.fromkeys(labels):
            flags = each[:, labels == label].any(1)
            signs[label] = np.logical_or(flags, signs.get(label, False)).tolist()
        return replace(self, signs=signs)

    def with_atoms(self, runs: list[list[JumpSite]], rows: int) -> "Known":
        """From the jumps of some runs at the same parameters."""
        examples = len(runs[0][0].margin) // rows
        visits: dict[str, dict[int, list[JumpSite]]] = defaultdict(lambda: defaultdict(list))
        for site in (site for sites in runs for site in sites):
            visits[_label(site, examples)][site.key.occurrence].append(site)
        atoms = dict(self.atoms)
        for label, parts in visits.items():
            atoms[label] = _measured(parts, rows, examples, atoms.get(label))
        return replace(self, atoms=atoms)

    def steps(self, sites: list[JumpSite], margins: Margins) -> Steps:
        gap, scale = self._recalled(sites, margins.examples)
        # A rounding's own steps are a whole number apart, even if nothing in it is random.
        gap = np.where(margins.roundings != "", gap != 0, np.nan_to_num(gap))
        below, zero, above = np.array([self.signs[label_of(s.key)] for s in sites], dtype=int).T
        side = (zero * (above - below))[margins.traits.sites]
        return Steps(gap * ~margins.traits.is_kinked, scale, side)

    def _recalled(self, sites: list[JumpSite], examples: int) -> np.ndarray:
        """Each column's gap and scale. A loop's last known visit stands for its later ones."""
        lines = (self.atoms[_label(site, examples)] for site in sites)
        parts = [line[min(s.key.occurrence, len(line)) - 1] for s, line in zip(sites, lines)]
        return np.concatenate(parts, axis=2).reshape(2, -1)


def _label(site: JumpSite, examples: int) -> str:
    return f"{label_of(site.key)} {examples} {site.margin.shape[1]}"


def _measured(
    visits: dict[int, list[JumpSite]], rows: int, examples: int, earlier: np.ndarray | None
) -> np.ndarray:
    """One line's gaps and scales."""
    first = next(iter(visits.values()))[0]
    found = np.zeros((max(visits), 2, examples, first.margin.shape[1]))
    found[:, 0] = np.nan
    eps = torch.finfo(first.margin.dtype).eps
    for runs in {len(sites) for sites in visits.values() if len(sites) * rows >= LEAST_ROWS // 4}:
        numbers = [number for number, sites in visits.items() if len(sites) == runs]
        table = torch.stack([torch.cat([s.position for s in visits[k]]) for k in numbers], dim=1)
        wide = table.to(torch.promote_types(table.dtype, torch.float32)).cpu().numpy()
        sizes = np.repeat([visits[k][0].rounding / eps for k in numbers], table.shape[2])
        each = gaps_and_scales(
            wide.reshape(runs * rows, -1), np.tile(sizes, examples), max(eps, _FINEST)
        )
        each = each.reshape(2, examples, len(numbers), -1)
        found[np.array(numbers) - 1] = each.transpose(2, 0, 1, 3)
    # Where the sample cannot tell, the earlier calls speak, and for a constant the other visits.
    gaps = found[:, 0]
    before = np.full_like(gaps[0], np.nan) if earlier is None else _usual(earlier[:, 0])
    gaps[:] = np.where(gaps == UNSURE, np.nan_to_num(before), gaps)
    for usual in (_usual(gaps), before):
        gaps[:] = np.where(np.isnan(gaps), usual, gaps)
    return found


def _usual(gaps: np.ndarray) -> np.ndarray:
    """The median over the visits that have a gap, or NaN."""
    middles = (~np.isnan(gaps)).sum(0, keepdims=True) // 2
    return np.take_along_axis(np.sort(gaps, axis=0), middles, axis=0)[0]
