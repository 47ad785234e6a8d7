"""A bandwidth that varies along the predictor."""

import math
from functools import lru_cache

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing import core
from spbk_ts.smoothing.grid import floats
from spbk_ts.smoothing.kernels import Kernel
from spbk_ts.smoothing.local import narrowest_window

LEAST_ROWS = 25  # in a window
_RISK_WINDOW = 0.06  # of the range: the risk is averaged over so wide a neighbourhood
_SOFT_MINIMUM_POWER = 20  # a soft minimum over the bandwidths is continuous in the data
# The share of the rows beyond either end of the range. In 200 rows, 0.005 itself falls into the gap between two,
# and rounding would decide on which side of that gap the range ends.
_TAIL = 0.005 + 1e-12


@lru_cache(maxsize=8)
def _lattice(detail: float) -> tuple[Array, Array, Array]:
    """Bandwidths to try, as shares of the range; points to judge them at; and how much neighbours count."""
    points = np.linspace(0, 1, round(32 * detail))
    neighbours = np.exp(-0.5 * np.minimum(np.abs(points - points[:, None]) * detail / _RISK_WINDOW, 20) ** 2)
    candidates = np.geomspace(0.015 / detail, 2, 14 + round(2.7 * np.log(detail)))
    return candidates, points, neighbours / neighbours.sum(axis=1, keepdims=True)


def least_bandwidth(nodes: Array, counts: Array, rows: int) -> Array:
    """At each node, the bandwidth that takes in `rows` rows and enough distinct values for a line."""
    return 1.1 * narrowest_window(nodes, counts, nodes, rows, 3)


def local_bandwidth(
    nodes: Array, counts: Array, weights: Array, pilot: Array, noise: Array, kernel: Kernel, degree: int, detail: float
) -> Array:
    """At each node, the bandwidth of least estimated risk nearby.

    The risk is (smooth of the pilot − pilot)² + Σ weight² e². `counts`, `weights` and `noise` are the sums at
    the nodes of 1, of the rows' weights and of their weighted squared residuals.
    """
    least, out = least_bandwidth(nodes, counts, int(max(LEAST_ROWS / detail, 8))), np.empty(len(nodes))
    level = math.sqrt(noise.sum() / counts.sum()) + np.abs(pilot).sum() / len(pilot) + 1e-300
    pilot, smoother = pilot / level, (kernel.inner, kernel.outer, degree)
    of_pilot = floats(nodes), floats(weights), weights * pilot, noise / level**2, smoother
    core.loops.best_bandwidths(
        *of_pilot, floats(counts), pilot, least, (*_lattice(detail), _SOFT_MINIMUM_POWER, _TAIL), out
    )
    return out
