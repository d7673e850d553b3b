"""Finding a slope that was written by hand, as in `hard + soft - soft.detach()`.

Beside each sum with a detached term goes its twin, in which nothing is detached. If the twin has no
slope and the sum has one, that slope belongs to no change of its value.
"""

import torch
from torch import Tensor

from torchsa.core.graphs import leaves, slopes
from torchsa.core.lines import Line
from torchsa.simulation.watch.mode import Operation

_SUMS = {"add": 1, "radd": 1, "iadd": 1, "sub": -1, "isub": -1, "subtract": -1}
# Slopes that cancel leave less than this share, even in bfloat16.
_CANCELLED = 0.02


class WrittenSlopes:
    """Those of one run.

    Attributes:
        found: Each such sum, with its line.
    """

    def __init__(self) -> None:
        self.found: list[tuple[Line, Tensor]] = []
        # By a tensor's id: itself, so that the id stays its own, and its twin.
        self._twins: dict[int, tuple[Tensor, Tensor]] = {}

    def twin_of(self, operation: Operation) -> Tensor | None:
        """That of its result, if it needs one. The operation may be in place, so it comes first."""
        inputs = operation.inputs()
        if not (inputs and torch.is_grad_enabled()):
            return None
        twins = [self._twins.get(id(tensor), (tensor, tensor))[1] for tensor in inputs]
        if operation.name in ("detach", "data"):
            return twins[0] if twins[0].requires_grad and operation.line else None
        if operation.name in _SUMS and any(a is not b for a, b in zip(inputs, twins)):
            sign = _SUMS[operation.name] * operation.kwargs.get("alpha", 1)
            return twins[0] + sign * twins[1] if len(twins) == 2 else None
        return None

    def note(self, operation: Operation, result: Tensor, twin: Tensor) -> None:
        self._twins[id(result)] = result, twin
        if result.requires_grad and result.is_floating_point() and (line := operation.line):
            weights = torch.linspace(1, 2, result.numel(), device=result.device).view(result.shape)
            inputs = leaves(result)
            written, true = (
                sum(float(slope.norm()) for slope in slopes(sums, inputs, weights.to(sums.dtype)))
                for sums in (result, twin)
            )
            if true < _CANCELLED * written:
                self.found.append((line, result))
