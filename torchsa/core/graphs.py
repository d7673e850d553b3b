"""Questions about autograd's graph."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

# The nodes of tensors that share another's memory.
_VIEWS = (
    *("Alias", "AsStrided", "Diagonal", "Expand", "Permute", "ReshapeAlias", "Select", "Slice"),
    *("Split", "Squeeze", "TBackward", "Transpose", "Unbind", "Unsqueeze", "View"),
)


def is_view(node: Any) -> bool:
    return type(node).__name__.startswith(_VIEWS)


def behind_views(node: Any) -> Any:
    """The node of the tensor whose memory `node` shows."""
    while node is not None and is_view(node):
        node = node.next_functions[0][0]
    return node


def nodes(outputs: Iterable[Tensor], seen: set[Any]) -> Iterator[Any]:
    """Each node behind `outputs` that is not yet in `seen`, to which it is added."""
    pending = [output.grad_fn for output in outputs]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            yield node
            pending.extend(parent for parent, _ in node.next_functions)


def leaves(output: Tensor) -> list[Tensor]:
    """The parameters that `output` was computed from."""
    if output.is_leaf:
        return [output]
    return [node.variable for node in nodes([output], set()) if hasattr(node, "variable")]


def slopes(
    output: Tensor, inputs: Sequence[Tensor] | None = None, weights: Tensor | None = None
) -> list[Tensor]:
    """The gradient of a weighted sum of `output` by `inputs`, or else by its leaves.

    The graph is kept, and no `.grad` changes.
    """
    weights = torch.ones_like(output) if weights is None else weights
    found = torch.autograd.grad(
        output, inputs or leaves(output), weights, retain_graph=True, allow_unused=True
    )
    return [slope.to_dense() for slope in found if slope is not None]


def shares_parameters(values: Tensor) -> bool:
    """Whether its rows depend on the same parameters, and not each on entries of its own."""
    inputs = leaves(values) if values.ndim and len(values) > 1 else []
    # Only these shapes leave it in doubt, and the test takes two backward passes.
    if not inputs or not all(leaf.numel() == 1 or len(values) in leaf.shape for leaf in inputs):
        return True
    weights = torch.linspace(1, 2, values.numel(), device=values.device).view(values.shape)
    halves = weights.to(values.dtype).expand(2, *values.shape).clone()
    halves[0, ::2] = halves[1, 1::2] = 0
    pairs = zip(*(slopes(values, inputs, half) for half in halves))
    return any(bool(((one != 0) & (other != 0)).any()) for one, other in pairs)
