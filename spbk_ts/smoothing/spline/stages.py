"""The default choices for the two stages."""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.families import Family
from spbk_ts.smoothing.algebra import inverse, sandwiches
from spbk_ts.smoothing.component import Convergence, Debiasing, ErrorEstimate, Evidence, Levels
from spbk_ts.smoothing.covariance import Scores
from spbk_ts.smoothing.curve import Curve
from spbk_ts.smoothing.groups.regressors import GroupedRegressors
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.regressors import Regressors
from spbk_ts.smoothing.spline.component import SplineComponent
from spbk_ts.smoothing.spline.correlated import CorrelatedPilot, fit_correlated
from spbk_ts.smoothing.spline.equations import Solution
from spbk_ts.smoothing.spline.group_estimates import GroupEstimates
from spbk_ts.smoothing.spline.pilot import SplinePilot, for_intervals, undersmooth
from spbk_ts.smoothing.spline.refine import detailed_pilot
from spbk_ts.smoothing.spline.sandwich import WithMean, covariance_type, scores_of
from spbk_ts.smoothing.spline.second_stage import smooth_term
from spbk_ts.smoothing.spline.target import target_of
from spbk_ts.smoothing.spline.whitened import WhitenedPilot

_BIAS_SHARE = 0.5  # of the squared bias that the intervals' prior expects; that prior is rougher than most curves are


def _holding(solution: Solution, linear: slice) -> Array:
    """How a solution's coefficients follow when those of the linear terms are moved and held."""
    return solution.bread[:, linear] @ inverse(solution.bread[linear, linear])


def _convergence(pilot: SplinePilot) -> Convergence:
    converged = not isinstance(pilot, WhitenedPilot) or pilot.converged
    if (found := pilot.scoring) is None:
        return Convergence(converged=converged)
    if found.separated is None or found.divergence is None:
        return Convergence(found.alpha, found.converged)
    culprits = np.flatnonzero(found.divergence > 0.3 * found.divergence.max(initial=0))
    return Convergence(found.alpha, found.converged, int(found.separated.sum()), tuple(culprits.tolist()))


