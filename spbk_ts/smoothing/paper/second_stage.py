"""The paper's second stage for one term: (2.12), with the interval (2.13)."""

from dataclasses import dataclass, replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.families import Family
from spbk_ts.smoothing.curve import Curve
from spbk_ts.smoothing.grid import Binned, bin_rows, choose_nodes, distinct_values
from spbk_ts.smoothing.kernels import KERNELS
from spbk_ts.smoothing.local import LocalFit, local_fit
from spbk_ts.smoothing.options import Options, TermOptions
from spbk_ts.smoothing.paper.bandwidth import rule_of_thumb
from spbk_ts.smoothing.paper.cell_solver import EXACT_ROWS
from spbk_ts.smoothing.predictors import Predictors

_PER_BANDWIDTH = 64
_MOST_POINTS = 4_096


@dataclass(frozen=True, eq=False)
class KernelSmoother:
    """Responses at sorted points, and how to smooth them.

    Up to EXACT_ROWS rows the points are the sample itself; beyond, a lattice much finer than the bandwidth.
    `sums` and `squares` add up the responses and the smoother's squared residuals at each point.
    """

    points: Array
    counts: Array
    sums: Array
    squares: Array
    bandwidth: float
    kernel: str
    degree: int

    @property
    def exact(self) -> bool:
        return bool(self.counts.sum() < EXACT_ROWS + 0.5)

    def __call__(self, at: Array) -> Array:
        """The estimate at sorted values; NaN where no row lies within a bandwidth."""
        values, filled = self._fit(at).values.T
        return np.where(filled > 0.5, values, np.nan)

    def _fit(self, at: Array) -> LocalFit:
        sums, bandwidth = np.array([self.sums, self.counts]), np.full(len(at), self.bandwidth)
        return local_fit(self.points, self.counts, sums, at, bandwidth, KERNELS[self.kernel], self.degree)

    def edf(self) -> float:
        """The trace of the smoother, less one for the constant."""
        every = max(1, len(self.points) // 64)
        at = self.points[every // 2 :: every]
        return max(float(self.counts @ np.interp(self.points, at, self._fit(at).own_weight)) - 1, 0)


def lattice(x: Array, step: float) -> Array:
    """Nodes at most `step` apart wherever x has values, and closer where these crowd or are few."""
    low, high = x.min(), x.max()
    if high - low <= _MOST_POINTS * step:
        even = np.linspace(low, high, int(max((high - low) / step, 128)) + 1)
    else:  # most of the range may be empty
        cells = np.unique(np.floor((x - low) / step))
        even = np.minimum(low + step * np.r_[cells, cells + 1], high)
    return np.unique(np.r_[even, high, choose_nodes(distinct_values(x), 128)])


def _bin(x: Array, bandwidth: float) -> Binned:
    """The rows on their own distinct values, or on a lattice."""
    if len(x) > EXACT_ROWS:
        return bin_rows(lattice(x, bandwidth / _PER_BANDWIDTH), x)
    return bin_rows(np.unique(x), x)


def fit_smoother(x: Array, y: Array, term: TermOptions, options: Options) -> tuple[KernelSmoother, Array, Array]:
    """The smoother of y on x, its values at its own points, and its values at the rows."""
    low, high = term.support or (x.min(), x.max())
    bandwidth = term.bandwidth or rule_of_thumb(x, y, high - low, KERNELS[options.kernel])
    binned = _bin(x, bandwidth)
    blank = np.zeros(len(binned.nodes))
    smoother = KernelSmoother(
        binned.nodes, binned.sums(), binned.sums(y), blank, bandwidth, options.kernel, options.degree
    )
    values = bridge(binned.nodes, smoother(binned.nodes))
    fitted = binned.interpolate(values)
    return replace(smoother, squares=binned.sums((y - fitted) ** 2)), values, fitted


def bridge(nodes: Array, values: Array) -> Array:
    """Values with the NaN of empty windows replaced by straight lines."""
    known = ~np.isnan(values)
    return values if known.all() else np.interp(nodes, nodes[known], values[known])


def interval_nodes(smoother: KernelSmoother, low: float, high: float) -> Array:
    """Where the parts of (2.13) are worked out; between these they are interpolated."""
    evenly = np.linspace(low, high, int(np.clip(6 * (high - low) / smoother.bandwidth, 64, 512)))
    occupied, count = distinct_values(smoother.points[smoother.counts > 0]), 2 * smoother.counts.sum() ** 0.45
    return np.unique(np.r_[evenly, choose_nodes(occupied, int(np.clip(count, 32, 256)))])


def smooth_alone(y: Array, given: Predictors, options: Options, family: Family) -> tuple[Curve, Array]:
    """The oracle smoother (2.9) of a single term: its curve, and its values on the sample."""
    smoother, at_points, fitted = fit_smoother(given.smooth[0], given.less_offset(y), options.terms[0], options)
    return Curve(smoother.points, at_points), fitted
