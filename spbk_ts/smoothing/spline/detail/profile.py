"""One term's pseudo-responses in the order of its predictor, with an estimate of their noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.grid import choose_nodes, distinct_values
from spbk_ts.smoothing.spline.pilot import Working

_CELLS = 1_500
CLIP = 3.5  # standard deviations; a lone wild residual is no detail


def _nearby_mean(values: Array) -> Array:
    """A moving mean. Its window narrows towards the ends, where few rows span much and the noise may be far larger."""
    rank, running = np.arange(len(values)), np.append(0, values.cumsum())
    reach = np.minimum(15 + np.minimum(rank, rank[::-1]) // 2, max(40, len(values) // 50))
    first, last = np.maximum(rank - reach, 0), np.minimum(rank + reach + 1, len(values))
    return (running[last] - running[first]) / (last - first)


def serial_inflation(resid: Array, cell: Array, neighbours: float = 0.0) -> float:
    """How much autocorrelation adds to the variance of the residuals' sum over a cell, if they are an AR(1).

    It matters as far as rows stay in the same cell, as they do along a trend. `neighbours` is the share of rows
    for which the noise's size was judged by the difference from the next row in time. The correlation is also
    estimated from differences, which a smooth signal that was missed hardly touches.
    """
    first, second = resid[1:] - resid[:-1], resid[2:] - resid[:-2]
    plain = resid[1:] @ resid[:-1] / max(resid @ resid, 1e-300)
    rho = float(np.clip(min(plain, second @ second / max(first @ first, 1e-300) - 1), 0, 0.99))
    staying = rho * np.count_nonzero(cell[1:] == cell[:-1]) / len(cell)
    return (1 + staying) / (1 - staying) / (1 - rho * neighbours)


@dataclass(frozen=True, eq=False)
class Profile:
    """Points along the predictor, each with a mean response, its precision and its number of rows."""

    x: Array
    y: Array
    precision: Array
    counts: Array


@dataclass(frozen=True, eq=False)
class SortedRows:
    """The rows by rising x. Cells of neighbouring rows begin at `starts`."""

    x: Array
    y: Array
    precision: Array
    starts: Array
    distinct: Array

    @classmethod
    def of(
        cls,
        x: Array,
        pilot: Array,
        resid: Array,
        weights: Array | None,
        knots: Array,
        inflation: float,
        working: Working,
    ) -> "SortedRows":
        """From a term's pilot and the residuals. The noise is judged by differences, and varies slowly along x.

        Where counts are rare, a stretch without any is not a calm one, and a single one is not wild.
        """
        root = np.ones(len(x)) if weights is None else np.sqrt(weights)
        order, distinct = np.argsort(x, kind="stable"), distinct_values(x)
        standard, unit_count_step = (
            (resid * root)[order],
            0 if working.unit_count_step is None else (working.unit_count_step * root)[order],
        )
        for _ in range(2):
            limit = CLIP * np.sqrt(_nearby_mean(standard**2)) + unit_count_step
            standard = np.clip(standard, -limit, limit)
        squares = np.append(np.diff(standard), 0) ** 2 / 2
        variance = 0.8 * _nearby_mean(squares) + 0.2 * squares.mean() + 1e-6 * np.mean(standard**2) + 1e-20
        if working.unit_count_step is not None:
            variance = np.maximum(variance, np.minimum(unit_count_step**2, working.variance or 0))
        serial = serial_inflation(resid * root, knots.searchsorted(x), float(np.mean(np.abs(np.diff(order)) == 1)))
        variance *= max(serial, inflation * np.mean(standard**2) / variance.mean()) if inflation > 1 else serial
        x, edges = x[order], choose_nodes(distinct, _CELLS)
        starts = np.unique(np.append(0, x.searchsorted((edges[1:] + edges[:-1]) / 2)))
        return cls(x, pilot[order] + standard / root[order], root[order] ** 2 / variance, starts, distinct)

    def cell_means(self, values: Array) -> Array:
        return np.add.reduceat(values * self.precision, self.starts) / self._cell_precision

    @cached_property
    def _cell_precision(self) -> Array:
        return np.add.reduceat(self.precision, self.starts)

    @cached_property
    def profile(self) -> Profile:
        first, counts = self.x[self.starts], np.diff(self.starts, append=len(self.x))
        x = first + self.cell_means(self.x - first.repeat(counts))
        return Profile(x, self.cell_means(self.y), self._cell_precision, counts)
