"""Autocorrelation that remains in the residuals: an autoregression on those lags that clearly matter."""

from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.noise.roots import LONGEST_LAG, is_stable
from spbk_ts.smoothing.algebra import inverse

_MOST_LAGS = 8
_MOST_ROWS = 20_000
_WILD = 4.0  # standard deviations, at which a residual is cut for the estimates


@dataclass(frozen=True)
class Serial:
    """e = Σ coefs · (e at `lags`) + shock. `variance` is what the sum adds to that of the shock."""

    lags: Array
    coefs: Array
    covariance: Array
    variance: float

    def shocks(self, steps: Array, resid: Array) -> Array:
        """The part of each residual that earlier ones do not foretell. One that is missing counts as zero."""
        return resid - _lagged(steps, resid, self.lags) @ self.coefs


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


def fit_serial(steps: Array, resid: Array) -> Serial | None:
    """Add lags while one pays its price, which is BIC's and more for a long lag; None if none does."""
    recent = steps > steps[-1] - _MOST_ROWS
    steps, e = steps[recent], resid[recent]
    for _ in range(2):
        e = np.clip(e, -_WILD * e.std(), _WILD * e.std())
    e, count = e - e.mean(), min(len(e) // 4, LONGEST_LAG)
    if count < 3 or not e.std() > 0:
        return None
    prices = np.log(len(e)) + 2 + 3 * np.log(np.arange(1, count + 1))
    lags, left, found = np.zeros(0, int), e, None
    for _ in range(_MOST_LAGS):
        # Against what is left, near and seasonal lags of a persistent series show as they would after partialling.
        scores = [
            _products(steps, left, past, count) ** 2 / (_products(steps, left**2, past**2, count) + 1e-9 * e.var() ** 2)
            for past in (e, left)
        ]
        promise = np.maximum(*scores) - prices
        promise[lags - 1] = -np.inf
        trials = [
            np.append(lags, lag) for lag in np.argsort(-promise)[:3] + 1 if promise[lag - 1] > -prices[lag - 1] / 2
        ]
        fits = [_regression(steps, e, trial) for trial in trials]
        gains = [
            min(c[-1] ** 2 / max(v[-1, -1], 1e-300), len(e) * np.log(left.var() / max(rest.var(), 1e-300)))
            - prices[t[-1] - 1]
            for t, (c, v, rest) in zip(trials, fits, strict=True)
        ]
        if max(gains, default=0) <= 0:
            break
        lags, found = trials[int(np.argmax(gains))], fits[int(np.argmax(gains))]
        left = found[2]
    if found is None:
        return None
    coefs = found[0]
    while not is_stable(lags, coefs[None], 1 - 0.5 / len(e))[0]:
        coefs = coefs * 0.999**lags
    return Serial(lags, coefs, found[1], float(max(e.var() - left.var(), 0)))
