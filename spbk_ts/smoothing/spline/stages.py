"""The default choices for the two stages."""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.families import Family
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.component import Convergence, Evidence
from spbk_ts.smoothing.covariance import choose_covariance
from spbk_ts.smoothing.curve import Curve
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.spline.component import SplineComponent
from spbk_ts.smoothing.spline.equations import Solution
from spbk_ts.smoothing.spline.pilot import SplinePilot, undersmooth
from spbk_ts.smoothing.spline.refine import detailed_pilot
from spbk_ts.smoothing.spline.sandwich import corrected_residuals, row_variances, score_covariance
from spbk_ts.smoothing.spline.second_stage import smooth_term
from spbk_ts.smoothing.spline.target import target_of


def _with_linear_coefs(solution: Solution, linear: slice, values: Array) -> Array:
    """The pilot's coefficients when those of the linear terms are held at the given values."""
    pull = inverse(solution.bread[linear, linear]) @ (values - solution.coefs[linear])
    return solution.coefs + solution.bread[:, linear] @ pull


def _convergence(pilot: SplinePilot) -> Convergence:
    if (found := pilot.scoring) is None:
        return Convergence()
    if found.separated is None or found.divergence is None:
        return Convergence(found.alpha, found.converged)
    X = pilot.system.X
    divergences = np.array(
        [*(np.linalg.norm(found.divergence[span]) for span in X.spans), *np.abs(found.divergence[X.fixed][1:])]
    )
    culprits = np.flatnonzero(divergences > 0.3 * divergences.max(initial=0))
    return Convergence(found.alpha, found.converged, int(found.separated.sum()), tuple(culprits.tolist()))


