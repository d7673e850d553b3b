"""The spread of each jump's margin, for calls with too few replications to show it."""

import functools
from collections import defaultdict
from typing import Any

import numpy as np

from torchsa.estimators.methods.margins import Margins
from torchsa.estimators.methods.spread import Spread, Traits, spread_of
from torchsa.simulation.watch.crossings import JumpKey, JumpSite

# By line and operation, for each visit: the fields of a `Spread`, stacked. It is checkpointed.
# What is known of the margins' atoms goes under `STEPS`, how far each rounding's argument has gone
# under `REACH`, and the last margins of small minibatches under `EXAMPLES`.
Spreads = dict[str, Any]
STEPS, REACH, EXAMPLES = "steps", "reach", "examples"
BENDS = "bends"  # What the flips have shown of kinks in their changes of cost.
# A loop's late visit that fewer rows reached says less than the visit before it.
_LEAST_ROWS = 8


def measured(runs: list[list[JumpSite]], rows: int) -> Spreads:
    """From the jumps of several runs at the same parameters."""
    visits: dict[JumpKey, list[Margins]] = defaultdict(list)
    for sites in runs:
        for site in sites:
            margins, earlier = Margins([site], rows), visits[site.key]
            if not earlier or earlier[0].values.shape == margins.values.shape:
                earlier.append(margins)
    # Visits that every run made are judged together, to find the tests of one quantity.
    common = [key for key, parts in visits.items() if len(parts) == len(runs)]
    spreads: dict[JumpKey, np.ndarray] = {}
    for keys in filter(None, [common, *([key] for key in visits.keys() - set(common))]):
        values, positions = (
            np.hstack([np.vstack([getattr(part, name) for part in visits[key]]) for key in keys])
            for name in ("values", "positions")
        )
        each = [np.any([part.traits for part in visits[key]], axis=0) for key in keys]
        numbers = np.repeat(range(len(keys)), [flags.shape[1] for flags in each])
        traits = Traits(numbers, *np.hstack(each)[1:])
        ends = np.cumsum([visits[key][0].values.shape[1] for key in keys])
        for key, part in zip(
            keys, np.split(np.array(spread_of(values, positions, traits)), ends[:-1], axis=1)
        ):
            # The next call has other examples, so a typical one stands for them.
            scale, widest, atom, is_kinked = part.reshape(4, visits[key][0].examples, -1)
            spreads[key] = np.array([np.median(scale, 0), widest.min(0), atom[0], is_kinked[0]])
    found: Spreads = {}
    for key in sorted(spreads):
        earlier_visits = found.setdefault(label_of(key), [])
        if not earlier_visits or len(visits[key]) * rows >= _LEAST_ROWS:
            earlier_visits += [spreads[key]] * (key.occurrence - len(earlier_visits))
    return found


def recalled(spreads: Spreads, sites: list[JumpSite], examples: int) -> tuple[Spread, bool]:
    """The spread of those sites, and whether all were known. The others get no term."""
    parts: list[Any] = []
    is_known = True
    for site in sites:
        visits = spreads.get(label_of(site.key), [])
        # A loop's last known visit stands for its later ones.
        part = visits[min(site.key.occurrence, len(visits)) - 1] if visits else None
        if part is None or part.shape[1] != site.margin.shape[1]:
            part, is_known = np.zeros((4, site.margin.shape[1])), False
        parts.append(part)
    return Spread(*np.tile(np.hstack(parts), examples)), is_known


def widened(spreads: Spreads, sites: list[JumpSite], margins: Margins) -> Spreads:
    """With the positions of these roundings inside their lines' reach."""
    if margins.positions is margins.values:
        return spreads
    table, reach = margins.positions.reshape(len(margins.graph), -1), dict(spreads.get(REACH, {}))
    ends = (way.reduceat(way.reduce(table), margins.starts[:-1]) for way in (np.fmin, np.fmax))
    for site, low, high in zip(sites, *(end.tolist() for end in ends)):
        if site.spacing < np.inf:
            known = reach.get(label_of(site.key), [np.inf, -np.inf])
            reach[label_of(site.key)] = [min(known[0], low), max(known[1], high)]
    return spreads | {REACH: reach}


def reach_of(spreads: Spreads, sites: list[JumpSite]) -> np.ndarray:
    """The lowest and the highest position of each site so far. Only a rounding's are kept."""
    reach = spreads.get(REACH, {})
    return np.array([reach.get(label_of(site.key), (-np.inf, np.inf)) for site in sites]).T


@functools.lru_cache(maxsize=2**16)  # Each call asks for each of its sites several times.
def label_of(key: JumpKey) -> str:
    return f"{key.line} {key.operation}"
