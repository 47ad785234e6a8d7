"""The inner loops in NumPy. Each writes its result into the arrays that come last.

Arrays are contiguous, of float64, or of int32 for indices.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.core.arma_twin import arma_gains as arma_gains
from spbk_ts.smoothing.core.arma_twin import whiten as whiten
from spbk_ts.smoothing.core.arma_twin import whiten_transposed as whiten_transposed
from spbk_ts.smoothing.core.basis_twin import bsplines as bsplines
from spbk_ts.smoothing.core.basis_twin import natural_splines as natural_splines
from spbk_ts.smoothing.core.evidence_twin import average_levels as average_levels
from spbk_ts.smoothing.core.evidence_twin import level_likelihoods as level_likelihoods
from spbk_ts.smoothing.core.evidence_twin import penalty_for as penalty_for
from spbk_ts.smoothing.core.evidence_twin import scan_breaks as scan_breaks
from spbk_ts.smoothing.core.evidence_twin import window_squares as window_squares
from spbk_ts.smoothing.core.local_twin import best_bandwidths as best_bandwidths
from spbk_ts.smoothing.core.local_twin import local_fit as local_fit
from spbk_ts.smoothing.core.local_twin import narrowest_window as narrowest_window
from spbk_ts.smoothing.core.matrices_twin import inverse_root as inverse_root
from spbk_ts.smoothing.core.matrices_twin import transform as transform
from spbk_ts.smoothing.core.matrices_twin import transform_symmetric as transform_symmetric

_DENSE = 500_000  # entries of a matrix that are written out at one time


# Grids


def place(nodes: Array, x: Array, index: Array, fraction: Array) -> None:
    """The node to the left of each x, and its share of the way to the next. Values beyond the grid go to its ends."""
    inside = np.fmin(np.fmax(x, nodes[0]), nodes[-1])
    index[:] = left = nodes.searchsorted(inside, "right") - 1
    fraction[:] = (inside - nodes[left]) / np.append(np.diff(nodes), 1.0)[left]


def add_curve(nodes: Array, values: Array, slope: float, x: Array, total: Array) -> None:
    """Add the curve through the nodes' values, continued beyond them with a slope."""
    inside = np.clip(x, nodes[0], nodes[-1])
    total += np.interp(inside, nodes, values) + slope * (x - inside)


def spread(index: Array, fraction: Array, weights: Array | None, sums: Array) -> None:
    """Linear binning: each row's weight, split between the nodes on either side of it."""
    right = np.bincount(index, fraction if weights is None else fraction * weights, len(sums))
    sums[:] = np.bincount(index, weights, len(sums)) - right
    sums[1:] += right[:-1]


def interpolate(index: Array, fraction: Array, values: Array, out: Array) -> None:
    """The nodes' values at the rows."""
    out[:] = values[index] + fraction * np.diff(values, append=values[-1])[index]


# Matrices of strips


