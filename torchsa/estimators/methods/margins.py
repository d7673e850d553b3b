"""The margins of a run's jumps, as one table."""

import numpy as np
import torch
from torch import Tensor

from torchsa.estimators.methods.spread import Traits
from torchsa.simulation.watch.crossings import JumpSite


class Margins:
    """All the jumps of a run side by side, as a row for each replication.

    A column is one entry of one site, in one example.

    Attributes:
        graph: The margins, with a row for each cell and a column for each entry.
        sites: Each entry's site.
        starts: Each site's first entry.
        lines: Each site's line.
        traits: What each column's operation says of it.
        roundings: How each column is rounded, if it is.
    """

    def __init__(self, sites: list[JumpSite], rows: int, graph: Tensor | None = None) -> None:
        counts = [site.margin.shape[1] for site in sites]
        device = sites[0].margin.device
        self.graph = torch.cat([s.margin.to(device) for s in sites], 1) if graph is None else graph
        self.values = _as_array(self.graph, rows)
        self.positions = self.values
        if any(site.spacing < np.inf for site in sites):
            self.positions = _as_array(torch.cat([s.position.to(device) for s in sites], 1), rows)
        self.sites, self.starts = np.repeat(range(len(sites)), counts), np.cumsum([0, *counts])
        self.lines = [site.key.line for site in sites]
        self.examples = len(self.graph) // rows
        self.spacing, self.rounding, is_kinked, has_ties, self.roundings = (
            np.tile(np.array([getattr(site, name) for site in sites])[self.sites], self.examples)
            for name in ("spacing", "rounding", "is_kinked", "has_ties", "rounds")
        )
        numbers = np.tile(self.sites, self.examples)
        self.traits = Traits(numbers, self.spacing < np.inf, is_kinked, has_ties)


def _as_array(table: Tensor, rows: int) -> np.ndarray:
    wide = table.detach().to(torch.promote_types(table.dtype, torch.float32))
    return wide.cpu().numpy().reshape(rows, -1)
