"""The inner loops in NumPy. Each writes its result into the arrays that come last.

Arrays are contiguous, of float64, or of int32 for indices.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.core.arma_twin import arma_gains as arma_gains
from spbk_ts.smoothing.core.arma_twin import whiten as whiten
from spbk_ts.smoothing.core.arma_twin import whiten_transposed as whiten_transposed
from spbk_ts.smoothing.kernels import local_weights, shape_of

_IN_CACHE = 15_000  # entries of a temporary; larger ones are fetched from the operating system every time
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
    """b[t]' M b[t − lag] for the same rows."""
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


# The second stage and the penalties


def local_fit(
    points: Array,
    counts: Array,
    sums: Array,
    noise: Array | None,
    smoother: tuple[int, int, int],
    at: Array,
    reach: Array,
    out: Array,
) -> None:
    """Smooth each row of `sums`, which lie at sorted points, with the kernel's two powers and a degree.

    A row of `out` has the smooths at one of `at`, then Σ weight² noise, then the weight at the last point that is
    not to its right.
    """
    first, last, own = np.maximum(points.searchsorted([at - reach, at + reach, at], "right") - 1, 0)
    size = max(16, _IN_CACHE // int((last - first).max(initial=0) + 1))
    for rows in (slice(start, start + size) for start in range(0, len(at), size)):
        near = slice(first[rows].min(), last[rows].max() + 1)
        offsets = (points[near] - at[rows, None]) * (1 / reach[rows, None])
        weights = local_weights(offsets, shape_of(offsets, *smoother[:2]), counts[near], smoother[2])
        out[rows, :-2] = weights @ sums[:, near].T
        out[rows, -2] = 0 if noise is None else weights**2 @ noise[near]
        out[rows, -1] = weights[np.arange(len(weights)), own[rows] - near.start]


def level_likelihoods(
    root: Array,
    coefs: Array,
    penalty: Array,
    roughness: Array,
    spans: Array,
    levels: Array,
    least_information: float,
    out: tuple[Array, Array, Array, Array],
) -> bool:
    """The restricted likelihood of each group of columns, net of all others, at each level of signal to noise.

    `root` times its transpose is (B'WB + penalty)⁻¹, and `coefs` are in units of the noise. A group's first column
    is left free if its roughness is 0. `out` takes each column's information and its ratio of signal to noise at
    level 1, then each group's first score and its likelihoods. Returns whether that could be done.
    """
    own, strength, first_scores, likelihoods = out
    for j, span in enumerate(slice(*pair) for pair in spans.tolist()):
        rows = root[span, span.start :]
        information = inverse(rows @ rows.T)
        score = information @ coefs[span]
        own[span] = np.maximum(information.diagonal() - penalty[span], least_information)
        np.fill_diagonal(information, own[span] * (1 + 1e-8))
        first_scores[j], strength[span.start], likelihoods[j] = score[0], 0, 0
        if roughness[span.start] == 0:
            overlap, span = information[0, 1:] / information[0, 0], slice(span.start + 1, span.stop)
            information = information[1:, 1:] - np.outer(overlap, information[0, 1:])
            score = score[1:] - overlap * score[0]
        if len(score):
            prior = (roughness[span] * np.max(own[span] / roughness[span])) ** -0.5
            strength[span] = own[span] * prior**2
            sizes, directions = np.linalg.eigh(prior * information * prior[:, None])
            ratios, projected = levels[:, None] * np.maximum(sizes, 0), (prior * score) @ directions
            likelihoods[j] = (projected**2 * levels[:, None] / (1 + ratios) - np.log1p(ratios)).sum(axis=1) / 2
    return True


def scan_breaks(
    gaps: Array,
    log_chances: Array,
    columns: Array,
    scores: Array,
    dropped: Array,
    likelihoods: Array,
    least_sizes: tuple[float, float],
    evidence: Array,
    sizes: Array,
) -> None:
    """The log evidence and the size of a jump in each gap between points, then of a kink before it, at some levels.

    `columns` has, for each point and times its precision, some orthonormal functions, the residual from them, and 1.
    At each level the fit drops a share of each function's score. A break's prior variance is its squared size, or
    that of its least size.
    """
    steps = columns[:0:-1].cumsum(axis=0)[::-1]
    hinges = (gaps[:, None] * steps)[::-1].cumsum(axis=0)[::-1]
    own = np.array([steps[:, -1], (gaps * (2 * hinges[:, -1] - gaps * steps[:, -1]))[::-1].cumsum()[::-1]])[..., None]
    both = np.array([steps, hinges])
    loadings, squares = both[..., :-2], both[..., :-2] ** 2
    information = own - squares.sum(axis=2, keepdims=True) + squares @ dropped.T
    usable = information > 1e-10 * own
    information[~usable] = 1.0
    sizes[:] = usable * (both[..., -2:-1] + loadings @ (scores * dropped).T) / information
    prior = np.maximum(sizes**2, np.square(least_sizes)[:, None, None]) * information
    gain = (sizes**2 * information * prior / (1 + prior) - np.log1p(prior)) / 2
    evidence[:] = np.where(usable, gain + log_chances[:, None] + likelihoods, -np.inf)
