"""Small pieces of linear algebra."""

import numpy as np
from scipy.linalg import lapack

from spbk_ts._typing import Array


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix; the pseudo-inverse if rounding has made it singular."""
    if not matrix.size:
        return matrix
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed:
        scale = 1 / np.sqrt(np.maximum(np.diag(matrix), np.finfo(float).tiny))
        return scale * np.linalg.pinv(scale * matrix * scale[:, None], 1e-13, hermitian=True) * scale[:, None]
    half, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)
    whole = half + half.T
    whole.flat[:: len(whole) + 1] /= 2
    return whole


def square_root(covariance: Array) -> Array:
    """R with R R' = covariance, also where that is singular."""
    sizes, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(sizes, 0))


def quadratic_forms(rows: Array, matrix: Array) -> Array:
    """r' M r for each row r, with M positive semi-definite."""
    return np.maximum(np.einsum("ij,ij->i", rows @ matrix, rows), 0)
