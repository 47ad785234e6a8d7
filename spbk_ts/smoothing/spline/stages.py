"""The default choices for the two stages."""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.component import Evidence
from spbk_ts.smoothing.curve import Curve
from spbk_ts.smoothing.hac import truncation_lag
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.spline.component import SplineComponent
from spbk_ts.smoothing.spline.equations import Solution
from spbk_ts.smoothing.spline.pilot import undersmooth
from spbk_ts.smoothing.spline.refine import detailed_pilot
from spbk_ts.smoothing.spline.sandwich import corrected_residuals, score_covariance
from spbk_ts.smoothing.spline.second_stage import smooth_term


def _with_linear_coefs(solution: Solution, linear: slice, values: Array) -> Array:
    """The pilot's coefficients when those of the linear terms are held at the given values."""
    pull = inverse(solution.bread[linear, linear]) @ (values - solution.coefs[linear])
    return solution.coefs + solution.bread[:, linear] @ pull


class SplineStages:
    """The first stage of the default, done on construction, and the second for each term on request.

    The interval's centre is the undersmoothed pilot plus the kernel smooth of that pilot's residuals, taken
    within the spline space. By the normal equations that smooth is a linear map of the pilot's coefficients, so
    the centre is Σ w Y, and its variance Σ w² e² follows from p × p matrices alone.
    """

    def __init__(self, y: Array, given: Predictors, options: Options) -> None:
        self._options, self._unit = options, y.std()
        y = (y - y.mean()) / self._unit
        pilot, self._findings = detailed_pilot(y, given, options)
        self._pilot = pilot
        self._undersmoothed = undersmoothed = undersmooth(pilot)
        system, X, terms = pilot.system, pilot.system.X, slice(1, pilot.system.X.fixed.stop)
        self.weighted = system.weights is not None
        self.linear_coefs = self._unit * undersmoothed.coefs[terms]

        resid = y - X.predict(undersmoothed.coefs)
        self.hac_lags = truncation_lag(resid, options)
        resid = corrected_residuals(system, undersmoothed, resid)
        self._meat, self._noise = score_covariance(system, resid, self.hac_lags), system.weigh(resid) ** 2
        influence = np.column_stack([undersmoothed.bread, np.zeros(X.size)])
        influence[0] = np.append(np.zeros(X.size), 1 / X.nobs)  # the constant is the plain mean of Y
        if not self.hac_lags and (inflation := system.inflation).max() > 1:  # autocorrelated noise around a trend
            influence *= np.sqrt(np.append(inflation.max(), inflation[1:]))[:, None]
        self._covariance = influence @ self._meat @ influence.T
        self._maps: dict[int, Array] = {}

        self._coefs = _with_linear_coefs(pilot.solution, terms, undersmoothed.coefs[terms])
        self._resid = system.weigh(y - X.predict(self._coefs))

    def component(self, j: int) -> tuple[SplineComponent, Array]:
        """The second stage of term j, and its values on the sample."""
        system, undersmoothed, unit = self._pilot.system, self._undersmoothed, self._unit
        span, term = system.X.spans[j], system.terms[j]
        smoothed = smooth_term(self._pilot, self._coefs, j, self._resid, self._noise, self._options)
        self._maps[j] = to_centre = np.eye(span.stop - span.start) + smoothed.correction * undersmoothed.penalty[span]
        covariance = to_centre @ self._covariance[span, span] @ to_centre.T
        information, score, to_score = undersmoothed.partial(span)
        order = np.argsort(smoothed.bandwidth)
        median = order[np.searchsorted(np.cumsum(term.counts[order]), system.X.nobs / 2)]
        sizes, (short_of_knots, doubt) = unit * term.break_sizes @ self._coefs[span], self._findings[j]
        component = SplineComponent(
            curve=Curve(term.binned.nodes, unit * smoothed.values, closed=term.period is not None),
            bandwidth=self._options.terms[j].bandwidth or float(smoothed.bandwidth[median]),
            knots=len(term.shape.knots),
            edf=float(smoothed.edf),
            efficiency=min(1.0, float(np.sqrt(self._oracle_variance(span, to_centre) / np.trace(covariance)))),
            basis=term.basis,
            pilot_coefs=unit * self._coefs[span],
            curve_coefs=unit * (term.counts * smoothed.values) @ term.basis.values / system.X.nobs,
            centre=unit * to_centre @ undersmoothed.coefs[span],
            covariance=unit**2 * covariance,
            breaks=list(zip(term.shape.breaks, sizes.tolist(), strict=True)),
            doubt=None if doubt is None else unit * doubt(term.binned.nodes),
            short_of_knots=short_of_knots,
            evidence=Evidence(
                information, score, to_score @ self._covariance[span, span] @ to_score, term.basis.roughness
            ),
        )
        return component, term.binned.interpolate(component.curve.values)

    def _oracle_variance(self, span: slice, to_centre: Array) -> float:
        """The centre's average variance over the sample if the other components were known."""
        own = np.append(0, np.arange(span.start, span.stop))
        block = np.ix_(own, own)
        influence = to_centre @ inverse(self._pilot.system.gram[block] + np.diag(self._undersmoothed.penalty[own]))[1:]
        return float(np.sum(influence @ self._meat[block] * influence))

    def covariance(self) -> Array:
        """The covariance of the mean of Y, the standardised linear coefficients and every term's centre."""
        covariance = self._unit**2 * self._covariance
        for j, span in enumerate(self._pilot.system.X.spans):
            covariance[span] = self._maps[j] @ covariance[span]
            covariance[:, span] = covariance[:, span] @ self._maps[j].T
        return covariance


def fit_alone(x: Array, y: Array, options: Options) -> tuple[Curve, Array]:
    """Both stages for a single term: its curve, and its values on the sample."""
    component, values = SplineStages(y, Predictors([x], [], len(y)), options).component(0)
    return component.curve, values
