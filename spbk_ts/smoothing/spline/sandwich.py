"""Sandwich variances, robust to heteroscedasticity and, on request, to autocorrelation."""

from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.blocks import ColumnBlock
from spbk_ts.smoothing.covariance import CovarianceType
from spbk_ts.smoothing.regressors import Regressors
from spbk_ts.smoothing.spline.equations import Solution
from spbk_ts.smoothing.spline.pilot import Working
from spbk_ts.smoothing.spline.system import SplineSystem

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
    if working.unit_count_step is None or working.variance is None or system.weights is None:
        return squares
    expected = working.variance * system.weights
    return squares + (expected - squares) / (1 + expected / system.weigh(working.unit_count_step) ** 2)


@dataclass(frozen=True)
class _WithMean:
    """The design matrix and a last column of 1 / weight, whose product with the weighted residuals is Σe."""

    X: Regressors
    weights: Array | None

    def gram(self, weights: Array) -> Array:
        found, own = np.empty((self.X.size + 1, self.X.size + 1)), self.weights
        found[:-1, :-1] = self.X.gram(weights)
        found[-1, :-1] = found[:-1, -1] = found[0, :-1] if own is None else self.X.score(weights / own)
        found[-1, -1] = found[0, 0] if own is None else np.sum(weights / own / own)
        return found

    def long_run_gram(self, weights: Array, lags: int) -> Array:
        last = ColumnBlock([(None if self.weights is None else 1 / self.weights, 0.0, 1.0)])
        return Regressors(self.X.nobs, [*self.X.blocks, last]).long_run_gram(weights, lags)


def score_covariance(system: SplineSystem, resid: Array, variances: Array, cov_type: CovarianceType) -> Array:
    """The covariance of B'We with, in a last row and column, that of Σe."""
    return cov_type.of_scores(_WithMean(system.X, system.weights), system.weigh(resid), variances)
