"""Whether an operation keeps each cell's values to that cell."""

from torch import Tensor

from torchsa.simulation.watch import Operation

# These keep their argument's shape while they work along a dimension, which is their argument at
# this place. With none given, they may take the first or all.
_ALONG = {
    **dict.fromkeys(("cumsum", "cumprod", "cummax", "cummin", "logcumsumexp", "flip"), 1),
    **dict.fromkeys(("softmax", "log_softmax", "softmin", "sort", "argsort", "msort"), 1),
    **dict.fromkeys(("gather", "index_select", "scatter", "scatter_add", "index_add"), 1),
    **dict.fromkeys(("transpose", "swapaxes", "movedim", "permute", "cat", "concat"), 1),
    **dict.fromkeys(("roll", "normalize", "take_along_dim", "diff", "topk"), 2),
}
_ACROSS = frozenset({"batch_norm", "flipud", "cdist", "t", "T", "mT", "cov", "corrcoef", "einsum"})
_PRODUCTS = frozenset({"matmul", "rmatmul", "mm", "mv"})
_LOOKUPS = frozenset({"getitem", "setitem", "embedding", "linear", "one_hot"}) | _PRODUCTS


def may_mix_cells(
    operation: Operation, sources: list[Tensor], outputs: list[Tensor], cells: tuple[int, ...]
) -> bool:
    """False only if each cell of `outputs` surely comes from the same cell of `sources`.

    A true answer is a suspicion, which a run with other draws then settles.
    """
    name, first = operation.name, operation.inputs()[0]
    if cells in ((1,), (1, 1)):
        return False
    if name in _ACROSS or any(output.shape[: len(cells)] != cells for output in outputs):
        return True
    is_first = any(source is first for source in sources)
    if name in _PRODUCTS:
        return not is_first or len(sources) > 1
    if name in ("getitem", "setitem"):
        return is_first and not _spares_cells(operation.args[1], len(cells))
    if name in _ALONG:
        dims = operation.argument(_ALONG[name], "dim", operation.kwargs.get("dims", 0))
        dims = dims if isinstance(dims, list | tuple) else [dims]
        is_along = any(not isinstance(d, int) or d % max(first.ndim, 1) < len(cells) for d in dims)
        return is_along and (is_first or name in ("cat", "concat"))
    # Broadcasting lines a shorter shape up with later dimensions, which are not its cells.
    widest = max(tensor.ndim for tensor in operation.inputs())
    return name not in _LOOKUPS and any(source.ndim < widest for source in sources)


def _spares_cells(index: object, count: int) -> bool:
    parts = index if isinstance(index, tuple) else (index,)
    for part in parts[:count]:
        if part is Ellipsis:
            return True
        if not isinstance(part, slice) or part != slice(None):
            return False
    return True
