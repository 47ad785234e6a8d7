"""The pilot's scores and the estimator of their covariance, for sandwich variances."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.blocks import ColumnBlock
from spbk_ts.smoothing.covariance import CovarianceType, Scores
from spbk_ts.smoothing.covariance_choice import choose_covariance
from spbk_ts.smoothing.dependence import Dependence
from spbk_ts.smoothing.groups.regressors import GroupedRegressors
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.regressors import Regressors
from spbk_ts.smoothing.spline.correlated import fit_correlated
from spbk_ts.smoothing.spline.equations import Solution
from spbk_ts.smoothing.spline.pilot import SplinePilot, Working
from spbk_ts.smoothing.spline.system import SplineSystem

_ROWS_FOR_SPELLS = 20_000
MOST_LEVERAGE = 0.5  # dividing by 1 − h beyond this would make one residual decide a variance


def corrected_residuals(system: SplineSystem, solution: Solution, resid: Array) -> Array:
    """Residuals whose squares have the variance that the fit absorbed put back: e² / (1 − h) + h σ².

    For small leverage h this is close to HC3. Unlike HC3 it still works for a row that the fit passes through,
    since the divisor stops at one half and σ² takes over.
    """
    plain = system.X.forms(solution.bread)
    squares = resid**2 / (1 - np.minimum(system.weigh(plain), MOST_LEVERAGE))
    squares += solution.variance * plain
    return np.copysign(np.sqrt(squares, out=squares), resid, out=squares)


def row_variances(system: SplineSystem, resid: Array, working: Working) -> Array:
    """The variance of each weighted residual: its square, but for rare counts what the family expects.

    Where hardly any event is expected, the squares are usually far too small and now and then far too large.
    """
    squares = system.weigh(resid) ** 2
    if working.unit_count_step is None or working.variance is None:
        return squares
    expected = working.variance * (1 if system.weights is None else system.weights)
    return squares + (expected - squares) / (1 + expected / system.weigh(working.unit_count_step) ** 2)


def scores_of(pilot: SplinePilot, solution: Solution, dependence: Dependence) -> Scores:
    """Those of B'We, for the residuals e of a solution."""
    system, working = pilot.system, pilot.working
    resid = working.y - system.X.predict(solution.coefs)
    corrected, edf = corrected_residuals(system, solution, resid), float(solution.edf.sum())
    variances, weighted = row_variances(system, corrected, working), system.weigh(resid)
    variance = working.nominal_variance or float(weighted @ resid / max(len(resid) - edf - system.X.absorbed, 1))
    variances /= 1 - np.minimum(system.X.absorbed_leverage, MOST_LEVERAGE)
    return Scores(
        system.X,
        weighted,
        system.weigh(corrected),
        variances,
        system.weights,
        variance,
        edf,
        dependence,
        pilot.correction is not None,
    )


@dataclass(frozen=True, eq=False)
class _TakeUp:
    """That of a pilot's `solution`."""

    pilot: SplinePilot
    solution: Solution
    own_lags: bool

    @cached_property
    def _spells(self) -> Array:
        """For each column, about how many rows it stays alike. The constant and linear terms may do so for ever."""
        system = self.pilot.system
        found = np.full(system.X.size, np.inf)
        for term, span in zip(system.terms, system.X.spans, strict=True):
            places = term.binned.index[-_ROWS_FOR_SPELLS:]
            found[span] = 4 * places.var() / max(np.mean(np.diff(places) ** 2), 1e-9) - 2
        return np.maximum(found, 0)

    def most_lost(self, lags: int) -> float:
        return float(self.solution.edf @ np.minimum(self._spells, lags) / self.pilot.system.X.nobs)

    def lost(self, lags: int) -> float:
        """The Bartlett-weighted leverage of each row on its neighbours."""
        system = self.pilot.system
        root = np.ones(system.X.nobs) if system.weights is None else np.sqrt(system.weights)
        return float(np.vdot(self.solution.bread, system.X.long_run_gram(root, lags) - system.gram) / len(root))

    def process_of_errors(self, lags: tuple[int, ...]) -> tuple[Arma, Array] | None:
        """By the restricted likelihood, and with white noise, beside which a slow and faint process would be missed.

        Beside the response's own past, the errors' process is not that of the residuals, however many the rows.
        """
        if self.own_lags:
            return None
        dependence = Dependence(Arma.on(lags, white_noise=True), np.zeros(self.pilot.system.X.nobs, np.int32))
        found = fit_correlated(self.pilot.system, self.pilot.working, dependence)
        return found.process, inverse(found.slopes.information)


def covariance_type(
    pilot: SplinePilot, solution: Solution, scores: Scores, dependence: Dependence, options: Options
) -> CovarianceType:
    """The estimator that the options ask for, set up for a solution's scores."""
    exact = pilot.scoring is None and not dependence.process.order
    df_resid = max(len(scores.resid) - scores.edf - pilot.system.X.absorbed, 1) if exact else None
    if isinstance(X := pilot.system.X, GroupedRegressors):
        levels = X.sums.layout.main_grouping
        return choose_covariance(scores, options, df_resid, levels=levels if levels.fixed else None)
    return choose_covariance(scores, options, df_resid, _TakeUp(pilot, solution, dependence.own_lags))


@dataclass(frozen=True, eq=False)
class WithMean:
    """The design matrix and a last column of 1 / weight, whose product with the weighted residuals is Σe."""

    X: Regressors
    weights: Array

    @property
    def size(self) -> int:
        return self.X.size + 1

    @cached_property
    def _whole(self) -> Regressors:
        return Regressors(self.X.nobs, [*self.X.blocks, ColumnBlock([(1 / self.weights, 0.0, 1.0)])])

    def gram(self, weights: Array | None) -> Array:
        found, ratios = np.empty((self.size, self.size)), (1 if weights is None else weights) / self.weights
        found[:-1, :-1] = self.X.gram(weights)
        found[-1, :-1] = found[:-1, -1] = self.X.score(ratios)
        found[-1, -1] = np.sum(ratios / self.weights)
        return found

    def long_run_gram(self, weights: Array, lags: int) -> Array:
        return self._whole.long_run_gram(weights, lags)

    def pieces(self, weights: Array | None = None) -> Iterator[tuple[slice, Array]]:
        return self._whole.pieces(weights)

    def group_sums(self, weights: Array | None, groups: Array, count: int) -> Array:
        return self._whole.group_sums(weights, groups, count)
