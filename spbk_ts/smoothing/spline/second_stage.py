"""The default second stage for one term, with its finite-sample interval."""

from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.kernels import KERNELS
from spbk_ts.smoothing.local import local_weights, windows
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.spline.bandwidth import least_bandwidth, local_bandwidth
from spbk_ts.smoothing.spline.pilot import SplinePilot

_PILOT_SHARE = 0.5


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

    `noise` holds the squared weighted residuals, summed at the nodes.

    With a bandwidth of the user's, that smooth is the estimate. Otherwise it is averaged with the pilot: the
    two err in different ways, and their mean has less error than the smooth alone.
    """
    system, kernel, fixed = pilot.system, KERNELS[options.kernel], options.terms[j].bandwidth
    binned, basis, span, counts = system.X.binned[j], system.X.bases[j], system.X.spans[j], system.counts[j]
    nodes, spline = binned.nodes, basis.values @ coefs[span]
    weights = system.node_weights[j]
    if fixed is None:
        bandwidth = local_bandwidth(nodes, counts, weights, spline, noise, kernel, options.degree)
    else:
        bandwidth = np.maximum(fixed, least_bandwidth(nodes, counts, 0))

    functions = np.column_stack([np.ones(len(nodes)), basis.values])
    projection = np.linalg.solve((functions.T * weights) @ functions, functions.T * weights)[1:]
    share = pilot.active[j] if fixed is None else 1.0
    sums = np.column_stack([weights * spline + share * binned.sums(weighted_resid), projection.T])
    smoothed, trace = np.empty(sums.shape), 0.0
    for rows, near, offsets in windows(nodes, nodes, bandwidth):
        smoother = local_weights(offsets, weights[near], kernel, options.degree)
        smoothed[rows] = smoother @ sums[near]
        trace += smoother.diagonal(rows.start - near.start) @ weights[rows]
    values, edf = smoothed[:, 0], share * max(trace - 1, 0)
    occupied = counts > 0  # across a hole in the data, the smooth follows the pilot's shape
    values = spline + np.interp(nodes, nodes[occupied], (values - spline)[occupied])
    if fixed is None:
        values = values + _PILOT_SHARE * (spline - values)
        edf += _PILOT_SHARE * (pilot.solution.edf[span].sum() - edf)
    return Smoothed(values - counts @ values / counts.sum(), bandwidth, edf, projection @ smoothed[:, 1:])
