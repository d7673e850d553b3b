"""Finding the levels whose quantile is an atom: one value that the costs take with real chance.

A tracked threshold only hovers near its quantile. That does no harm where the costs have a
density, but beside an atom it puts all of the atom's mass on one side. An atom shows as a tie, so
where a level falls on a tie of the ranked costs, the tied value is the threshold.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from torchsa.core.ranks import world_size
from torchsa.estimators.sample import Sample, layout_of
from torchsa.risk.base import by_stream
from torchsa.risk.tracker import Tracker
from torchsa.risk.window import order_statistic, tail_shares

# With so many costs in its tail, a run can rank them without the help of earlier calls.
_TAIL_COSTS = 20
# Rounding makes pairs among continuous costs, but hardly ever triples.
_MIN_COPIES = 3
# A tie with a smaller share of the tail can misplace only that share of the weight.
_MIN_TAIL_SHARE = 0.05
# The G statistic, on two degrees of freedom, that chance exceeds once in a million tests.
_STALE = 27.6


@dataclass(frozen=True)
class Ranking:
    """The atoms of one stream of costs.

    Attributes:
        found: For each level, whether it lies on an atom.
        history: The costs of earlier calls that are ranked with this call's. It may be empty.
        per_run: Whether each perturbed run is ranked alone, since its atoms may be its own.
    """

    found: np.ndarray
    history: np.ndarray
    per_run: bool = False

    def ordered(self, costs: np.ndarray) -> np.ndarray:
        return np.sort(np.concatenate([self.history, costs]))


@dataclass
class Atoms:
    """What one call shows of its atoms.

    Attributes:
        runs: The costs that give the call's value, by run, stream and replication.
        needed: The replications that make a run long: able to rank its costs without history.
        rankings: A ranking for each stream that has a level on an atom.
        unplaced: The streams that seem to have a level on an atom that moves, in runs too short
            to place it.
        undecided: The streams of which this call does not show whether their atom moves.
        vanished: The unplaced streams that lack a known atom beyond all chance.
    """

    runs: np.ndarray
    needed: int
    rankings: dict[int, Ranking] = field(default_factory=dict)
    unplaced: set[int] = field(default_factory=set)
    undecided: set[int] = field(default_factory=set)
    vanished: set[int] = field(default_factory=set)

    def quantiles(self, stream: int, levels: np.ndarray, run: np.ndarray) -> np.ndarray:
        """The quantiles that judge `run`, which has a row for each stream."""
        return quantiles_of(self.rankings[stream].ordered(self._costs(stream, run)), levels)

    def shares(
        self, stream: int, values: np.ndarray, run: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chances of a cost below each value, and of one that is at most it."""
        costs = self._costs(stream, run)
        ordered = np.sort(costs) if self.is_long else self.rankings[stream].ordered(costs)
        return _shares(ordered, values)

    def _costs(self, stream: int, run: np.ndarray) -> np.ndarray:
        return run[stream] if self.rankings[stream].per_run else self.runs[:, stream].ravel()

    @property
    def is_long(self) -> bool:
        return bool(self.runs.shape[2] >= self.needed)

    @property
    def per_run(self) -> bool:
        return any(ranking.per_run for ranking in self.rankings.values())


