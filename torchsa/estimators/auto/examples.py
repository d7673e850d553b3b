"""A minibatch's examples are draws: a margin with no noise of its own has a density over them."""

import numpy as np
import torch

from torchsa.core.graphs import shares_parameters
from torchsa.estimators.methods import flips, grids
from torchsa.estimators.methods.flips import Chosen
from torchsa.estimators.methods.margins import Margins
from torchsa.estimators.methods.spread import Spread, spread_of
from torchsa.simulation.watch.crossings import JumpSite

# Rows of one product may be added up in different orders, and so differ by so many roundings.
_ROUNDINGS = 4


class Examples:
    """A run's jumps, with the examples of its first replication in place of the replications.

    Args:
        sites: The jumps.
        margins: Theirs.
        spread: What the replications show of those.

    Attributes:
        columns: Which of the margins' columns are taken over the examples.
        noisy: The `spread` of the others.
    """

    def __init__(self, sites: list[JumpSite], margins: Margins, spread: Spread) -> None:
        self._sites, self._margins, count = sites, margins, margins.examples
        is_shared = np.array([not site.has_rows for site in sites])[margins.traits.sites]
        is_still = is_shared | (spread.scale <= _ROUNDINGS * margins.rounding)
        self.noisy = spread._replace(scale=np.where(is_still, 0, spread.scale))
        self.columns = is_still.reshape(count, -1)
        for site, part in zip(sites, np.split(self.columns, margins.starts[1:-1], axis=1)):
            # Parts with parameters of their own, such as products, are no sample of one law.
            part &= part.any() and shares_parameters(site.margin[:count])

    def measure(self, earlier: np.ndarray | None) -> np.ndarray | None:
        """Find their spread. A small batch is eked out with those before, which it returns."""
        count = self._margins.examples
        firsts = [
            s._replace(margin=s.margin[:count], position=s.position[:count]) for s in self._sites
        ]
        self._own = Margins(firsts, count)
        table = np.stack([self._own.values, self._own.positions])
        if earlier is not None and earlier.shape[2] == table.shape[2] and count < flips.LEAST_ROWS:
            is_again = np.array_equal(earlier[:, :count], table)
            table = earlier if is_again else np.hstack([table, earlier])[:, : 2 * flips.LEAST_ROWS]
        own = spread_of(table[0], table[1], self._own.traits)
        # Data that take few values, as whole numbers do, stand for the cells around those.
        self._gaps = grids.gaps_of(table[0]) * ~self._own.traits.is_periodic
        if (is_joined := self._gaps > 0).any():
            scale = np.where(is_joined & (own.scale == 0), table[0].std(0), own.scale)
            has_atom = ~is_joined | self._own.traits.has_ties
            own = own._replace(scale=scale, atom=np.where(has_atom, own.atom, np.nan))
        # All the flips of a site go to one atom.
        numbers, atom = self._margins.sites, self.noisy.atom[: len(own.atom)]
        is_noisy = np.bincount(self._margins.traits.sites, self.noisy.scale)[numbers] > 0
        self._spread = own._replace(atom=np.where(is_noisy, atom, own.atom))
        return table if count < flips.LEAST_ROWS else None

    @property
    def spread(self) -> Spread:
        """That of all the columns."""
        pairs = zip(np.tile(self._spread, self._margins.examples), self.noisy)
        return Spread(*(np.where(self.columns.ravel(), own, other) for own, other in pairs))

    def added_to(
        self, chosen: Chosen, share: float, most: int, rng: "np.random.Generator", reach: np.ndarray
    ) -> Chosen:
        """`chosen`, and then in slots of their own the flips over the examples.

        Each is made in every replication that has its margin, which as a rule is all of them.
        """
        spread = self._spread._replace(scale=self._spread.scale * self.columns.any(0))
        repeats = len(self._own.values)  # An example that comes twice counts twice.
        own = flips.choose(self._own, spread, share, most, rng, reach, repeats, gaps=self._gaps)
        table = self._margins.values.reshape(-1, *self.columns.shape)[:, own.cells, own.entries]
        is_made = (table == table[0]) & self.columns[own.cells, own.entries]
        rows, items = np.nonzero(is_made)
        weights = flips.scaled(flips.taken(own.weights, items), len(table) / is_made.sum(0)[items])
        return Chosen(
            np.append(chosen.cells, rows * len(self.columns) + own.cells[items]),
            np.append(chosen.entries, own.entries[items]),
            torch.cat([chosen.weights, weights]),
            np.append(chosen.slots, own.slots[items] + chosen.slots.max(initial=-1) + 1),
            np.union1d(chosen.tied, own.tied),
            is_plain=False,
            distances=np.append(chosen.distances, own.distances[items]),
        )
