"""Matrices with a row for each observation, and the sums over them that covariances need."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from spbk_ts._typing import Array


class Rows(Protocol):
    """A matrix with a row x for each observation."""

    @property
    def size(self) -> int:
        """The number of columns."""

    def gram(self, weights: Array | None) -> Array:
        """Σ w x x'."""

    def long_run_gram(self, weights: Array, lags: int) -> Array:
        """Σ_s Σ_t k(s − t) a_s a_t' for a = w x, with Bartlett weights k up to so many lags."""

    def pieces(self, weights: Array | None = None) -> Iterable[tuple[slice, Array]]:
        """The rows w x in order, a few at a time, each piece with its place."""

    def group_sums(self, weights: Array | None, groups: Array, count: int) -> Array:
        """Σ w x over each of so many groups, which are numbered from 0."""


@dataclass(frozen=True, eq=False)
class DenseRows:
    """A matrix of `size` columns, whose pieces come from a `source` that can be read again."""

    source: Callable[[], Iterable[tuple[slice, Array]]]
    size: int

    @classmethod
    def of(cls, matrix: Array) -> "DenseRows":
        return cls(lambda: [(slice(0, len(matrix)), matrix)], matrix.shape[1])

    def pieces(self, weights: Array | None = None) -> Iterable[tuple[slice, Array]]:
        return ((rows, piece if weights is None else piece * weights[rows, None]) for rows, piece in self.source())

    def gram(self, weights: Array | None = None) -> Array:
        products = (
            piece.T @ (piece if weights is None else piece * weights[rows, None]) for rows, piece in self.source()
        )
        return np.asarray(sum(products))

    def long_run_gram(self, weights: Array, lags: int) -> Array:
        products = LongRunProducts(self.size, lags)
        for _, piece in self.pieces(weights):
            products.add(piece)
        return products.total()

    def group_sums(self, weights: Array | None, groups: Array, count: int) -> Array:
        sums = np.zeros((count, self.size))
        for rows, piece in self.pieces(weights):
            order = np.argsort(groups[rows], kind="stable")
            ordered = groups[rows][order]
            starts = np.flatnonzero(np.diff(ordered, prepend=-1))
            sums[ordered[starts]] += np.add.reduceat(piece[order], starts)
        return sums

    def group_predict(self, coefs: Array, groups: Array) -> Array:
        """x'β, with a row of coefficients for each group."""
        return np.concatenate([np.einsum("ij,ij->i", piece, coefs[groups[rows]]) for rows, piece in self.source()])


class LongRunProducts:
    """Σ_s Σ_t k(s − t) a_s a_t' with Bartlett weights k, from rows that arrive in order.

    That sum equals the products of moving sums of lags + 1 rows, divided by lags + 1.
    """

    def __init__(self, columns: int, lags: int) -> None:
        self._recent = np.zeros((lags, columns))
        self._total = np.zeros((columns, columns))

    def _products(self, rows: Array) -> Array:
        width = len(self._recent) + 1
        if width > 1:
            running = np.cumsum(np.vstack([np.zeros(rows.shape[1]), self._recent, rows]), axis=0)
            rows = running[width:] - running[:-width]
        return rows.T @ rows / width

    def add(self, rows: Array) -> "LongRunProducts":
        self._total += self._products(rows)
        if len(self._recent):
            self._recent = np.vstack([self._recent, rows])[-len(self._recent) :]
        return self

    def total(self) -> Array:
        return self._total + self._products(np.zeros_like(self._recent))
