"""The pilot with ARMA errors: generalised least squares, in turns with the process and the penalties."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse, square_root
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.arma.regressors import ColumnsInTime, WhitenedRegressors
from spbk_ts.smoothing.arma.whitening import Whitening
from spbk_ts.smoothing.covariance import CovarianceType, Scores
from spbk_ts.smoothing.dependence import Dependence
from spbk_ts.smoothing.groups.layout import GroupLayout
from spbk_ts.smoothing.groups.regressors import GroupedRegressors
from spbk_ts.smoothing.regressors import Regressors
from spbk_ts.smoothing.rows import DenseRows
from spbk_ts.smoothing.spline.arma_likelihood import Slopes, Trial
from spbk_ts.smoothing.spline.equations import Solution
from spbk_ts.smoothing.spline.pilot import STARTING_EDF, SplinePilot, Working, fit_spline_pilot
from spbk_ts.smoothing.spline.system import SplineSystem
from spbk_ts.smoothing.spline.whitened import (
    VARIANCE_ROUNDS,
    Chooser,
    WhitenedPilot,
    fit_grouped,
    grouped_matrix,
    keeping,
    next_variances,
)

_ROUNDS, _HALVINGS = 60, 8
_SETTLED, _EXACT = 0.02, 1e-6  # the squared last step in standard errors; the second where statsmodels sets the result
_LEAST_MARGIN = 1e-4  # between a root and the unit circle, in however many rows
_MEMORY = 500  # steps, beyond which a row hardly enters the innovations of later ones
_LARGEST_ERROR = 0.15  # that counts towards a unit root: coefficients that are hardly known say nothing of one


def largest_root(nobs: int) -> float:
    return 1 - max(0.1 / nobs, _LEAST_MARGIN)


@dataclass(frozen=True)
class CorrelatedPilot(WhitenedPilot):
    """A pilot that is whitened for an ARMA process. `slopes` are those under the known weights alone."""

    slopes: Slopes = field(kw_only=True)

    @property
    def process(self) -> Arma:
        return self.slopes.process

    @cached_property
    def _squared_filter(self) -> Array:
        """The squared weights of an error in its own and later innovations."""
        count = min(self.system.X.nobs, max(_MEMORY, self.process.order + 1))
        squares = Whitening.from_rest(*self.process.polynomials, count)(np.eye(1, count)[0]) ** 2
        return squares[: np.flatnonzero(squares > 1e-3)[-1] + 1]

    @cached_property
    def _by_row(self) -> tuple[SplineSystem, float]:
        """Each row weighted in proportion to its precision given all others, as that is away from gaps.

        Under negative autocorrelation, slow movements along a term are known better than that says, and their scores
        vary more. The term's `inflation` then says by how much.
        """
        system, squares, terms = self.original[0], self._squared_filter, []
        if (own := self.system.weights) is not None:
            later = np.correlate(np.append(own, np.ones(len(squares) - 1)), squares / squares.sum())
            system = system.weighted(system.weigh(later))
        for term, span, weights in zip(system.terms, system.X.spans, system.node_weights, strict=True):
            by_row = squares.sum() * np.sum(weights @ term.basis.values[:, :STARTING_EDF] ** 2)
            ratio = self.system.gram.diagonal()[span][:STARTING_EDF].sum() / by_row
            terms.append(replace(term, inflation=max(float(ratio), 1.0)))
        return replace(system, terms=terms), float(squares.sum())

    def process_covariance(self, scores: Scores, cov_type: CovarianceType) -> Array:
        """Of the process's coefficients, by the same estimator as the others'."""
        e, variance = self.slopes.innovations, self.slopes.variance
        corrected = e * np.sqrt(len(e) / max(len(e) - scores.edf, 1))
        rows = DenseRows.of(self.slopes.net_of_columns())
        own = Scores(
            rows, e, corrected, corrected**2, None, variance, scores.edf, scores.dependence, self.grouped is not None
        )
        return self.slopes.covariance(cov_type.semidefinite(cov_type.of_scores(own)))

    def sensitivity(self, solution: Solution) -> tuple[Array, Array]:
        """The derivatives of a solution's coefficients along those of the process; and the bread behind them."""
        bread = (
            inverse(self.slopes.X.gram() + np.diag(solution.penalty))
            if self.system.weights is not None
            else solution.bread
        )
        return bread @ self.slopes.of_scores(solution.coefs), bread

    def widening(self, covariance: Array, bread: Array, of_process: Array) -> Array:
        """What a covariance of the coefficients gains from being itself an estimate.

        If a variance has the relative error s, then a t law has 2 / s² degrees of freedom, and about 1 + s² times that
        variance. With so much more, the normal law's 95% interval is close to that of the t law.
        """
        changes = bread @ np.tensordot(square_root(of_process).T, np.array(self.slopes.of_gram), 1)
        return np.asarray(sum(change @ covariance @ change.T for change in changes))

    @property
    def from_unit_root(self) -> float:
        """How many standard errors the sum of the AR coefficients lies below 1; 0 if any root is at the limit."""
        process, count = self.process, len(self.process.ar_lags)
        if not process.is_stationary(largest_root(self.system.X.nobs) ** 2):
            return 0.0
        error = np.sqrt(inverse(self.slopes.information)[:count, :count].sum())
        return float((1 - process.ar.sum()) / max(min(error, _LARGEST_ERROR), 1e-12))


