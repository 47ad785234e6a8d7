"""Functions of one predictor that are known on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing import core
from spbk_ts.smoothing.grid import floats
from spbk_ts.smoothing.trend import Damping
from spbk_ts.threads import shares, threaded


class MultiplierRule(NamedTuple):
    """How β(x)·z goes on. Outside its `limits`, z has the coefficient `slope`.

    Where time is beyond the `span` of the data, what the curve adds to its value there is multiplied by the `usual` z.
    """

    limits: tuple[float, float] | None = None
    slope: float = 0.0
    usual: float = 0.0
    span: tuple[float, float] | None = None


class Beyond(NamedTuple):
    """How a `Curve` goes on beyond its nodes."""

    slope: float = 0.0
    damping: Damping | None = None
    log_shift: float | None = None
    multiplier_rule: MultiplierRule = MultiplierRule()


@dataclass(frozen=True, eq=False)
class Curve:
    """Linear between its nodes, and continued from either end with `slope`, or by its `damping`.

    With a `log_shift`, the slope is that in log(x + log_shift).
    One that is `closed` repeats itself instead; the values that it is called with must have been `wrapped`.
    """

    nodes: Array
    values: Array
    slope: float = 0.0
    damping: Damping | None = None
    closed: bool = False
    log_shift: float | None = None
    multiplier_rule: MultiplierRule = MultiplierRule()

    def __call__(self, x: Array) -> Array:
        return self.add_to(np.zeros(len(x)), x)

    def add_to(self, total: Array, x: Array) -> Array:
        """Add the curve at x to a total, in place."""
        slope = self.slope if self.log_shift is None else 0.0
        core.loops.add_curve(floats(self.nodes), floats(self.values), slope, floats(x), total)
        if self.log_shift is not None:
            ends = np.clip(x, self.nodes[0], self.nodes[-1])
            total += self.slope * np.log((np.maximum(x, 0) + self.log_shift) / (ends + self.log_shift))
        if self.damping is not None and len(rows := np.flatnonzero(~self.covers(x))):
            total[rows] += self.damping.added(self.nodes, self.values, x[rows])
        return total

    def wrapped(self, x: Array) -> Array:
        return np.where(self.covers(x), x, x % self.nodes[-1]) if self.closed else x

    def slope_beyond(self, x: Array) -> Array:
        if self.log_shift is not None:
            return self.slope * (x >= 0) / (np.abs(x) + self.log_shift)
        return self.slope + 0 * x if self.damping is None else self.damping.slope(self.nodes, self.values, x)

    def covers(self, x: Array) -> Array:
        """Which of x lie in the fitted range."""
        return (x >= self.nodes[0]) & (x <= self.nodes[-1])


@dataclass(frozen=True, eq=False)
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
