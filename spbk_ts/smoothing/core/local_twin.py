"""The twins of local.h and bandwidths.h."""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.kernels import local_weights, shape_of

_IN_CACHE = 15_000  # entries of a temporary; larger ones are fetched from the operating system every time


def local_fit(
    points: Array,
    counts: Array,
    sums: Array,
    noise: Array | None,
    smoother: tuple[int, int, int],
    at: Array,
    reach: Array,
    out: Array,
) -> None:
    """Smooth each row of `sums`, which lie at sorted points, with the kernel's two powers and a degree.

    A row of `out` has the smooths at one of `at`, then Σ weight² noise, then the weight at the last point that is
    not to its right.
    """
    first, last, own = np.maximum(points.searchsorted([at - reach, at + reach, at], "right") - 1, 0)
    size = max(16, _IN_CACHE // int((last - first).max(initial=0) + 1))
    for rows in (slice(start, start + size) for start in range(0, len(at), size)):
        near = slice(first[rows].min(), last[rows].max() + 1)
        offsets = (points[near] - at[rows, None]) * (1 / reach[rows, None])
        weights = local_weights(offsets, shape_of(offsets, *smoother[:2]), counts[near], smoother[2])
        out[rows, :-2] = weights @ sums[:, near].T
        out[rows, -2] = 0 if noise is None else weights**2 @ noise[near]
        out[rows, -1] = weights[np.arange(len(weights)), own[rows] - near.start]


def narrowest_window(points: Array, counts: Array, rows: float, distinct: int, at: Array, out: Array) -> None:
    """The half-width around each of `at` that takes in so many rows and so many occupied points."""
    points, counts = points[counts > 0], counts[counts > 0]
    through = np.cumsum(counts)
    left = np.arange(len(points))
    right = np.searchsorted(through, through - counts + min(rows, through[-1]) - 1e-6)
    right = np.maximum(right, left + min(distinct, len(points)) - 1)
    low, high = points[left[right < len(points)]], points[right[right < len(points)]]
    nearest = np.searchsorted((low + high) / 2, at)
    choices = np.maximum(nearest - 1, 0), np.minimum(nearest, len(low) - 1)
    out[:] = np.minimum(*(np.maximum(at - low[i], high[i] - at) for i in choices))


def best_bandwidths(
    nodes: Array,
    weights: Array,
    sums: Array,
    noise: Array,
    smoother: tuple[int, int, int],
    counts: Array,
    pilot: Array,
    narrowest: Array,
    candidates: tuple[Array, Array, Array, float, float],
    out: Array,
) -> None:
    """At each node, the bandwidth of least risk nearby, but not below the `narrowest`.

    The first five arguments are those of a `local_fit` of the `pilot`. The `candidates` are the bandwidths to try, as
    shares of the range; points between 0 and 1 to judge them at; how much neighbouring points count; the power of
    a soft minimum; and the share of the rows beyond either end of that range.
    """
    (shares, points, neighbours, power, tail), mass = candidates, (np.cumsum(counts) - counts / 2) / counts.sum()
    low, high = np.interp([tail, 1 - tail], mass, nodes)
    # The risk is judged at points halfway between quantiles and even steps, whatever the grid may be.
    place = (mass + np.clip((nodes - low) / (high - low), 0, 1)) / 2
    at, widths = np.interp(points, place, nodes), (high - low) * shares
    reach, found = np.maximum(widths[:, None], np.interp(at, nodes, narrowest)), np.empty((len(widths) * len(at), 3))
    local_fit(nodes, weights, sums[None], noise, smoother, np.tile(at, len(widths)), reach.ravel(), found)
    risk = (found[:, 0].reshape(reach.shape) - np.interp(at, nodes, pilot)) ** 2 + found[:, 1].reshape(reach.shape)
    risk /= np.sqrt(risk.min(axis=0) + 1e-30)  # or a sparse tail's large risk would decide for its neighbours
    risk = (risk * np.gradient(np.interp(at, nodes, mass))) @ neighbours.T + 1e-300
    preference = (risk.min(axis=0) / risk) ** power
    best = neighbours @ (np.log(widths) @ preference / preference.sum(axis=0))
    out[:] = np.maximum(np.exp(np.interp(place, points, best)), narrowest)
