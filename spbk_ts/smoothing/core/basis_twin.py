"""The twins of bsplines.h."""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.core.matrices_twin import inverse_factor


def bsplines(knots: Array, x: Array, values: Array, slopes: Array | None) -> None:
    """For each x, a row of the cubic B-splines on the knots, and one of their slopes. Both must start as zeros."""
    first, own, steps = knots[4:-4].searchsorted(x, "right"), np.zeros((4, len(x))), np.zeros((4, len(x)))
    own[0] = 1
    for degree in (1, 2, 3):
        ends = first + np.arange(4, degree + 4)[:, None]
        low, high = knots[ends - degree], knots[ends]
        parts = own[:degree] / np.where(high > low, high - low, np.inf)
        own[:degree] = parts * (high - x)
        own[1 : degree + 1] += parts * (x - low)
    steps[1:] += 3 * parts
    steps[:-1] -= 3 * parts
    places = np.arange(len(x)), first + np.arange(4)[:, None]
    values[places] = own
    if slopes is not None:
        slopes[places] = steps


def _sum_outwards(steps: Array) -> Array:
    """Cumulative sums that start from the middle row, so that a far outlier cannot swamp the centre."""
    middle = len(steps) // 2
    below = -steps[:middle][::-1].cumsum(axis=0)[::-1]
    return np.concatenate([below, np.zeros((1, steps.shape[1])), steps[middle:].cumsum(axis=0)])


def natural_splines(t: Array, coefs: Array) -> bool:
    """The B-spline coefficients, on the knots t, of natural cubic splines whose second derivatives are orthonormal.

    Returns whether that could be done.
    """
    gaps, count = np.diff(t[3:-3]), len(t) - 8
    overlap = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, 1)
    curvature = np.zeros((count + 2, count))
    curvature[1:-1] = inverse_factor(overlap)
    slopes = _sum_outwards(curvature * (t[4:-2] - t[2:-4])[:, None] / 2)
    coefs[:] = _sum_outwards(slopes * (t[4:-1] - t[1:-4])[:, None] / 3)
    return True
