"""What the pilot is fitted to: a response by least squares, or by its likelihood under a family."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.families import GAUSSIAN, Family
from spbk_ts.smoothing.dependence import Dependence
from spbk_ts.smoothing.groups.layout import GroupLayout
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.spline.correlated import fit_dependent
from spbk_ts.smoothing.spline.pilot import SplinePilot, Working
from spbk_ts.smoothing.spline.row_weights import (
    broad_system,
    is_small,
    reweighted,
    weighted_beside_levels,
    weighted_pilot,
)
from spbk_ts.smoothing.spline.scoring import Likelihood
from spbk_ts.smoothing.spline.system import SplineSystem


class Target(Protocol):
    """The pilot's values, times `unit` and plus `centre`, are on the scale of the terms."""

    @property
    def centre(self) -> float: ...
    @property
    def unit(self) -> float: ...

    @property
    def family(self) -> Family: ...

    def pilot(self, system: SplineSystem, earlier: SplinePilot | None = None) -> SplinePilot:
        """The pilot on an unweighted system. An earlier one, on other functions, may serve as a start."""

    def working_at(self, fitted: Array, edf: float) -> Working:
        """The least-squares problem near some values of the pilot, which took so many degrees of freedom."""

    def constant(self, rest: Array, pilot: SplinePilot) -> float:
        """The model's constant, given the final values of all terms."""

    def residuals(self, fitted: Array, pilot: SplinePilot) -> Array:
        """Those from other values, such that the pilot's weights make them the score of the likelihood there."""

    def mean_and_slope(self, fitted: Array) -> tuple[Array, Array | float]:
        """The response's mean at some values of the pilot, up to an offset; and its derivative along them."""

    def log_weights(self, fitted: Array) -> Array | float:
        """Those of the rows at some values of the pilot, up to terms that do not depend on these."""


def _layout(given: Predictors) -> GroupLayout | None:
    return GroupLayout.of(given.groupings, given.dependence) if given.groupings else None


@dataclass(frozen=True, eq=False)
class Squares:
    """A standardised response, with any weights of the user's. Beside interactions, σ goes by the `variables`."""

    given: Working
    centre: float
    unit: float
    reweight: bool
    variables: Predictors | None
    dependence: Dependence
    layout: GroupLayout | None

    family = GAUSSIAN

    @classmethod
    def of(cls, y: Array, predictors: Predictors, reweight: bool) -> "Squares":
        weights = None if predictors.weights is None or not np.ptp(predictors.weights) else predictors.weights
        centre = np.average(y, weights=weights)
        unit = np.sqrt(np.average((y - centre) ** 2, weights=weights)) or 1.0
        given = Working((y - centre) / unit, None if weights is None else weights / weights.mean())
        return cls(
            given,
            float(centre),
            float(unit),
            reweight,
            predictors.variables,
            predictors.dependence,
            _layout(predictors),
        )

    @cached_property
    def _scale_system(self) -> SplineSystem | None:
        return None if self.variables is None else broad_system(self.variables)

    def pilot(self, system: SplineSystem, earlier: SplinePilot | None = None) -> SplinePilot:
        """Beside fixed levels, weights that follow the response's own past would add a bias of their own."""
        dependence, layout, reweight = self.dependence, self.layout, self.reweight and bool(system.terms)
        series, of_scale = dependence.series, self._scale_system or system if reweight else None
        if of_scale is not None and not (dependence.process.order or layout or series is not None):
            return weighted_pilot(system, of_scale, self.given)
        of_scale = None if layout is not None and layout.main_grouping.fixed and dependence.own_lags else of_scale
        if (
            reweight
            and layout
            and series is not None
            and layout.only_levels_of(series)
            and not (dependence.process.order or is_small(system))
        ):
            return weighted_beside_levels(system, of_scale, self.given, layout, series)
        pilot = fit_dependent(system.weighted(self.given.known_weights), self.given, dependence, layout, earlier)
        return reweighted(pilot, of_scale, series) if reweight else pilot

    def residuals(self, fitted: Array, pilot: SplinePilot) -> Array:
        return self.given.y - fitted

    def mean_and_slope(self, fitted: Array) -> tuple[Array, Array | float]:
        return self.unit * fitted, self.unit

    def log_weights(self, fitted: Array) -> Array | float:
        return 0.0

    def working_at(self, fitted: Array, edf: float) -> Working:
        return self.given

    def constant(self, rest: Array, pilot: SplinePilot) -> float:
        if pilot.system.has_multipliers:
            return self.centre + float(np.average(self.unit * self.given.y - rest, weights=pilot.system.weights))
        weights = self.given.known_weights  # the terms are centred, though not under weights
        return self.centre if weights is None else self.centre - float(np.average(rest, weights=weights))


def target_of(y: Array, given: Predictors, family: Family, reweight: bool) -> Target:
    if family.least_squares:
        return Squares.of(given.less_offset(y), given, reweight)
    return Likelihood.of(y, family, given.weights, given.offset, given.dependence, _layout(given))