def find_atoms(sample: Sample, earlier: Tracker, tail: float) -> Atoms:
    """Rank each stream's costs, for a measure that rests on the share `tail` of them."""
    layout = layout_of(sample)
    tensors = layout.runs[1:] if layout.perturbed else [sample.costs]
    runs = np.stack([as_rows(run) for run in tensors])
    # Under forward differences the unperturbed run comes first, and gives the value alone.
    atoms = Atoms(runs[: len(sample.costs) // runs.shape[2]], round(_TAIL_COSTS / tail))
    levels, window = earlier.levels, earlier.window if earlier.count else runs[0, :, :0]
    for stream in _tied_streams(runs, window, levels):
        ranking = _rank(atoms, stream, np.sort(runs[:, stream]), window[stream], levels)
        if ranking and ranking.found.any():
            atoms.rankings[stream] = ranking
    return atoms


def _rank(
    atoms: Atoms, stream: int, runs: np.ndarray, history: np.ndarray, levels: np.ndarray
) -> Ranking | None:
    """Rank with the history if it has the same atoms, else alone. Doubts are noted in `atoms`."""
    quantiles, per_run = order_statistic(runs, levels), len(runs) > 1
    copies = np.array([_copies(run, values) for run, values in zip(runs, quantiles)])
    is_tied = copies >= _least_copies(runs.shape[1], levels)
    alone = Ranking(is_tied.max(0), history[:0], per_run)
    is_new = (copies > 1) & ~np.isin(quantiles, history)
    if not len(history) or (atoms.is_long and (per_run or (is_new & alone.found).any())):
        return alone
    costs = atoms.runs[:, stream].ravel()
    found, values = _recurring(history, costs, levels)
    is_stale = _disagreement(np.sort(history), np.sort(costs), values) > _STALE
    if atoms.is_long:
        return Ranking(found, history) if found.any() and not is_stale.any() else alone
    is_drawn = np.array([_copies(run, values) > 0 for run in runs])
    if is_stale.any() or is_new.any() or (is_drawn.any(0) & ~is_drawn.all(0)).any():
        atoms.unplaced.add(stream)
    elif found.any() and not is_drawn.any():
        atoms.undecided.add(stream)
    if (is_stale & ~is_drawn.any(0)).any():
        atoms.vanished.add(stream)
    # A short run's own quantiles are more biased than the tracked thresholds.
    return None if is_stale.any() else Ranking(found, history)


def as_rows(costs: Tensor) -> np.ndarray:
    return by_stream(costs.detach()).cpu().double().numpy()


def quantiles_of(ordered: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return order_statistic(ordered[None], levels)[0]


def _shares(ordered: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shares of the costs that are below each value, and that are at most it."""
    below, through = ordered.searchsorted(values), ordered.searchsorted(values, "right")
    return below / len(ordered), through / len(ordered)


def _copies(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    return ordered.searchsorted(values, "right") - ordered.searchsorted(values)


def _least_copies(size: int, levels: np.ndarray) -> np.ndarray:
    return np.maximum(_MIN_TAIL_SHARE * tail_shares(levels) * size, _MIN_COPIES)


def _tied_streams(runs: np.ndarray, window: np.ndarray, levels: np.ndarray) -> list[int]:
    """A quick screen, which spares continuous costs the work on each stream."""
    ordered = np.sort(np.hstack([window, *runs]))
    reach = max(math.ceil(_MIN_TAIL_SHARE * tail_shares(levels).min() * runs.shape[2]) - 1, 1)
    return np.flatnonzero((ordered[:, reach:] == ordered[:, :-reach]).any(1)).tolist()


def _recurring(
    history: np.ndarray, costs: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which levels lie on a tie that outlasts one call, and the values of those ties."""
    pooled = np.concatenate([history, costs])
    ordered = np.sort(pooled)
    values = quantiles_of(ordered, levels)
    found = _copies(ordered, values) >= _least_copies(len(pooled), levels)
    for value in np.unique(values[found]):
        places = np.flatnonzero(pooled == value)
        # Copies that lie closer together may come from one call, and their atom may have moved.
        if places[-1] - places[0] < len(costs) * world_size():
            found &= values != value
    return found, np.unique(values[found])


def _disagreement(first: np.ndarray, second: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each value, the G statistic of two ordered samples' counts below, at and above it."""
    counts = np.array(
        [
            len(ordered) * np.diff(_shares(ordered, values), axis=0, prepend=0, append=1)
            for ordered in (first, second)
        ]
    )
    expected = counts.sum(0) * counts.sum(1, keepdims=True) / (len(first) + len(second))
    ratios = np.divide(counts, expected, out=np.ones_like(counts), where=counts > 0)
    return 2 * (counts * np.log(ratios)).sum((0, 1))
