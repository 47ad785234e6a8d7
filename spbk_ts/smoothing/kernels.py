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
        base = np.square(u, out=out) if self.inner == 2 else np.abs(u, out=out)
        np.subtract(1, base, out=base)
        np.maximum(base, 0, out=base)
        if self.outer > 1:
            base *= base if self.outer == 2 else base * base
        return base


KERNELS = {
    "quartic": Kernel(15 / 16, 2, 2, roughness=5 / 7, variance=1 / 7),
    "epanechnikov": Kernel(3 / 4, 2, 1, roughness=3 / 5, variance=1 / 5),
    "triweight": Kernel(35 / 32, 2, 3, roughness=350 / 429, variance=1 / 9),
    "triangular": Kernel(1.0, 1, 1, roughness=2 / 3, variance=1 / 6),
}
