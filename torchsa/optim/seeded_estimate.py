"""A simultaneous-perturbation estimate that is regenerated a tensor at a time, never stored."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsa.core.constraints import Constraint
from torchsa.core.directions import Directions
from torchsa.core.probes import Probes
from torchsa.core.tensors import as_real, shaped_as
from torchsa.optim.scratch import Scratch


@dataclass
class SeededEstimate:
    """A gradient estimate in a few numbers: a seed, and a loss difference for each direction."""

    params: list[Tensor]
    sizes: list[float]
    constraints: list[Constraint | None]
    seed: int
    directions: Directions
    differences: list[float]

    def perturbed(self, number: int, sign: int, scratch: Scratch, index: int) -> Tensor:
        """Parameter `index`, moved along direction `number`."""
        point = as_real(self.params[index])
        moved = scratch.flat_like(point)
        if self._needs_care(index):
            for place, probes in self._probes(number, index):
                moved[place] = (probes.upper if sign > 0 else probes.lower).flatten()
        else:
            flat = point.reshape(-1)
            for place, block in self.directions.blocks(number, index):
                torch.add(flat[place], block, alpha=sign * self.sizes[index], out=moved[place])
        return shaped_as(moved.view(point.shape), self.params[index])

    def add_gradient(self, index: int, total: Tensor) -> None:
        """Add the estimate for parameter `index` to the flat tensor `total`."""
        for number, difference in enumerate(self.differences):
            slope = difference / (2 * self.sizes[index] * len(self.differences))
            if self._needs_care(index):
                blocks = ((place, p.weights.flatten()) for place, p in self._probes(number, index))
            else:
                blocks = self.directions.blocks(number, index)  # type: ignore[assignment]
            for place, weights in blocks:
                total[place].add_(weights, alpha=slope)

    def _needs_care(self, index: int) -> bool:
        """Whether a plain sum could leave the constraint, or be rounded away."""
        return self.constraints[index] is not None or self.params[index].element_size() < 4

    def _probes(self, number: int, index: int) -> Iterator[tuple[slice, Probes]]:
        point, size = as_real(self.params[index]), self.sizes[index]
        if constraint := self.constraints[index]:
            direction = self.directions.whole(number, index)
            yield slice(None), Probes(point, direction, size, constraint)
        else:
            flat = point.reshape(-1)
            for place, block in self.directions.blocks(number, index):
                yield place, Probes(flat[place], block, size, None)
