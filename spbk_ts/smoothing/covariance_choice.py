"""Setting up the covariance estimator that the options ask for, from a fit's residuals."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.arma.selection import regression_on, select_autoregression
from spbk_ts.smoothing.covariance import HAC, HC, Classical, Clustered, CovarianceType, Scores, backward_innovations
from spbk_ts.smoothing.options import Options

_LARGEST_CORRELATION = 0.97  # Andrews and Monahan's bound, which keeps the rule finite near a unit root
_NEGLIGIBLE_LOSS = 0.01  # of the long-run variance, that the terms take up within the reach of Bartlett's weights
_LARGEST_LOSS = 0.6  # so that a huge maxlags cannot blow the estimate up
_SPREAD = (4 / 3) ** 0.5  # standard errors of the autoregression; the mean over both sides then widens as a t law does

# From an autoregression of the residuals to that of the errors, with the covariance of its coefficients.
Debias: TypeAlias = Callable[[Arma], tuple[Arma, Array]]
# From Bartlett's lags to the share of the long-run variance within their reach that the terms have taken up.
Loss: TypeAlias = Callable[[int], float]


def _bartlett_lags(resid: Array) -> int:
    """By Andrews' AR(1) rule, but no fewer than by Newey and West's."""
    nobs = len(resid)
    rho = np.clip(resid[1:] @ resid[:-1] / max(resid @ resid, 1e-300), -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
    andrews, newey_west = 1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * nobs) ** (1 / 3), 4 * (nobs / 100) ** (2 / 9)
    return int(min(max(andrews, newey_west), nobs / 4))


def _colourings(process: Arma, covariance: Array, nobs: int) -> tuple[Arma, ...]:
    """On either side of the estimate, in the direction that changes the long-run variance most."""
    moves = (process.beside(k) for k in range(len(process.coefs)))
    slopes = np.array([np.log(one.long_run_variance / process.long_run_variance) / step for one, step in moves])
    if (variance := slopes @ covariance @ slopes) < _NEGLIGIBLE_LOSS:
        return (process,)
    step = _SPREAD * covariance @ slopes / np.sqrt(variance)
    return tuple(process.with_coefs(process.coefs + sign * step).within(1 - 0.5 / nobs) for sign in (-1, 1))


def _hac(scores: Scores, maxlags: int | None, debias: Debias | None, loss: Loss | None) -> HAC:
    """Few rows are always prewhitened at lag 1, since a trend can hide that autocorrelation from the residuals."""
    resid, nobs = scores.resid if scores.weights is None else scores.resid / np.sqrt(scores.weights), len(scores.resid)
    selected = select_autoregression(np.arange(nobs), resid).process
    process, colourings = None, tuple[Arma, ...]()
    if resid.any() and (selected.order or debias and _bartlett_lags(resid) * scores.edf > _NEGLIGIBLE_LOSS * nobs):
        process, covariance, _ = regression_on(tuple(sorted({1, *selected.ar_lags})), resid)
        process, covariance = debias(process) if debias else (process, covariance)
        resid, colourings = backward_innovations(process, resid), _colourings(process, covariance, nobs)
    lags = _bartlett_lags(resid) if maxlags is None else maxlags
    lost = min(max(loss(lags), 0), _LARGEST_LOSS) if loss and lags * scores.edf > _NEGLIGIBLE_LOSS * nobs else 0.0
    # The estimate is like a chi-square with 3 n / (2 lags) degrees of freedom. This is the variance of that t law.
    return HAC(lags, (1 + 4 * lags / (3 * nobs)) / (1 - lost), process, colourings)


def choose_covariance(
    scores: Scores,
    options: Options,
    df_resid: float | None,
    debias: Debias | None = None,
    loss: Loss | None = None,
) -> CovarianceType:
    """`df_resid` is None where ratios are compared with the normal law even under classical assumptions.

    Given `maxlags` and no curves, HAC is Newey and West's plain estimator, as in statsmodels.
    """
    if options.cov_type == "nonrobust":
        return Classical(df_resid)
    if options.cov_type == "cluster":
        assert scores.groups is not None
        return Clustered(int(scores.groups.max()) + 1, bool(options.terms))
    if options.cov_type == "HC" or options.maxlags == 0:
        return HC()
    maxlags = options.maxlags and min(options.maxlags, len(scores.resid) - 1)
    return HAC(maxlags) if maxlags and not options.terms else _hac(scores, maxlags, debias, loss)
