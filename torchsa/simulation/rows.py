"""Whether an operation gives one cell's values to another."""

import math

import torch
from torch import Tensor

from torchsa.simulation.watch import Operation

REDUCTIONS = frozenset(
    {"sum", "nansum", "mean", "nanmean", "prod", "var", "std", "var_mean", "std_mean", "logsumexp"}
    | {"max", "min", "amax", "amin", "aminmax", "argmax", "argmin", "any", "all", "count_nonzero"}
    | {"median", "nanmedian", "quantile", "nanquantile", "kthvalue", "mode", "topk", "bincount"}
    | {
        "norm",
        "linalg_norm",
        "linalg_vector_norm",
        "dot",
        "matmul",
        "rmatmul",
        "mm",
        "mv",
        "einsum",
    }
)
# These keep their argument's shape while they work along a dimension, which is their argument at
# this place.
_ALONG = {
    **dict.fromkeys(("cumsum", "cumprod", "cummax", "cummin", "logcumsumexp", "flip"), 1),
    **dict.fromkeys(("softmax", "log_softmax", "softmin", "sort", "argsort", "msort"), 1),
    **dict.fromkeys(("gather", "index_select"), 1),
    **dict.fromkeys(("roll", "normalize", "take_along_dim"), 2),
}
_ACROSS = frozenset({"batch_norm", "flipud", "cov", "corrcoef", "outer", "pdist"})
_ARITHMETIC = frozenset(
    {"add", "sub", "rsub", "mul", "div", "truediv", "lt", "le", "gt", "ge", "eq", "cdist"}
    | {"maximum", "minimum"}
)


def may_mix_cells(
    operation: Operation, sources: list[Tensor], outputs: list[Tensor], cells: tuple[int, ...]
) -> bool:
    """Whether `outputs` seem to combine different cells of `sources`.

    Shapes alone cannot tell for sure, so a run with other draws settles it.
    """
    name, first = operation.name, operation.inputs()[0]
    if math.prod(cells) == 1 or not outputs:
        return False
    is_first = any(source is first for source in sources)
    is_aligned = all(source.shape[: len(cells)] == cells for source in sources)
    if name in _ACROSS:
        return operation.argument(5, "training", True) if name == "batch_norm" else True
    if name in REDUCTIONS:
        # Once the cells have been reshaped, only their count shows that they are gone.
        had_cells = all(source.numel() % math.prod(cells) == 0 for source in sources)
        is_gone = had_cells and outputs[0].numel() % math.prod(cells) != 0
        is_from_left = name == "matmul" and not is_first and sources[0].ndim <= 2
        return is_gone or (is_aligned and (outputs[0].shape[: len(cells)] != cells or is_from_left))
    if name in _ALONG and is_first and first.ndim:
        dims = operation.argument(_ALONG[name], "dim", operation.kwargs.get("dims"))
        dims = dims if isinstance(dims, list | tuple) else [dims]
        dims = [dim % first.ndim if isinstance(dim, int) else first.ndim - 1 for dim in dims]
        is_flat = first.shape[0] == math.prod(cells)
        return any(dim < len(cells) if is_aligned else is_flat and dim == 0 for dim in dims)
    if name == "getitem" and is_first and is_aligned:
        index = operation.args[1]
        # A permutation names rows. A mask keeps each where it is.
        return isinstance(index, Tensor) and index.dtype is not torch.bool
    # As (n, 1) against (n,) gives all pairs.
    counts = [tensor.shape.count(cells[0]) for tensor in (outputs[0], *sources)]
    return name in _ARITHMETIC and len(sources) > 1 and counts[0] > max(counts[1:])
