"""A design matrix B of blocks, with exact sums over its rows. It is never held whole."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing import core
from spbk_ts.smoothing.blocks import Block
from spbk_ts.smoothing.core import twin
from spbk_ts.smoothing.grid import blocks, floats
from spbk_ts.threads import shares, threaded

_DENSE = 1_000_000  # entries of B that `pieces` gives at a time


def _spans(sizes: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


class Regressors:
    """The columns of the `fixed` blocks, then those of the `terms`, each of which has one of `spans`."""

    def __init__(self, nobs: int, fixed: Sequence[Block], terms: Sequence[Block] = ()) -> None:
        self.nobs, self.fixed_blocks, self.blocks = nobs, fixed, [*fixed, *terms]
        transforms = [block.transform for block in self.blocks]
        local, own = (_spans(transform.shape[axis] for transform in transforms) for axis in (0, 1))
        self._maps = list(zip(local, transforms, own, strict=True))
        self.fixed, self.spans = slice(0, own[len(fixed) - 1].stop if fixed else 0), own[len(fixed) :]
        self.size = own[-1].stop if own else 0
        width = local[-1].stop if local else 0
        self._width = width + (4 - width) % 8  # rows that lie a power of two apart would share lines of the cache
        self._parts = [
            part for block, span in zip(self.blocks, local, strict=True) for part in block.strips(span.start)
        ]
        self._loops = core.loops
        self._strips = self._loops.strips(self._parts, nobs, self._width)

    def _to_local(self, coefs: Array) -> Array:
        result = np.zeros((self._width, *coefs.shape[1:]))
        for local, transform, own in self._maps:
            result[local] = transform @ coefs[own]
        return result

    def _from_local(self, sums: Array) -> Array:
        result = np.empty((self.size, *sums.shape[1:]))
        for local, transform, own in self._maps:
            result[own] = transform.T @ sums[local]
        return result

    def _sum(self, loop: Callable[..., Any], shape: tuple[int, ...], weights: Array | None, *more: int) -> Array:
        weights = None if weights is None else floats(weights)

        def part(rows: slice) -> Array:
            out = np.zeros(shape)
            loop(self._strips, rows.start, rows.stop, weights, out, *more)
            return out

        return reduce(operator.iadd, threaded(part, shares(self.nobs), self.nobs))

    def _each(self, loop: Callable[..., Any], given: Array) -> Array:
        out = np.empty(self.nobs)
        list(threaded(lambda rows: loop(self._strips, rows.start, rows.stop, given, out), shares(self.nobs), self.nobs))
        return out

    def score(self, vector: Array) -> Array:
        """B'v."""
        return self._from_local(self._sum(self._loops.score, (self._width,), vector))

    def predict(self, coefs: Array) -> Array:
        """Bβ."""
        return self._each(self._loops.predict, self._to_local(coefs))

    def gram(self, weights: Array | None = None) -> Array:
        """B' diag(w) B."""
        return self._symmetric(self._sum(self._loops.products, (self._width, self._width), weights))

    def long_run_gram(self, weights: Array, lags: int) -> Array:
        """Σ_s Σ_t k(s − t) a_s a_t' for the rows a = w b, with Bartlett weights k up to so many lags."""
        return self._symmetric(self._sum(self._loops.long_run_products, (self._width, self._width), weights, lags))

    def _symmetric(self, upper: Array) -> Array:
        whole = np.where(np.tri(self._width, dtype=bool), upper.T, upper)
        return self._from_local(self._from_local(whole).T)

    def forms(self, matrix: Array) -> Array:
        """b'Mb for each row b, with M positive semi-definite."""
        values = self._each(self._loops.forms, self._to_local(self._to_local(matrix).T))
        return np.maximum(values, 0, out=values)

    def pieces(self) -> Iterator[tuple[slice, Array]]:
        """B itself, a few rows at a time."""
        matrix = twin.strips(self._parts, self.nobs, self._width)
        for rows in blocks(self.nobs, max(1, _DENSE // self._width)):
            yield rows, self._from_local(matrix.dense(rows).T).T
