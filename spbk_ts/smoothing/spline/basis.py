"""The natural cubic spline basis of one predictor, ordered from smooth to rough."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse_root, singular_directions
from spbk_ts.smoothing.blocks import LocalBasis, Strip

_STEEPNESS = 1.25  # 1 is the second-derivative penalty, and 1.5 is close to the third


@dataclass(frozen=True)
class Basis:
    """Centred, orthonormal functions on a grid. The first is the straight line.

    `values` and `slopes` have a row per node. `roughness` is (∫f''²)^1.25 of each function, relative to that
    of the smoothest curved one. The cross terms vanish (the Demmler–Reinsch form), so penalties are diagonal.
    `local` has the same functions as combinations of B-splines.
    """

    values: Array
    slopes: Array
    roughness: Array
    local: LocalBasis


def _sum_outwards(steps: Array) -> Array:
    """Cumulative sums that start from the middle row, so that a far outlier cannot swamp the centre."""
    middle = len(steps) // 2
    below = -steps[:middle][::-1].cumsum(axis=0)[::-1]
    return np.concatenate([below, np.zeros((1, steps.shape[1])), steps[middle:].cumsum(axis=0)])


def _curved_splines(t: Array) -> Array:
    """The B-spline coefficients, on the knots t, of natural cubic splines whose second derivatives are orthonormal."""
    gaps, count = np.diff(t[3:-3]), len(t) - 8
    overlap = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, 1)
    curvature = np.zeros((count + 2, count))
    curvature[1:-1] = inverse_root(overlap).T
    slopes = _sum_outwards(curvature * (t[4:-2] - t[2:-4])[:, None] / 2)
    return _sum_outwards(slopes * (t[4:-1] - t[1:-4])[:, None] / 3)


def spline_basis(nodes: Array, counts: Array, interior: Array) -> Basis:
    """The basis with the given interior knots, which are nodes, for a sample with `counts` rows at the nodes."""
    origin = nodes[len(nodes) // 2]
    unit = nodes[3 * len(nodes) // 4] - nodes[len(nodes) // 4]
    x, interior, share = (nodes - origin) / unit, (interior - origin) / unit, counts / counts.sum()
    t = np.concatenate([x[:1].repeat(4), interior, x[-1:].repeat(4)])
    splines = BSpline.construct_fast(t, np.eye(len(t) - 4), 3)(x)
    line = x - share @ x
    spread = np.sqrt(share @ line**2)
    coefs, roughness = ((t[1:-3] + t[2:-2] + t[3:-1]) / 3 - share @ x)[:, None] / spread, np.zeros(1)
    if len(interior):
        curves, means, trends = _curved_splines(t), share @ splines, (share * line / spread) @ splines
        for _ in range(2):  # one pass leaves rounding error behind when there is a far outlier
            curves -= means @ curves
            curves -= coefs * (trends @ curves)
        sizes, rotation = singular_directions(np.sqrt(share)[:, None] * (splines @ curves))
        keep = sizes > 1e-9 * sizes[0]
        coefs = np.hstack([coefs, curves @ (rotation[keep].T / sizes[keep])])
        roughness = np.append(0.0, (sizes[0] / sizes[keep]) ** (2 * _STEEPNESS))
    slopes = BSpline.construct_fast(t, coefs / unit, 3)(x, nu=1)
    local = LocalBasis([Strip.of(splines, interior.searchsorted(x, "right"))], coefs)
    return Basis(splines @ coefs, slopes, roughness, local)
