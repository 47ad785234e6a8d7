"""Setting up the covariance estimator that the options ask for, from a fit's residuals."""

from typing import Protocol

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.arma.selection import regression_on, select_autoregression
from spbk_ts.smoothing.covariance import (
    HAC,
    HC,
    Classical,
    Clustered,
    CovarianceType,
    DriscollKraay,
    Scores,
    TwoWayClustered,
    backward_innovations,
)
from spbk_ts.smoothing.groups.grouping import Grouping, is_nested
from spbk_ts.smoothing.options import Options

_LARGEST_CORRELATION = 0.97  # Andrews and Monahan's bound, which keeps the rule finite near a unit root
_NEGLIGIBLE = 0.03  # of a variance, and so 1.5% of a standard error
_LARGEST_LOSS = 0.6  # so that a huge maxlags cannot blow the estimate up
_SPREAD = (4 / 3) ** 0.5  # standard errors of the autoregression; the mean over both sides then widens as a t law does


class TakeUp(Protocol):
    """What a fit's terms have taken up of the errors' slow movements."""

    def most_lost(self, lags: int) -> float:
        """A quick bound on `lost`."""

    def lost(self, lags: int) -> float:
        """The share of the long-run variance within the reach of Bartlett's weights."""

    def process_of_errors(self, lags: tuple[int, ...]) -> tuple[Arma, Array] | None:
        """An autoregression that allows for it, with the covariance of its coefficients; None if there can be none."""


def _bartlett_lags(resid: Array, mean_lag: float = 0.0, nobs: int | None = None) -> int:
    """By Andrews' rule, for an AR(1) or for memory with a longer `mean_lag`; but no fewer than by Newey and West's."""
    nobs = nobs or len(resid)
    rho = np.clip(resid[1:] @ resid[:-1] / max(resid @ resid, 1e-300), -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
    andrews, newey_west = (
        1.1447 * (max(2 * abs(rho) / (1 - rho**2), mean_lag) ** 2 * nobs) ** (1 / 3),
        4 * (nobs / 100) ** (2 / 9),
    )
    return int(min(max(andrews, newey_west), nobs / 4))


def _colourings(process: Arma, covariance: Array, nobs: int) -> tuple[Arma, ...]:
    """On either side of the estimate, in the direction that changes the long-run variance most."""
    moves = (process.beside(k) for k in range(len(process.coefs)))
    slopes = np.array([np.log(one.long_run_variance / process.long_run_variance) / step for one, step in moves])
    if (variance := slopes @ covariance @ slopes) < _NEGLIGIBLE:
        return (process,)
    step = _SPREAD * covariance @ slopes / np.sqrt(variance)
    return tuple(process.with_coefs(process.coefs + sign * step).within(1 - 0.5 / nobs) for sign in (-1, 1))


def _hac(scores: Scores, maxlags: int | None, take_up: TakeUp | None) -> HAC:
    """Prewhitening is needed if Bartlett's weights cut off much memory, or if the terms may have hidden some."""
    resid, nobs = scores.resid if scores.weights is None else scores.resid / np.sqrt(scores.weights), len(scores.resid)
    selected = select_autoregression(np.arange(nobs), resid).process
    mean_lag = abs(selected.ar @ selected.ar_lags) / (1 - selected.ar.sum())
    lags, process, colourings = maxlags or _bartlett_lags(resid, mean_lag), None, tuple[Arma, ...]()
    chosen, hidden = (
        tuple(sorted({1, *selected.ar_lags})),
        take_up is not None and take_up.most_lost(lags) > _NEGLIGIBLE,
    )
    found = take_up.process_of_errors(chosen) if take_up and hidden and resid.any() else None
    if found is None and mean_lag > _NEGLIGIBLE * lags:
        found = regression_on(chosen, resid)[:2]
    if found is not None:
        process, colourings = found[0], _colourings(*found, nobs)
        lags = maxlags or _bartlett_lags(backward_innovations(process, resid))
    lost = np.clip(take_up.lost(lags), 0, _LARGEST_LOSS) if take_up and take_up.most_lost(lags) > _NEGLIGIBLE else 0.0
    # The estimate is like a chi-square with 3 n / (2 lags) degrees of freedom. This is the variance of that t law.
    return HAC(lags, float((1 + 4 * lags / (3 * nobs)) / (1 - lost)), process, colourings)


def _clustered(scores: Scores, curves: bool, levels: Grouping | None) -> Clustered:
    """Fixed levels that lie within clusters cost no degrees of freedom, as in Stata and fixest."""
    clusters, panel = scores.dependence.clusters, scores.dependence.series is not None
    absorbed = 0 if levels is None or any(is_nested(levels.codes, one) for one in clusters) else levels.count - 1
    first, *second = (int(one.max()) + 1 for one in clusters)
    if first < 2:
        raise DataError("Only one series has complete rows, so errors cannot be clustered by series. Leave by= out.")
    return (
        TwoWayClustered(first, curves, absorbed, True, *second) if second else Clustered(first, curves, absorbed, panel)
    )


def _driscoll_kraay(scores: Scores, dates: Array, options: Options, levels: Grouping | None) -> DriscollKraay:
    """Unless `maxlags` is given for a model of lines, the factor allows for the mean that was taken out of the sums."""
    nobs, count = len(dates), int(np.count_nonzero(np.bincount(dates)))
    factor = nobs / max(nobs - scores.edf - (levels.count - 1 if levels else 0), 1)
    if options.maxlags is not None and not options.terms:
        return DriscollKraay(min(options.maxlags, count - 1), count, factor)
    sums, lags = scores.sums(scores.resid, dates - dates.min()), options.maxlags
    if lags is None:  # the columns' sums one after another, so that the rule sees their average autocorrelation
        sizes = np.linalg.norm(sums, axis=0)
        telling = (sums / np.maximum(sizes, 1e-300))[:, sizes > 1e-6 * sizes.max()]
        lags = _bartlett_lags(telling.T.ravel(), nobs=count)
    lags = min(lags, count - 1)
    return DriscollKraay(lags, count, factor / (1 - min((lags + 1) / count, _LARGEST_LOSS)))


def choose_covariance(
    scores: Scores,
    options: Options,
    df_resid: float | None,
    take_up: TakeUp | None = None,
    levels: Grouping | None = None,
) -> CovarianceType:
    """`df_resid` is None where ratios are compared with the normal law even under classical assumptions.

    Given `maxlags` and no curves, HAC is Newey and West's plain estimator, as in statsmodels.
    Any fixed `levels` were absorbed.
    """
    if options.cov_type == "nonrobust":
        return Classical(df_resid)
    if options.cov_type == "cluster":
        return _clustered(scores, bool(options.terms), levels)
    if options.cov_type == "HAC" and (dates := scores.dependence.dates) is not None:
        return _driscoll_kraay(scores, dates, options, levels)
    if options.cov_type == "HC" or options.maxlags == 0:
        return HC()
    maxlags = options.maxlags and min(options.maxlags, len(scores.resid) - 1)
    return HAC(maxlags) if maxlags and not options.terms else _hac(scores, maxlags, take_up)
