"""`Auto` on the tape: the same choice of flips, each of which recomputes only what it changes."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.core.streams import derive_seed
from torchsa.estimators.auto import spreads
from torchsa.estimators.auto.flipping import Flipping
from torchsa.estimators.auto.survey import FlipPlan, Survey
from torchsa.estimators.call import Call
from torchsa.estimators.methods import edges, flips
from torchsa.estimators.surrogate import ContrastTerms
from torchsa.simulation.tape.program import MarginTies, Pass
from torchsa.simulation.watch.crossings import JumpSite

if TYPE_CHECKING:
    from torchsa.estimators.taping.objective import Tables

# So many flips, spread over the tape, show how far a change reaches.
_TRIALS = 3


class Flipped(NamedTuple):
    """Some flips: their cells, their weights with a graph, and the costs that they led to."""

    cells: np.ndarray
    weights: Tensor
    costs: np.ndarray


class TapedCall:
    """A call whose first run was on the tape.

    Args:
        call: The call.
        tables, run: That run.
        allowance: The flips of each cell may take the work of about so many whole runs.
        is_strict: Whether the allowance counts flips, however cheap they are.
    """

    def __init__(
        self, call: Call, tables: "Tables", run: Pass, allowance: int, is_strict: bool
    ) -> None:
        self._call, self._tables, self._tape = call, tables, call.tape
        self._run, self._most, tape = run, allowance, self._tape
        sites = np.append(np.arange(len(tape.columns)), tape.contrast_sites[0])
        if len(sites) > allowance and not is_strict:
            # If the two paths soon meet again, a flip is a small part of a run, and more are made.
            some = np.linspace(0, len(sites) - 1, _TRIALS).astype(int)
            targets = torch.cat([-tables.margins[0], tables.others[0]]).numpy(force=True)
            work = run.flipped(0 * some, sites[some], targets[some], tape.examples)[1]
            self._most = allowance * len(tape.program) // work

    def replayed(
        self, share: float, earlier: spreads.Spreads
    ) -> tuple[FlipPlan, tuple[Tensor, ContrastTerms] | None] | None:
        """The plan that was followed, and its terms. It is `None` if some flip broke the model."""
        counts, plans = list(self._contrasts()), iter([FlipPlan(None, None, False)])
        if len(self._tape.columns):
            sites = self._sites(self._tables)
            seen = self._tape.seen if self._call.is_repeated else None
            survey = Survey(self._call, sites, earlier, self._rerun, self._tables.margins, seen)
            plans = survey.plans(share, self._most)
        for plan in plans:
            parts = [*counts, *(self._crossings(plan.flipping) if plan.flipping else ())]
            if all(np.isfinite(part.costs).all() for part in parts):
                return plan, self._terms(parts) if parts else None
            if not plan.has_steps:
                break
        return None

    def _sites(self, tables: "Tables") -> list[JumpSite]:
        return self._tape.columns.sites(tables.margins, tables.sizes, tables.ties, has_graph=False)

    def _rerun(self, stream: int, rows: int) -> list[JumpSite]:
        self._call.evaluations += rows
        outcome = self._tape.run(self._call, self._call.stream_key(stream), rows, is_whole=True)
        return self._sites(outcome[0] if outcome else self._tables)

    def _contrasts(self) -> Iterator[Flipped]:
        weights, sites = self._tables.weights, self._tape.contrast_sites
        if not weights.numel():
            return
        others = self._tables.others.numpy()
        cells, entries = np.indices(others.shape).reshape(2, -1)
        rng = np.random.default_rng(derive_seed(self._call.key, "contrasts"))
        picked, chances = flips.systematic(cells, np.ones(len(cells)), self._most, rng)
        cells, entries, scales = cells[picked], entries[picked], torch.from_numpy(chances[picked])
        places = sites[cells % len(sites), entries]
        costs = self._run.flipped(cells, places, others[cells, entries], len(sites))[0]
        found = flips.entries_of(weights, cells, entries) / scales.to(weights)
        is_sound = torch.from_numpy(np.isfinite(costs).all(1))
        if not (is_sound.all() or edges.moves(found[~is_sound])):  # They can never be drawn.
            cells, found, costs = cells[is_sound.numpy()], found[is_sound], costs[is_sound.numpy()]
        yield Flipped(cells, found, costs)

    def _crossings(self, flipping: Flipping) -> Iterator[Flipped]:
        examples, count = self._tape.examples, len(self._tape.columns)
        for crossings in flipping.crossings():
            cells, entries, ties = crossings.cells, crossings.entries, None
            if (crossings.classes >= 0).any():  # Each example has classes of its own.
                classes = crossings.classes * examples + np.arange(examples)[:, None]
                atoms = np.tile(crossings.atoms, examples)
                ties = MarginTies(classes.ravel(), crossings.tolerances, atoms)
            sites = entries if examples == 1 else cells % examples * count + entries
            costs = self._run.flipped(cells, sites, crossings.targets, examples, ties)[0]
            yield Flipped(cells, crossings.weights, costs)

    def _terms(self, parts: list[Flipped]) -> tuple[Tensor, ContrastTerms]:
        first, examples = self._tables.costs.detach(), self._tape.examples
        cells, found = (np.concatenate([part[at] for part in parts]) for at in (0, 2))
        costs, places = torch.from_numpy(found).to(first), np.arange(len(cells))
        if self._call.batch is not None:
            # A risk measure reads whole rows, so the examples' flips share copies of theirs.
            order = np.argsort(cells, kind="stable")
            places[order] = np.arange(len(cells)) - cells[order].searchsorted(cells[order])
            pairs = places * len(first) + cells // examples
            copies, places = np.unique(pairs, return_inverse=True)
            places = places * examples + cells % examples
            whole = first[torch.from_numpy(copies % len(first))].view(-1, costs.shape[1])
            costs = whole.index_copy(0, torch.from_numpy(places), costs)
        count, own = math.prod(self._call.cells()), torch.from_numpy(cells)
        self._call.stats["flips"] = len(cells) / len(first)
        weights = torch.cat([part.weights for part in parts])
        terms = ContrastTerms(count, weights, own, torch.from_numpy(count + places), own)
        return costs.view(-1, *first.shape[1:]), terms
