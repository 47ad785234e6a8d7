"""The pilot with ARMA errors: generalised least squares, in turns with the process and the penalties."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse, square_root
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.arma.regressors import ColumnsInTime
from spbk_ts.smoothing.arma.whitening import Whitening
from spbk_ts.smoothing.covariance import CovarianceType, Scores
from spbk_ts.smoothing.dependence import Dependence
from spbk_ts.smoothing.rows import DenseRows
from spbk_ts.smoothing.spline.arma_likelihood import Slopes, Trial
from spbk_ts.smoothing.spline.equations import Solution
from spbk_ts.smoothing.spline.pilot import STARTING_EDF, SplinePilot, Working
from spbk_ts.smoothing.spline.system import SplineSystem

_ROUNDS, _HALVINGS = 60, 8
_SETTLED, _EXACT = 0.02, 1e-6  # the squared last step in standard errors; the second where statsmodels sets the result
_LEAST_MARGIN = 1e-4  # between a root and the unit circle, in however many rows
_MEMORY = 500  # steps, beyond which a row hardly enters the innovations of later ones
_UNIT_ROOT_Z = 2.0  # standard errors of the sum of the AR coefficients, within which that cannot be told from 1


def largest_root(nobs: int) -> float:
    return 1 - max(0.1 / nobs, _LEAST_MARGIN)


@dataclass(frozen=True)
class CorrelatedPilot(SplinePilot):
    """A pilot whose `system` and `working` problem are whitened. `slopes` are those under the known weights alone."""

    original: tuple[SplineSystem, Working] = field(kw_only=True)
    slopes: Slopes = field(kw_only=True)
    converged: bool = field(kw_only=True)

    @property
    def process(self) -> Arma:
        return self.slopes.process

    @property
    def unwhitened(self) -> tuple[SplineSystem, Working]:
        return self.original

    def whiten(self, column: Array) -> Array:
        return self.slopes.X.whiten(column)

    def precision_times(self, whitened: Array) -> Array:
        """The inverse of the errors' covariance times a column, from that column whitened."""
        return self.slopes.X.to_rows(self.system.weigh(whitened))

    @cached_property
    def _by_row(self) -> SplineSystem:
        """Each row weighted by its precision given all others, as it is away from gaps.

        Under negative autocorrelation, slow movements along a term are known better than that says, and their scores
        vary more. The term's `inflation` then says by how much.
        """
        plain, count = self.original[0], min(self.system.X.nobs, max(_MEMORY, self.process.order + 1))
        squares = Whitening.from_rest(*self.process.polynomials, count)(np.eye(1, count)[0]) ** 2
        weights = np.full(plain.X.nobs, squares.sum())
        if (own := self.system.weights) is not None:
            squares = squares[: np.flatnonzero(squares > 1e-3)[-1] + 1]
            weights = np.correlate(np.append(own, np.ones(len(squares) - 1)), squares)
        weights, terms = plain.weigh(weights), []
        for term, span in zip(plain.terms, plain.X.spans, strict=True):
            smoothest = term.basis.values[:, :STARTING_EDF]
            whitened = self.system.gram.diagonal()[span][:STARTING_EDF].sum()
            ratio = whitened / (term.sums(weights, 2) @ smoothest**2).sum()
            terms.append(replace(term, inflation=max(float(ratio), 1.0)))
        return replace(plain, terms=terms, weights=weights)

    def by_row(self, coefs: Array) -> tuple[SplineSystem, Working]:
        system, working = self._by_row, self.original[1]
        fitted = system.X.predict(coefs)
        y = fitted + self.precision_times(self.whiten(working.y - fitted)) / system.weights
        return system, Working(y, system.weights, working.variance and self.solution.variance, working.unit_count_step)

    def process_covariance(self, scores: Scores, cov_type: CovarianceType) -> Array:
        """Of the process's coefficients, by the same estimator as the others'."""
        e, variance = self.slopes.innovations, self.slopes.variance
        corrected = e * np.sqrt(len(e) / max(len(e) - scores.edf, 1))
        own = Scores(
            DenseRows.of(self.slopes.net_of_columns()),
            e,
            corrected,
            corrected**2,
            None,
            variance,
            scores.edf,
            scores.groups,
        )
        return self.slopes.covariance(cov_type.of_scores(own))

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
    def has_unit_root(self) -> bool:
        process, count = self.process, len(self.process.ar_lags)
        error = np.sqrt(inverse(self.slopes.information)[:count, :count].sum())
        near_the_limit = not process.is_stationary(largest_root(self.system.X.nobs) ** 2)
        return bool(near_the_limit or process.ar.sum() > max(1 - _UNIT_ROOT_Z * error, 0.5))


