"""Replays of a run with single entries changed, stacked side by side as the rows of few runs."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torchsa.core.costs import check_finite
from torchsa.core.devices import sent
from torchsa.core.modules import repeated_runs
from torchsa.core.streams import derive_seed
from torchsa.estimators.call import Call
from torchsa.estimators.surrogate import ContrastTerms
from torchsa.simulation.draws.noise import CannotStack, Method, Noise, RecordedNoise
from torchsa.simulation.trace import Change, Contrast, Drawn, Places, Site, Trace

MAX_REPLAYS = 10_000
# One stacked run holds at most so many drawn numbers, and so many costs.
_STACKED_DRAWS, _STACKED_COSTS = 2**22, 2**16


class Edit(NamedTuple):
    """A change to one site, at one entry for each of some cells.

    A *slot* is a copy of the first run in which each cell has at most one change. The items are in
    the order of their slots, and then of their cells.
    """

    site: int
    change: Change | None
    slots: Tensor
    cells: Tensor
    entries: Tensor


class Term(NamedTuple):
    """Contrasts that were chosen: a weight for each item of the edits."""

    weights: Tensor
    cells: Tensor
    plus: Edit | None
    minus: Edit | None


# The changes of one stacked run, by site.
Changes = dict[int, list[tuple[Change | None, Places]]]
# Makes a stacked run, and returns its costs. The rows are as for `ReplayedNoise`.
Replay = Callable[[Tensor | None, Changes], Tensor]


def chosen_terms(
    call: Call, contrasts: list[tuple[int, Contrast]], most: int | None, estimator: str
) -> list[Term]:
    """The terms of all the contrasts' entries, or of a random subset that is scaled up."""
    counts = [term.weight.shape[1] for _, term in contrasts]
    total, needed = sum(counts), sum(term.replays for _, term in contrasts)
    sides = max(term.replays // count for (_, term), count in zip(contrasts, counts))
    if most is None and needed > MAX_REPLAYS:
        raise ValueError(
            f"{estimator} needs {needed:,} replays here, and makes at most {MAX_REPLAYS:,} "
            "unasked. Pass max_replays=100 for a random subset, or batch= if the draws belong to "
            "independent examples."
        )
    kept = total if most is None or needed <= most else most // sides
    generator = torch.Generator().manual_seed(derive_seed(call.key, "replays"))
    picked = torch.randperm(total, generator=generator, device="cpu") < kept
    terms, used = [], 0
    for (site, contrast), mask in zip(contrasts, picked.split(counts)):
        if not len(entries := mask.nonzero()[:, 0]):
            continue
        items = torch.arange(len(entries) * len(contrast.weight), device="cpu")
        slots, cells = items // len(contrast.weight), items % len(contrast.weight)
        edits = []
        for change in (contrast.plus, contrast.minus):
            edits.append(change and Edit(site, change, slots + used, cells, entries[slots]))
            used += len(entries) if change else 0
        weights = contrast.weight[:, entries].T.reshape(-1) * (total / kept)
        terms.append(Term(weights, cells, *edits))
    return terms


def edits_of(terms: list[Term]) -> list[Edit]:
    return [edit for term in terms for edit in (term.plus, term.minus) if edit]


def replay_terms(
    call: Call, trace: Trace, terms: list[Term], replay: Replay, size: int
) -> tuple[Tensor, ContrastTerms]:
    """The costs of the replays that `terms` need, with at most `size` rows in one run."""
    if not (edits := edits_of(terms)):
        weights, cells = (sent(part, trace.costs.device) for part in terms[0][:2])
        count = math.prod(call.cells())
        return trace.costs.detach()[:0], ContrastTerms(count, weights, cells, cells, cells)
    with repeated_runs([]) as buffers:

        def run_all(layout: _Layout, size: int) -> tuple[_Layout, list[Tensor]]:
            results = []
            for rows, changes in layout.stacks(size):
                try:
                    results.append(replay(rows, changes))
                finally:
                    buffers.restore()
            return layout, results

        outcome = None
        with suppress(CannotStack):
            outcome = run_all(_Layout(call, edits, True), size) if trace.is_stackable else None
        layout, results = outcome or run_all(_Layout(call, edits, False), call.replications)
    costs = torch.cat(results)
    check_finite(costs, " in a replay")
    call.evaluations += len(costs)
    replays = len(costs) / call.replications
    call.stats.update(replays=int(replays) if replays % 1 == 0 else replays, runs=1 + len(results))
    return costs, layout.contrast_terms(terms, costs.device)


def capacity(trace: Trace, noise: RecordedNoise, most: int | None) -> int:
    """How many copies of the first run to stack."""
    kept = [*(entry.value for entry in noise.entries.values()), *noise.loops.values()]
    drawn = max(sum(map(Tensor.numel, kept)), 1)
    return most or max(min(_STACKED_DRAWS // drawn, _STACKED_COSTS // trace.costs.numel()), 1)


def changed(method: Method, changes: Changes) -> Method:
    """`method`, followed by the changes of a stacked run."""

    def draw(site: Site, noise: Noise) -> Drawn:
        drawn = method(site, noise)
        for change, places in changes.get(noise.order, ()):
            drawn = change(site, drawn, places) if change else drawn
        return drawn

    return draw


class _Layout:
    """The rows of all the replays, slot after slot. If `is_sparse`, unchanged rows are left out."""

    def __init__(self, call: Call, edits: list[Edit], is_sparse: bool) -> None:
        self._rows, self._examples, self._edits = call.replications, call.batch or 1, edits
        slots = 1 + max(int(edit.slots[-1]) for edit in edits)
        self._cells = self._rows * self._examples
        self._kept = torch.arange(slots * self._rows, device="cpu")
        positions = [edit.slots * self._cells + edit.cells for edit in edits]
        if is_sparse and sum(map(len, positions)) < slots * self._cells:
            rows = [position // self._examples for position in positions]
            is_used = torch.zeros_like(self._kept, dtype=torch.bool)
            is_used[torch.cat(rows)] = True
            self._kept, places = self._kept[is_used], is_used.cumsum(0) - 1
            positions = [
                places[row] * self._examples + position % self._examples
                for row, position in zip(rows, positions)
            ]
        self._positions = {id(edit): position for edit, position in zip(edits, positions)}

    def stacks(self, size: int) -> Iterator[tuple[Tensor | None, Changes]]:
        """Each stacked run's rows of the first run, and its changes."""
        stacks = self._kept.split(size)
        starts = torch.arange(len(stacks) + 1, device="cpu") * (size * self._examples)
        changes: list[Changes] = [{} for _ in stacks]
        for edit in self._edits:
            position = self._positions[id(edit)]
            first, last = (int(position[end]) // (size * self._examples) for end in (0, -1))
            cuts = torch.searchsorted(position, starts[first : last + 2]).tolist()
            for stack, low, high in zip(range(first, last + 1), cuts, cuts[1:]):
                cells = position[low:high] - starts[stack]
                places = Places(cells, edit.cells[low:high], edit.entries[low:high])
                changes[stack].setdefault(edit.site, []).append((edit.change, places))
        for rows, stack_changes in zip(stacks, changes):
            is_whole = len(rows) == self._rows and int(rows[-1] - rows[0]) == self._rows - 1
            yield (
                None if is_whole and not rows[0] % self._rows else rows % self._rows,
                stack_changes,
            )

    def contrast_terms(self, terms: list[Term], device: torch.device) -> ContrastTerms:
        def places(edit: Edit | None, term: Term) -> Tensor:
            return term.cells if edit is None else self._cells + self._positions[id(edit)]

        columns = [(t.weights, t.cells, places(t.plus, t), places(t.minus, t)) for t in terms]
        weights, *indices = (torch.cat([sent(part, device) for part in c]) for c in zip(*columns))
        return ContrastTerms(self._cells, weights, *indices)