class SplineStages:
    """The first stage of the default, done on construction, and the second for each term on request.

    The interval's centre is the undersmoothed pilot plus the kernel smooth of that pilot's residuals, taken
    within the spline space. By the normal equations that smooth is a linear map of the pilot's coefficients, so
    the centre is Σ w Y, and its variance Σ w² e² follows from p × p matrices alone.
    """

    def __init__(self, y: Array, given: Predictors, options: Options, family: Family) -> None:
        self._options, self._target = options, target_of(y, given, family, options.reweight)
        pilot, self._findings = detailed_pilot(self._target, given, options)
        self._pilot, self._unit, y = pilot, self._target.unit, pilot.working.y
        self._undersmoothed = undersmoothed = undersmooth(pilot)
        system, X, terms = pilot.system, pilot.system.X, slice(1, pilot.system.X.fixed.stop)
        self._plain_mean = pilot.working.known_weights is None and not given.multipliers
        self._sizes = {j: multiplier.size for j, multiplier in given.multipliers.items()}
        self.weighted = system.weights is not pilot.working.known_weights
        self.convergence = _convergence(pilot)
        self.linear_coefs = self._unit * undersmoothed.coefs[terms]

        resid = y - X.predict(undersmoothed.coefs)
        self.cov_type = choose_covariance(resid if self._plain_mean else system.weigh(resid), options)
        resid = corrected_residuals(system, undersmoothed, resid)
        self._noise = row_variances(system, resid, pilot.working)
        self._meat = score_covariance(system, resid, self._noise, self.cov_type)
        influence = np.column_stack([undersmoothed.bread, np.zeros(X.size)])
        if self._plain_mean:
            influence[0] = np.append(np.zeros(X.size), 1 / X.nobs)
        inflation = system.inflation  # above 1 where the noise around a trend is autocorrelated
        if inflation.max() > 1 and not self.cov_type.allows_autocorrelation:
            influence *= np.sqrt(np.append(inflation.max(), inflation[1:]))[:, None]
        self._covariance = influence @ self._meat @ influence.T
        self._maps: dict[int, Array] = {}

        self._coefs = _with_linear_coefs(pilot.solution, terms, undersmoothed.coefs[terms])
        self._resid = system.weigh(y - X.predict(self._coefs))

    def component(self, j: int) -> tuple[SplineComponent, Array]:
        """The second stage of term j, and its values on the sample."""
        system, undersmoothed, unit = self._pilot.system, self._undersmoothed, self._unit
        span, term, per_unit = system.X.spans[j], system.terms[j], 1 / self._sizes.get(j, 1)
        smoothed = smooth_term(self._pilot, self._coefs, j, self._resid, self._noise, self._options)
        self._maps[j] = to_centre = np.eye(span.stop - span.start) + smoothed.correction * undersmoothed.penalty[span]
        covariance = to_centre @ self._covariance[span, span] @ to_centre.T
        information, score, to_score = undersmoothed.partial(span)
        order = np.argsort(smoothed.bandwidth)
        median = order[np.searchsorted(np.cumsum(term.counts[order]), term.counts.sum() / 2)]
        sizes, (short_of_knots, doubt) = unit * per_unit * term.break_sizes @ self._coefs[span], self._findings[j]
        component = SplineComponent(
            curve=Curve(term.binned.nodes, unit * per_unit * smoothed.values, closed=term.period is not None),
            bandwidth=self._options.terms[j].bandwidth or float(smoothed.bandwidth[median]),
            knots=len(term.shape.knots),
            edf=float(smoothed.edf),
            efficiency=min(1.0, float(np.sqrt(self._oracle_variance(span, to_centre) / np.trace(covariance)))),
            basis=term.basis.scaled(per_unit),
            pilot_coefs=unit * self._coefs[span],
            curve_coefs=unit * term.nearest_spline(smoothed.values),
            centre=unit * to_centre @ undersmoothed.coefs[span],
            covariance=unit**2 * covariance,
            breaks=list(zip(term.shape.breaks, sizes.tolist(), strict=True)),
            doubt=None if doubt is None else unit * per_unit * doubt(term.binned.nodes),
            short_of_knots=short_of_knots,
            evidence=Evidence(
                information,
                score,
                to_score @ self._covariance[span, span] @ to_score,
                term.basis.roughness,
                term.holds_mean,
            ),
        )
        return component, term.effect(unit * smoothed.values)

    def _oracle_variance(self, span: slice, to_centre: Array) -> float:
        """The centre's average variance over the sample if the other components were known."""
        own = np.append(0, np.arange(span.start, span.stop))
        block = np.ix_(own, own)
        influence = to_centre @ inverse(self._pilot.system.gram[block] + np.diag(self._undersmoothed.penalty[own]))[1:]
        return float(np.sum(influence @ self._meat[block] * influence))

    def _shift_of_constant(self) -> Array:
        """The map from the undersmoothed pilot to what its constant must gain, for the centres to have its mean.

        The centres average zero over the rows, but not under weights. Without those and without
        multipliers, the constant is the mean of Y.
        """
        gram, shift = self._pilot.system.gram, np.zeros(self._pilot.system.X.size)
        for j, span in enumerate([] if self._plain_mean else self._pilot.system.X.spans):
            shift[span] = (gram[0, span] - gram[0, span] @ self._maps[j]) / gram[0, 0]
        return shift

    def constant(self, rest: Array) -> tuple[float, float]:
        """The constant beside these values of all terms, and how far it lies from that of the intervals' centre."""
        found, coefs = self._target.constant(rest, self._pilot), self._undersmoothed.coefs
        centre = self._target.centre + self._unit * (coefs[0] + self._shift_of_constant() @ coefs)
        return found, 0.0 if self._plain_mean else float(found - centre)

    def covariance(self) -> Array:
        """The covariance of the constant, the standardised linear coefficients and every term's centre."""
        covariance, shift = self._unit**2 * self._covariance, self._shift_of_constant()
        covariance[0] += shift @ covariance
        covariance[:, 0] += covariance @ shift
        for j, span in enumerate(self._pilot.system.X.spans):
            covariance[span] = self._maps[j] @ covariance[span]
            covariance[:, span] = covariance[:, span] @ self._maps[j].T
        return covariance


def fit_alone(y: Array, given: Predictors, options: Options, family: Family) -> tuple[Curve, Array]:
    """Both stages for a single term, beside an offset: its curve, and its values on the sample."""
    component, values = SplineStages(y, given, options, family).component(0)
    return component.curve, values
