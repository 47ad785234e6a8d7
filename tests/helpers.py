"""Data and shortcuts that many tests share."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from spbk_ts import SPBK, NarrowIntervalWarning, SPBKResults
from spbk_ts.forecasting.future import Starts, make_future
from spbk_ts.forecasting.paths import simulate
from spbk_ts.forecasting.random_inputs import draw_inputs
from spbk_ts.noise.memory import NO_MEMORY
from spbk_ts.simulation import AdditiveProcess

FORMULA = "y ~ lag(y,1) + lag(y,2) + x"
PROCESS = AdditiveProcess(
    {1: lambda u: 1.2 * np.tanh(u), 2: lambda v: -0.3 * v, "x": np.sin},
    0.5,
    exog={"x": lambda rng, size: rng.standard_normal(size)},
    burn=50,
)
_MONTHLY = PROCESS.simulate(238, rng=0).set_axis(pd.date_range("2000-01-01", periods=240, freq="MS"))


def monthly():
    """Twenty years of y and x."""
    return _MONTHLY.copy()


def autoregression(coefs, nobs, rng=0):
    noise = np.random.default_rng(rng).standard_normal(nobs)
    return pd.DataFrame({"y": lfilter([1], [1, *(-c for c in coefs)], noise)})


def fit(formula, data, method="adaptive", namespace=None, family=None, weights=None, **options):
    """Fit without the paper's warning, which has tests of its own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NarrowIntervalWarning)
        return SPBK.from_formula(formula, data, namespace=namespace, family=family, weights=weights).fit(
            method, **options
        )


def assert_same_fit(first, second, tolerance=1e-9):
    assert first.nobs == second.nobs
    assert_allclose(first.fittedvalues, second.fittedvalues, atol=tolerance, rtol=0)
    for one, other in zip(first.terms, second.terms, strict=True):
        assert_allclose(first.component(one)["std_err"], second.component(other)["std_err"], atol=tolerance, rtol=0)


def notes(results):
    return " ".join(results.summary().extra_txt.split())


def quartic(u):
    return 15 / 16 * np.clip(1 - u**2, 0, None) ** 2


def local_fit(x, y, at, h, degree, kernel=quartic):
    """A local polynomial, one weighted regression at a time."""
    values = []
    for point in at:
        root = np.sqrt(kernel((x - point) / h))
        values.append(np.linalg.lstsq(np.vander(x - point, degree + 1) * root[:, None], y * root, rcond=None)[0][-1])
    return np.array(values)


def with_noise(results, **changes):
    """The same results, with some parts of their noise replaced."""
    fit = replace(results._fit, known_noise=replace(results._fit.noise, **changes))
    return SPBKResults(replace(results._state, fit=fit))


def with_plain_noise(results):
    """Without autocorrelation, without error in its level, and with no shock that is ever capped."""
    noise = results._fit.noise
    uncapped = replace(noise.innovations, shock_sizes=noise.innovations.shock_sizes + np.inf)
    return with_noise(
        results, memory=NO_MEMORY, volatility=replace(noise.volatility, level_error=0.0), innovations=uncapped
    )


def plain_paths(results, exog, level=False, paths=4):
    """Paths under the estimates themselves, with their standardised innovations."""
    fit, table = results._fit, results._state.design.table
    inputs = draw_inputs(fit, len(exog), paths, np.random.default_rng(1), fit_error=False)
    start = Starts.one(results._state.history, len(table), make_future(fit.formula, table, len(exog), exog))
    found = simulate(fit, table, start, inputs, level)
    return pd.DataFrame(found.values[0], exog.index), fit.noise.innovations.values[inputs.picks]


def assert_paths_follow_predict(results, data, steps=4):
    """Simulate a model of y, perhaps with x outside, and redo each path one `predict` at a time."""
    index = results._state.design.table.timeline.following(steps)
    exog = pd.DataFrame({"x": np.linspace(-1, 1, steps), "g": 1}, index)
    results = with_plain_noise(results)
    found, innovations = plain_paths(results, exog)
    for path, noise in enumerate(innovations.T[:2]):
        frame = pd.concat([data, exog])
        for date, draw in zip(index, noise, strict=True):
            frame.loc[date, "y"] = results.predict(frame)[date] + results.volatility(frame)[date] * draw
        assert_allclose(found[path], frame["y"][index], rtol=1e-7, atol=1e-9)


def counts(nobs=400, rng=0):
    """Daily counts y that depend on their past and on x, and from them overdispersed, binary and positive series."""
    rng = np.random.default_rng(rng)
    x, exposure, y = rng.standard_normal(nobs), rng.uniform(1, 3, nobs), np.ones(nobs)
    for t in range(1, nobs):
        y[t] = rng.poisson(np.exp(0.6 + 0.4 * np.log1p(y[t - 1]) + 0.5 * np.sin(1.5 * x[t])))
    wet = np.zeros(nobs)
    for t in range(1, nobs):
        wet[t] = rng.random() < 1 / (1 + np.exp(1 - 2 * wet[t - 1] - 1.5 * np.sin(1.5 * x[t])))
    mean = np.exp(1.5 + 0.5 * np.sin(1.5 * x))
    others = {"wide": rng.poisson(mean * rng.gamma(2, 0.5, nobs)), "size": mean * rng.gamma(3, 1 / 3, nobs), "wet": wet}
    frame = {"y": y, "x": x, "w": exposure, "cases": rng.poisson(mean * exposure), "z": rng.standard_normal(nobs)}
    return pd.DataFrame(frame | others, pd.date_range("2020-01-01", periods=nobs))


def regimes(nobs=500, rng=0):
    """Monthly y, whose persistence falls as x rises, with a curve in z for each level of g; and a count c."""
    rng = np.random.default_rng(rng)
    (x, z, y), g = rng.standard_normal((3, nobs)), rng.choice(["a", "b", "c"], nobs)
    y = 0.5 * y + np.select([g == "a", g == "b"], [np.sin(2 * z), 0.5 * z], 1)
    for t in range(1, nobs):
        y[t] += (0.3 - 0.5 * np.tanh(x[t])) * y[t - 1]
    frame = {
        "y": y,
        "x": x,
        "z": z,
        "g": g,
        "b": rng.random(nobs) < 0.4,
        "c": rng.poisson(np.exp(1 + np.tanh(x) * z / 2)),
    }
    return pd.DataFrame(frame, pd.date_range("1980-01-01", periods=nobs, freq="MS"))


def panel(series=12, rows=30, lag=0.5, seed=0, noise_levels=0.0):
    """A long frame. y follows a level of its series g, its own lag, sin(x) and z / 2; x is tied to the level."""
    rng, burn_in = np.random.default_rng(seed), 20
    level, size = rng.standard_normal(series), np.exp(noise_levels * rng.standard_normal(series))
    x, z, noise = rng.standard_normal((3, burn_in + rows, series))
    x, y = x + level / 2, np.zeros((burn_in + rows, series))
    for t in range(1, burn_in + rows):
        y[t] = level + lag * y[t - 1] + np.sin(x[t]) + z[t] / 2 + size * noise[t]
    columns = {"g": np.arange(series), "t": np.arange(-burn_in, rows)[:, None] + 2001, "x": x, "z": z, "y": y}
    columns |= {"level": level, "size": size}
    return pd.DataFrame({name: np.broadcast_to(v, y.shape)[burn_in:].T.ravel() for name, v in columns.items()})


def fit_panel(formula, data, family=None, weights=None, **options):
    return SPBK.from_formula(formula, data, by="g", time="t", family=family, weights=weights).fit(**options)


def notes_of(results):
    return " ".join(results.summary().extra_txt.split())
