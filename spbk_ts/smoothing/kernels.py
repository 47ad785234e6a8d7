"""Kernels on [-1, 1], as assumption (A5) asks, with the constants of (2.11)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from spbk_ts._typing import Array

KernelName = Literal["quartic", "epanechnikov", "triweight", "triangular"]


@dataclass(frozen=True)
class Kernel:
    """K(u) = height · (1 − |u|^inner)^outer, with roughness ∫K² and variance ∫u²K."""

    height: float
    inner: int
    outer: int
    roughness: float
    variance: float

    def shape(self, u: Array, out: Array | None = None) -> Array:
        """K(u) / K(0), which is all that a ratio such as (2.12) needs."""
        return shape_of(u, self.inner, self.outer, out)

    def weights(self, offsets: Array, counts: Array, degree: int) -> Array:
        """`local_weights` with this kernel."""
        return local_weights(offsets, self.shape(offsets), counts, degree)


def shape_of(u: Array, inner: int, outer: int, out: Array | None = None) -> Array:
    """(1 − |u|^inner)^outer on [−1, 1], and 0 outside."""
    base = np.square(u, out=out) if inner == 2 else np.abs(u, out=out)
    np.subtract(1, base, out=base)
    np.maximum(base, 0, out=base)
    if outer > 1:
        base *= base if outer == 2 else base * base
    return base


def local_weights(offsets: Array, weights: Array, counts: Array, degree: int) -> Array:
    """The smoother's weight on one row at each point, for offsets (point − x) / h along the last axis.

    It is made in place from the kernel's `weights`. Where a window holds no spread to fit a line to, the
    fit is a constant. Empty windows give zeros.
    """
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


KERNELS = {
    "quartic": Kernel(15 / 16, 2, 2, roughness=5 / 7, variance=1 / 7),
    "epanechnikov": Kernel(3 / 4, 2, 1, roughness=3 / 5, variance=1 / 5),
    "triweight": Kernel(35 / 32, 2, 3, roughness=350 / 429, variance=1 / 9),
    "triangular": Kernel(1.0, 1, 1, roughness=2 / 3, variance=1 / 6),
}
