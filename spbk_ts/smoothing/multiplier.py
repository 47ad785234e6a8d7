"""What a curve is multiplied by: the z of β(x)·z, the indicator of a level, or both."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.blocks import at_rows
from spbk_ts.smoothing.curve import Curve
from spbk_ts.smoothing.grid import floats


@dataclass(frozen=True, eq=False)
class Multiplier:
    """Numeric `values`, at the rows that are `in_level`. A curve that is not `centred` holds its own mean."""

    values: Array | None
    in_level: Array | None
    centred: bool

    def _only_in_level(self, values: Array) -> Array:
        return values if self.in_level is None else values * self.in_level

    @cached_property
    def column(self) -> Array:
        return floats(np.asarray(self.in_level) if self.values is None else self._only_in_level(self.values))

    @cached_property
    def rows(self) -> Array | slice:
        """Those that say anything about the curve."""
        return slice(None) if self.column.all() else np.flatnonzero(self.column)

    @cached_property
    def size(self) -> float:
        """The root mean square."""
        return float(np.sqrt(self.column @ self.column / len(self.column)))

    def take(self, rows: Array) -> "Multiplier":
        return Multiplier(at_rows(self.values, rows), at_rows(self.in_level, rows), self.centred)

    def held(self, curve: Curve) -> Array:
        """The column, with the values kept within the limits of the curve's rule."""
        limits = curve.multiplier_rule.limits
        return self.column if self.values is None or not limits else self._only_in_level(np.clip(self.values, *limits))

    def times(self, function: Callable[[Array], Array], curve: Curve, x: Array) -> Array:
        """A function of x times the multiplier, by the curve's rule but without its slope."""
        if (rule := curve.multiplier_rule).span is None:
            return function(x) * self.held(curve)
        inside = function(np.clip(x, curve.nodes[0], curve.nodes[-1]))
        return inside * self.held(curve) + rule.usual * (function(x) - function(np.clip(x, *rule.span)))

    def effect(self, curve: Curve, x: Array) -> Array:
        """What the term adds to the regression function."""
        found, slope = self.times(curve, curve, x), curve.multiplier_rule.slope
        return found + slope * (self.column - self.held(curve)) if slope else found
