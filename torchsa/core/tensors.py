"""One view of every kind of parameter: real, and wide enough to accumulate in."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor


def as_tensor(value: Any) -> Tensor:
    """A tensor stays where it is. `torch.as_tensor` would move it to the default device."""
    return value if isinstance(value, Tensor) else torch.as_tensor(value, device="cpu")


def as_real(tensor: Tensor) -> Tensor:
    """A complex tensor's parts as a last dimension of 2, sharing its memory."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def shaped_as(values: Tensor, param: Tensor) -> Tensor:
    """Undo `as_real` and any widening, so that `values` can stand for `param`."""
    if param.is_complex():
        values = torch.view_as_complex(values.contiguous())
    return values.to(param.dtype)


def wide_dtype(tensor: Tensor) -> torch.dtype:
    """The real dtype, fp32 or wider, in which sums over `tensor` keep small increments."""
    return torch.promote_types(tensor.dtype.to_real(), torch.float32)


def widened(tensor: Tensor) -> Tensor:
    """`tensor` as real values of its wide dtype. It is copied only if it was narrower."""
    return as_real(tensor).to(wide_dtype(tensor))


def with_trailing_dims(tensor: Tensor, ndim: int) -> Tensor:
    """`tensor` with dimensions of 1 appended, to broadcast from the left."""
    return tensor.reshape(tensor.shape + (1,) * (ndim - tensor.ndim))


def flatten(tensors: Iterable[Tensor]) -> Tensor:
    """Several tensors as one dense, real, wide vector."""
    return torch.cat([widened(tensor.to_dense()).reshape(-1) for tensor in tensors])
