"""Matrix products with a weight W + c·uvᵀ that is never formed: x(W + c·uvᵀ) = xW + c(xu)vᵀ.

Each rule takes a `Reader` and then the arguments of the torch function that it stands for. It
returns `None` for a call that it does not cover, which then gets a perturbed copy of the weight.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from torchsa.core.torch_internals import has_storage
from torchsa.optim.rounding import RandomRounding
from torchsa.optim.zeroth_order.rank_one import Outer, add_outers
from torchsa.optim.zeroth_order.threads import PLAIN_TYPES


class Shifted(NamedTuple):
    """The matrix `weight + shift`."""

    weight: Tensor
    shift: Outer

    def transposed(self) -> "Shifted":
        column, row, scale = self.shift
        return Shifted(self.weight.t(), Outer(row.t(), column.t(), scale))


class Reader(Protocol):
    """The two ways in which a rule may read an operand."""

    rounding: RandomRounding

    def shifted(self, value: Any) -> Shifted | None:
        """The parts of `value`, if it is a weight with a rank-one perturbation."""

    def replaced(self, value: Any) -> Any:
        """`value`, or its perturbed copy if it is a weight."""


def _linear(reader: Reader, input: Any, weight: Any, bias: Any = None) -> Tensor | None:
    matrix = reader.shifted(weight)
    if matrix is None or (bias is not None and bias.ndim > 1):
        return None
    return _product(reader, input, matrix.transposed(), bias)


def _addmm(reader: Reader, input: Any, mat1: Any, mat2: Any, *rest: Any) -> Tensor | None:
    matrix = reader.shifted(mat2)
    if matrix is None or rest or mat1.ndim != 2:
        return None
    return _product(reader, mat1, matrix, input)


def _matmul(reader: Reader, input: Any, other: Any) -> Tensor | None:
    if matrix := reader.shifted(other):
        return _product(reader, input, matrix, None)
    if (matrix := reader.shifted(input)) and is_plain(other) and other.ndim in (1, 2):
        product = _product(reader, reader.replaced(other).t(), matrix.transposed(), None)
        return None if product is None else product.t().contiguous()
    return None


def _mm(reader: Reader, input: Any, mat2: Any, *rest: Any) -> Tensor | None:
    return _matmul(reader, input, mat2) if input.ndim == mat2.ndim == 2 and not rest else None


def _embedding(
    reader: Reader, input: Any, weight: Any, *, max_norm: float | None = None, **options: Any
) -> Tensor | None:
    matrix = reader.shifted(weight)
    if matrix is None or max_norm is not None or not is_plain(input):
        return None
    rows = nn.functional.embedding(input, matrix.weight, **options)
    signs = matrix.shift.column.index_select(0, input.reshape(-1))
    shift = matrix.shift._replace(column=signs)
    add_outers(rows.view(len(signs), rows.shape[-1]), [shift], reader.rounding)
    return rows


def _product(reader: Reader, inputs: Any, matrix: Shifted, bias: Any) -> Tensor | None:
    """`inputs @ matrix + bias`, for inputs with any leading dimensions."""
    weight, (column, row, scale) = matrix
    if not is_plain(inputs) or inputs.shape[-1:] != weight.shape[:1]:
        return None
    if bias is not None and not is_plain(bias):
        return None
    is_autocast = torch.is_autocast_enabled(weight.device.type)
    if not is_autocast and any(t is not None and t.dtype != weight.dtype for t in (inputs, bias)):
        return None
    # Even a view costs a visit to the dispatch mode, so a matrix is spared the two reshapes.
    rows = reader.replaced(inputs)
    rows = rows if rows.ndim == 2 else rows.reshape(-1, len(weight))
    # As `alpha`, the scale is applied before anything is rounded to a narrow dtype.
    along = torch.addmm(column[:1], rows, column, beta=0, alpha=scale)
    # The product accumulates onto the shift. Added to a finished bf16 output, or to the bias, a
    # small shift would always be rounded away. Autocast does not reach operations in place.
    shift = along * row
    outputs = torch.addmm(shift, rows, weight) if is_autocast else shift.addmm_(rows, weight)
    if bias is not None:
        outputs.add_(reader.replaced(bias))
    return outputs if inputs.ndim == 2 else outputs.view(*inputs.shape[:-1], weight.shape[1])


def is_plain(value: Any) -> bool:
    """Whether `value` is a dense tensor that no transform wraps and autograd does not follow.

    A backward pass would read the weight again, perturbed, and so count the shift twice.
    """
    return (
        type(value) in PLAIN_TYPES
        and has_storage(value)
        and not value.is_nested
        and not (value.requires_grad and torch.is_grad_enabled())
    )


RULES: dict[Any, Callable[..., Tensor | None]] = {
    nn.functional.linear: _linear,
    nn.functional.embedding: _embedding,
    **dict.fromkeys((torch.addmm, Tensor.addmm), _addmm),
    **dict.fromkeys((torch.matmul, Tensor.matmul, Tensor.__matmul__), _matmul),
    **dict.fromkeys((torch.mm, Tensor.mm), _mm),
}
# A call with any other keyword, such as `out` or `alpha`, gets the copy.
KEYWORDS = frozenset(
    (
        "input",
        "weight",
        "bias",
        "padding_idx",
        "max_norm",
        "norm_type",
        "scale_grad_by_freq",
        "sparse",
    )
)
