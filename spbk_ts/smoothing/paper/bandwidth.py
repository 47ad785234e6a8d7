"""The rule of thumb for the bandwidth of (2.12)."""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.grid import blocks
from spbk_ts.smoothing.kernels import Kernel


def rule_of_thumb(x: Array, y: Array, width: float, kernel: Kernel) -> float:
    """h = (R(K)/μ₂(K)² · s² · width / Σ p''(X)²)^(1/5), where p is a quartic fitted to y and s² its variance."""
    centre, unit, y = x.mean(), x.std(), y - y.mean()
    products = np.zeros((6, 6))
    for rows in blocks(len(x), 16_384):
        columns = np.ones((6, rows.stop - rows.start))
        columns[1], columns[5] = (x[rows] - centre) / unit, y[rows]
        for power in (2, 3, 4):
            np.multiply(columns[power - 1], columns[1], out=columns[power])
        products += columns @ columns.T
    coefs = inverse(products[:5, :5]) @ products[5, :5]
    variance = (products[5, 5] - coefs @ products[5, :5]) / (len(x) - 5)
    second = coefs[2:] * [2, 6, 12]
    curvature = max(second @ products[:3, :3] @ second, 1e-30 * products[5, 5], 1e-300)
    scaled = kernel.roughness / kernel.variance**2 * max(variance, 0) * (width / unit) / curvature
    return float(np.clip(unit * scaled**0.2, 1e-9 * width, 1e3 * width))
