"""The paper's design matrix: the indicators (2.1) of N + 1 equal cells for each predictor."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import combinations

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.grid import blocks
from spbk_ts.threads import threaded


def paper_knots(nobs: int, terms: int, constant: float) -> int:
    """N = min(⌊c n^(2/5) log n⌋ + 1, ⌊(n/2 − 1)/d⌋), from Section 6."""
    return min(int(constant * nobs**0.4 * np.log(nobs)) + 1, int((nobs / 2 - 1) / terms))


def cell_of(x: Array, edges: Array, equal: bool = False) -> Array:
    """The cell of each value. Cells are closed on the left; the last one on the right as well."""
    if equal:
        return np.minimum((x - edges[0]) / (edges[-1] - edges[0]) * (len(edges) - 1), len(edges) - 2).astype(int)
    return np.searchsorted(edges[1:-1], x, "right")


@dataclass(frozen=True)
class Cells:
    """The columns of B: the standardised `linear` terms (one per row), then `sizes` indicators per term."""

    linear: Array
    index: list[Array]
    sizes: list[int]

    @cached_property
    def spans(self) -> list[slice]:
        edges = np.cumsum([len(self.linear), *self.sizes]).tolist()
        return [slice(start, stop) for start, stop in zip(edges, edges[1:], strict=False)]

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of B'B: the rows in each cell."""
        counts = (np.bincount(index, minlength=size) for index, size in zip(self.index, self.sizes, strict=True))
        return np.concatenate([np.full(len(self.linear), float(self.linear.shape[1])), *counts])

    def _cells(self, rows: slice) -> list[Array]:
        return [index[rows].astype(np.intp) for index in self.index]

    def _score(self, vector: Array, rows: slice, cells: list[Array]) -> Array:
        sums = (np.bincount(index, vector, size) for index, size in zip(cells, self.sizes, strict=True))
        return np.concatenate([self.linear[:, rows] @ vector, *sums])

    def _values(self, coefs: Array, rows: slice, cells: list[Array]) -> Array:
        values = coefs[: len(self.linear)] @ self.linear[:, rows]
        for span, index in zip(self.spans, cells, strict=True):
            values += coefs[span].take(index, mode="clip")
        return values

    def _over_rows(self, function: Callable[[slice, list[Array]], Array]) -> Iterator[Array]:
        nobs = self.linear.shape[1]
        return threaded(lambda rows: function(rows, self._cells(rows)), blocks(nobs), nobs)

    def score(self, vector: Array) -> Array:
        """B'v."""
        return reduce(np.add, self._over_rows(lambda rows, cells: self._score(vector[rows], rows, cells)))

    def predict(self, coefs: Array) -> Array:
        """Bλ."""
        return np.concatenate(list(self._over_rows(partial(self._values, coefs))))

    def multiply(self, coefs: Array) -> Array:
        """B'Bλ, in one pass over the rows."""
        parts = self._over_rows(lambda rows, cells: self._score(self._values(coefs, rows, cells), rows, cells))
        return reduce(np.add, parts)

    def gram(self) -> Array:
        """B'B, whose blocks are cross-tabulations."""
        gram = np.zeros((len(self.diagonal), len(self.diagonal)))
        for rows in blocks(self.linear.shape[1], 262_144):
            cells = self._cells(rows)
            for i, j in combinations(range(len(cells)), 2):
                table = np.bincount(cells[i] * self.sizes[j] + cells[j], minlength=self.sizes[i] * self.sizes[j])
                gram[self.spans[i], self.spans[j]] += table.reshape(self.sizes[i], self.sizes[j])
        gram += gram.T
        np.fill_diagonal(gram, self.diagonal)
        for j, column in enumerate(self.linear):
            gram[j] = gram[:, j] = self.score(column)
        return gram

    def merged(self, most: int) -> tuple["Cells", Array]:
        """Neighbouring cells merged into at most `most` per term, and the merged column of each column."""
        maps = [np.arange(size) * min(most, size) // size for size in self.sizes]
        index = [into.astype(np.uint16).take(index) for into, index in zip(maps, self.index, strict=True)]
        coarse = Cells(self.linear, index, [int(into[-1]) + 1 for into in maps])
        shifted = (into + span.start for into, span in zip(maps, coarse.spans, strict=True))
        return coarse, np.concatenate([np.arange(len(self.linear)), *shifted])
