"""The paper's design matrix: the indicators (2.1) of N + 1 equal cells for each predictor."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import combinations

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.grid import blocks
from spbk_ts.smoothing.regressors import Regressors
from spbk_ts.threads import threaded


def paper_knots(nobs: int, terms: int, constant: float) -> int:
    """N = min(⌊c n^(2/5) log n⌋ + 1, ⌊(n/2 − 1)/d⌋), from Section 6."""
    return min(int(constant * nobs**0.4 * np.log(nobs)) + 1, int((nobs / 2 - 1) / terms))


def cell_of(x: Array, edges: Array, equal: bool = False) -> Array:
    """The cell of each value. Cells are closed on the left; the last one on the right as well."""
    if equal:
        return np.minimum((x - edges[0]) / (edges[-1] - edges[0]) * (len(edges) - 1), len(edges) - 2).astype(int)
    return np.searchsorted(edges[1:-1], x, "right")


@dataclass(frozen=True, eq=False)
class Cells:
    """The columns of B: the standardised `linear` terms, then `sizes` indicators per term."""

    linear: Regressors
    index: list[Array]
    sizes: list[int]

    @cached_property
    def spans(self) -> list[slice]:
        edges = np.cumsum([self.linear.size, *self.sizes]).tolist()
        return [slice(start, stop) for start, stop in zip(edges, edges[1:], strict=False)]

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of B'B: the rows in each cell."""
        counts = (np.bincount(index, minlength=size) for index, size in zip(self.index, self.sizes, strict=True))
        return np.concatenate([np.full(self.linear.size, float(self.linear.nobs)), *counts])

    def _cells(self, rows: slice) -> list[Array]:
        return [index[rows].astype(np.intp) for index in self.index]

    def _sums(self, vector: Array, rows: slice, cells: list[Array]) -> Array:
        sums = (np.bincount(index, vector[rows], size) for index, size in zip(cells, self.sizes, strict=True))
        return np.concatenate([[], *sums])

    def _add_levels(self, coefs: Array, total: Array, rows: slice, cells: list[Array]) -> Array:
        for span, index in zip(self.spans, cells, strict=True):
            total[rows] += coefs[span].take(index, mode="clip")
        return total

    def _over_rows(self, function: Callable[[slice, list[Array]], Array]) -> Iterator[Array]:
        return threaded(lambda rows: function(rows, self._cells(rows)), blocks(self.linear.nobs), self.linear.nobs)

    def score(self, vector: Array) -> Array:
        """B'v."""
        return np.append(self.linear.score(vector), reduce(np.add, self._over_rows(partial(self._sums, vector))))

    def predict(self, coefs: Array) -> Array:
        """Bλ."""
        total = self.linear.predict(coefs[: self.linear.size])
        list(self._over_rows(partial(self._add_levels, coefs, total)))
        return total

    def multiply(self, coefs: Array) -> Array:
        """B'Bλ, in one pass over the cells."""
        total = self.linear.predict(coefs[: self.linear.size])
        parts = self._over_rows(lambda *where: self._sums(self._add_levels(coefs, total, *where), *where))
        sums = reduce(np.add, parts)
        return np.append(self.linear.score(total), sums)

    def gram(self) -> Array:
        """B'B, whose blocks are cross-tabulations."""
        gram = np.zeros((len(self.diagonal), len(self.diagonal)))
        for rows in blocks(self.linear.nobs, 262_144):
            cells = self._cells(rows)
            for i, j in combinations(range(len(cells)), 2):
                table = np.bincount(cells[i] * self.sizes[j] + cells[j], minlength=self.sizes[i] * self.sizes[j])
                gram[self.spans[i], self.spans[j]] += table.reshape(self.sizes[i], self.sizes[j])
        gram += gram.T
        np.fill_diagonal(gram, self.diagonal)
        for j, unit in enumerate(np.eye(self.linear.size)):
            gram[j] = gram[:, j] = self.score(self.linear.predict(unit))
        return gram

    def merged(self, most: int) -> tuple["Cells", Array]:
        """Neighbouring cells merged into at most `most` per term, and the merged column of each column."""
        maps = [np.arange(size) * min(most, size) // size for size in self.sizes]
        index = [into.astype(np.uint16).take(index) for into, index in zip(maps, self.index, strict=True)]
        coarse = Cells(self.linear, index, [int(into[-1]) + 1 for into in maps])
        shifted = (into + span.start for into, span in zip(maps, coarse.spans, strict=True))
        return coarse, np.concatenate([np.arange(self.linear.size), *shifted])
