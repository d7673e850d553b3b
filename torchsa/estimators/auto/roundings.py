"""Roundings of the parameters themselves. All rows share them, so each move takes a whole run."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.estimators.auto.explanation import JOINED, ExplanationRow
from torchsa.estimators.methods import flips, joins
from torchsa.estimators.methods.margins import Margins
from torchsa.estimators.orders import first_order_only
from torchsa.simulation.watch.crossings import JumpFlipper, JumpSite, Moves, Moving


class Roundings:
    """The entries to move by one step: all of them, or `most` that are scaled up.

    Args:
        sites: The roundings, each as one cell.
        is_backward: As for `joins.strides`.
        most: The allowance of runs.
        rng: Picks the entries, if there are too many.
    """

    def __init__(
        self, sites: list[JumpSite], is_backward: bool, most: int, rng: "np.random.Generator"
    ) -> None:
        self._groups = _alike(sites)
        firsts = [group[0] for group in self._groups]
        self._margins = margins = Margins(firsts, rows=1)
        parts = zip(firsts, np.split(margins.positions[0], margins.starts[1:-1]))
        self._strides = np.hstack([joins.strides(at, s.rounds, is_backward) for s, at in parts])
        finite = np.flatnonzero(np.isfinite(self._strides))
        self._entries = np.sort(rng.permutation(finite)[:most])
        self._share = len(self._entries) / max(len(finite), 1)

    def term(self, costs: Tensor, run: Callable[[JumpFlipper], Tensor]) -> Tensor:
        """What to add to `costs`: zero, with the slope of their change over each step.

        Each cost is compared with the one of its rank. That leaves the mean's change as it is, and
        gives a quantile or a tail's mean its own.
        """
        entries, costs = self._entries, costs.detach()
        found = first_order_only(self._margins.graph[0])[torch.from_numpy(entries)].to(costs)
        factors = (np.sign(self._strides[entries]) / self._share).tolist()
        order, term = costs.argsort(dim=0, stable=True), torch.zeros_like(costs)
        for entry, weight, factor in zip(entries, found - found.detach(), factors):
            ordered = run(self._flipper(entry)).sort(dim=0).values.to(costs)
            term = term + weight * factor * (costs.scatter(0, order, ordered) - costs)
        return term

    def rows(self) -> list[ExplanationRow]:
        counts = np.bincount(self._margins.sites[self._entries], minlength=len(self._groups))
        return [
            ExplanationRow(site.key.operation, site.key.line, *JOINED, replays=count / len(group))
            for group, count in zip(self._groups, counts.tolist())
            for site in group
        ]

    def _flipper(self, entry: int) -> JumpFlipper:
        number, margin = self._margins.sites[entry], self._margins.values[0, entry]
        own, target = entry - self._margins.starts[number], margin + self._strides[entry]
        move = Moves(*(torch.tensor([part], device="cpu") for part in (0, own, margin, target, 0)))
        moves = {site.key: move for site in self._groups[number]}
        return JumpFlipper((1,), {}, {}, {}, (), Moving(moves, (), False))


def _alike(sites: list[JumpSite]) -> list[list[JumpSite]]:
    """Grouped by what they round. A size that is rounded at each date takes one step, not many."""
    groups: dict[Any, list[list[JumpSite]]] = defaultdict(list)
    for site in sites:
        equal = groups[site.rounds, *site.position[0].tolist()]
        for group in equal:
            # In one graph, so that both have their slopes by the same parameters.
            if flips.move_together(*torch.cat([group[0].margin, site.margin])):
                group.append(site)
                break
        else:
            equal.append([site])
    return [group for equal in groups.values() for group in equal]
