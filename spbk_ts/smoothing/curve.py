"""Functions of one predictor that are known on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing import core
from spbk_ts.smoothing.grid import floats
from spbk_ts.threads import shares, threaded


@dataclass(frozen=True)
class Curve:
    """Linear between its nodes, and continued from either end with `slope`."""

    nodes: Array
    values: Array
    slope: float = 0.0

    def __call__(self, x: Array) -> Array:
        return self.add_to(np.zeros(len(x)), x)

    def add_to(self, total: Array, x: Array) -> Array:
        """Add the curve at x to a total, in place."""
        core.loops.add_curve(floats(self.nodes), floats(self.values), self.slope, floats(x), total)
        return total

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


def add_curves(total: Array, curves: Sequence[Curve], columns: Sequence[Array]) -> Array:
    """Add each curve at its column to a total, in place."""

    def add(rows: slice) -> None:
        for curve, x in zip(curves, columns, strict=True):
            curve.add_to(total[rows], x[rows])

    list(threaded(add, shares(len(total)), len(total)))
    return total
