"""Users' numbers, in whatever container, as float64 arrays."""

import reprlib
from typing import Any

import numpy as np
from torch import Tensor

# A covariance that was printed and typed in may be off by this share.
_TYPED = 1e-3


def as_array(name: str, value: Any, *, finite: bool = True) -> np.ndarray:
    """A list, array, tensor or data frame of real numbers as float64. It may share their memory."""
    if isinstance(value, Tensor) and not value.is_complex():
        value = value.detach().cpu().double()
    if isinstance(value, np.ma.MaskedArray):  # What is masked is not defined.
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    elif isinstance(value, list | tuple) and any(item is np.ma.masked for item in value):
        value = [np.nan if item is np.ma.masked else item for item in value]
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or (array.dtype.kind == "O" and None in array):
            raise TypeError
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"Invalid {name}={reprlib.repr(value)}. Use real numbers, in rows of one length."
        ) from None
    if finite:
        refuse_entries(name, array, ~np.isfinite(array), "Use finite numbers.")
    return array


def refuse_entries(
    name: str, array: np.ndarray, wrong: np.ndarray, cure: str, labels: list[str] | None = None
) -> None:
    """Name the first entry of `array` that is `wrong`, if there is one."""
    if wrong.any():
        index = tuple(map(int, np.unravel_index(wrong.argmax(), wrong.shape)))
        place = [labels[index[0]]] if labels else list(index)
        raise ValueError(f"Invalid {name}{place or ''}={array[index]:g}. {cure}")


def as_covariance(name: str, matrix: np.ndarray) -> np.ndarray:
    """Symmetric, unless it is further from a covariance than rounding explains."""
    scale = np.sqrt(np.where(matrix.diagonal() == 0, 1, np.abs(matrix.diagonal())))
    scaled = matrix / np.outer(scale, scale)
    if np.abs(scaled - scaled.T).max() > _TYPED or np.linalg.eigvalsh(scaled)[0] < -_TYPED:
        raise ValueError(
            f"Invalid {name}={np.array2string(matrix, threshold=16)}, which is no covariance. Give "
            "a symmetric matrix with no negative eigenvalue."
        )
    return (matrix + matrix.T) / 2
