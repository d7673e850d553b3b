"""Matrices that are dense or diagonal, held alike: as one block of size d, or d of size 1."""

import numpy as np

from torchsa.solve.find_root import constants as c


def block_size(dimension: int) -> int:
    return dimension if dimension <= c.DENSE_LIMIT else 1


def split(rows: np.ndarray) -> np.ndarray:
    """Rows of shape (n, d) as (blocks, n, size)."""
    size = block_size(rows.shape[1])
    return rows.reshape(len(rows), rows.shape[1] // size, size).swapaxes(0, 1)


def apply(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The matrix times a vector, or times each one along the last axis."""
    products = split(vectors.reshape(-1, vectors.shape[-1])) @ transpose(matrix)
    return products.swapaxes(0, 1).reshape(vectors.shape)


def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sum of the outer products of their rows."""
    return transpose(split(left)) @ split(right)


def transpose(matrix: np.ndarray) -> np.ndarray:
    return matrix.swapaxes(-1, -2)


def diagonal(matrix: np.ndarray) -> np.ndarray:
    return matrix.diagonal(axis1=-2, axis2=-1).ravel()


def column(vector: np.ndarray) -> np.ndarray:
    """A factor for each row of a matrix."""
    return vector.reshape(-1, block_size(len(vector)), 1)


def from_diagonal(vector: np.ndarray) -> np.ndarray:
    return column(vector) * np.eye(block_size(len(vector)))


def row_lengths(matrix: np.ndarray) -> np.ndarray:
    return np.sqrt((matrix**2).sum(axis=-1)).ravel()
