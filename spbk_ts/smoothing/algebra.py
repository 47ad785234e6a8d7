"""Small pieces of linear algebra."""

import numpy as np
from scipy.linalg import blas, lapack

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError

_WHOLE_TRIANGLE = 100  # columns. OpenBLAS inverts a triangle of some hundreds up to twice as fast by halves


def _triangular_inverse(lower: Array) -> Array:
    if len(lower) <= _WHOLE_TRIANGLE:
        return lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
    first, second = slice(len(lower) // 2), slice(len(lower) // 2, None)
    top = lower[first, first] = _triangular_inverse(lower[first, first])
    bottom = lower[second, second] = _triangular_inverse(lower[second, second])
    between = blas.dtrmm(1.0, top, lower[second, first], side=1, lower=True)
    lower[second, first] = blas.dtrmm(-1.0, bottom, between, lower=True, overwrite_b=True)
    return lower


def triangular_gram(lower: Array) -> Array:
    """R'R for a lower triangular R."""
    half = lapack.dlauum(lower, lower=True)[0]
    whole = half + half.T
    whole.flat[:: len(whole) + 1] /= 2
    return whole


def inverse_root(matrix: Array) -> Array:
    """The lower triangular R with R'R = matrix⁻¹.

    If rounding has left the matrix short of positive definite, its diagonal is raised by as little as mends that.
    """
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    for power in range(-14, 3):
        if not failed:
            return _triangular_inverse(factor)
        size = np.maximum(matrix.diagonal(), 1e-12 * np.abs(matrix).max() + 1e-300)
        factor, failed = lapack.dpotrf(matrix + np.diag(10.0**power * size), lower=True)
    raise DataError("The terms are too nearly collinear to be told apart. Drop some, or use fewer knots.")


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix."""
    root = inverse_root(matrix) if matrix.size else matrix
    return root.T @ root


def square_root(covariance: Array) -> Array:
    """R with R R' = covariance, also where that is singular."""
    factor, failed = lapack.dpotrf(covariance, lower=True)
    if not failed:
        return factor
    return square_roots(covariance)


def singular_directions(tall: Array) -> tuple[Array, Array]:
    """A matrix's singular values from the largest down, and its right singular vectors as rows."""
    triangle = np.triu(lapack.dgeqrf(tall)[0][: tall.shape[1]])
    _, sizes, directions, failed = lapack.dgesdd(triangle, full_matrices=False)
    if failed:  # the slower way never does, on finite numbers
        _, sizes, directions, failed = lapack.dgesvd(triangle, full_matrices=False)
    if failed:
        raise DataError("A predictor's values are too extreme to build a curve on. Transform it, or set support.")
    return sizes, directions


def transposed(matrices: Array) -> Array:
    """Each of a stack of matrices."""
    return matrices.swapaxes(-1, -2)


def square_roots(covariances: Array) -> Array:
    """`square_root` by eigenvalues, of which negative ones count as 0. Also for a stack of matrices."""
    sizes, directions = np.linalg.eigh(covariances)
    return directions * np.sqrt(np.maximum(sizes, 0))[..., None, :]
