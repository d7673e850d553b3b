"""What is known of each jump's atoms, from call to call."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from torchsa.estimators.auto.spreads import label_of
from torchsa.estimators.methods.atoms import gaps_and_scales
from torchsa.estimators.methods.flips import LEAST_ROWS, Margins
from torchsa.estimators.methods.joins import Steps
from torchsa.simulation.crossings import JumpSite

# A float64 margin may hold draws that were rounded to float32.
_FINEST = torch.finfo(torch.float32).eps


@dataclass(frozen=True)
class Known:
    """By line and operation. Its fields are checkpointed.

    Gaps and scales stay right when a parameter shifts a margin, as a margin's place would not.

    Attributes:
        atoms: The gaps and the scales, as `(visits, 2, examples, entries)`.
        signs: Whether a margin has ever been negative, zero and positive.
        shared: The shapes of a rounding that do not follow the count of rows.
    """

    atoms: dict[str, np.ndarray] = field(default_factory=dict)
    signs: dict[str, list[bool]] = field(default_factory=dict)
    shared: dict[str, list[list[int]]] = field(default_factory=dict)

    def fields(self) -> dict[str, Any]:
        return dict(vars(self))

    def covers(self, sites: list[JumpSite], examples: int) -> bool:
        return all(_label(site, examples) in self.atoms for site in sites)

    def with_signs(self, sites: list[JumpSite], margins: Margins) -> "Known":
        values, signs = margins.values.reshape(len(margins.graph), -1), dict(self.signs)
        seen = np.array([(values < 0).any(0), (values == 0).any(0), (values > 0).any(0)])
        for site, flags in zip(sites, np.logical_or.reduceat(seen, margins.starts[:-1], 1).T):
            label = label_of(site.key)
            signs[label] = (flags | signs.get(label, False)).tolist()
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

    def steps(self, sites: list[JumpSite], examples: int) -> Steps:
        parts = []
        for site in sites:
            visits = self.atoms[_label(site, examples)]
            gap, scale = visits[min(site.key.occurrence, len(visits)) - 1]
            is_below, is_zero, is_above = self.signs[label_of(site.key)]
            # A rounding's own steps are a whole number apart, even if nothing in it is random.
            gap = (gap != 0) * 1.0 if site.rounds else gap * (not site.is_kinked)
            parts.append([gap, scale, np.full_like(gap, is_zero * (is_above - is_below))])
        return Steps(*np.nan_to_num(np.concatenate(parts, axis=2)).reshape(3, -1))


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
    # A constant says nothing of its gap, so the other visits speak for it, or the earlier calls.
    for source in (found, found if earlier is None else earlier):
        gaps = np.sort(source[:, 0], axis=0)
        usual = np.take_along_axis(gaps, (~np.isnan(gaps)).sum(0, keepdims=True) // 2, axis=0)
        found[:, 0] = np.where(np.isnan(found[:, 0]), usual, found[:, 0])
    return found
