"""A design matrix after whitening, with the same sums as one before it.

Its rows are written out and filtered, which takes time in the square of its width. Under a short autoregression a large
matrix needs none of that: but for a few rows, each is a fixed combination of lagged rows, whose products are sparse.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.arma.whitening import Whitening
from spbk_ts.smoothing.blocks import at_rows
from spbk_ts.smoothing.core.arma_twin import NEW_SERIES
from spbk_ts.smoothing.regressors import Regressors
from spbk_ts.smoothing.rows import DenseRows

_HELD_WHOLE = 4_000_000  # entries; a larger matrix is written out anew, piece by piece, for each use
_LEAST_FOR_LAGGED = 60_000  # entries; a smaller matrix is filtered faster than its lagged products are summed
_SMALL_FORM = 0.02  # as a leverage, it changes a row's variance by so little
_MOST_LAGGED = 6  # AR lags, for each pair of which the products take one pass over the rows


@dataclass(frozen=True, eq=False)
class ColumnsInTime:
    """A design matrix whose rows are multiplied by a `scale`, and each follow so many missing steps.

    It keeps what all processes on the same lags have in common.
    """

    X: Regressors
    scale: Array | None
    skips: Array
    _lagged_grams: dict[int, Array] = field(default_factory=dict)
    _edges: dict[int, "_Edges | None"] = field(default_factory=dict)

    def scaled(self, values: Array) -> Array:
        return values if self.scale is None else self.scale * values

    @cached_property
    def whole(self) -> Array | None:
        if self.X.nobs * self.X.size > _HELD_WHOLE:
            return None
        return np.vstack([piece for _, piece in self.X.pieces(self.scale)])

    def pieces(self) -> Iterator[tuple[slice, Array]]:
        return self.X.pieces(self.scale) if self.whole is None else iter([(slice(0, self.X.nobs), self.whole)])

    def paired(self, values: Array | None, lag: int) -> Array | None:
        """Values at the rows, times the scales of each row and of that `lag` before it."""
        if self.scale is None:
            return values
        found = self.scale * np.roll(self.scale, lag)
        return found if values is None else found * values

    def remember_gram(self, gram: Array) -> None:
        """That of the scaled rows, if it is at hand anyway."""
        self._lagged_grams[0] = gram

    def lagged_gram(self, lag: int) -> Array:
        if lag not in self._lagged_grams:
            self._lagged_grams[lag] = self.X.lagged_gram(self.paired(None, lag), lag)
        return self._lagged_grams[lag]

    def edges(self, process: Arma) -> "_Edges | None":
        """None where lagged products cannot serve, or would not pay."""
        X, order = self.X, process.order
        if not (process.is_autoregression and len(process.ar_lags) <= _MOST_LAGGED):
            return None
        if order not in self._edges:
            firsts = np.concatenate([[0], np.flatnonzero(self.skips), [X.nobs]])
            self._edges[order] = None
            if X.nobs * X.size >= _LEAST_FOR_LAGGED and 2 * order * len(firsts) <= X.nobs / 2:
                rows = np.unique(np.clip(firsts[:, None] + np.arange(-order, order), 0, X.nobs - 1))
                self._edges[order] = _Edges(
                    rows, ColumnsInTime(X.take(rows), at_rows(self.scale, rows), self.skips[rows])
                )
        return self._edges[order]


@dataclass(frozen=True, eq=False)
class _Edges:
    """The rows within an autoregression's order of a gap or an end, as a matrix of their own.

    Only there does exact whitening differ from the plain recursion along the rows. Where two stretches of them meet,
    both go wrong alike, so only their difference is of use.
    """

    rows: Array
    columns: ColumnsInTime

    def exact_and_plain(self, process: Arma) -> Iterator[tuple[Array, Array, Array]]:
        """In pieces: the rows, whitened exactly, and by the plain recursion."""
        exact = Whitening.of(process, self.columns.skips).of_pieces(self.columns.pieces())
        plain = Whitening.from_rest(*process.polynomials, len(self.rows)).of_pieces(self.columns.pieces())
        return ((self.rows[rows], one, other) for (rows, one), (_, other) in zip(exact, plain, strict=True))


class WhitenedRegressors:
    """L · scale · B, where L whitens a process."""

    nobs: int
    size: int
    fixed: slice
    spans: list[slice]
    absorbed = 0
    absorbed_leverage: Array | float = 0.0

    def __init__(self, columns: ColumnsInTime, process: Arma) -> None:
        self.columns, self.process, self.whitening = columns, process, Whitening.of(process, columns.skips)
        self.nobs, self.size, self.fixed, self.spans = columns.X.nobs, columns.X.size, columns.X.fixed, columns.X.spans
        self._edges = columns.edges(process)

    @property
    def plain(self) -> Regressors:
        return self.columns.X

    @property
    def log_determinant(self) -> float:
        return self.whitening.log_determinant

    def under(self, process: Arma) -> "WhitenedRegressors":
        return WhitenedRegressors(self.columns, process)

    def whiten(self, values: Array) -> Array:
        """What the matrix has done to its columns, done to another."""
        return self.whitening(self.columns.scaled(values))

    def to_rows(self, values: Array) -> Array:
        """The transpose of `whiten`."""
        return self.columns.scaled(self.whitening.transposed(values))

    @cached_property
    def _whole(self) -> Array | None:
        return None if self._edges is not None or self.columns.whole is None else self.whitening(self.columns.whole)

    def pieces(self, weights: Array | None = None) -> Iterator[tuple[slice, Array]]:
        whole = self._whole
        found = self.whitening.of_pieces(self.columns.pieces()) if whole is None else [(slice(0, self.nobs), whole)]
        return ((rows, piece if weights is None else piece * weights[rows, None]) for rows, piece in found)

    def score(self, vector: Array) -> Array:
        return self.columns.X.score(self.to_rows(vector)) if self._whole is None else vector @ self._whole

    def predict(self, coefs: Array) -> Array:
        return self.whiten(self.columns.X.predict(coefs)) if self._whole is None else self._whole @ coefs

    def score_each(self, vectors: Array) -> Array:
        if self._whole is not None:
            return vectors @ self._whole
        return self.columns.X.score_each(np.array([self.to_rows(vector) for vector in vectors]))

    def predict_each(self, coefs: Array) -> Array:
        if self._whole is not None:
            return coefs @ self._whole.T
        return np.array([self.whiten(values) for values in self.columns.X.predict_each(coefs)])

    def long_run_gram(self, weights: Array, lags: int) -> Array:
        return DenseRows(self.pieces, self.size).long_run_gram(weights, lags)

    def _within_series(self, groups: Array) -> bool:
        """Whether no group ends inside a series. Whitening then mixes only rows of one group."""
        return bool((self.columns.skips[1:][groups[1:] != groups[:-1]] == NEW_SERIES).all())

    def group_sums(self, weights: Array | None, groups: Array, count: int) -> Array:
        if not self._within_series(groups):
            return DenseRows(self.pieces, self.size).group_sums(weights, groups, count)
        own = self.to_rows(np.ones(self.nobs) if weights is None else weights)
        return self.columns.X.group_sums(own, groups, count)

    def group_predict(self, coefs: Array, groups: Array) -> Array:
        if not self._within_series(groups):
            return DenseRows(self.pieces, self.size).group_predict(coefs, groups)
        return self.whiten(self.columns.X.group_predict(coefs, groups))

    def _pairs(self) -> dict[int, list[tuple[int, float]]]:
        """For each distance between two terms of the AR polynomial: the nearer lag, and the coefficients' product."""
        found, terms = dict[int, list[tuple[int, float]]](), zip(self.process.ar_lags, -self.process.ar, strict=True)
        for (near, first), (far, second) in combinations_with_replacement(sorted([(0, 1.0), *terms]), 2):
            found.setdefault(far - near, []).append((near, first * second))
        return found

    def gram(self, weights: Array | None = None) -> Array:
        return self._unweighted_gram if weights is None else self._gram(weights)

    @cached_property
    def _unweighted_gram(self) -> Array:
        return self._gram(None)

    def _gram(self, weights: Array | None) -> Array:
        if self._edges is None:
            return DenseRows(self.pieces, self.size).gram(weights)
        found = self._plain_gram() if weights is None else self._weighted_plain_gram(weights)
        for rows, exact, plain in self._edges.exact_and_plain(self.process):
            own = 1 if weights is None else weights[rows]
            found += (exact.T * own) @ exact - (plain.T * own) @ plain
        return found

    def _plain_gram(self) -> Array:
        """Under the plain recursion. The lagged products also hold its rows beyond the last, which are taken out."""
        assert self._edges is not None
        columns, order = self.columns, self.process.order
        found = sum(sum(c for _, c in pairs) * columns.lagged_gram(lag) for lag, pairs in self._pairs().items())
        last = np.vstack([piece[-order:] for _, piece in self._edges.columns.pieces()])[-order:]
        beyond = Whitening.from_rest(*self.process.polynomials, 2 * order)(np.vstack([last, 0 * last]))[order:]
        return np.asarray(found - beyond.T @ beyond)

    def _weighted_plain_gram(self, weights: Array) -> Array:
        X = self.columns.X
        found = np.zeros((self.size, self.size))
        for lag, pairs in self._pairs().items():
            own = np.zeros(self.nobs)
            for near, product in pairs:
                own[: self.nobs - near] += product * weights[near:]
            found += X.lagged_gram(self.columns.paired(own, lag), lag)
        return found

    def forms(self, matrix: Array) -> Array:
        """b'Mb for each row b. In a large matrix, those that cannot reach `_SMALL_FORM` are only of the right size."""
        found = np.zeros(self.nobs)
        if self._edges is None:
            for rows, piece in self.pieces():
                found[rows] = np.einsum("ij,ij->i", piece @ matrix, piece)
            return np.maximum(found, 0)
        X, pairs, order = self.columns.X, self._pairs(), self.process.order
        own = np.asarray(self.columns.paired(X.forms(matrix), 0))
        for near, product in pairs.pop(0):
            found[near:] += product * own[: self.nobs - near]
        # The products of different rows take twice the time, and add at most one such sum for each AR lag.
        large = np.flatnonzero(found * (1 + len(self.process.ar_lags)) > _SMALL_FORM)
        needed = (
            np.unique(np.maximum(large[:, None] - np.arange(order + 1), 0))
            if len(large) * order < self.nobs / 4
            else np.arange(self.nobs)
        )
        part = X if len(needed) == self.nobs else X.take(needed)
        for lag, products in pairs.items() if len(large) else ():
            own[needed] = part.lagged_forms(matrix, lag)
            own = np.asarray(self.columns.paired(own, lag))
            for near, product in products:
                found[large] += 2 * product * own[large - near] * (large >= near)
        for edge, exact, plain in self._edges.exact_and_plain(self.process):
            found[edge] += np.einsum("ij,ij->i", (exact - plain) @ matrix, exact + plain)
        return np.maximum(found, 0, out=found)
