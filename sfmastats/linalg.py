"""Rows of arrays, and small factorisations without the overhead of `scipy.linalg`."""

import numpy as np
from scipy.linalg import lapack

from sfmastats.typing import Array, PerRow

# A Gram matrix squares the condition number, so it serves only below this.
WELL_CONDITIONED = 1e3
_QR_ROWS = 20_000


def cholesky(matrix: Array) -> Array | None:
    """Return the lower Cholesky factor, or None if the matrix is not definite."""
    if not matrix.size:
        return matrix
    factor, failed = lapack.dpotrf(matrix, lower=1)
    return None if failed else factor


def invert_triangle(triangle: Array, lower: bool = True) -> Array:
    """Invert a triangular matrix."""
    return lapack.dtrtri(triangle, lower=lower)[0] if triangle.size else triangle


def unit_columns(matrix: Array) -> Array:
    """Scale each column to length one; columns of zeros stay."""
    lengths = np.sqrt((matrix * matrix).sum(axis=0))
    return matrix / np.where(lengths > 0, lengths, 1)


def triangular_factor(x: Array) -> tuple[Array, bool]:
    """Return an upper triangle R with R'R = X'X, and whether X is well conditioned.

    Conditioning is judged after scaling the columns. X is never copied whole.
    """
    factor = cholesky(x.T @ x)
    if factor is not None:
        inverse = invert_triangle(unit_columns(factor.T), lower=False)
        if np.abs(inverse).max(initial=0) < WELL_CONDITIONED:
            return factor.T, True
    triangle = np.zeros((x.shape[1], x.shape[1]))
    for start in range(0, len(x), _QR_ROWS):
        stacked = np.vstack([triangle, x[start : start + _QR_ROWS]])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    return triangle * np.where(triangle.diagonal() < 0, -1, 1)[:, None], False


def null_space(rows: Array) -> Array:
    """Return an orthonormal basis of what rows of any length are orthogonal to."""
    if not len(rows):
        return np.eye(rows.shape[1])
    _, values, vectors = np.linalg.svd(np.linalg.qr(unit_columns(rows.T).T, "r"))
    return vectors[(values > 1e-10).sum() :].T


def take(values: PerRow, index: Array | slice) -> PerRow:
    """Select rows, of a quantity that may be a number or None instead."""
    if np.ndim(values) == 0:
        return values
    if isinstance(index, slice):
        return values[index]
    return values.T.take(index, axis=-1).T  # keeps each column contiguous
