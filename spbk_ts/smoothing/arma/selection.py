"""An autoregression of residuals on those lags that clearly matter."""

from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.arma.process import WHITE_NOISE, Arma
from spbk_ts.smoothing.arma.roots import LONGEST_LAG
from spbk_ts.smoothing.arma.whitening import ages_of, closed_up

_MOST_LAGS = 8  # enough for a short memory times two seasons
_MOST_ROWS = 20_000
LONG_LAG_PENALTY = 3.0  # times the logarithm of the lag: long lags are many, and few of them are real
_OUTLIER_SD = 4.0  # residuals are clipped here, so that a pair of outliers does not pass for a lag


class Selected(NamedTuple):
    """The process, the covariance of its coefficients, and the variance of what it predicts."""

    process: Arma
    covariance: Array
    explained: float


def _lagged(steps: Array, values: Array, lags: Array) -> Array:
    spread = np.zeros(steps[-1] - steps[0] + 1 + lags.max())
    places = steps - steps[0] + lags.max()
    spread[places] = values
    return spread[places[:, None] - lags]


def _products(steps: Array, first: Array, second: Array, count: int) -> Array:
    """Σ first(t) · second(t − k) for k = 1 to `count`."""
    size = 1 << int(steps[-1] - steps[0] + count).bit_length()
    spread = np.zeros((2, size))
    spread[:, steps - steps[0]] = first, second
    spectra = np.fft.rfft(spread)
    return np.fft.irfft(spectra[0] * spectra[1].conj(), size)[1 : count + 1]


def _regression(steps: Array, resid: Array, lags: Array) -> tuple[Array, Array, Array]:
    """The coefficients, their covariance under changing volatility, and what is left."""
    X = _lagged(steps, resid, lags)
    bread = inverse(X.T @ X)
    left = resid - X @ (coefs := bread @ (X.T @ resid))
    return coefs, bread @ (X.T * left**2) @ X @ bread, left


def select_autoregression(steps: Array, resid: Array) -> Selected:
    """Add lags while one lowers the criterion: BIC, with a larger penalty for a longer lag."""
    nothing = Selected(WHITE_NOISE, np.zeros((0, 0)), 0.0)
    longest = LONGEST_LAG
    if (ages := ages_of(steps)) is not None:  # the series of a panel
        longest = int(np.clip(ages.mean() / 2, 3, LONGEST_LAG))
        steps = closed_up(steps, longest)
    recent = steps > steps[-1] - _MOST_ROWS
    steps, e = steps[recent], resid[recent]
    for _ in range(2):
        e = np.clip(e, -_OUTLIER_SD * e.std(), _OUTLIER_SD * e.std())
    e, count = e - e.mean(), min(len(e) // 4, longest)
    if count < 3 or not e.std() > 0:
        return nothing
    penalties = np.log(len(e)) + 2 + LONG_LAG_PENALTY * np.log(np.arange(1, count + 1))
    lags, left, found = np.zeros(0, int), e, None
    for _ in range(_MOST_LAGS):
        # Correlations with the remaining residuals stand in for partial autocorrelations.
        scores = [
            _products(steps, left, past, count) ** 2 / (_products(steps, left**2, past**2, count) + 1e-9 * e.var() ** 2)
            for past in (e, left)
        ]
        screened = np.maximum(*scores) - penalties
        screened[lags - 1] = -np.inf
        trials = [
            np.append(lags, lag) for lag in np.argsort(-screened)[:3] + 1 if screened[lag - 1] > -penalties[lag - 1] / 2
        ]
        fits = [_regression(steps, e, trial) for trial in trials]
        gains = [
            min(c[-1] ** 2 / max(v[-1, -1], 1e-300), len(e) * np.log(left.var() / max(rest.var(), 1e-300)))
            - penalties[t[-1] - 1]
            for t, (c, v, rest) in zip(trials, fits, strict=True)
        ]
        if max(gains, default=0) <= 0:
            break
        lags, found = trials[int(np.argmax(gains))], fits[int(np.argmax(gains))]
        left = found[2]
    if found is None:
        return nothing
    process = Arma(tuple(lags.tolist()), (), found[0]).within(1 - 0.5 / len(e))  # as good as a unit root
    return Selected(process, found[1], float(max(e.var() - left.var(), 0)))


def regression_on(lags: tuple[int, ...], resid: Array) -> Selected:
    """The autoregression on given lags, of residuals without gaps."""
    coefs, covariance, left = _regression(np.arange(len(resid)), resid, np.array(lags))
    return Selected(Arma(lags, (), coefs).within(1 - 0.5 / len(resid)), covariance, max(resid.var() - left.var(), 0))
