"""One term of the paper's fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import square_root
from spbk_ts.smoothing.blocks import Block
from spbk_ts.smoothing.curve import Curve, Interval
from spbk_ts.smoothing.paper.asymptotic import level_interval, slope_interval
from spbk_ts.smoothing.paper.cells import cell_of
from spbk_ts.smoothing.paper.second_stage import KernelSmoother, interval_nodes

NARROW = 0.55  # at this efficiency a 95% interval covers about 70% of the time


@dataclass(frozen=True, eq=False)
class KernelComponent:
    """A component of the paper's fit. Its pilot takes the values `levels` between `edges`."""

    curve: Curve
    bandwidth: float
    knots: int
    edf: float
    efficiency: float
    smoother: KernelSmoother
    edges: Array
    levels: Array

    evidence = None

    @property
    def too_narrow(self) -> bool:
        """(2.13) takes the other components as known."""
        return self.efficiency < NARROW

    @property
    def is_its_curve(self) -> bool:
        return not self.smoother.exact

    @property
    def jumps(self) -> Array:
        return np.zeros(len(self.curve.nodes))

    def joint_blocks(self, x: Array, multiplier: Array | None) -> list[Block]:
        """None: by Corollary 2.1 the components' errors are independent."""
        return []

    def error_parts(self) -> tuple[Curve, Curve | None]:
        interval = self.interval()
        return Curve(interval.nodes, interval.bias), Curve(interval.nodes, interval.std_err)

    def error_basis(self) -> tuple[Array, Interval]:
        interval = self.interval()
        if interval.factor.shape[1] > len(interval.nodes):
            interval = replace(interval, factor=square_root(interval.factor @ interval.factor.T))
        return np.zeros((len(interval.nodes), 0)), interval

    def notes(self, name: str, show: Callable[[float], str]) -> list[str]:
        if np.count_nonzero(self.levels) >= min(4, self.knots):
            return []
        return [f"Nearly all of {name} falls in a few of its equal cells. Set support to leave outliers out."]

    def with_curve(self, curve: Curve) -> "KernelComponent":
        return replace(self, curve=curve)

    def estimate(self, x: Array) -> Array:
        """The sum (2.12) itself for a sample that was not binned, and `curve` elsewhere."""
        values = self.curve(x)
        if self.smoother.exact:
            inside = np.flatnonzero(self.curve.covers(x))
            inside = inside[np.argsort(x[inside])]
            exact = self.smoother(x[inside])
            values[inside] = np.where(np.isnan(exact), values[inside], exact)
        return values

    def pilot(self, x: Array, derivative: int = 0) -> Array:
        return np.zeros(len(x)) if derivative else self.levels[cell_of(x, self.edges)]

    def interval(self, derivative: int = 0) -> Interval:
        at = interval_nodes(self.smoother, self.edges[0], self.edges[-1])
        return slope_interval(self.smoother, at) if derivative else level_interval(self.smoother, at, self.curve(at))
