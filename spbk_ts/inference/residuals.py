"""Tests on the residuals, and checks of stationarity."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.exceptions import SPBKError
from spbk_ts.smoothing.arma.selection import LONG_LAG_PENALTY, select_autoregression
from spbk_ts.smoothing.arma.whitening import closed_up
from spbk_ts.state import State


def standardised(state: State, rng: np.random.Generator) -> Array:
    """Residuals that are standard normal if the model is right."""
    if not state.fit.noise.law.additive:
        return state.quantile_residuals(rng)
    if state.fit.estimate.errors is None:
        return (state.resid + state.taken_up / np.sqrt(state.fit.noise.law.precision(state.weights))) / state.volatility
    return state.alike_resid / state.shock_size


def _fitted_lags(state: State) -> list[int]:
    """Of the response's own past and of the errors' process, each of which takes up an autocorrelation."""
    formula = state.fit.formula
    return [*(term.shift for term in formula.own_lags), *formula.ar_lags, *formula.ma_lags]


def _lag_count(state: State, lags: int | None) -> int:
    nobs, longest = state.design.nobs, int(state.design.rows_by_series.max())
    if lags is None:
        lags = min(max(10, len(_fitted_lags(state)) + 5), max(nobs // 5, 1), max(longest // 2, 1))
    if state.design.table.panel is not None and arguments.whole("lags", lags) >= max(longest, 2):
        raise SPBKError(f"lags must be below the number of residuals in the longest series, {longest}, not {lags}.")
    if arguments.whole("lags", lags) >= nobs / 2:
        raise SPBKError(f"lags must be below half the number of residuals, {nobs}, not {lags}.")
    return lags


def _in_time(state: State, values: Array, lags: int) -> Array:
    """Centred values with zeros at missing rows, so that no lag reaches across a gap or into another series."""
    values = values - values.mean()
    values /= np.abs(values).max() or 1
    if state.design.table.panel is not None:
        return np.bincount(closed_up(state.design.positions, lags), values)
    return values if state.design.rows.consecutive else state.design.on_timeline(values, 0.0)


def _products(values: Array, lags: int) -> Array:
    return np.array([values[k:] @ values[:-k] for k in range(1, lags + 1)])


def autocorrelations(state: State, values: Array, lags: int) -> Array:
    """The autocorrelations of values at the state's rows, at lags 1 to `lags`."""
    values = _in_time(state, values, lags)
    return _products(values, lags) / (values @ values or 1)


def paired_shares(state: State, lags: int) -> Array:
    """At each lag, the pairs of rows that a panel has, over those that one series of as many rows would have."""
    if state.design.table.panel is None:
        return np.ones(lags)
    pairs = _products(np.bincount(closed_up(state.design.positions, lags)), lags)
    return np.maximum(pairs, 1) / (state.design.nobs - np.arange(1, lags + 1))


def _lag_frame(name: str, statistics: Array, pvalue: str, freedom: Array) -> pd.DataFrame:
    """A test for each lag. Without degrees of freedom there is no p-value."""
    pvalues = np.where(freedom > 0, chdtrc(np.maximum(freedom, 1), statistics), np.nan)
    index = pd.RangeIndex(1, len(statistics) + 1, name="Lag")
    return pd.DataFrame({name: statistics, pvalue: pvalues, "DF": np.maximum(freedom, 0)}, index)


def serial_correlation(state: State, lags: int | None, model_df: int | None) -> pd.DataFrame:
    """The Ljung–Box test up to each lag."""
    lags = _lag_count(state, lags)
    used = len(_fitted_lags(state)) if model_df is None else arguments.whole("model_df", model_df, 0)
    correlations = autocorrelations(state, state.diagnostic_resid, lags) / np.sqrt(paired_shares(state, lags))
    nobs = state.design.nobs
    statistics = nobs * (nobs + 2) * np.cumsum(correlations**2 / (nobs - np.arange(1, lags + 1)))
    return _lag_frame("Ljung-Box", statistics, "LB P-value", np.arange(1, lags + 1) - used)


def robust_portmanteau(state: State) -> tuple[int, float, float]:
    """The lags, statistic and p-value of a Ljung–Box test that changing volatility does not set off."""
    resid = _in_time(state, state.diagnostic_resid, lags := _lag_count(state, None))
    variances = _products(resid**2, lags)
    statistic = float(np.sum(_products(resid, lags) ** 2 / np.where(variances > 0, variances, 1)))
    fitted = sum(lag <= lags for lag in _fitted_lags(state))
    return lags, statistic, float(chdtrc(max(lags - fitted, lags / 2), statistic))


