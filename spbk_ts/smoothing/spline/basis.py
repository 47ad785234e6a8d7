"""The natural cubic spline basis of one predictor, ordered from smooth to rough."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from spbk_ts._typing import Array

_STEEPNESS = 1.25  # 1 is the second-derivative penalty, and 1.5 is close to the third


@dataclass(frozen=True)
class Basis:
    """Centred, orthonormal functions on a grid. The first is the straight line.

    `values` and `slopes` have a row per node. `roughness` is (∫f''²)^1.25 of each function, relative to that
    of the smoothest curved one. The cross terms vanish (the Demmler–Reinsch form), so penalties are diagonal.
    """

    values: Array
    slopes: Array
    roughness: Array


def _sum_outwards(steps: Array) -> Array:
    """Cumulative sums that start from the middle row, so that a far outlier cannot swamp the centre."""
    middle = len(steps) // 2
    below = -np.cumsum(steps[:middle][::-1], axis=0)[::-1]
    return np.vstack([below, np.zeros(steps.shape[1]), np.cumsum(steps[middle:], axis=0)])


def _curved_splines(knots: Array) -> BSpline:
    """Natural cubic splines whose second derivatives are orthonormal."""
    gaps, count = np.diff(knots), len(knots) - 2
    overlap = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, -1)
    curvature = np.zeros((count + 2, count))
    curvature[1:-1] = np.linalg.inv(np.linalg.cholesky(overlap)).T
    t = np.concatenate([knots[:1].repeat(3), knots, knots[-1:].repeat(3)])
    slopes = _sum_outwards(curvature * (t[4:-2] - t[2:-4])[:, None] / 2)
    return BSpline.construct_fast(t, _sum_outwards(slopes * (t[4:-1] - t[1:-4])[:, None] / 3), 3)


def spline_basis(nodes: Array, counts: Array, interior: Array) -> Basis:
    """The basis with the given interior knots, for a sample with `counts` rows at the nodes."""
    origin = nodes[len(nodes) // 2]
    unit = nodes[3 * len(nodes) // 4] - nodes[len(nodes) // 4]
    x, share = (nodes - origin) / unit, counts / counts.sum()
    line = x - share @ x
    spread = np.sqrt(share @ line**2)
    line /= spread
    values, slopes, roughness = line[:, None], np.full((len(x), 1), 1 / spread), np.zeros(1)
    if len(interior):
        splines = _curved_splines(np.concatenate([x[:1], (interior - origin) / unit, x[-1:]]))
        curves, tangents = splines(x), splines(x, nu=1)
        for _ in range(2):  # one pass leaves rounding error behind when there is a far outlier
            curves -= share @ curves
            trend = (share * line) @ curves
            curves -= np.outer(line, trend)
            tangents -= trend / spread
        _, sizes, rotation = np.linalg.svd(np.sqrt(share)[:, None] * curves, full_matrices=False)
        keep = sizes > 1e-9 * sizes[0]
        rotation = rotation[keep].T / sizes[keep]
        values, slopes = np.hstack([values, curves @ rotation]), np.hstack([slopes, tangents @ rotation])
        roughness = np.append(0.0, (sizes[0] / sizes[keep]) ** (2 * _STEEPNESS))
    return Basis(values, slopes / unit, roughness)
