"""Autocorrelation that remains in the residuals: an autoregression on those lags that clearly matter."""

from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.arma.roots import LONGEST_LAG, is_stable
from spbk_ts.smoothing.algebra import inverse

_MOST_LAGS = 8  # enough for a short memory times two seasons
_MOST_ROWS = 20_000
_LONG_LAG_PENALTY = 3.0  # times the logarithm of the lag: long lags are many, and few of them are real
_OUTLIER_SD = 4.0  # residuals are clipped here, so that a pair of outliers does not pass for a lag


@dataclass(frozen=True)
class Autoregression:
    """e = Σ coefs · (e at `lags`) + shock. `variance` is what the sum adds to that of the shock."""

    lags: Array
    coefs: Array
    covariance: Array
    variance: float

    @property
    def order(self) -> int:
        """The longest lag; 0 for white noise."""
        return int(self.lags.max(initial=0))

    def shocks(self, steps: Array, resid: Array) -> Array:
        """The part of each residual that earlier ones do not predict. One that is missing counts as zero."""
        return resid - _lagged(steps, resid, self.lags) @ self.coefs if self.order else resid

    def deviation(self, sigma: Array) -> Array:
        """The standard deviation of a residual whose shock has that of `sigma`."""
        return np.sqrt(sigma**2 + self.variance) if self.order else sigma


WHITE_NOISE = Autoregression(np.zeros(0, int), np.zeros(0), np.zeros((0, 0)), 0.0)


class RecentResiduals:
    """The residuals that an autoregression still needs, on many paths. `coefs` has a row for each of the lags."""

    def __init__(self, lags: Array, coefs: Array, known: dict[int, Array]) -> None:
        """`known` has residuals by their step, where -1 is the last. One that is missing is what was expected."""
        self._terms, self._order = list(zip(lags.tolist(), coefs, strict=True)), int(lags.max(initial=0))
        self._values, self._step = dict[int, Array | float](), min(known, default=0)
        while self._step < 0:
            self.add(known[self._step] if self._step in known else self.prediction())

    def back(self, lag: int) -> Array | float:
        return self._values.get(self._step - lag, 0.0)

    def prediction(self) -> Array | float:
        """Of the next residual."""
        return sum(coef * self.back(lag) for lag, coef in self._terms)

    def add(self, resid: Array | float) -> None:
        self._values[self._step] = resid
        self._values.pop(self._step - self._order, None)
        self._step += 1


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


def fit_autoregression(steps: Array, resid: Array) -> Autoregression:
    """Add lags while one lowers the criterion: BIC, with a larger penalty for a longer lag."""
    recent = steps > steps[-1] - _MOST_ROWS
    steps, e = steps[recent], resid[recent]
    for _ in range(2):
        e = np.clip(e, -_OUTLIER_SD * e.std(), _OUTLIER_SD * e.std())
    e, count = e - e.mean(), min(len(e) // 4, LONGEST_LAG)
    if count < 3 or not e.std() > 0:
        return WHITE_NOISE
    penalties = np.log(len(e)) + 2 + _LONG_LAG_PENALTY * np.log(np.arange(1, count + 1))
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
        return WHITE_NOISE
    coefs = found[0]  # shrunk until a root cannot be told from 1 in this many rows
    while not is_stable(lags, coefs[None], 1 - 0.5 / len(e))[0]:
        coefs = coefs * 0.999**lags
    return Autoregression(lags, coefs, found[1], float(max(e.var() - left.var(), 0)))
