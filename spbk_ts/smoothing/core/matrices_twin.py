"""The twins of matrices.h. By LAPACK and BLAS, they are the faster ones on large matrices."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas, lapack

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError

_WHOLE_TRIANGLE = 100  # columns. OpenBLAS inverts a triangle of some hundreds up to twice as fast by halves


def _invert_triangle(lower: Array) -> None:
    if len(lower) <= _WHOLE_TRIANGLE:
        lower[:] = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
        return
    first, second = slice(len(lower) // 2), slice(len(lower) // 2, None)
    _invert_triangle(lower[first, first])
    _invert_triangle(lower[second, second])
    between = blas.dtrmm(1.0, lower[first, first], lower[second, first], side=1, lower=True)
    lower[second, first] = blas.dtrmm(-1.0, lower[second, second], between, lower=True, overwrite_b=True)


def inverse_root(matrix: Array, added: Array | None, root: Array, diagonal: Array) -> bool:
    """The upper triangular R with R R' = (matrix + diag(added))⁻¹, and that inverse's diagonal.

    Returns whether that could be done. If rounding has left the sum short of positive definite, this version raises
    its diagonal by as little as mends that.
    """
    raised = own = matrix.diagonal() + (0 if added is None else added)
    for power in range(-14, 3):
        root[:] = matrix
        np.fill_diagonal(root, raised)
        if not lapack.dpotrf(root.T, lower=True, overwrite_a=True)[1]:
            _invert_triangle(root.T)
            np.einsum("ij,ij->i", root, root, out=diagonal)
            return True
        raised = own + 10.0**power * np.maximum(own, 1e-12 * max(np.abs(matrix).max(), own.max()) + 1e-300)
    raise DataError("The terms are too nearly collinear to be told apart. Drop some, or use fewer knots.")


def inverse_factor(matrix: Array) -> Array:
    """That R, for the other twins."""
    inverse_root(matrix, None, root := np.empty(matrix.shape), np.empty(len(matrix)))
    return root


def _blocks(entries: Array, shapes: Array, transposed: bool) -> Iterator[tuple[slice, Array, slice]]:
    """Each block as it acts, between the places that it gives and those that it takes."""
    passed = row = column = 0
    for rows, columns in shapes.tolist():
        block = entries[passed : passed + rows * columns].reshape(rows, columns)
        down, across = slice(row, row + rows), slice(column, column + columns)
        yield (across, block.T, down) if transposed else (down, block, across)
        passed, row, column = passed + block.size, down.stop, across.stop


def transform(entries: Array, shapes: Array, transposed: bool, values: Array, out: Array) -> None:
    """T v or T'v, for the block-diagonal T whose blocks have these `shapes`. Either array may be longer than T needs.

    This version also takes a matrix for v.
    """
    for gives, block, takes in _blocks(entries, shapes, transposed):
        out[gives] = block @ values[takes]


def transform_symmetric(entries: Array, shapes: Array, transposed: bool, upper: Array, out: Array) -> None:
    """T S T' or T'S T, from the upper triangle of a symmetric S."""
    half = np.zeros((len(out), len(upper)))
    transform(entries, shapes, transposed, np.where(np.tri(len(upper), dtype=bool), upper.T, upper), half)
    transform(entries, shapes, transposed, half.T, out)