class _Strips(NamedTuple):
    parts: list[tuple[Any, ...]]
    rows: int
    width: int

    def entries(self, rows: slice) -> Iterator[tuple[Array, Array]]:
        """For each strip, the four columns and the four values of each row."""
        count = rows.stop - rows.start
        for offset, *part in self.parts:
            if len(part) == 1:
                first, values = np.zeros(count, int), np.zeros((count, 4))
                for k, (column, shift, scale) in enumerate(part[0]):
                    values[:, k] = scale if column is None else (column[rows] - shift) * scale
            else:
                index, fraction, starts, table, multiplier = part
                first, both = starts[index[rows]], table.take(index[rows], axis=0)
                values = both[:, :4] if fraction is None else both[:, :4] + fraction[rows, None] * both[:, 4:]
                values = values if multiplier is None else values * multiplier[rows, None]
            yield first[:, None] + np.arange(offset, offset + 4), values

    def dense(self, rows: slice) -> Array:
        matrix = np.zeros((rows.stop - rows.start, self.width))
        for columns, values in self.entries(rows):
            np.put_along_axis(matrix, columns, values, axis=1)
        return matrix

    def pieces(self, start: int, stop: int) -> Iterator[tuple[slice, Array]]:
        size = max(1, _DENSE // max(self.width, 1))
        for first in range(start, stop, size):
            rows = slice(first, min(first + size, stop))
            yield rows, self.dense(rows)


def strips(parts: list[tuple[Any, ...]], rows: int, width: int) -> _Strips:
    """A matrix in each of whose strips a row has four neighbouring entries. Strips come in the order of their columns.

    A strip is ``(offset, [(column, shift, scale), ...])`` with up to four plain columns, of which None is the
    constant. Or it is ``(offset, index, fraction, first, table, multiplier)``: rows on a grid, each of whose
    nodes has a first column and a row of the table, with four values and their steps to the next node.
    """
    return _Strips(parts, rows, width)


def score(matrix: _Strips, start: int, stop: int, weights: Array, out: Array) -> None:
    """Add Σ w b over the rows b from start to stop."""
    for columns, values in matrix.entries(slice(start, stop)):
        out += np.bincount(columns.ravel(), (values * weights[start:stop, None]).ravel(), len(out))


def predict(matrix: _Strips, start: int, stop: int, coefs: Array, out: Array) -> None:
    """b'coefs for those rows."""
    entries = matrix.entries(slice(start, stop))
    out[start:stop] = sum(np.einsum("ij,ij->i", coefs[columns], values) for columns, values in entries)


def cross(matrix: _Strips, start: int, stop: int, dense: Array, out: Array, width: int) -> None:
    """Add Σ b a', for the rows a of a dense matrix whose width is a multiple of 4."""
    for rows, piece in matrix.pieces(start, stop):
        out += piece.T @ dense[rows]


def multiply(matrix: _Strips, start: int, stop: int, coefs: Array, out: Array, width: int) -> None:
    """Add b'coefs to those rows of `out`, for a matrix of coefficients whose width is a multiple of 4."""
    for rows, piece in matrix.pieces(start, stop):
        out[rows] += piece @ coefs


def products(matrix: _Strips, start: int, stop: int, weights: Array | None, out: Array) -> None:
    """Add Σ w b b'. Only the upper triangle need be right."""
    for rows, piece in matrix.pieces(start, stop):
        out += piece.T @ (piece if weights is None else piece * weights[rows, None])


def forms(matrix: _Strips, start: int, stop: int, symmetric: Array, out: Array) -> None:
    """b'Mb for those rows."""
    for rows, piece in matrix.pieces(start, stop):
        out[rows] = np.einsum("ij,ij->i", piece @ symmetric, piece)


def write_out(matrix: _Strips, start: int, stop: int, weights: Array | None, out: Array) -> None:
    """Add w b to a row of `out` for each of those rows."""
    out += matrix.dense(slice(start, stop)) * (1 if weights is None else weights[start:stop, None])


def group_sums(
    matrix: _Strips, start: int, stop: int, weights: Array | None, out: Array, groups: Array, count: int
) -> None:
    """Add w b to the row of `out` that belongs to its group, one of `count`."""
    for columns, values in matrix.entries(rows := slice(start, stop)):
        places = (groups[rows, None].astype(np.intp) * matrix.width + columns).ravel()
        own = values if weights is None else values * weights[rows, None]
        out += np.bincount(places, own.ravel(), count * matrix.width).reshape(out.shape)


def group_predict(matrix: _Strips, start: int, stop: int, coefs: Array, out: Array, groups: Array, count: int) -> None:
    """b'coefs for those rows, each with the row of `coefs` that belongs to its group."""
    entries, own = matrix.entries(slice(start, stop)), groups[start:stop, None]
    out[start:stop] = sum(np.einsum("ij,ij->i", coefs[own, columns], values) for columns, values in entries)


def lagged_products(matrix: _Strips, start: int, stop: int, weights: Array | None, out: Array, lag: int) -> None:
    """Add Σ w[t] b[t] b[t − lag]', over those rows that have one so far before them."""
    for rows, piece in matrix.pieces(max(start, lag), stop):
        earlier = matrix.dense(slice(rows.start - lag, rows.stop - lag))
        out += piece.T @ (earlier if weights is None else earlier * weights[rows, None])


def lagged_forms(matrix: _Strips, start: int, stop: int, square: Array, out: Array, lag: int) -> None:
    """b[t]' M b[t − lag] for the same rows, and 0 for those before."""
    out[start:stop] = 0
    for rows, piece in matrix.pieces(max(start, lag), stop):
        out[rows] = np.einsum("ij,ij->i", piece @ square, matrix.dense(slice(rows.start - lag, rows.stop - lag)))


def long_run_products(matrix: _Strips, start: int, stop: int, weights: Array, out: Array, lags: int) -> None:
    """Add Σ a z', where a = w b and z is its Bartlett-weighted sum over all rows nearby. As for `products`."""
    reach = lags + 1
    size = max(reach, _DENSE // matrix.width)
    for first in range(start, stop, size):
        last = min(first + size, stop)
        near = slice(max(first - reach, 0), min(last + reach, matrix.rows))
        padded = np.zeros((last - first + 2 * reach, matrix.width))
        padded[near.start - first + reach : near.stop - first + reach] = matrix.dense(near) * weights[near, None]
        sums = padded[:-1]
        for _ in range(2):  # a moving sum of moving sums has Bartlett's weights
            running = sums.cumsum(axis=0)
            sums = running[reach - 1 :] - np.vstack([np.zeros(matrix.width), running[:-reach]])
        out += padded[reach:-reach].T @ sums[1:] / reach


# Paths


def add_drawn_curves(nodes: Array, values: Array, slopes: Array, x: Array, which: Array, total: Array) -> None:
    """`add_curve`, with the row of `values` and the slope of each x's own draw."""
    index, fraction, flat = np.empty(len(x), np.intp), np.empty(len(x)), values.ravel()
    place(nodes, x, index, fraction)
    first = which * len(nodes) + index
    steps = flat.take(first + 1, mode="clip") - flat[first]  # the last node has no fraction
    total += flat[first] + fraction * steps + slopes[which] * (x - np.clip(x, nodes[0], nodes[-1]))


def volatility_factors(sizes: Array, ages: Array | None, reactions: Array, persistences: Array, factors: Array) -> None:
    """A column for each setting. Its first row is given, and each later one follows one of the sizes.

    In a panel, `ages` counts the rows of its own series before each one, and every later series starts from 1.
    """
    from scipy.signal import lfilter  # it brings scipy.stats, which is slow to import

    for found, reaction, persistence in zip(factors.T, reactions, persistences, strict=True):
        kept = persistence - reaction
        found[1:] = lfilter([1], [1, -kept], 1 - persistence + reaction * sizes, zi=[kept * found[0]])[0]
        if ages is not None:
            firsts = np.arange(len(ages)) - ages
            found[1:] -= kept ** (ages + 1) * (found[firsts] - 1) * (firsts > 0)
