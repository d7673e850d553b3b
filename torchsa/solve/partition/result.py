"""What `partition` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchsa.core.extras import require
from torchsa.solve.partition.contest import SiteContest
from torchsa.solve.partition.coordinates import SiteColumns
from torchsa.solve.partition.costs import GreatCircle
from torchsa.solve.partition.demand import LARGEST_BATCH, DemandBatch


@dataclass(frozen=True)
class Partition:
    """Districts: a point belongs to the site with the least cost less potential.

    Every array follows the order of the rows of `sites`.

    Attributes:
        potentials: One for each site, in the cost's units. A site with no share has -inf.
        shares: The share of the demand that each site gets.
        shares_stderr: Their standard errors: 0 for points, which are all counted.
        mean_cost: The cost of a unit of demand.
        success: Whether the shares were reached, within the tolerance.
        message: If not, which site misses most, and why.
    """

    potentials: np.ndarray
    shares: np.ndarray
    shares_stderr: np.ndarray
    mean_cost: float
    success: bool
    message: str
    _sites: np.ndarray = field(repr=False)
    _contest: SiteContest = field(repr=False)
    _shown: DemandBatch = field(repr=False)
    _coordinates: SiteColumns = field(repr=False)

    def assign(self, points: Any) -> np.ndarray:
        """The position of each point's site. Its working memory does not grow with the points.

        Named columns are matched with those of the sites, or of the demand.
        """
        points = self._coordinates.read("points", points).values
        self._contest.cost.check("points", points)
        return self._winners(points)

    def _winners(self, points: np.ndarray) -> np.ndarray:
        cost, active = self._contest.cost, np.flatnonzero(self.potentials > -np.inf)
        contest = SiteContest(cost, cost.embed(self._sites[active]))
        found = np.empty(len(points), dtype=np.int64)
        for start in range(0, len(points), LARGEST_BATCH):
            rows = slice(start, start + LARGEST_BATCH)
            found[rows] = active[contest.winners(points[rows], self.potentials[active])]
        return found

    def plot(self, ax: Any = None) -> Any:
        """Draw the demand in its districts' colours, on Matplotlib's `ax` or in a new figure.

        It shows the first two coordinates, and returns the figure.
        """
        colours = require("matplotlib", "plot").colormaps["tab20"].colors
        ax = ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        palette = np.array(colours[::2] + colours[1::2])
        points, weights = self._shown
        sizes = 2 + 150 * weights / max(weights.max(), 0.01)
        shades = palette[self._winners(points) % len(palette)]
        ax.scatter(*self._projected(points), sizes, shades, linewidths=0, alpha=0.8)
        if points.shape[1] == 2 and len(self._sites) <= 200:
            self._draw_borders(ax, points)
        size = 90 if len(self._sites) <= 40 else 4000 / len(self._sites)
        shades = palette[np.arange(len(self._sites)) % len(palette)]
        places = self._projected(self._sites)
        ax.scatter(*places, size, shades, marker="s", edgecolors="black", zorder=3)
        if self._is_map:
            stretch = 1 / max(np.cos(np.radians(np.median(points[:, 0]))), 0.2)
            ax.set(aspect=stretch, xlabel="longitude", ylabel="latitude")
        elif points.shape[1] == 1:
            ax.set_yticks([])
        return ax.figure

    @property
    def _is_map(self) -> bool:
        return isinstance(self._contest.cost, GreatCircle)

    def _projected(self, points: np.ndarray) -> np.ndarray:
        if points.shape[1] == 1:  # Spread out, so that the density shows.
            return np.array([points[:, 0], (0.5 + 0.618034 * np.arange(len(points))) % 1])
        return points.T[::-1] if self._is_map else points.T[:2]

    def _draw_borders(self, ax: Any, points: np.ndarray) -> None:
        lines = np.linspace(points.min(0), points.max(0), 500).T
        grid = np.stack(np.meshgrid(*lines), -1)
        owners = self._winners(grid.reshape(-1, 2)).reshape(grid.shape[:2])
        inner = owners[1:, 1:]
        border = grid[1:, 1:][(inner != owners[:-1, 1:]) | (inner != owners[1:, :-1])]
        ax.scatter(*self._projected(border), 0.5, "0.25", linewidths=0)
