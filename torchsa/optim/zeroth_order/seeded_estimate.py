"""A simultaneous-perturbation estimate that is regenerated a tensor at a time, never stored."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchsa.core.streams import derive_seed
from torchsa.core.tensors import as_real, shaped_as
from torchsa.feasible.constraints import Constraint
from torchsa.feasible.directions import BLOCK, Directions
from torchsa.feasible.probes import Probes
from torchsa.optim.rounding import RandomRounding, is_narrow
from torchsa.optim.zeroth_order.rank_one import Outer, add_outers
from torchsa.optim.zeroth_order.scratch import Scratch
from torchsa.optim.zeroth_order.substitution import Perturbation

# The longest vector that is joined to others: as long as a wide layer's bias, and within one block.
_JOINED_ENTRIES = BLOCK // 8
# A shift below the spacing of a narrow output survives only in the mean over many outputs. So a
# narrow matrix smaller than this, whose copy costs no more than the shift, is rounded at random.
_FEW_ENTRIES = 64 * 64


@dataclass
class SeededEstimate:
    """A gradient estimate in a few numbers: a seed, and a loss difference for each direction."""

    params: list[Tensor]
    sizes: list[float]
    constraints: list[Constraint | None]
    seed: int
    directions: Directions
    has_signs: bool
    differences: list[float]

    def is_rank_one(self, index: int) -> bool:
        """Whether parameter `index` moves by an outer product, which a constraint would bend."""
        return self.directions.has_factors(index) and self.constraints[index] is None

    def is_joinable(self, index: int) -> bool:
        """Whether parameter `index` is a small vector, which is handled along with its like.

        A network has hundreds, and one at a time they would take most of a step's operations.
        """
        param = self.params[index]
        return (
            self.directions.is_rank_one
            and self.constraints[index] is None
            and param.stride() == (1,)
            and param.numel() <= _JOINED_ENTRIES
            and not param.is_complex()
        )

    def is_signs(self, index: int) -> bool:
        """Whether each direction's term for parameter `index` is its slope times ±1 throughout."""
        return self.is_rank_one(index) or (self.has_signs and not self._needs_care(index))

    def slopes(self, index: int) -> list[float]:
        """The factor of each direction in the estimate for parameter `index`."""
        span = 2 * self.sizes[index] * len(self.differences)
        return [difference / span for difference in self.differences]

    def pair(self, number: int, scratch: Scratch) -> Iterator[Perturbation]:
        """The parameters moved along direction `number`, and then against it."""
        indices = range(len(self.params))
        factors = {i: self.directions.factors(number, i) for i in indices if self._is_shifted(i)}
        alike: dict[object, list[int]] = {}
        for index in filter(self.is_joinable, indices):
            param = self.params[index]
            alike.setdefault((param.device, param.dtype, self.sizes[index]), []).append(index)
        ends = [(members, self._joined_ends(number, members)) for members in alike.values()]
        for sign in (1, -1):
            ready: dict[int, Tensor] = {}
            for members, end in ends:
                lengths = [len(self.params[index]) for index in members]
                # Copies, since `as_strided` would tell a view from the parameter.
                parts = torch.ops.aten.split_with_sizes_copy(end[sign], lengths)
                ready.update(zip(members, parts))
            shifts = {i: Outer(*signs, sign * self.sizes[i]) for i, signs in factors.items()}
            copy = partial(self.perturbed, number, sign, scratch)
            yield Perturbation(copy, ready, shifts, self._rounding(number))

    def perturbed(self, number: int, sign: int, scratch: Scratch, index: int) -> Tensor:
        """Parameter `index`, moved along direction `number`."""
        point = as_real(self.params[index])
        moved = scratch.flat_like(point)
        if self.is_rank_one(index):
            shift = self._outer(number, index, sign * self.sizes[index])
            add_outers(moved.view(point.shape).copy_(point), [shift], self._rounding(number, index))
        elif self._needs_care(index):
            for place, probes in self._probes(number, index):
                moved[place] = (probes.upper if sign > 0 else probes.lower).flatten()
        else:
            flat = point.reshape(-1)
            for place, block in self.directions.blocks(number, index):
                torch.add(flat[place], block, alpha=sign * self.sizes[index], out=moved[place])
        return shaped_as(moved.view(point.shape), self.params[index])

    def add_gradient(self, index: int, total: Tensor) -> None:
        """Add the estimate for parameter `index` to the flat tensor `total`."""
        if self.is_rank_one(index):
            for column, row, slope in self.gradient_outers(index):
                total.view(as_real(self.params[index]).shape).addcmul_(column, row, value=slope)
            return
        for number, slope in enumerate(self.slopes(index)):
            if self._needs_care(index):
                blocks = ((place, p.weights.flatten()) for place, p in self._probes(number, index))
            else:
                blocks = self.directions.blocks(number, index)  # type: ignore[assignment]
            for place, weights in blocks:
                total[place].add_(weights, alpha=slope)

    def gradient_outers(self, index: int, factor: float = 1.0) -> list[Outer]:
        """The terms of `factor` times the estimate for the rank-one parameter `index`."""
        slopes = enumerate(self.slopes(index))
        return [self._outer(number, index, factor * slope) for number, slope in slopes]

    def add_joined_gradient(self, indices: Sequence[int], point: Tensor, total: Tensor) -> None:
        """Add the estimate for one group's joinable parameters, which `point` joins."""
        for number, slope in enumerate(self.slopes(indices[0])):
            weights = self.directions.joined_signs(number, indices)
            if is_narrow(point):
                weights = Probes(point, weights, self.sizes[indices[0]], None).weights
            total.add_(weights, alpha=slope)

    def _is_shifted(self, index: int) -> bool:
        """Whether products may shift their outputs, in place of reading a copy."""
        param = self.params[index]
        return self.is_rank_one(index) and not (is_narrow(param) and param.numel() < _FEW_ENTRIES)

    def _joined_ends(self, number: int, indices: Sequence[int]) -> dict[int, Tensor]:
        point, size = joined([self.params[index] for index in indices]), self.sizes[indices[0]]
        signs = self.directions.joined_signs(number, indices)
        if is_narrow(point):
            probes = Probes(point, signs, size, None)
            return {1: probes.upper, -1: probes.lower}
        return {sign: point.add(signs, alpha=sign * size) for sign in (1, -1)}

    def _rounding(self, *labels: int) -> RandomRounding:
        """The rounding of shifted values. Both runs of a pair share it, which lowers the noise."""
        return RandomRounding(derive_seed(self.seed, "shift", *labels))

    def _outer(self, number: int, index: int, scale: float) -> Outer:
        return Outer(*self.directions.factors(number, index), scale)

    def _needs_care(self, index: int) -> bool:
        """Whether a plain sum could leave the constraint, or be rounded away."""
        return self.constraints[index] is not None or is_narrow(self.params[index])

    def _probes(self, number: int, index: int) -> Iterator[tuple[slice, Probes]]:
        point, size = as_real(self.params[index]), self.sizes[index]
        if constraint := self.constraints[index]:
            direction = self.directions.whole(number, index)
            yield slice(None), Probes(point, direction, size, constraint)
        else:
            flat = point.reshape(-1)
            for place, block in self.directions.blocks(number, index):
                yield place, Probes(flat[place], block, size, None)


def joined(vectors: list[Tensor]) -> Tensor:
    """The vectors end to end. Without `out`, autocast refuses a narrow dtype other than its own."""
    return torch.cat(vectors, out=vectors[0].new_empty(0))
