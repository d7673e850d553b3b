"""How the rows of a run spread their uniform levels: independently, in pairs, or evenly."""

import torch
from torch import Tensor

from torchsa.core.streams import derive_seed
from torchsa.simulation.draws.inversion import uniform_levels

SAMPLINGS = ("independent", "antithetic", "sobol")

# Later dimensions of a Sobol sequence are even only over very many rows, so later entries of a run
# are independent. Dimensions are built in doubling batches, since a run's count is not known ahead.
SOBOL_DIMENSIONS = 1024
_FIRST_DIMENSIONS = 8


def independent_groups(sampling: str, rows: int, blocks: int) -> Tensor | None:
    """For each row, its pair or its scrambled block. `None` if every row stands alone."""
    if sampling == "independent":
        return None
    indices = torch.arange(rows, device="cpu")
    return indices // 2 if sampling == "antithetic" else indices * min(blocks, rows) // rows


class RowLevels:
    """The levels of one run. Each row's are independent and uniform, whatever the other rows' are.

    Attributes:
        used: How many entries of a row have taken a level.
    """

    def __init__(self, sampling: str, key: int, blocks: int) -> None:
        self.used = 0
        self.sampling, self._key, self._blocks = sampling, key, blocks
        self._sobol: Tensor | None = None

    def __call__(self, size: torch.Size) -> Tensor:
        rows, entries = size[0], size[1:].numel()
        start, self.used = self.used, self.used + entries
        if self.sampling == "independent":
            return uniform_levels(size)
        if self.sampling == "antithetic":
            first = uniform_levels(torch.Size([rows // 2, *size[1:]]))
            return _inside(torch.stack([first, 1 - first], dim=1).view(size))
        even = self._sobol_columns(rows, min(self.used, SOBOL_DIMENSIONS))[:, start : self.used]
        rest = uniform_levels(torch.Size([rows, entries - even.shape[1]]))
        return torch.cat([even, rest], dim=1).view(size)

    def _sobol_columns(self, rows: int, needed: int) -> Tensor:
        if self._sobol is None:
            self._sobol = torch.empty(rows, 0, dtype=torch.float64, device="cpu")
        while (built := self._sobol.shape[1]) < needed:
            groups = independent_groups("sobol", rows, self._blocks)
            assert groups is not None
            blocks = [
                _scrambled(count, max(2 * built, _FIRST_DIMENSIONS), self._key, block)[:, built:]
                for block, count in enumerate(groups.bincount().tolist())
            ]
            self._sobol = torch.cat([self._sobol, torch.cat(blocks)], dim=1)
        return self._sobol


def _scrambled(rows: int, dimensions: int, key: int, block: int) -> Tensor:
    seed = derive_seed(key, "sobol", block, dimensions)
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=seed)
        points = engine.draw(rows, dtype=torch.float64)
    # The points lie on a grid that includes 0, so each moves to the middle of its interval.
    return _inside(points + 0.5 ** (engine.MAXBIT + 1))


def _inside(levels: Tensor) -> Tensor:
    return levels.clamp(max=1 - torch.finfo(levels.dtype).eps)
