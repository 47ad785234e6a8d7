"""Grids along one predictor, and linear binning on them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array

BLOCK = 65_536  # rows at a time: temporaries then stay in the processor's cache
LEAST_DISTINCT = 6
_SAMPLE = 8_192
_LATTICE = 32_768
_FAR = 1.5  # a gap this wide on the asinh scale separates outliers from the rest


def blocks(count: int, size: int = BLOCK) -> Iterator[slice]:
    """Consecutive slices that cover range(count)."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def at_ranks(ordered: Array, shares: Array) -> Array:
    """Quantiles of a sorted array."""
    place = shares * (len(ordered) - 1)
    below = place.astype(np.intp)
    above = np.minimum(below + 1, len(ordered) - 1)
    return ordered[below] + (place - below) * (ordered[above] - ordered[below])


def can_curve(x: Array) -> bool:
    """Whether there are enough distinct values for a curve."""
    return any(len(distinct_values(part)) >= LEAST_DISTINCT for part in (x[:64], x))


def scattered(nobs: int, count: int) -> Array:
    """About `count` rows in order, one from each stretch, placed by the golden ratio so as to follow no cycle."""
    stretch, k = max(nobs // count, 1), np.arange(nobs // max(nobs // count, 1))
    return k * stretch + (k * 0.6180339887498949 % 1 * stretch).astype(np.intp)


def distinct_values(x: Array) -> Array:
    """The sorted distinct values; of a long column with many, those of a sample of its rows and all beyond them.

    Values that differ only by rounding error, as 0.3 − 0.2 and 0.1 do, are one.
    """
    if len(x) >= 2 * _SAMPLE:
        sample = _distinct(x[scattered(len(x), max(_SAMPLE, len(x) // 64))])
        if len(sample) > _SAMPLE // 4:
            return _distinct(np.concatenate([sample, x[(x < sample[0]) | (x > sample[-1])]]))
    return _distinct(x)


def _distinct(x: Array) -> Array:
    ordered = np.sort(x)
    new = np.diff(ordered) > 1e-9 * (ordered[-1 - len(x) // 10] - ordered[len(x) // 10])
    distinct = ordered if new.all() else ordered[np.append(True, new)]
    distinct[-1] = ordered[-1]
    return distinct


def choose_nodes(distinct: Array, size: int) -> Array:
    """About `size` nodes from the least to the greatest of the sorted distinct values.

    Half follow the quantiles and half are evenly spread on an asinh scale, so that neither a crowded centre
    nor a long tail goes short. The gap before a far outlier gets none: curves cross it in a straight line.
    """
    if len(distinct) <= size:
        return distinct
    last = len(distinct) - 1
    ranks = np.arange(last + 1)
    if last > 16 * size:
        ranks = np.concatenate([ranks[:size], ranks[size : -size : last // (8 * size)], ranks[-size:]])
    values = distinct[ranks]
    spread = distinct[3 * last // 4] - distinct[last // 4]
    gaps = np.diff(np.arcsinh((values - distinct[last // 2]) / spread))
    far = np.flatnonzero(gaps > _FAR)
    gaps[far] = 0
    length = np.r_[0, np.cumsum(gaps)]
    nodes = np.interp(np.linspace(0, 2, size), length / length[-1] + ranks / last, values)
    for gap in far:
        nodes = np.r_[nodes[(nodes < values[gap]) | (nodes > values[gap + 1])], values[gap : gap + 2]]
    return np.unique(np.r_[values[0], nodes, values[-1]])


@dataclass(frozen=True)
class Binned:
    """Where each row lies on a grid: the node to its left, and its share of the way to the next."""

    nodes: Array
    index: Array
    fraction: Array

    def interpolate(self, values: Array, rows: slice = slice(None)) -> Array:
        """Values at the nodes (a vector, or a matrix with a row per node) at the given rows."""
        index, fraction = self.index[rows].astype(np.intp), self.fraction[rows]
        steps = np.zeros(values.shape)
        steps[:-1] = values[1:] - values[:-1]
        result = steps.take(index, axis=0, mode="clip")
        result *= fraction if values.ndim == 1 else fraction[:, None]
        result += values.take(index, axis=0, mode="clip")
        return result

    def moments(self, weights: Array | None, order: int) -> Array:
        """Σ weight · fraction^k over the rows of each interval, for k = 0, ..., order."""
        sums = np.zeros((order + 1, len(self.nodes)))
        for rows in blocks(len(self.index)):
            index, fraction = self.index[rows].astype(np.intp), self.fraction[rows].astype(float)
            term = None if weights is None else weights[rows]
            for k in range(order + 1):
                if k:
                    term = fraction if term is None else term * fraction
                sums[k] += np.bincount(index, term, len(self.nodes))
        return sums

    def sums(self, weights: Array | None = None) -> Array:
        """Linear binning: each row's weight, split between the nodes on either side of it."""
        return self.spread(self.moments(weights, 1))

    @staticmethod
    def spread(moments: Array) -> Array:
        """The sums of linear binning, from the intervals' moments."""
        total = moments[0] - moments[1]
        total[1:] += moments[1, :-1]
        return total


def bin_rows(nodes: Array, x: Array) -> Binned:
    """Place values on a grid that covers them."""
    inverse_width = np.append(1 / np.diff(nodes), 0.0)
    index = np.empty(len(x), np.uint16 if len(nodes) <= 2**16 else np.intp)
    fraction = np.empty(len(x), np.float32 if len(x) > BLOCK else float)
    search = _LatticeSearch(nodes) if len(x) > _LATTICE // 2 and len(nodes) > 8 else None
    for rows in blocks(len(x)):
        left = search(x[rows]) if search else np.searchsorted(nodes, x[rows], "right") - 1
        index[rows] = left
        fraction[rows] = (x[rows] - nodes.take(left, mode="clip")) * inverse_width.take(left, mode="clip")
    return Binned(nodes, index, fraction)


class _LatticeSearch:
    """searchsorted by table look-up. Only values in a lattice cell that holds a node are searched for."""

    def __init__(self, nodes: Array) -> None:
        margin = max(2, len(nodes) // 100)
        self.nodes, self.origin = nodes, nodes[margin]
        self.scale = _LATTICE / (nodes[-margin - 1] - self.origin)
        occupied = np.bincount(self._cell(nodes), minlength=_LATTICE + 1)
        self.table = np.where(occupied > 0, -1, np.cumsum(occupied) - 1)

    def _cell(self, x: Array) -> Array:
        place = x - self.origin
        place *= self.scale
        return np.clip(place, 0, _LATTICE, out=place).astype(np.intp)

    def __call__(self, x: Array) -> Array:
        left = self.table.take(self._cell(x), mode="clip")
        unsure = np.flatnonzero(left < 0)
        left[unsure] = np.searchsorted(self.nodes, x[unsure], "right") - 1
        return left
