"""Small pieces of linear algebra."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.linalg import blas, lapack

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError
from spbk_ts.smoothing import core
from spbk_ts.smoothing.core import twin
from spbk_ts.smoothing.grid import floats

_SMALL = 200  # columns; beyond this LAPACK inverts faster than the compiled loop
_SMALL_BLOCK = 64  # and beyond this BLAS multiplies faster


def triangular_gram(lower: Array) -> Array:
    """R'R for a lower triangular R."""
    half = lapack.dlauum(lower, lower=True)[0]
    whole = np.add(half, half.T, order="C")
    whole.flat[:: len(whole) + 1] /= 2
    return whole


def inverse_root(matrix: Array, added: Array | None = None) -> tuple[Array, Array]:
    """The lower triangular R with R'R = (matrix + diag(added))⁻¹, and that inverse's diagonal.

    If rounding has left the sum short of positive definite, its diagonal is raised by as little as mends that.
    """
    root, diagonal = np.empty(matrix.shape), np.empty(len(matrix))
    given = floats(matrix), None if added is None else floats(added), root, diagonal
    if len(matrix) > _SMALL or not core.loops.inverse_root(*given):
        twin.inverse_root(*given)
    return root.T, diagonal


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix."""
    root = inverse_root(matrix)[0] if matrix.size else matrix
    return root.T @ root


def square_root(covariance: Array) -> Array:
    """R with R R' = covariance, also where that is singular."""
    factor, failed = lapack.dpotrf(covariance, lower=True)
    if not failed:
        return factor
    return square_roots(covariance)


def sandwiches(meat: Array, breads: Iterable[Array]) -> Iterator[Array]:
    """B M B' for each bread B, which may have fewer columns than the symmetric M.

    Where M has a Cholesky factor, that halves the work.
    """
    factor, failed = lapack.dpotrf(meat.T, lower=True)
    for bread in breads:
        size = bread.shape[1]
        if failed:
            yield bread @ meat[:size, :size] @ bread.T
        else:
            half = blas.dtrmm(1.0, factor[:size, :size], bread.T, lower=True, trans_a=True)
            yield half.T @ half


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


class BlockDiagonal:
    """A matrix T of blocks along its diagonal, with rows of zeros below them up to a `height`."""

    def __init__(self, blocks: Sequence[Array], height: int) -> None:
        shapes = np.array([block.shape for block in blocks], np.int32).reshape(-1, 2)
        self._blocks = np.concatenate([np.zeros(0), *blocks], axis=None), shapes
        self._sizes = height, sum(block.shape[1] for block in blocks)
        self._small = all(len(block) <= _SMALL_BLOCK for block in blocks)

    def times(self, values: Array, transposed: bool = False) -> Array:
        """T v, or T'v, for a vector or a matrix."""
        out = np.zeros((self._sizes[transposed], *values.shape[1:]))
        if values.ndim == 1:
            core.loops.transform(*self._blocks, transposed, floats(values), out)
        else:
            twin.transform(*self._blocks, transposed, values, out)
        return out

    def around(self, upper: Array, transposed: bool = False) -> Array:
        """T S T', or T'S T, from the upper triangle of a symmetric S."""
        out = np.zeros(2 * (self._sizes[transposed],))
        (core.loops if self._small else twin).transform_symmetric(*self._blocks, transposed, floats(upper), out)
        return out
