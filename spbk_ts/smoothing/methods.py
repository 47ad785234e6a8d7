"""The two methods, and all that differs between them besides their components."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

from spbk_ts._typing import Array
from spbk_ts.families import Family
from spbk_ts.smoothing.component import Component, Convergence, Debiasing, ErrorEstimate, Levels
from spbk_ts.smoothing.covariance import CovarianceType
from spbk_ts.smoothing.curve import Curve
from spbk_ts.smoothing.options import Options, default_options
from spbk_ts.smoothing.paper.second_stage import smooth_alone
from spbk_ts.smoothing.paper.stages import PaperStages
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.spline.stages import SplineStages, fit_alone


class Stages(Protocol):
    """A pilot, fitted on construction, and the second stage for each term on request."""

    linear_coefs: Array
    cov_type: CovarianceType
    weighted: bool
    convergence: Convergence

    @property
    def debiasing(self) -> Debiasing | None: ...

    @property
    def errors(self) -> ErrorEstimate | None: ...

    def component(self, j: int) -> tuple[Component, Array]: ...

    def levels(self, rest: Array) -> Levels: ...

    def covariance(self) -> Array: ...

    def undersmoothed_covariance(self) -> Array | None: ...


@dataclass(frozen=True, eq=False)
class Method:
    """`oracle` fits one term beside an offset that holds all others. `degree` is that of the second stage."""

    stages: Callable[[Array, Predictors, Options, Family], Stages]
    oracle: Callable[[Array, Predictors, Options, Family], tuple[Curve, Array]]
    degree: int
    pilot_serves_tests: bool
    hac_notes: tuple[str, ...] = ()


METHODS = {
    "adaptive": Method(SplineStages, fit_alone, degree=1, pilot_serves_tests=True),
    "paper": Method(
        PaperStages,
        smooth_alone,
        degree=0,
        pilot_serves_tests=False,  # it has too many cells to leave them any power
        hac_notes=("HAC applies to the coefficients and tests; the interval (2.13) stays as published.",),
    ),
}


def options_for_tests(options: Options) -> Options:
    """The options of the spline pilot that tests run on."""
    if METHODS[options.method].pilot_serves_tests:
        return options
    return replace(
        default_options(len(options.terms)),
        cov_type=options.cov_type,
        maxlags=options.maxlags,
        reweight=options.reweight,
        debias=options.debias,
    )
