"""One term of the default fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import square_root
from spbk_ts.smoothing.blocks import Block, GridBlock
from spbk_ts.smoothing.component import Evidence
from spbk_ts.smoothing.curve import Curve, Interval
from spbk_ts.smoothing.grid import bin_rows
from spbk_ts.smoothing.spline.basis import Basis
from spbk_ts.smoothing.spline.breaks import SHARES, Break

_STRETCH = 0.15  # of the nodes; chance alone takes an estimate out of its interval here and there

_SLOPE_BIAS_SHARE = 0.5  # of the allowance for bias. In a slope, much of that is for ripples that few curves have


def _shift_note(name: str, show: Callable[[float], str], shift: Break, size: float) -> str:
    """Times are steps, and the place of a shift lies between two."""
    low, place, high = np.interp([0.025, 0.5, 0.975], SHARES, shift.places)
    first, last = show(np.ceil(low)), show(np.ceil(high))
    doubt = f" The new level may begin as early as {first} or as late as {last}." * (first != last)
    before = np.floor(place)
    return f"The level of {name} jumps by {size:.3g} between {show(before)} and {show(before + 1)}.{doubt}"


@dataclass(frozen=True, eq=False)
class SplineComponent:
    """A component of the default fit. Its interval is centred on `basis` times `centre`.

    Slopes come from the spline nearest to the curve, `curve_coefs`: a kernel smooth's own are needlessly rough.
    `breaks` come with their sizes. `doubt` is the standard error, at the nodes, from not being sure of the shape.
    The `covariance` allows for the centre's bias, and the `sampling_covariance` does not.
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
    breaks: list[tuple[Break, float]]
    doubt: Array | None
    short_of_knots: bool
    sampling_covariance: Array | None = None

    too_narrow = False
    is_its_curve = True

    @property
    def jumps(self) -> Array:
        nodes = self.curve.nodes
        return sum((size * one.values(nodes) for one, size in self.breaks if not one.order), np.zeros(len(nodes)))

    def joint_blocks(self, x: Array, multiplier: Array | None) -> list[Block]:
        binned = bin_rows(self.curve.nodes, x)
        return [GridBlock(binned.index, binned.fraction, self.basis.local, multiplier)]

    def error_parts(self) -> tuple[Curve, Curve | None]:
        return Curve(self.curve.nodes, self.curve.values - self.basis.values @ self.centre), (
            Curve(self.curve.nodes, np.linalg.norm(self._doubts(0), axis=1))
            if self.breaks or self.doubt is not None
            else None
        )

    def error_basis(self) -> tuple[Array, Interval]:
        nodes, values = self.curve.nodes, self.curve.values
        return self.basis.values, Interval(nodes, values, values - self.basis.values @ self.centre, self._doubts(0))

    def notes(self, name: str, show: Callable[[float], str]) -> list[str]:
        notes, interval = [], self.interval()
        if self.short_of_knots:
            notes.append(
                f"{name} has detail that its {self.knots} knots cannot follow, so its curve and interval are off in "
                "places. If you set the knots, give more or leave them to the fit. Otherwise transform the variable, "
                "or add dummies for single values that stand out, such as holidays."
            )
        if self.edf > (functions := len(self.basis.roughness)) + 1:
            notes.append(
                f"The bandwidth gives {name} {self.edf:.0f} degrees of freedom, but the other terms are adjusted only "
                f"for the {functions} of its pilot. Give more knots, or set df instead."
            )
        jumps = [one for one, _ in self.breaks if not one.order]
        kinks = [one for one, _ in self.breaks if one.order and not any(one.lies_at(jump) for jump in jumps)]
        if self.curve.damping is not None:  # a trend
            shifts = sorted((pair for pair in self.breaks if not pair[0].order), key=lambda pair: pair[0].place)
            notes, jumps = notes + [_shift_note(name, show, *shift) for shift in shifts], []
        for what, found in (("jumps", jumps), ("bends sharply", kinks)):
            if places := ", ".join(show(place) for place in sorted(one.place for one in found)):
                notes.append(f"The curve of {name} {what} near {places}.")
        outside = np.abs(interval.bias) > 1.96 * interval.std_err + 1e-6 * np.ptp(self.curve.values)
        far = outside & (np.abs(interval.bias) > 3.3 * interval.std_err)
        if outside.mean() > _STRETCH or np.count_nonzero(far) >= 3:
            low, high = interval.nodes[outside][[0, -1]]
            notes.append(
                f"The estimate of {name} lies outside its own 95% interval over a stretch between {show(low)} and "
                f"{show(high)}: it is smoothed too much there. Trust the interval."
            )
        return notes

    def with_curve(self, curve: Curve) -> "SplineComponent":
        return replace(self, curve=curve)

    def estimate(self, x: Array) -> Array:
        return self.curve(x)

    def pilot(self, x: Array, derivative: int = 0) -> Array:
        return np.interp(x, self.curve.nodes, self._basis(derivative) @ self.pilot_coefs)

    def interval(self, derivative: int = 0) -> Interval:
        basis = self._basis(derivative)
        values = basis @ self.curve_coefs if derivative else self.curve.values
        covariance = self.covariance
        if derivative and (sampling := self.sampling_covariance) is not None:
            covariance = sampling + _SLOPE_BIAS_SHARE * (covariance - sampling)
        factor = np.hstack([basis @ square_root(covariance), self._doubts(derivative)])
        return Interval(self.curve.nodes, values, values - basis @ self.centre, factor)

    def _doubts(self, derivative: int) -> Array:
        """A column for each break, with the standard error that comes from not knowing its place."""
        nodes = self.curve.nodes
        columns = [size * one.doubt(nodes, derivative) for one, size in self.breaks]
        columns += [] if self.doubt is None or derivative else [self.doubt]
        return np.reshape(columns, (-1, len(nodes))).T

    def _basis(self, derivative: int) -> Array:
        return self.basis.slopes if derivative else self.basis.values
