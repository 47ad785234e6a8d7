"""Sandwich variances, robust to heteroscedasticity and, on request, to autocorrelation."""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.blocks import ColumnBlock
from spbk_ts.smoothing.regressors import Regressors
from spbk_ts.smoothing.spline.equations import Solution
from spbk_ts.smoothing.spline.pilot import Working
from spbk_ts.smoothing.spline.system import SplineSystem


def corrected_residuals(system: SplineSystem, solution: Solution, resid: Array) -> Array:
    """Residuals whose squares have the variance that the fit absorbed put back: e² / (1 − h) + h σ².

    For small leverage h this is close to HC3. Unlike HC3 it still works for a row that the fit passes through,
    since the divisor stops at one half and σ² takes over.
    """
    plain = system.X.forms(solution.bread)
    squares = resid**2 / (1 - np.minimum(system.weigh(plain), 0.5))
    squares += solution.variance * plain
    return np.copysign(np.sqrt(squares, out=squares), resid, out=squares)


def row_variances(system: SplineSystem, resid: Array, working: Working) -> Array:
    """The variance of each weighted residual: its square, but for rare counts what the family expects.

    Where hardly any event is expected, the squares are usually far too small and now and then far too large.
    """
    squares = system.weigh(resid) ** 2
    if working.grain is None or working.variance is None or system.weights is None:
        return squares
    expected = working.variance * system.weights
    return squares + (expected - squares) / (1 + expected / system.weigh(working.grain) ** 2)


def score_covariance(system: SplineSystem, resid: Array, variances: Array, hac_lags: int) -> Array:
    """The covariance of B'We with, in a last row and column, that of Σe."""
    X, weighted = system.X, system.weigh(resid)
    if hac_lags:
        unweigh = ColumnBlock([(None if system.weights is None else 1 / system.weights, 0.0, 1.0)])
        meat = Regressors(X.nobs, [*X.blocks, unweigh]).long_run_gram(weighted, hac_lags)
        if (amended := variances - weighted**2).any():
            meat[:-1, :-1] += X.gram(amended)
        return meat
    meat = np.empty((X.size + 1, X.size + 1))
    meat[:-1, :-1] = X.gram(variances)
    meat[-1, :-1] = meat[:-1, -1] = meat[0, :-1] if system.weights is None else X.score(weighted * resid)
    meat[-1, -1] = resid @ resid
    return meat
