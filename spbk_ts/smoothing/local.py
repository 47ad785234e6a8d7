"""The second stage: Nadaraya–Watson (2.12) and local linear smoothing (Remark 2.2)."""

from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing import core
from spbk_ts.smoothing.grid import floats
from spbk_ts.smoothing.kernels import Kernel


class LocalFit(NamedTuple):
    """At each point: the smooths, Σ weight² noise, and the weight on one row that lies at the point itself."""

    values: Array
    variance: Array
    own_weight: Array


def local_fit(
    points: Array,
    counts: Array,
    sums: Array,
    at: Array,
    bandwidth: Array,
    kernel: Kernel,
    degree: int,
    noise: Array | None = None,
) -> LocalFit:
    """Smooth responses that add up to each row of `sums` at the sorted points. Empty windows give zeros."""
    out = np.empty((len(at), len(sums) + 2))
    smoother = kernel.inner, kernel.outer, degree
    core.loops.local_fit(*map(floats, (points, counts, sums)), noise, smoother, floats(at), floats(bandwidth), out)
    return LocalFit(out[:, :-2], out[:, -2], out[:, -1])


def narrowest_window(points: Array, counts: Array, at: Array, rows: float, distinct: int) -> Array:
    """The half-width around each of `at` that takes in so many rows and so many occupied points."""
    out = np.empty(len(at))
    core.loops.narrowest_window(floats(points), floats(counts), rows, distinct, floats(at), out)
    return out
