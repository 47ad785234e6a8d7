"""One term of the default fit."""

from dataclasses import dataclass, replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import square_root
from spbk_ts.smoothing.blocks import Block, GridBlock
from spbk_ts.smoothing.component import Evidence
from spbk_ts.smoothing.curve import Curve, Interval
from spbk_ts.smoothing.grid import bin_rows
from spbk_ts.smoothing.spline.basis import Basis


@dataclass(frozen=True)
class SplineComponent:
    """A component of the default fit. Its interval is centred on `basis` times `centre`.

    Slopes come from the spline nearest to the curve, `curve_coefs`: a kernel smooth's own are needlessly rough.
    """

    curve: Curve
    bandwidth: float
    knots: int
    edf: float
    efficiency: float
    basis: Basis
    pilot_coefs: Array
    curve_coefs: Array
    centre: Array
    covariance: Array
    evidence: Evidence

    too_narrow = False
    is_its_curve = True

    def joint_blocks(self, x: Array) -> list[Block]:
        binned = bin_rows(self.curve.nodes, x)
        return [GridBlock(binned.index, binned.fraction, self.basis.local)]

    def error_parts(self) -> tuple[Curve, Curve | None]:
        return Curve(self.curve.nodes, self.curve.values - self.basis.values @ self.centre), None

    def notes(self, name: str) -> list[str]:
        return []

    def continued(self, slope: float) -> "SplineComponent":
        return replace(self, curve=replace(self.curve, slope=slope))

    def estimate(self, x: Array) -> Array:
        return self.curve(x)

    def pilot(self, x: Array, derivative: int = 0) -> Array:
        return np.interp(x, self.curve.nodes, self._basis(derivative) @ self.pilot_coefs)

    def interval(self, derivative: int = 0) -> Interval:
        basis = self._basis(derivative)
        values = basis @ self.curve_coefs if derivative else self.curve.values
        factor = basis @ square_root(self.covariance)
        return Interval(self.curve.nodes, values, values - basis @ self.centre, factor)

    def _basis(self, derivative: int) -> Array:
        return self.basis.slopes if derivative else self.basis.values