def lags_to_add(state: State, autocorrelated: bool) -> list[int]:
    """The ar() lags that the residuals clearly call for; or, if they are `autocorrelated` anyway, the best guess."""
    fit, steps = state.fit, state.design.positions
    own = fit.estimate.errors is None and state.design is fit.design
    found = fit.noise.memory.process if own else select_autoregression(steps, state.diagnostic_resid).process
    if (lags := [lag for lag in sorted(found.ar_lags) if lag not in fit.formula.ar_lags]) or not (
        autocorrelated or found.order
    ):
        return lags
    correlations = autocorrelations(state, state.diagnostic_resid, count := _lag_count(state, None))
    sizes = len(steps) * correlations**2 - LONG_LAG_PENALTY * np.log(np.arange(1, count + 1))
    return [lag for lag in (np.argsort(-sizes) + 1).tolist() if lag not in fit.formula.ar_lags][:1]


def heteroskedasticity(state: State, lags: int | None) -> pd.DataFrame:
    """Engle's ARCH-LM test for each order: n R² of the squared residuals on their own lags.

    statsmodels' `het_arch` gives the same numbers, but builds an n × lags matrix for each order.
    """
    squares = _in_time(state, state.diagnostic_resid**2, lags := _lag_count(state, lags))
    length, statistics = len(squares), np.zeros(lags)
    whole = np.append(squares @ squares, _products(squares, lags))
    padded = (
        np.concatenate([np.zeros(lags), squares[:lags]]),
        np.concatenate([squares[-lags:], np.zeros(lags)]),
    )
    for order in range(1, lags + 1):
        k = np.arange(order + 1)
        edges = np.vstack([part[lags + np.arange(order)[:, None] - k] for part in padded])
        products = whole[np.abs(k - k[:, None])] - edges.T @ edges  # less the rows whose lags are not all there
        sums = squares.sum() - edges.sum(axis=0)
        products -= np.outer(sums, sums) / (length - order)
        explained = products[0, 1:] @ np.linalg.lstsq(products[1:, 1:], products[0, 1:], rcond=None)[0]
        statistics[order - 1] = (state.design.nobs - order) * explained / (products[0, 0] or 1)
    statistics /= paired_shares(state, lags).cumsum() / np.arange(1, lags + 1)
    return _lag_frame("ARCH-LM", statistics, "P-value", np.arange(1, lags + 1))


def normality(state: State) -> pd.Series:
    """The Jarque–Bera test."""
    resid = state.diagnostic_resid - state.diagnostic_resid.mean()
    standardised = resid / (resid.std() or np.nan)
    squares = standardised**2
    skewness, kurtosis = squares @ standardised / len(resid), squares @ squares / len(resid)
    statistic = len(resid) / 6 * (skewness**2 + (kurtosis - 3) ** 2 / 4)
    values = statistic, chdtrc(2, statistic), skewness, kurtosis
    return pd.Series(values, index=["Jarque-Bera", "P-value", "Skewness", "Kurtosis"])


def correlation_between_series(state: State) -> tuple[float, float]:
    """The mean correlation of two series' residuals at one date, and its z in Pesaran's (2004) CD test."""
    resid, dates = state.diagnostic_resid - state.diagnostic_resid.mean(), state.design.dates
    counts, sums, squares = (np.bincount(dates, values) for values in (None, resid, resid**2))
    pairs = max(float(counts @ (counts - 1)), 1)
    correlation = float(np.sum(sums**2 - squares) / pairs / (resid.var() or 1))
    return correlation, correlation * np.sqrt(pairs / 2)


def looks_nonstationary(y: Array) -> bool:
    """Whether a trend explains half the variance, or a Dickey–Fuller test cannot reject a unit root at 10%."""
    from statsmodels.tsa.adfvalues import mackinnonp

    y = y[:: -(-len(y) // 5_000)]  # thinning leaves a trend a trend and a unit root a unit root
    if len(y) < 20 or y.std() == 0:
        return False
    y = (y - y.mean()) / y.std()
    if np.corrcoef(y, np.arange(len(y)))[0, 1] ** 2 > 0.5:
        return True
    return bool(mackinnonp(dickey_fuller(y, min(4, len(y) // 50))) > 0.1)


def dickey_fuller(y: Array, lags: int) -> float:
    """The augmented statistic. statsmodels' own warns, and silencing that would change the filters of all threads."""
    changes = np.diff(y)
    earlier = (changes[lags - k : len(changes) - k] for k in range(1, lags + 1))
    X, target = np.column_stack([y[lags:-1], np.ones(len(changes) - lags), *earlier]), changes[lags:]
    inverse = np.linalg.pinv(X.T @ X)
    coefs = inverse @ (X.T @ target)
    variance = np.sum((target - X @ coefs) ** 2) / (len(X) - X.shape[1]) * inverse[0, 0]
    return float(coefs[0] / np.sqrt(max(variance, 1e-300)))