def _improved(trial: Trial, slopes: Slopes, target: Arma, restricted: bool) -> tuple[Trial, Solution] | None:
    """The trial under the target, or under as much of the way to it as raises the likelihood."""
    process, penalty, variance = slopes.process, slopes.solution.penalty, slopes.variance
    before = trial.deviance(slopes.solution, variance, restricted)
    for _ in range(_HALVINGS):
        other = slopes.here.under(target)
        solution = other.equations.solve(penalty)
        if other.deviance(solution, variance, restricted) < before:
            return other, solution
        target = process.with_coefs((process.coefs + target.coefs) / 2).within(largest_root(trial.X.nobs))
    return None


def _climb(
    system: SplineSystem, trial: Trial, solution: Solution, restricted: bool, rounds: int, chosen: bool
) -> tuple[Trial, Slopes, Array | None, bool]:
    """Steps of the process, each followed by the choice of penalties, unless these are to stay as they are."""
    earlier, active, tolerance = None, None, _SETTLED if restricted else _EXACT
    for round_ in range(rounds + 1):
        slopes = Slopes(trial, solution, restricted)
        process = slopes.process
        target = process.with_coefs(process.coefs + slopes.step(earlier)).within(largest_root(system.X.nobs))
        step = target.coefs - process.coefs
        settled = bool(step @ slopes.information @ step < tolerance)
        found = None if settled or round_ == rounds else _improved(trial, slopes, target, restricted)
        if found is None and (active is not None or not chosen):
            return trial, slopes, active, settled or round_ < rounds
        # The first step is long, and the penalties change much after it, so it says little of the curvature.
        (trial, solution), earlier = found or (trial, solution), slopes if round_ or not chosen else None
        if chosen:
            solution, active = system.choose_penalty(trial.equations, solution.penalty)
    return trial, Slopes(trial, solution, restricted), active, False


def fit_correlated(
    system: SplineSystem,
    working: Working,
    dependence: Dependence,
    earlier: SplinePilot | None = None,
    *,
    restricted: bool = True,
    rounds: int = _ROUNDS,
    penalty: Array | None = None,
) -> CorrelatedPilot:
    """Fit the pilot and the process, from those of an earlier pilot if there is one. A given `penalty` stays.

    Otherwise the curves start out smooth, so that what they and the errors could both explain goes to the errors.
    """
    assert dependence.skips is not None
    scale = None if system.weights is None else np.sqrt(system.weights)
    columns, process = ColumnsInTime(system.X, scale, dependence.skips), dependence.process
    plain = replace(system, terms=[replace(term, inflation=1.0) for term in system.terms], weights=None)
    start, anchor = plain.penalty_with(STARTING_EDF) if penalty is None else penalty, np.zeros(system.X.size)
    if isinstance(earlier, CorrelatedPilot):
        process = earlier.process
        if (before := earlier.original[0]).X is system.X:
            start, anchor = earlier.solution.penalty, earlier.solution.coefs
            columns = earlier.slopes.X.columns if before.weights is system.weights else columns
    trial = Trial.of(columns, process, working.y, anchor)
    chosen = penalty is None and bool(system.terms)
    solution, active = trial.equations.solve(plain.with_fixed_df(start, trial.gram)), None
    if chosen and process.coefs.any():
        solution = plain.choose_penalty(trial.equations, solution.penalty)[0]
    trial, slopes, active, converged = _climb(plain, trial, solution, restricted, rounds, chosen)
    whitened, step = replace(plain, X=trial.X), working.unit_count_step
    variance = working.variance and slopes.solution.variance
    problem = Working(trial.X.whiten(working.y), None, variance, None if step is None else columns.scaled(step))
    active = np.ones(len(system.terms)) if active is None else active
    return CorrelatedPilot(
        whitened,
        trial.equations,
        slopes.solution,
        active,
        problem,
        original=(system, working),
        slopes=slopes,
        converged=converged,
    )
