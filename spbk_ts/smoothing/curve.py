"""Functions of one predictor that are known on a grid."""

from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.grid import bin_rows, blocks


@dataclass(frozen=True)
class Curve:
    """Linear between its nodes, and continued from either end with `slope`."""

    nodes: Array
    values: Array
    slope: float = 0.0

    def __call__(self, x: Array) -> Array:
        if len(x) < 2_000:
            inside = np.clip(x, self.nodes[0], self.nodes[-1])
            return np.interp(inside, self.nodes, self.values) + self.slope * (x - inside)
        result = np.empty(len(x))
        for rows in blocks(len(x), 2**20):
            inside = np.fmin(np.fmax(x[rows], self.nodes[0]), self.nodes[-1])  # NaN comes back through `slope`
            result[rows] = bin_rows(self.nodes, inside).interpolate(self.values)
            result[rows] += self.slope * (x[rows] - inside)
        return result

    def covers(self, x: Array) -> Array:
        """Which of x lie in the fitted range."""
        return (x >= self.nodes[0]) & (x <= self.nodes[-1])


@dataclass(frozen=True)
class Interval:
    """The parts of (2.13) at some nodes. `factor` times its transpose is their covariance."""

    nodes: Array
    estimate: Array
    bias: Array
    factor: Array

    @property
    def std_err(self) -> Array:
        return np.sqrt(np.einsum("ij,ij->i", self.factor, self.factor))
