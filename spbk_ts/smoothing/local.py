"""The second stage: Nadaraya–Watson (2.12) and local linear smoothing (Remark 2.2)."""

from collections.abc import Iterator

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.grid import blocks
from spbk_ts.smoothing.kernels import Kernel

IN_CACHE = 15_000  # entries of a temporary; larger ones are fetched from the operating system every time


def local_weights(offsets: Array, counts: Array, kernel: Kernel, degree: int) -> Array:
    """The smoother's weight on one row at each point, for offsets (point − x) / h along the last axis.

    Where a window holds no spread to fit a line to, the fit is a constant. Empty windows give zeros.
    """
    weights = kernel.shape(offsets)
    total = weights @ counts
    weights *= np.divide(1, total, out=np.zeros_like(total), where=total > 1e-30)[..., None]
    if degree:
        centre = (weights * offsets) @ counts
        centred = offsets - centre[..., None]
        tilt = weights * centred
        spread = (tilt * centred) @ counts
        usable = spread > 1e3 * np.finfo(offsets.dtype).eps * centre**2 + 1e-30
        tilt *= np.divide(centre, spread, out=np.zeros_like(spread), where=usable)[..., None]
        weights -= tilt
    return weights


def windows(points: Array, at: Array, bandwidth: Array | float) -> Iterator[tuple[slice, slice, Array]]:
    """For a few of the sorted `at` at a time: their slice, the sorted points within reach, and the offsets."""
    reach = np.broadcast_to(bandwidth, at.shape)
    first, last = np.searchsorted(points, at - reach), np.searchsorted(points, at + reach, "right")
    for rows in blocks(len(at), max(16, IN_CACHE // max(1, (last - first).max(initial=1)))):
        near = slice(first[rows].min(), last[rows].max())
        offsets = points[near] - at[rows, None]
        offsets *= 1 / reach[rows, None]
        yield rows, near, offsets


def smooth(
    points: Array,
    counts: Array,
    sums: Array,
    at: Array,
    bandwidth: Array | float,
    kernel: Kernel,
    degree: int,
) -> Array:
    """Smooth responses that add up to `sums` at the points. NaN in empty windows."""
    both, totals = np.column_stack([sums, counts]), np.empty((len(at), 2))
    for rows, near, offsets in windows(points, at, bandwidth):
        weights = local_weights(offsets, counts[near], kernel, 1) if degree else kernel.shape(offsets, out=offsets)
        totals[rows] = weights @ both[near]
    return np.divide(totals[:, 0], totals[:, 1], out=np.full(len(at), np.nan), where=totals[:, 1] > 1e-30)


def narrowest_window(points: Array, counts: Array, at: Array, rows: float, distinct: int) -> Array:
    """The half-width around each of `at` that takes in so many rows and so many occupied points."""
    points, counts = points[counts > 0], counts[counts > 0]
    through = np.cumsum(counts)
    left = np.arange(len(points))
    right = np.searchsorted(through, through - counts + min(rows, through[-1]) - 1e-6)
    right = np.maximum(right, left + min(distinct, len(points)) - 1)
    low, high = points[left[right < len(points)]], points[right[right < len(points)]]
    nearest = np.searchsorted((low + high) / 2, at)
    choices = np.maximum(nearest - 1, 0), np.minimum(nearest, len(low) - 1)
    return np.minimum(*(np.maximum(at - low[i], high[i] - at) for i in choices))
