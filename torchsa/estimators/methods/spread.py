"""What a sample of margins says about the kernel that each jump can take."""

from typing import NamedTuple

import numpy as np

# So many rows show a spread well enough.
_SAMPLED_ROWS = 1024
# For a normal law, in standard deviations: the interquartile range, and the distance from the
# centre that holds a fifth of it.
_QUARTILES, _FIFTH = 1.349, 0.2533
# The nearest rows are a cluster of their own if half as many again lie so many times farther off.
# It takes so many rows to say so.
_GAP, _CLUSTER = 4.0, 8
# A column with fewer distinct values than this, most of them repeated, holds counts.
_LATTICE = 64
# An atom within this share of the scale is in the kernel's way.
_NEAR = 0.25
# Columns that agree on so many rows, once standardised, test one quantity.
_COMPARED_ROWS, _AGREEMENT = 8, 200
# Sites that test one margin are looked for among about so many margins.
_TIE_NUMBERS = 2**14


class Traits(NamedTuple):
    """What is known of each column from its operation alone.

    Attributes:
        sites: The number of its site.
        is_periodic: Whether it has a jump at every step, as rounding has.
        is_kinked: Whether a crossing's effect has a kink at the jump.
        has_ties: Whether it is a gap in an order that has ties.
    """

    sites: np.ndarray
    is_periodic: np.ndarray
    is_kinked: np.ndarray
    has_ties: np.ndarray


class Spread(NamedTuple):
    """For each column of margins.

    Attributes:
        scale: The size of its noise near the jump, or 0 if it has no density.
        widest: The distance to the nearest other jump of the same quantity.
        atom: The margin of rows that are clamped on or beside the jump, or NaN if there are none.
        is_kinked: 1 if it, or a test of the same margin, is.
    """

    scale: np.ndarray
    widest: np.ndarray
    atom: np.ndarray
    is_kinked: np.ndarray


@np.errstate(invalid="ignore", over="ignore", divide="ignore")
def spread_of(margins: np.ndarray, positions: np.ndarray, traits: Traits) -> Spread:
    """From arrays with a row for each replication."""
    has_zero = (margins == 0).any(0) | traits.has_ties
    margins, positions = margins[:_SAMPLED_ROWS], positions[:_SAMPLED_ROWS]
    ordered = np.sort(np.ascontiguousarray(positions.T))
    is_repeat = np.diff(ordered, prepend=np.nan) == 0
    # An atom, such as a clamped value or a large number for "never", counts once.
    distinct = np.sort(np.where(is_repeat | ~np.isfinite(ordered), np.inf, ordered))
    counts = np.isfinite(distinct).sum(1)
    scale = (_at(distinct, counts, 0.75) - _at(distinct, counts, 0.25)) / _QUARTILES
    scale = np.where(traits.is_periodic, scale, np.fmin(scale, _local_scale(distinct, counts)))
    atoms = (is_repeat[:, 1:] & ~is_repeat[:, :-1]).sum(1)
    is_lattice = (counts < _LATTICE) & (2 * atoms > counts)
    scale = np.where(np.isfinite(scale) & ~is_lattice, scale, 0)
    atom = np.where(has_zero, 0, _nearest_atom(margins, _NEAR * scale))
    return Spread(scale, _distance_to_neighbours(margins), *_shared(margins, traits, atom))


def _at(ordered: np.ndarray, counts: np.ndarray, share: float) -> np.ndarray:
    """A quantile of the first `counts` entries of each sorted row."""
    return ordered[np.arange(len(ordered)), (np.maximum(counts - 1, 0) * share).round().astype(int)]


