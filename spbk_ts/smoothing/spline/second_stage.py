"""The default second stage for one term, with its finite-sample interval."""

from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.kernels import KERNELS
from spbk_ts.smoothing.local import local_fit
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.spline.bandwidth import least_bandwidth, local_bandwidth
from spbk_ts.smoothing.spline.pilot import SplinePilot

_PILOT_SHARE = 0.5
_SEARCHED_PILOT_SHARE = 0.85  # a pilot that was shaped to the detail has less to gain from the smooth


@dataclass(frozen=True)
class Smoothed:
    """One term's second stage at its nodes.

    `correction` maps B'Wr, for this term's columns and residuals r, to the coefficients of r's kernel smooth.
    """

    values: Array
    bandwidth: Array
    edf: float
    correction: Array


def smooth_term(
    pilot: SplinePilot, coefs: Array, j: int, weighted_resid: Array, noise: Array, options: Options
) -> Smoothed:
    """Smooth the pseudo-responses (2.8) of term j, which are its pilot plus the residuals.

    `noise` holds the squares of the weighted residuals.

    With a bandwidth of the user's, that smooth is the estimate. Otherwise it is averaged with the pilot: the
    two err in different ways, and their mean has less error than the smooth alone.
    """
    system, kernel, fixed = pilot.system, KERNELS[options.kernel], options.terms[j].bandwidth
    term, span = system.terms[j], system.X.spans[j]
    binned, basis, counts = term.binned, term.basis, term.counts
    broken = term.broken_part(coefs[span]) * (fixed is None)
    nodes, spline = binned.nodes, basis.values @ coefs[span] - broken
    weights = system.node_weights[j]
    if fixed is None:
        detail = min(max(len(term.shape.knots) / 20, 1), 8) if term.shape.searched else 1
        bandwidth = local_bandwidth(nodes, counts, weights, spline, binned.sums(noise), kernel, options.degree, detail)
    else:
        bandwidth = np.maximum(fixed, least_bandwidth(nodes, counts, 0))

    functions = np.column_stack([np.ones(len(nodes)), basis.values])
    projection = inverse((functions.T * weights) @ functions)[1:] @ (functions.T * weights)
    share = pilot.active[j] if fixed is None else 1.0
    sums = np.vstack([weights * spline + share * binned.sums(weighted_resid), projection])
    smoothed, _, own_weight = local_fit(nodes, weights, sums, nodes, bandwidth, kernel, options.degree)
    values, edf = smoothed[:, 0], share * max(own_weight @ weights - 1, 0) + len(term.shape.breaks) * (fixed is None)
    occupied = counts > 0  # across a hole in the data, the smooth follows the pilot's shape
    values = spline + np.interp(nodes, nodes[occupied], (values - spline)[occupied])
    if fixed is None:
        pilot_share = _SEARCHED_PILOT_SHARE if term.shape.searched else _PILOT_SHARE
        values = values + pilot_share * (spline - values)
        edf += pilot_share * (pilot.solution.edf[span].sum() - edf)
    values = values + broken
    return Smoothed(values - counts @ values / counts.sum(), bandwidth, edf, projection @ smoothed[:, 1:])
