"""A bandwidth that varies along the predictor."""

from functools import lru_cache

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.kernels import Kernel
from spbk_ts.smoothing.local import local_fit, narrowest_window

LEAST_ROWS = 25  # in a window
_RISK_WINDOW = 0.06  # of the range: the risk is averaged over so wide a neighbourhood
_SOFT_MINIMUM_POWER = 20  # a soft minimum over the bandwidths is continuous in the data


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
    least, mass = (
        least_bandwidth(nodes, counts, int(max(LEAST_ROWS / detail, 8))),
        (np.cumsum(counts) - counts / 2) / counts.sum(),
    )
    low, high = np.interp([0.005, 0.995], mass, nodes)
    # The risk is judged at points halfway between quantiles and even steps, whatever the grid may be.
    place = (mass + np.clip((nodes - low) / (high - low), 0, 1)) / 2
    shares, points, neighbours = _lattice(detail)
    at, candidates = np.interp(points, place, nodes), (high - low) * shares
    reach = np.maximum(candidates[:, None], np.interp(at, nodes, least))
    level = np.sqrt(noise.sum() / counts.sum()) + np.abs(pilot).mean() + 1e-300
    everywhere, sums = np.tile(at, len(candidates)), weights * pilot[None] / level
    found = local_fit(nodes, weights, sums, everywhere, reach.ravel(), kernel, degree, noise / level**2)
    bias = found.values.reshape(reach.shape) - np.interp(at, nodes, pilot) / level
    risk = bias**2 + found.variance.reshape(reach.shape)
    risk /= np.sqrt(risk.min(axis=0) + 1e-30)  # or a sparse tail's large risk would decide for its neighbours
    risk = (risk * np.gradient(np.interp(at, nodes, mass))) @ neighbours.T + 1e-300
    preference = (risk.min(axis=0) / risk) ** _SOFT_MINIMUM_POWER
    best = neighbours @ (np.log(candidates) @ preference / preference.sum(axis=0))
    return np.maximum(np.exp(np.interp(place, points, best)), least)