def _local_scale(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Near the jump a skewed or a mixed law may change much faster than its whole range says."""
    distances = np.sort(np.abs(values))
    scale = np.where(counts >= 5 * _CLUSTER, _at(distances, counts, 0.2) / _FIFTH, np.inf)
    size = _CLUSTER
    while (wider := size * 3 // 2) <= distances.shape[1]:
        is_apart = (distances[:, wider - 1] > _GAP * distances[:, size - 1]) & (counts >= wider)
        if len(rows := np.flatnonzero(is_apart)):
            part, reach = values[rows], _GAP * distances[rows, size - 1, None]
            first, end = (part < -reach).sum(1), (part <= reach).sum(1)
            low, high = (first + (end - first - 1) * share for share in (0.25, 0.75))
            spans = _between(part, high) - _between(part, low)
            scale[rows] = np.minimum(scale[rows], spans / _QUARTILES)
        size = wider
    return scale


def _between(ordered: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each row's value at a place that need not be whole."""
    low, high = (ordered[range(len(places)), at(places).astype(int)] for at in (np.floor, np.ceil))
    return low + (high - low) * (places % 1)


def _nearest_atom(margins: np.ndarray, reach: np.ndarray) -> np.ndarray:
    ordered = np.sort(np.ascontiguousarray(margins.T))
    lag = 1 if len(margins) < _LATTICE else 2  # In a larger sample, a pair may be chance.
    is_atom = (ordered[:, lag:] == ordered[:, :-lag]) & (np.abs(ordered[:, lag:]) < reach[:, None])
    atoms = np.hstack([np.where(is_atom, ordered[:, lag:], np.inf), np.inf + reach[:, None]])
    nearest = atoms[np.arange(len(atoms)), np.abs(atoms).argmin(1)]
    return np.where(np.isfinite(nearest), nearest, np.nan)


def _shared(margins: np.ndarray, traits: Traits, atom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One atom and one kind of kernel for each site, and for the sites that test one margin."""
    sites = traits.sites
    atoms, kinked = np.full(sites.max() + 1, np.nan), np.bincount(sites, traits.is_kinked) > 0
    found = np.flatnonzero(~np.isnan(atom))
    found = found[np.argsort(-np.abs(atom[found]))]
    atoms[sites[found]] = atom[found]
    if (len(found) or kinked.any()) and len(atoms) > 1:
        sample = np.abs(margins[: min(max(_TIE_NUMBERS // len(sites), _COMPARED_ROWS), _LATTICE)])
        order = np.argsort(sample)
        sample = np.take_along_axis(sample, order, 1)
        is_tie = (sample[:, 1:] == sample[:, :-1]) & (sample[:, 1:] > 0) & (sample[:, 1:] < np.inf)
        ends = sites[order[:, 1:][is_tie]], sites[order[:, :-1][is_tie]]
        keys = np.minimum(*ends) * len(atoms) + np.maximum(*ends)
        keys, counts = np.unique(keys, return_counts=True)
        links = np.array(np.divmod(keys[counts > 1], len(atoms)))  # A single tie may be chance.
        kinked, atoms = _linked(kinked, links), np.where(_linked(atoms == 0, links), 0, atoms)
    return atoms[sites], kinked[sites].astype(float)


def _linked(flags: np.ndarray, links: np.ndarray) -> np.ndarray:
    """The flags, spread along the links, which are the columns."""
    flags = flags.copy()
    while (is_new := flags[links[0]] != flags[links[1]]).any():
        flags[links[:, is_new]] = True
    return flags


def _distance_to_neighbours(margins: np.ndarray) -> np.ndarray:
    """In `a < x < b`, a kernel at a must not reach b: a flip would leave the other test stale."""
    widest = np.full(margins.shape[1], np.inf)
    sample = margins[:_COMPARED_ROWS].astype(float)
    mean = sample.mean(0)
    deviation = sample.std(0) * np.sign(sample[0] - mean)
    standard, roots = (sample - mean) / deviation, -mean / deviation
    valid = np.flatnonzero(np.isfinite(standard).all(0))
    if len(valid) < 2 or len(sample) < _COMPARED_ROWS:
        return widest
    # Each entry is within three deviations, so a column's digits in this base name it.
    digits = (standard[:, valid] * _AGREEMENT).round().astype(np.int64)
    groups = (6 * _AGREEMENT + 1) ** np.arange(_COMPARED_ROWS) @ digits
    order = np.lexsort((roots[valid], groups))
    columns, is_same = valid[order], np.diff(groups[order]) == 0
    gaps = np.where(is_same, np.diff(roots[columns]), np.inf)
    # Tests of one jump share their neighbours.
    starts = np.flatnonzero(np.append(True, gaps > 1 / _AGREEMENT**2))
    between = np.concatenate([[np.inf], gaps[starts[1:] - 1], [np.inf]])
    nearest = np.repeat(np.minimum(between[:-1], between[1:]), np.diff(starts, append=len(columns)))
    widest[columns] = nearest * np.abs(deviation[columns])
    return widest
