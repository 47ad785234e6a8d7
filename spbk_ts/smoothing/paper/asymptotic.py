"""Estimates of the bias and variance (2.11) of the paper's second stage."""

from dataclasses import dataclass, replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.curve import Interval
from spbk_ts.smoothing.grid import bin_rows, blocks
from spbk_ts.smoothing.kernels import KERNELS
from spbk_ts.smoothing.local import narrowest_window
from spbk_ts.smoothing.paper.second_stage import KernelSmoother, bridge, lattice

_IN_CACHE = 15_000  # entries of a temporary; larger ones are fetched from the operating system every time


@dataclass(frozen=True, eq=False)
class Ingredients:
    """m', m'', f, f'/f and E(σ² given X) at some points."""

    slope: Array
    curvature: Array
    density: Array
    log_density_slope: Array
    variance: Array


def _thinned(smoother: KernelSmoother) -> KernelSmoother:
    """The sample on a lattice, if that has fewer points; the estimates here need nothing finer."""
    nodes = lattice(smoother.points, smoother.bandwidth / 32) if smoother.exact else smoother.points
    if 3 * len(nodes) > 2 * len(smoother.points):
        return smoother
    binned = bin_rows(nodes, smoother.points)
    counts, sums, squares = (binned.sums(v) for v in (smoother.counts, smoother.sums, smoother.squares))
    return replace(smoother, points=binned.nodes, counts=counts, sums=sums, squares=squares)


def _extent(smoother: KernelSmoother) -> float:
    """The range of the data without outliers. (2.11) expands in a window that data fill, so it ends here."""
    mass = (np.cumsum(smoother.counts) - smoother.counts / 2) / smoother.counts.sum()
    return float(np.ptp(np.interp([0.01, 0.99], mass, smoother.points)))


def _wider(smoother: KernelSmoother, at: Array) -> Array:
    """The bandwidth for derivatives: of order n^(-1/9) where h is of order n^(-1/5), and never starved."""
    least = 1.2 * narrowest_window(smoother.points, smoother.counts, at, 25, 6)
    return np.maximum(min(smoother.bandwidth * smoother.counts.sum() ** (4 / 45), 2 * _extent(smoother)), least)


def _weighted_powers(smoother: KernelSmoother, offsets: Array, order: int) -> tuple[Array, Array]:
    """K(u) u^k for k up to twice the order, and for each row of offsets the inverse of a local polynomial's X'KX."""
    powers = np.empty((2 * order + 1, *offsets.shape))
    KERNELS[smoother.kernel].shape(offsets, out=powers[0])
    for power in range(2 * order):
        np.multiply(powers[power], offsets, out=powers[power + 1])
    k, eye = np.arange(order + 1), np.eye(order + 1)
    products = (powers @ smoother.counts).T[:, k + k[:, None]]
    return powers, np.linalg.inv(products * (1 + 1e-12 * eye) + 1e-200 * eye)


def ingredients(smoother: KernelSmoother, at: Array) -> Ingredients:
    """Derivatives from a local quadratic; the density, its slope and the variance from kernel sums."""
    kernel, h, reach = KERNELS[smoother.kernel], smoother.bandwidth, _wider(smoother, at)
    parts = []
    for rows in blocks(len(at), max(1, _IN_CACHE // len(smoother.points))):
        wider, distance = reach[rows], smoother.points - at[rows, None]
        powers, bread = _weighted_powers(smoother, distance / wider[:, None], 2)
        taylor = np.einsum("ijk,ki->ji", bread, powers[:3] @ smoother.sums)
        total, moment = powers[:2] @ smoother.counts
        near = np.maximum(kernel.shape(distance / h) @ smoother.counts, 1)  # a hole counts as one row
        density = kernel.height * near / (smoother.counts.sum() * h)
        drift, variance = moment / (total * kernel.variance * wider), powers[0] @ smoother.squares / total
        parts.append([taylor[1] / wider, 2 * taylor[2] / wider**2, density, drift, variance])
    return Ingredients(*np.hstack(parts))


def level_interval(smoother: KernelSmoother, at: Array, estimate: Array) -> Interval:
    """(2.13). A local linear second stage has the same variance, and a bias without the term in f'."""
    smoother = _thinned(smoother)
    kernel, h, found = KERNELS[smoother.kernel], smoother.bandwidth, ingredients(smoother, at)
    design_bias = found.slope * found.log_density_slope if smoother.degree == 0 else 0
    bias = kernel.variance * (found.curvature / 2 + design_bias) * min(h, _extent(smoother)) ** 2
    std_err = np.sqrt(found.variance * kernel.roughness / (smoother.counts.sum() * h * found.density))
    nearest = narrowest_window(smoother.points, smoother.counts, at, 1, 1)
    bias = bridge(at, np.where(nearest > max(min(h, _extent(smoother)) / 4, nearest.min()), np.nan, bias))  # in holes
    reach = np.maximum(h, 1.2 * nearest)
    overlap = kernel.shape((smoother.points - at[:, None]) / reach[:, None]) * np.sqrt(smoother.counts)
    return Interval(at, estimate, bias, overlap * (std_err / np.linalg.norm(overlap, axis=1))[:, None])


def slope_interval(smoother: KernelSmoother, at: Array) -> Interval:
    """The paper has no slopes: these are a local quadratic's, with the interval of a local cubic."""
    smoother = _thinned(smoother)
    found = ingredients(smoother, at)
    reach = _wider(smoother, at)[:, None]
    powers, bread = _weighted_powers(smoother, (smoother.points - at[:, None]) / reach, 3)
    cubic = np.einsum("ik,kij->ij", bread[:, 1], powers[:4]) / reach
    factor = cubic * np.sqrt(smoother.counts * found.variance[:, None])
    return Interval(at, found.slope, found.slope - cubic @ smoother.sums, factor)
