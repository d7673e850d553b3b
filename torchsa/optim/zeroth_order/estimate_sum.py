"""The sum of a step's seeded estimates: its parts in the form that is cheapest, and its norm."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsa.core.ranks import mean_over_ranks
from torchsa.core.tensors import as_real, shaped_as, wide_dtype, widened
from torchsa.core.torch_internals import storage_id
from torchsa.feasible.directions import block_size
from torchsa.optim.zeroth_order.rank_one import Outer
from torchsa.optim.zeroth_order.scratch import Scratch
from torchsa.optim.zeroth_order.seeded_estimate import SeededEstimate, joined


class Forms(NamedTuple):
    """Parameters, by the form that their part of the sum takes."""

    matrices: list[Tensor]  # Outer products.
    vectors: list[list[Tensor]]  # One joined vector for each list.
    others: list[Tensor]  # A tensor each.


class EstimateSum:
    """What stands for `.grad`. An estimate lacks the parameters that were frozen for it."""

    def __init__(self, estimates: Sequence[SeededEstimate], scratch: Scratch) -> None:
        self._estimates, self._scratch = estimates, scratch
        # For each parameter, the estimates that cover it, and its index in each.
        self._places: dict[Tensor, list[tuple[SeededEstimate, int]]] = {}
        for estimate in estimates:
            for index, param in enumerate(estimate.params):
                self._places.setdefault(param, []).append((estimate, index))

    def __contains__(self, param: Tensor) -> bool:
        return param in self._places

    def scaled(self, factor: float) -> "EstimateSum":
        estimates = [
            replace(estimate, differences=[factor * value for value in estimate.differences])
            for estimate in self._estimates
        ]
        return EstimateSum(estimates, self._scratch)

    def by_form(self, params: list[Tensor]) -> Forms:
        """Sort the parameters of one group."""
        matrices, others = [], []
        vectors: dict[object, list[Tensor]] = {}
        # Writing a joined vector back would undo the step of another on the same memory.
        users = Counter(map(storage_id, params))
        for param in params:
            joinable = sum(estimate.is_joinable(index) for estimate, index in self._places[param])
            if all(estimate.is_rank_one(index) for estimate, index in self._places[param]):
                matrices.append(param)
            elif joinable == len(self._estimates) and users[storage_id(param)] == 1:
                vectors.setdefault((param.device, param.dtype), []).append(param)
            else:
                others.append(param)
        return Forms(matrices, list(vectors.values()), others)

    def gradient(self, param: Tensor) -> Tensor:
        """The part for any parameter, as a tensor."""
        total = self._scratch.flat_like(as_real(param)).zero_()
        for estimate, index in self._places[param]:
            estimate.add_gradient(index, total)
        return shaped_as(total.view(as_real(param).shape), param)

    def outers(self, param: Tensor, factor: float = 1.0) -> list[Outer]:
        """The terms of `factor` times the part for one of the `matrices`."""
        return [o for e, index in self._places[param] for o in e.gradient_outers(index, factor)]

    def joined_gradient(self, params: list[Tensor], point: Tensor) -> Tensor:
        """The part for one list of the `vectors`, which `point` joins."""
        total = torch.zeros_like(point)
        for place, estimate in enumerate(self._estimates):
            estimate.add_joined_gradient([self._places[p][place][1] for p in params], point, total)
        return total

    @torch.no_grad()
    def norm(self, groups: Iterable[list[Tensor]]) -> float:
        """The Euclidean norm over all the groups of parameters, with the same bits on each rank."""
        unit = max(abs(slope) for param in self._places for slope in self._slopes(param))
        if not unit:
            return 0.0
        # In units of the steepest slope, so that the outlier which needs clipping cannot overflow.
        scaled, sums = self.scaled(1 / unit), dict[torch.device, Tensor]()
        square = 0.0
        for params in groups:
            for part in scaled._squares([param for param in params if param in self]):  # noqa: SLF001
                if isinstance(part, Tensor):  # Summed where it is, to wait once for each device.
                    sums[part.device] = part + sums.get(part.device, 0)
                else:
                    square += part
        square += sum(map(float, sums.values()))
        # Ranks with other thread counts round differently, and their weights would drift apart.
        pooled = mean_over_ranks(torch.tensor(square, dtype=torch.float64, device="cpu"))
        return unit * float(pooled.clamp(min=0).sqrt())

    def _slopes(self, param: Tensor) -> list[float]:
        return [slope for e, index in self._places[param] for slope in e.slopes(index)]

    def _squares(self, params: list[Tensor]) -> Iterator[float | Tensor]:
        """Terms that add up to the squared norm for one group."""
        rest = []
        for param in params:
            (estimate, index), slopes = self._places[param][0], self._slopes(param)
            if len(slopes) == 1 and estimate.is_signs(index):
                yield slopes[0] ** 2 * as_real(param).numel()
            else:
                rest.append(param)
        matrices, vectors, others = self.by_form(rest)
        for param in matrices:
            yield _square_of_outers(self.outers(param))
        for alike in vectors:
            yield _square(self.joined_gradient(alike, joined(alike)))
        for param in others:
            yield _square(self.gradient(param))


def _square(values: Tensor) -> Tensor:
    blocks = as_real(values).view(-1).split(block_size(values.device))
    return torch.stack([widened(block).square().sum() for block in blocks]).sum()


def _square_of_outers(outers: Sequence[Outer]) -> Tensor:
    """‖Σ sᵢ uᵢ vᵢᵀ‖² = Σ sᵢ sⱼ (uᵢ·uⱼ)(vᵢ·vⱼ), which needs no matrix of the weight's size."""
    dtype = wide_dtype(outers[0].column)
    columns = torch.stack([outer.column.to(dtype).flatten() * outer.scale for outer in outers])
    rows = torch.stack([outer.row.to(dtype).flatten() for outer in outers])
    return (_gram(columns) * _gram(rows)).sum()


def _gram(rows: Tensor) -> Tensor:
    return torch.mm(rows, rows.T, out=rows.new_empty(0))  # With `out`, autocast does not narrow it.
