"""A design matrix B of blocks, with exact sums over its rows. It is never held whole."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing import core
from spbk_ts.smoothing.algebra import BlockDiagonal
from spbk_ts.smoothing.blocks import Block
from spbk_ts.smoothing.grid import blocks, floats, integers
from spbk_ts.threads import shares, threaded

_DENSE = 250_000  # entries of B that `pieces` gives at a time


def _spans(sizes: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _in_fours(matrix: Array) -> Array:
    """With columns of zeros, so that their number is a multiple of 4."""
    found = np.zeros((len(matrix), matrix.shape[1] + -matrix.shape[1] % 4))
    found[:, : matrix.shape[1]] = matrix
    return found


class Regressors:
    """The columns of the `fixed` blocks, then those of the `terms`, each of which has one of `spans`."""

    absorbed = 0  # degrees of freedom that were taken out of the columns beforehand
    absorbed_leverage: Array | float = 0.0

    def __init__(self, nobs: int, fixed: Sequence[Block], terms: Sequence[Block] = ()) -> None:
        self.nobs, self.fixed_blocks, self.blocks = nobs, fixed, [*fixed, *terms]
        transforms = [block.transform for block in self.blocks]
        local, own = (_spans(transform.shape[axis] for transform in transforms) for axis in (0, 1))
        self.fixed, self.spans = slice(0, own[len(fixed) - 1].stop if fixed else 0), own[len(fixed) :]
        self.size = own[-1].stop if own else 0
        width = local[-1].stop if local else 0
        self._width = width + (4 - width) % 8  # rows that lie a power of two apart would share lines of the cache
        self._to_local = BlockDiagonal(transforms, self._width)
        parts = [part for block, span in zip(self.blocks, local, strict=True) for part in block.strips(span.start)]
        self._loops = core.loops
        self._strips = self._loops.strips(parts, nobs, self._width)

    def _from_local(self, sums: Array) -> Array:
        return self._to_local.times(sums, transposed=True)

    def _rows_from_local(self, rows: Array) -> Array:
        return self._from_local(rows.T).T

    def _sum(self, loop: Callable[..., Any], shape: tuple[int, ...], weights: Array | None, *more: int) -> Array:
        weights = None if weights is None else floats(weights)

        def part(rows: slice) -> Array:
            out = np.zeros(shape)
            loop(self._strips, rows.start, rows.stop, weights, out, *more)
            return out

        return reduce(operator.iadd, threaded(part, shares(self.nobs), self.nobs))

    def _each(self, loop: Callable[..., Any], given: Array, *more: Any, out: Array | None = None) -> Array:
        out = np.empty(self.nobs) if out is None else out

        def part(rows: slice) -> None:
            loop(self._strips, rows.start, rows.stop, given, out, *more)

        list(threaded(part, shares(self.nobs), self.nobs))
        return out

    def whiten(self, values: Array) -> Array:
        """What the matrix has done to its columns, which is nothing."""
        return values

    to_rows = whiten

    def score(self, vector: Array) -> Array:
        """B'v."""
        return self._from_local(self._sum(self._loops.score, (self._width,), vector))

    def predict(self, coefs: Array) -> Array:
        """Bβ."""
        return self._each(self._loops.predict, self._to_local.times(coefs))

    def score_each(self, vectors: Array) -> Array:
        """`score` of each row of a matrix."""
        dense = _in_fours(vectors.T)
        sums = self._sum(self._loops.cross, (self._width, dense.shape[1]), dense, dense.shape[1])
        return self._from_local(sums).T[: len(vectors)]

    def predict_each(self, coefs: Array) -> Array:
        """`predict` of each row of a matrix."""
        local = self._to_local.times(_in_fours(coefs.T))
        out = np.zeros((self.nobs, local.shape[1]))
        return self._each(self._loops.multiply, local, local.shape[1], out=out).T[: len(coefs)]

    def group_sums(self, weights: Array | None, groups: Array, count: int) -> Array:
        """Σ w b over the rows b of each of so many groups, which are numbered from 0."""
        groups, weights, sums = (
            integers(groups),
            None if weights is None else floats(weights),
            np.zeros((count, self._width)),
        )
        self._loops.group_sums(self._strips, 0, self.nobs, weights, sums, groups, count)
        return self._rows_from_local(sums)

    def group_predict(self, coefs: Array, groups: Array) -> Array:
        """b'β, with a row of coefficients for each group."""
        return self._each(
            self._loops.group_predict, floats(self._to_local.times(coefs.T).T), integers(groups), len(coefs)
        )

    def gram(self, weights: Array | None = None) -> Array:
        """B' diag(w) B."""
        return self._symmetric(self._sum(self._loops.products, (self._width, self._width), weights))

    def long_run_gram(self, weights: Array, lags: int) -> Array:
        """Σ_s Σ_t k(s − t) a_s a_t' for the rows a = w b, with Bartlett weights k up to so many lags."""
        return self._symmetric(self._sum(self._loops.long_run_products, (self._width, self._width), weights, lags))

    def lagged_gram(self, weights: Array | None, lag: int) -> Array:
        """Σ w[t] b[t] b[t − lag]', plus its transpose if the lag is not 0."""
        if not lag:
            return self.gram(weights)
        sums = self._sum(self._loops.lagged_products, (self._width, self._width), weights, lag)
        return self._symmetric(sums + sums.T)

    def lagged_forms(self, matrix: Array, lag: int) -> Array:
        """b[t]' M b[t − lag] for each row, with M symmetric; 0 for the first rows."""
        if not lag:
            return self.forms(matrix)
        return self._each(self._loops.lagged_forms, self._to_local.around(matrix), lag)

    def take(self, rows: Array) -> "Regressors":
        blocks, fixed = [block.take(rows) for block in self.blocks], len(self.fixed_blocks)
        return Regressors(len(rows), blocks[:fixed], blocks[fixed:])

    def _symmetric(self, upper: Array) -> Array:
        return self._to_local.around(upper, transposed=True)

    def forms(self, matrix: Array) -> Array:
        """b'Mb for each row b, with M positive semi-definite."""
        values = self._each(self._loops.forms, self._to_local.around(matrix))
        return np.maximum(values, 0, out=values)

    def pieces(self, weights: Array | None = None) -> Iterator[tuple[slice, Array]]:
        """B itself, a few rows at a time, each times its weight."""
        for rows in blocks(self.nobs, max(1, _DENSE // self._width)):
            local = np.zeros((rows.stop - rows.start, self._width))
            self._loops.write_out(self._strips, rows.start, rows.stop, weights, local)
            yield rows, self._rows_from_local(local)
