"""What the pilot is fitted to: a response by least squares, or by its likelihood under a family."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.families import Family
from spbk_ts.smoothing.dependence import Dependence
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.spline.correlated import fit_correlated
from spbk_ts.smoothing.spline.pilot import SplinePilot, Working, fit_spline_pilot
from spbk_ts.smoothing.spline.row_weights import broad_system, reweighted, weighted_pilot
from spbk_ts.smoothing.spline.scoring import Likelihood
from spbk_ts.smoothing.spline.system import SplineSystem


class Target(Protocol):
    """The pilot's values, times `unit` and plus `centre`, are on the scale of the terms."""

    @property
    def centre(self) -> float: ...
    @property
    def unit(self) -> float: ...

    def pilot(self, system: SplineSystem, earlier: SplinePilot | None = None) -> SplinePilot:
        """The pilot on an unweighted system. An earlier one, on other functions, may serve as a start."""

    def working_at(self, fitted: Array, edf: float) -> Working:
        """The least-squares problem near some values of the pilot, which took so many degrees of freedom."""

    def constant(self, rest: Array, pilot: SplinePilot) -> float:
        """The model's constant, given the final values of all terms."""


@dataclass(frozen=True)
class Squares:
    """A standardised response, with any weights of the user's. Beside interactions, σ goes by the `variables`."""

    given: Working
    centre: float
    unit: float
    reweight: bool
    variables: Predictors | None
    dependence: Dependence

    @classmethod
    def of(cls, y: Array, predictors: Predictors, reweight: bool) -> "Squares":
        weights = None if predictors.weights is None or not np.ptp(predictors.weights) else predictors.weights
        centre = np.average(y, weights=weights)
        unit = np.sqrt(np.average((y - centre) ** 2, weights=weights)) or 1.0
        given = Working((y - centre) / unit, None if weights is None else weights / weights.mean())
        return cls(given, float(centre), float(unit), reweight, predictors.variables, predictors.dependence)

    @cached_property
    def _scale_system(self) -> SplineSystem | None:
        return None if self.variables is None else broad_system(self.variables)

    def pilot(self, system: SplineSystem, earlier: SplinePilot | None = None) -> SplinePilot:
        if self.dependence.process.order:
            pilot = fit_correlated(system.weighted(self.given.known_weights), self.given, self.dependence, earlier)
            return reweighted(pilot, self._scale_system or system) if self.reweight and system.terms else pilot
        if not (self.reweight and system.terms):
            return fit_spline_pilot(system.weighted(self.given.known_weights), self.given)
        return weighted_pilot(system, self._scale_system or system, self.given)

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
    return Likelihood.of(y, family, given.weights, given.offset, given.dependence)