class SplineStages:
    """The first stage of the default, done on construction, and the second for each term on request.

    Linear coefficients and tests come from an undersmoothed pilot. Intervals are centred on another, with those linear
    coefficients. Both are linear in the responses, Σ w Y, so their variance Σ w² e² follows from p × p matrices alone.
    """

    def __init__(self, y: Array, given: Predictors, options: Options, family: Family) -> None:
        self._options, self._target = options, target_of(y, given, family, options.reweight)
        pilot, self._findings = detailed_pilot(self._target, given, options)
        reported = pilot
        if isinstance(pilot, CorrelatedPilot) and family.least_squares and not (given.smooth or given.groupings):
            # By the plain likelihood, as statsmodels' ARIMA.
            reported = fit_correlated(*pilot.unwhitened, given.dependence, pilot, restricted=False)
            pilot = reported if options.cov_type == "nonrobust" else pilot
        self._pilot, self._unit, linear = pilot, self._target.unit, slice(1, pilot.system.X.fixed.stop)
        self._plain_mean = pilot.working.known_weights is None and not (
            given.multipliers or given.groupings or given.dependence.process.order
        )
        self._sizes = {j: multiplier.size for j, multiplier in given.multipliers.items()}
        self.weighted = pilot.system.weights is not pilot.working.known_weights
        self.convergence = _convergence(reported)

        self._undersmoothed = undersmoothed = undersmooth(pilot)
        self._wide = wide = for_intervals(pilot, undersmoothed)
        held = undersmoothed.coefs[linear] if reported is pilot else reported.solution.coefs[linear]
        self.linear_coefs = self._unit * held
        self._coefs, self._centre = (
            one.coefs + _holding(one, linear) @ (held - one.coefs[linear]) for one in (reported.solution, wide)
        )
        scores = scores_of(pilot, undersmoothed, given.dependence)
        self.cov_type = covariance_type(pilot, undersmoothed, scores, given.dependence, options)
        self._groups = None
        if isinstance(X := pilot.system.X, GroupedRegressors):
            resid = scores.resid if scores.weights is None else scores.resid / scores.weights
            self._groups = GroupEstimates(pilot, X, resid, given.dependence)
        self.debiasing = None
        if (correction := pilot.correction) is not None:
            added = self._unit * undersmoothed.bread[linear] @ correction.score / given.linear_moments[1]
            self.debiasing = Debiasing(added, correction.complete)
        self._sandwiches(scores, linear)
        self.errors = self._allow_for_process(scores, reported) if isinstance(reported, CorrelatedPilot) else None

        self._by_row, working = pilot.by_row(self._coefs)
        self._resid = self._by_row.weigh(working.y - self._by_row.X.predict(self._coefs))
        self._noise = scores.variances if self.errors is None else self._resid**2

    def _sandwiches(self, scores: Scores, linear: slice) -> None:
        """The covariances of the undersmoothed pilot and of the intervals' centre, and that of the centre's bias."""
        system, wide, size = self._pilot.system, self._wide, self._pilot.system.X.size
        if self._plain_mean and system.weights is not None:
            assert isinstance(system.X, Regressors)
            scores = scores.of(WithMean(system.X, system.weights))
        meat, holding, bread = self.cov_type.of_scores(scores), _holding(wide, linear), self._undersmoothed.bread
        self._meat, influence = meat[:size, :size], np.zeros((size, len(meat)))
        bias = wide.bread - holding @ wide.bread[linear] if holding.size else wide.bread.copy()
        influence[:, :size] = bias + holding @ bread[linear] if holding.size else bias
        if self._plain_mean:
            influence[0], bias[0] = 0, 0
            influence[0, 0 if system.weights is None else -1] = 1 / system.X.nobs
        inflation = system.inflation  # above 1 where the noise around a trend is autocorrelated
        of_all = np.sqrt(np.append(inflation.max(), inflation[1:]))[:, None]
        if (of_all != 1).any():
            of_noise = 1.0 if self.cov_type.allows_autocorrelation else of_all
            influence, bread, bias = of_noise * influence, of_noise * bread, of_all * bias
        influence, bread = (self._pilot.amplified(one, self._undersmoothed) for one in (influence, bread))
        if self._groups is not None:
            influence, bread, bias = map(self._groups.with_constant, (influence, bread, bias))
        self._for_tests, self._sampling = map(self.cov_type.semidefinite, sandwiches(meat, (bread, influence)))
        holding[0] *= not self._plain_mean
        of_linear = self._undersmoothed.bread[linear] * of_all.T
        bias *= np.sqrt(wide.penalty)
        self._bias = bias @ bias.T
        if holding.size:
            self._bias += holding @ ((of_linear * self._undersmoothed.penalty) @ of_linear.T) @ holding.T
        self._bias *= _BIAS_SHARE * wide.variance

    def _allow_for_process(self, scores: Scores, reported: CorrelatedPilot) -> ErrorEstimate:
        """Add to both covariances what the error of the ARMA coefficients causes."""
        assert isinstance(pilot := self._pilot, CorrelatedPilot)
        of_process = pilot.process_covariance(scores, self.cov_type)
        slopes, bread = pilot.sensitivity(self._undersmoothed)
        for covariance in (self._for_tests, self._sampling):
            if self._options.cov_type != "nonrobust" or pilot.system.terms:
                covariance += pilot.widening(covariance, bread, of_process)
            covariance += slopes @ of_process @ slopes.T
        return ErrorEstimate(reported.process, of_process, self._unit * slopes @ of_process, pilot.from_unit_root)

    def component(self, j: int) -> tuple[SplineComponent, Array]:
        """The second stage of term j, and its values on the sample."""
        system, unit = self._pilot.system, self._unit
        span, term, per_unit = system.X.spans[j], system.terms[j], 1 / self._sizes.get(j, 1)
        smoothed = smooth_term(self._pilot, self._by_row, self._coefs, j, self._resid, self._noise, self._options)
        information, score, to_score = self._undersmoothed.partial(span)
        order = np.argsort(smoothed.bandwidth)
        median = order[np.searchsorted(np.cumsum(term.counts[order]), term.counts.sum() / 2)]
        sizes, (short_of_knots, doubt) = unit * per_unit * term.break_sizes @ self._coefs[span], self._findings[j]
        component = SplineComponent(
            curve=Curve(term.binned.nodes, unit * per_unit * smoothed.values, closed=term.period is not None),
            bandwidth=self._options.terms[j].bandwidth or float(smoothed.bandwidth[median]),
            knots=len(term.shape.knots),
            edf=float(smoothed.edf),
            efficiency=min(1.0, float(np.sqrt(self._oracle_variance(span) / np.trace(self._sampling[span, span])))),
            basis=term.basis.scaled(per_unit),
            pilot_coefs=unit * self._coefs[span],
            curve_coefs=unit * term.nearest_spline(smoothed.values),
            centre=unit * self._centre[span],
            covariance=unit**2 * (self._sampling[span, span] + self._bias[span, span]),
            sampling_covariance=unit**2 * self._sampling[span, span],
            breaks=list(zip(term.shape.breaks, sizes.tolist(), strict=True)),
            doubt=None if doubt is None else unit * per_unit * doubt(term.binned.nodes),
            short_of_knots=short_of_knots,
            evidence=Evidence(
                information,
                score,
                to_score @ self._for_tests[span, span] @ to_score,
                term.basis.roughness,
                term.holds_mean,
            ),
        )
        return component, term.effect(unit * smoothed.values)

    def _oracle_variance(self, span: slice) -> float:
        """The centre's average variance over the sample if the other components were known."""
        own = np.append(0, np.arange(span.start, span.stop))
        block = np.ix_(own, own)
        influence = inverse(self._pilot.system.gram[block] + np.diag(self._wide.penalty[own]))[1:]
        inflation = 1 if self.cov_type.allows_autocorrelation else self._pilot.system.inflation[span.start]
        return max(float(inflation * np.sum(influence @ self._meat[block] * influence)), 0.0)

    def levels(self, rest: Array) -> Levels:
        """The constant and the effects of any groups, beside these values of all other terms."""
        pilot, target = self._pilot, self._target
        if self._groups is not None:
            return self._groups.levels(rest, target, self._coefs, self._centre)
        if isinstance(pilot, CorrelatedPilot):  # the pilot's, less the generalised mean of what the kernel has added
            added = rest / self._unit - (self._by_row.X.predict(self._coefs) - self._coefs[0])
            ones = pilot.whiten(np.ones(len(rest)))
            mean = pilot.system.weigh(ones) @ pilot.whiten(added) / (pilot.system.weigh(ones) @ ones)
            found = target.centre + self._unit * float(self._coefs[0] - mean)
        else:
            found = target.constant(rest, pilot)
        centre = target.centre + self._unit * self._centre[0]
        return Levels(found, 0.0 if self._plain_mean or not pilot.system.terms else float(found - centre))

    def covariance(self) -> Array:
        """The covariance of the constant, the standardised linear coefficients and every term's centre."""
        return self._unit**2 * (self._sampling + self._bias)

    def undersmoothed_covariance(self) -> Array:
        """The same for the undersmoothed pilot."""
        return self._unit**2 * self._for_tests


def fit_alone(y: Array, given: Predictors, options: Options, family: Family) -> tuple[Curve, Array]:
    """Both stages for a single term, beside an offset: its curve, and its values on the sample."""
    component, values = SplineStages(y, given, options, family).component(0)
    return component.curve, values
