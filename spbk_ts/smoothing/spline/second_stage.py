"""The default second stage for one term."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.kernels import KERNELS
from spbk_ts.smoothing.local import local_fit
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.spline.bandwidth import least_bandwidth, local_bandwidth
from spbk_ts.smoothing.spline.pilot import SplinePilot
from spbk_ts.smoothing.spline.system import SplineSystem
from spbk_ts.smoothing.spline.terms import TermBlock

PILOT_SHARE = 0.85  # of the estimate; the rest is the kernel smooth
_CYCLE_DETAIL = 3  # times the usual number of bandwidths is tried: a season may be sharp at any of its few places
_KNOTS_PER_DETAIL, _MOST_DETAIL = 20, 8  # a searched term gets bandwidths as much finer as it has more knots
_CYCLE_END = 0.15  # of the period: so near its ends, the bandwidth is that of the cycle cut open at its middle


@dataclass(frozen=True, eq=False)
class Smoothed:
    """One term's second stage at its nodes."""

    values: Array
    bandwidth: Array
    edf: float


def _joined(sums: Array) -> Array:
    """Rows of sums at a cycle's nodes, with the last node's added to the first's: the two are one place."""
    joined = sums[:, :-1].copy()
    joined[:, 0] += sums[:, -1]
    return joined


def _round_the_cycle(nodes: Array, weights: Array, sums: Array) -> tuple[Array, Array, Array]:
    """The nodes and their sums three times over, so that a window reaches across the ends."""
    both = np.tile(_joined(np.vstack([weights, sums])), 3)
    return (nodes[:-1] + nodes[-1] * np.array([[-1], [0], [1]])).ravel(), both[0], both[1:]


def _closed_bandwidth(nodes: Array, sums: Array, pilot: Array, choose: Callable[..., Array]) -> Array:
    """The bandwidth is chosen as on a line, twice: near the ends, with the cycle cut open at its middle instead.

    `sums` are the counts, the weights and the noise at the nodes.
    """
    period, middle = nodes[-1], nodes.searchsorted(nodes[-1] / 2)
    turned = np.append(nodes[middle:-1] - period, nodes[:middle])
    across = choose(turned, *np.roll(_joined(sums), -middle, axis=1), np.roll(pilot[:-1], -middle))
    own = np.sin(np.pi / 2 * np.clip(np.minimum(nodes, period - nodes) / (_CYCLE_END * period) - 1, 0, 1)) ** 2
    both = own * choose(nodes, *sums, pilot) + (1 - own) * np.interp(nodes, turned, across, period=period)
    return np.minimum(both, period / 2)


def smooth_term(
    pilot: SplinePilot,
    system: SplineSystem,
    coefs: Array,
    j: int,
    weighted_resid: Array,
    noise: Array,
    options: Options,
) -> Smoothed:
    """Smooth the pseudo-responses (2.8) of term j, which are its pilot plus the residuals.

    `system` is the pilot's by row. `noise` holds the squares of the weighted residuals. With a multiplier z, the local
    regression is on z and z·(x − x₀), as in Liu and Yang (2010), which is the same smooth with z² in the weights.

    With a bandwidth of the user's, that smooth is the estimate. Otherwise the estimate is a weighted mean
    of the smooth and the pilot, which has less error than the smooth alone; or with a fixed df, the pilot alone.
    """
    kernel, fixed = KERNELS[options.kernel], options.terms[j].bandwidth
    term, span = system.terms[j], system.X.spans[j]
    binned, basis, counts = term.binned, term.basis, term.counts
    broken = term.broken_part(coefs[span]) * (fixed is None)
    nodes, spline = binned.nodes, basis.values @ coefs[span] - broken
    weights = system.node_weights[j]
    detail = min(max(len(term.shape.knots) / _KNOTS_PER_DETAIL, 1), _MOST_DETAIL) if term.shape.searched else 1
    detail = max(detail, _CYCLE_DETAIL) if term.period else detail

    def choose(nodes: Array, counts: Array, weights: Array, noise: Array, spline: Array) -> Array:
        if fixed is not None:
            return np.maximum(fixed, least_bandwidth(nodes, counts, 0))
        return local_bandwidth(nodes, counts, weights, spline, noise, kernel, options.degree, detail)

    noise = term.inflation * term.sums(noise, 2)
    if term.period is None:
        bandwidth = choose(nodes, counts, weights, noise, spline)
    else:
        bandwidth = _closed_bandwidth(nodes, np.array([counts, weights, noise]), spline, choose)

    share: float = pilot.active[j] if fixed is None else 1.0
    overshoot = term.inflation / pilot.system.terms[j].inflation  # see `CorrelatedPilot.by_row`
    sums = (weights * spline + share / overshoot * term.sums(weighted_resid, 1))[None]
    points, at_points, sums = (nodes, weights, sums) if term.period is None else _round_the_cycle(nodes, weights, sums)
    smoothed, _, own_weight = local_fit(points, at_points, sums, nodes, bandwidth, kernel, options.degree)
    values, edf = smoothed[:, 0], share * max(own_weight @ weights - 1, 0) + len(term.shape.breaks) * (fixed is None)
    edf += term.holds_mean
    occupied = counts > 0  # across a hole in the data, the smooth follows the pilot's shape
    values = spline + np.interp(nodes, nodes[occupied], (values - spline)[occupied], period=term.period)
    if pilot.scoring is not None and fixed is None:
        gap = values - spline - weights @ (values - spline) / weights.sum()
        reach = pilot.scoring.reach * np.sqrt(counts.sum() / system.X.nobs)
        values = spline + np.clip(gap, -reach, reach)
    if fixed is None:
        of_pilot = PILOT_SHARE if term.df is None else 1.0
        values = values + of_pilot * (spline - values)
        edf += of_pilot * (pilot.solution.edf[span].sum() - edf)
    values = values + broken
    return Smoothed(values - (0 if term.holds_mean else counts @ values / counts.sum()), bandwidth, edf)


def kernel_df(term: TermBlock, bandwidth: float, options: Options) -> float:
    """The degrees of freedom that a bandwidth gives a term."""
    nodes, counts = term.binned.nodes, term.counts
    points = (nodes, counts, counts[None]) if term.period is None else _round_the_cycle(nodes, counts, counts[None])
    reach = np.maximum(bandwidth, least_bandwidth(nodes, counts, 0))
    own_weight = local_fit(*points, nodes, reach, KERNELS[options.kernel], options.degree).own_weight
    return float(own_weight @ counts - 1 + term.holds_mean)
