"""Which sites win some points, under given potentials."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsa.solve.partition.candidates import pieces
from torchsa.solve.partition.costs import Cost

# A soft assignment leaves out the sites that are worse than the best by so many temperatures.
_CUTOFF = 7.0


@dataclass
class SiteContest:
    """`sites` are in the cost's own coordinates, and points in the user's."""

    cost: Cost
    sites: np.ndarray

    def winners(self, points: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        found = np.empty(len(points), dtype=np.int64)
        for rows, scores, cells, sites in self._pieces(points, potentials):
            found[rows] = sites[cells, scores.argmin(1)]
        return found

    def best(
        self, points: np.ndarray, potentials: np.ndarray, places: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The winners, the runners-up and so on as rows, and their scores likewise."""
        least = np.empty((places, len(points)))
        found = np.empty_like(least, dtype=np.int64)
        for rows, scores, cells, sites in self._pieces(points, potentials):
            for place in range(places):
                best = np.arange(len(rows)), scores.argmin(1)
                found[place, rows], least[place, rows] = sites[cells, best[1]], scores[best]
                scores[best] = np.inf
        return found, least

    def softly(self, points: np.ndarray, potentials: np.ndarray, temperature: float) -> Any:
        """The sparse matrix of softmax((potentials - costs) / temperature)."""
        from scipy import sparse  # Slow to import.

        parts, margin = [], _CUTOFF * temperature
        for rows, scores, cells, sites in self._pieces(points, potentials, margin):
            scores -= scores.min(1, keepdims=True)
            row, column = np.divmod(np.flatnonzero(scores <= margin), scores.shape[1])
            odds = np.exp(scores[row, column] / -temperature)
            parts.append((odds / np.bincount(row, odds)[row], rows[row], sites[cells[row], column]))
        chances, *places = map(np.concatenate, zip(*parts))
        return sparse.csr_array((chances, places), shape=(len(points), len(self.sites)))

    def _pieces(self, points: np.ndarray, potentials: np.ndarray, margin: float = 0.0) -> Any:
        return pieces(self.cost, self.cost.embed(points), self.sites, potentials, margin)
