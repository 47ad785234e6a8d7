"""B' diag(w) B: from the rows when they are few, from cross-tabulations of pairs of terms when many."""

from dataclasses import dataclass
from functools import partial, reduce
from itertools import combinations

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.grid import BLOCK, Binned, blocks
from spbk_ts.smoothing.spline.regressors import Regressors
from spbk_ts.threads import threaded

EXACT_ROWS = 8_000  # up to here the rows themselves are as fast as tables
_TOLERANCE = 0.03  # largest share of any direction's information that rounding to bins may distort


@dataclass(frozen=True)
class Bins:
    """Neighbouring grid intervals merged, 2^shift at a time; `means` holds the basis averaged over each."""

    shift: int
    means: Array


def row_gram(X: Regressors, weights: Array | None) -> Array:
    """The exact matrix."""

    def products(rows: slice, piece: Array) -> Array:
        scaled = piece if weights is None else piece * np.sqrt(weights[rows])[:, None]
        return scaled.T @ scaled

    return reduce(np.add, X.over_pieces(products))


def _own_block(values: Array, moments: Array) -> Array:
    """A term's own block, which needs no rounding: the basis is linear between nodes."""
    steps = np.diff(values, axis=0, append=values[-1:])
    mixed = (values.T * moments[1]) @ steps
    return (values.T * moments[0]) @ values + mixed + mixed.T + (steps.T * moments[2]) @ steps


def _merge(values: Array, moments: Array, count: int) -> tuple[Bins, Array]:
    """About `count` bins for one term, and the part of its own block that rounding to them would lose."""
    shift = max(0, round(np.log2(len(values) / count)))
    starts = np.arange(0, len(values), 2**shift)
    totals = values * moments[0][:, None] + np.diff(values, axis=0, append=values[-1:]) * moments[1][:, None]
    sizes = np.add.reduceat(moments[0], starts)
    means = np.add.reduceat(totals, starts) / np.maximum(sizes, 1)[:, None]
    return Bins(shift, means), _own_block(values, moments) - (means.T * sizes) @ means


def _cross_blocks(X: Regressors, weights: Array | None, bins: list[Bins], part: slice) -> Array:
    """The blocks above the diagonal, for some of the rows."""
    gram, width = np.zeros((X.size, X.size)), max(len(b.means) for b in bins)
    cells = [(term.index[part] >> b.shift).astype(np.intp) for term, b in zip(X.binned, bins, strict=True)]
    key, weights = np.empty_like(cells[0]), None if weights is None else weights[part]
    for i, j in combinations(range(len(bins)), 2):
        if j == i + 1:
            offset = cells[i] * width
        table = np.bincount(np.add(offset, cells[j], out=key), weights, len(bins[i].means) * width)
        table = table.reshape(-1, width)[:, : len(bins[j].means)]
        gram[X.spans[i], X.spans[j]] = bins[i].means.T @ (table @ bins[j].means)
    return gram


def table_gram(X: Regressors, weights: Array | None, bins: list[Bins], own: list[Array]) -> Array:
    """The matrix with the blocks between two terms taken from their cross-tabulation; the rest is exact.

    `own` holds each term's moments under the weights, up to the second.
    """
    parts = blocks(X.nobs, max(2 * BLOCK, 4 * max(len(b.means) for b in bins) ** 2))
    gram = reduce(np.add, threaded(partial(_cross_blocks, X, weights, bins), parts, X.nobs))
    gram += gram.T
    for span, basis, moments in zip(X.spans, X.bases, own, strict=True):
        gram[span, span] = _own_block(basis.values, moments)
        gram[0, span] = gram[span, 0] = moments[0] @ basis.values + moments[1, :-1] @ np.diff(basis.values, axis=0)
    gram[0, 0] = own[0][0].sum()
    for j, column in enumerate(X.linear, start=1):
        gram[j] = gram[:, j] = X.score(column if weights is None else column * weights)
    return gram


def choose_bins(X: Regressors, own: list[Array], penalty: Array) -> tuple[list[Bins] | None, Array]:
    """The coarsest bins that are accurate enough (None: only the rows are), and B'B computed with them.

    Rounding matters in proportion to how well the other terms explain a term. Lags of a near-unit-root
    series differ by less than any bin is wide, so there the sums are taken over the rows, block by block.
    """
    if X.nobs <= EXACT_ROWS or not X.bases:
        return None, row_gram(X, None)
    shared: list[Array] = []
    for count in (128, 256, 512, 1024):
        merged = [_merge(basis.values, moments, count) for basis, moments in zip(X.bases, own, strict=True)]
        bins, losses = [pair[0] for pair in merged], [pair[1] for pair in merged]
        if shared and _distortion(shared, losses) > _TOLERANCE:
            continue
        gram = table_gram(X, None, bins, own)
        system = gram + np.diag(penalty)
        joint = inverse(system)
        shared = [joint[span, span] - inverse(system[span, span]) for span in X.spans]
        if _distortion(shared, losses) <= _TOLERANCE:
            return bins, gram
    return None, row_gram(X, None)


def _distortion(shared: list[Array], losses: list[Array]) -> float:
    """The largest ratio of information lost by rounding to information that other terms leave to a term."""
    return max(np.abs(np.linalg.eigvals(a @ b)).max() for a, b in zip(shared, losses, strict=True))


def weighted_gram(X: Regressors, weights: Array, bins: list[Bins] | None) -> tuple[Array, list[Array]]:
    """B' diag(w) B, in the way that `choose_bins` found accurate, and the weights' sums at each term's nodes."""
    own = X.moments(weights, 2)
    gram = row_gram(X, weights) if bins is None else table_gram(X, weights, bins, own)
    return gram, [Binned.spread(moments) for moments in own]