def first_guess(process: Arma, resid: Array) -> Arma:
    """By the Yule–Walker equations on the AR lags, as if the rows had no gaps."""
    if not len(lags := np.array([0, *process.ar_lags])) > 1 or not resid.any():
        return process
    distances, places = np.unique(np.abs(lags - lags[:, None]), return_inverse=True)
    products = np.array([resid[d:] @ resid[: max(len(resid) - d, 0)] for d in distances])[places].reshape(len(lags), -1)
    coefs = np.append(inverse(products[1:, 1:]) @ products[0, 1:], process.coefs[len(lags) - 1 :])
    return process.with_coefs(coefs).within(largest_root(len(resid)))


def _improved(trial: Trial, slopes: Slopes, target: Arma, restricted: bool) -> Trial | None:
    """The trial under the target, or under as much of the way to it as raises the likelihood."""
    process, penalty, variance = slopes.process, slopes.solution.penalty, slopes.variance
    before = trial.deviance(slopes.solution, variance, restricted)
    for _ in range(_HALVINGS):
        other = slopes.here.under(target)
        solution = other.equations.solve(penalty)
        if other.deviance(solution, variance, restricted) < before:
            return other
        target = process.with_coefs((process.coefs + target.coefs) / 2).within(largest_root(trial.X.nobs))
    return None


def _climb(
    trial: Trial,
    start: Array,
    choose: Chooser,
    restricted: bool,
    rounds: int,
) -> tuple[Trial, Slopes, Array, bool]:
    """Steps of the process, each followed by the choice of penalties. Also returns the terms' `active` and success."""
    (solution, active), earlier = choose(trial.equations, start), None
    for round_ in range(rounds + 1):
        slopes = Slopes(trial, solution, restricted)
        process = slopes.process
        target = process.with_coefs(process.coefs + slopes.step(earlier)).within(largest_root(trial.X.nobs))
        step = target.coefs - process.coefs
        settled = bool(step @ slopes.information @ step < (_SETTLED if restricted else _EXACT))
        if settled or round_ == rounds or (better := _improved(trial, slopes, target, restricted)) is None:
            break
        trial, earlier = better, slopes
        solution, active = choose(trial.equations, solution.penalty)
    return trial, slopes, active, settled or round_ < rounds


def fit_correlated(
    system: SplineSystem,
    working: Working,
    dependence: Dependence,
    earlier: SplinePilot | None = None,
    *,
    restricted: bool = True,
    rounds: int = _ROUNDS,
    penalty: Array | None = None,
    layout: GroupLayout | None = None,
) -> CorrelatedPilot:
    """Fit the pilot and the process, from those of an earlier pilot if there is one. A given `penalty` stays.

    Otherwise the curves start out smooth, so that what they and the errors could both explain goes to the errors.
    """
    assert dependence.skips is not None and isinstance(X := system.X, Regressors)
    scale = None if system.weights is None else np.sqrt(system.weights)
    columns, process = (
        ColumnsInTime(X if layout is None else layout.beside(X), scale, dependence.skips),
        dependence.process,
    )
    plain = replace(system, terms=[replace(term, inflation=1.0) for term in system.terms], weights=None)
    start, anchor = plain.penalty_with(STARTING_EDF) if penalty is None else penalty, np.zeros(system.X.size)
    if isinstance(earlier, CorrelatedPilot):
        process = earlier.process
        if (before := earlier.original[0]).X is system.X:
            start, anchor = earlier.solution.penalty, earlier.solution.coefs
            columns = earlier.slopes.X.columns if before.weights is system.weights else columns
    y = working.y
    if not process.coefs.any() and layout is not None:
        earlier = fit_grouped(system, working, layout, rounds=0)
        anchor, y = earlier.solution.coefs, y - earlier.fitted + X.predict(earlier.solution.coefs)
    elif not process.coefs.any():
        unwhitened = system.equations(working.y)
        anchor = unwhitened.solve(plain.with_fixed_df(start, unwhitened.gram)).coefs
        columns.remember_gram(unwhitened.gram)
    resid = working.y - (fitted := X.predict(anchor))
    process = process if process.coefs.any() else first_guess(process, columns.scaled(y - fitted))
    choose, base = plain.choose_penalty if penalty is None else keeping(system), WhitenedRegressors(columns, process)
    trial = Trial(base if layout is None else grouped_matrix(X, base, None, layout, earlier), anchor, resid)
    step = None if working.unit_count_step is None else columns.scaled(working.unit_count_step)
    for _ in range(1 + min(rounds, VARIANCE_ROUNDS)):
        trial, slopes, active, converged = _climb(trial, start, choose, restricted, rounds)
        problem = Working(trial.X.whiten(working.y), None, working.variance and slopes.solution.variance, step)
        parts = replace(plain, X=trial.X), trial.equations, slopes.solution, active, problem
        pilot = CorrelatedPilot(*parts, original=(system, working), slopes=slopes, converged=converged)
        if (roots := next_variances(pilot, working.y)) is None or pilot.grouped is None:
            break
        trial, start = replace(slopes.here, X=GroupedRegressors(pilot.grouped.sums, roots)), slopes.solution.penalty
    return pilot


def fit_dependent(
    system: SplineSystem,
    working: Working,
    dependence: Dependence,
    layout: GroupLayout | None,
    earlier: SplinePilot | None,
) -> SplinePilot:
    """The pilot for least squares, with whatever process and groups there are."""
    if dependence.process.order:
        return fit_correlated(system, working, dependence, earlier, layout=layout)
    return fit_spline_pilot(system, working) if layout is None else fit_grouped(system, working, layout, earlier)
