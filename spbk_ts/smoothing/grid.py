"""Grids along one predictor, and linear binning on them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing import core

Room: TypeAlias = tuple[Array, Array]

BLOCK = 65_536  # rows at a time: temporaries then stay in the processor's cache
LEAST_DISTINCT = 6
_SAMPLE = 8_192
_FAR = 1.5  # a gap this wide on the asinh scale separates outliers from the rest


def blocks(count: int, size: int = BLOCK) -> Iterator[slice]:
    """Consecutive slices that cover range(count)."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def can_curve(x: Array) -> bool:
    """Whether there are enough distinct values for a curve."""
    return any(len(distinct_values(part)) >= LEAST_DISTINCT for part in (x[:64], x))


@lru_cache(maxsize=4)
def scattered(nobs: int, count: int) -> Array:
    """About `count` rows in order, one from each stretch, placed by the golden ratio so as to follow no cycle."""
    stretch, k = max(nobs // count, 1), np.arange(nobs // max(nobs // count, 1))
    rows = k * stretch + (k * 0.6180339887498949 % 1 * stretch).astype(np.intp)
    rows.flags.writeable = False
    return rows


def distinct_values(x: Array) -> Array:
    """The sorted distinct values; of a long column with many, those of a sample of its rows and all beyond them.

    Values that differ only by rounding error, as 0.3 − 0.2 and 0.1 do, are one.
    """
    if len(x) >= 2 * _SAMPLE:
        sample = _distinct(x[scattered(len(x), max(_SAMPLE, len(x) // 64))])
        if len(sample) > _SAMPLE // 4:
            return _distinct(np.concatenate([sample, x[(x < sample[0]) | (x > sample[-1])]]))
        if (sample == np.rint(sample)).all() and np.ptp(x) < len(x) and (x == np.rint(x)).all():  # counts need no sort
            return x.min() + np.flatnonzero(np.bincount((x - x.min()).astype(np.intp)))
    return _distinct(x)


def _distinct(x: Array) -> Array:
    ordered = np.sort(x)
    new = ordered[1:] - ordered[:-1] > 1e-9 * (ordered[-1 - len(x) // 10] - ordered[len(x) // 10])
    distinct = ordered if new.all() else ordered[np.append(True, new)]
    distinct[-1] = ordered[-1]
    return distinct


@lru_cache(maxsize=32)
def _even_steps(count: int) -> Array:
    return np.linspace(0, 1, count)


def choose_nodes(distinct: Array, size: int, even: float = 0.5) -> Array:
    """About `size` nodes from the least to the greatest of the sorted distinct values.

    A share `even` are evenly spread on an asinh scale and the others follow the quantiles, so that neither a
    crowded centre nor a long tail goes short. The gap before a far outlier gets none: curves cross it in a line.
    """
    if len(distinct) <= size:
        return distinct
    last = len(distinct) - 1
    ranks = np.arange(last + 1)
    if last > 16 * size:
        ranks = np.concatenate([ranks[:size], ranks[size : -size : last // (8 * size)], ranks[-size:]])
    values = distinct[ranks]
    spread = distinct[3 * last // 4] - distinct[last // 4]
    scaled, length = np.arcsinh((values - distinct[last // 2]) / spread), np.zeros(len(values))
    gaps = scaled[1:] - scaled[:-1]
    far = (gaps > _FAR).nonzero()[0]
    gaps[far] = 0
    gaps.cumsum(out=length[1:])
    nodes = np.interp(_even_steps(size), even * length / length[-1] + (1 - even) * ranks / last, values)
    for gap in far:
        nodes = np.r_[nodes[(nodes < values[gap]) | (nodes > values[gap + 1])], values[gap : gap + 2]]
    return merged(values[:1], nodes, values[-1:])


def merged(*parts: Array) -> Array:
    """Their distinct values in order. On a few hundred it is several times as fast as `np.unique`."""
    values = np.concatenate(parts)
    values.sort()
    is_new = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=is_new[1:])
    return values[is_new]


def floats(values: Array | float) -> Array:
    """The values as the inner loops take them."""
    return np.ascontiguousarray(values, dtype=float)


def integers(values: Array) -> Array:
    """Indices as the inner loops take them."""
    return np.ascontiguousarray(values, dtype=np.int32)


@dataclass(frozen=True, eq=False)
class Binned:
    """Where each row lies on a grid: the node to its left, and its share of the way to the next."""

    nodes: Array
    index: Array
    fraction: Array

    def interpolate(self, values: Array) -> Array:
        """Values at the nodes, at the rows."""
        out = np.empty(len(self.index))
        core.loops.interpolate(self.index, self.fraction, floats(values), out)
        return out

    def sums(self, weights: Array | None = None) -> Array:
        """Linear binning: each row's weight, split between the nodes on either side of it."""
        out = np.empty(len(self.nodes))
        core.loops.spread(self.index, self.fraction, None if weights is None else floats(weights), out)
        return out


def room_for(terms: int, nobs: int) -> list[Room]:
    """Memory for placing several predictors. The system hands over one large piece much faster than many small."""
    whole = np.empty((terms, nobs + (nobs + 1) // 2))
    return [(row[nobs:].view(np.int32)[:nobs], row[:nobs]) for row in whole]


def bin_rows(nodes: Array, x: Array, room: Room | None = None) -> Binned:
    """Place values on a grid. Those beyond it go to its ends."""
    index, fraction = room or (np.empty(len(x), np.int32), np.empty(len(x)))
    core.loops.place(floats(nodes), floats(x), index, fraction)
    return Binned(nodes, index, fraction)
