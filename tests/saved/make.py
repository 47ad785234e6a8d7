"""Writes the sample files of one format version, with the figures that they must go on giving.

Run ``python make.py FOLDER`` with the release that fixes the version, on the lowest allowed dependencies: newer ones
read the pickles of older ones, but not the other way round. The files of a released version never change.
"""

import gzip
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from figures import FUTURE, of_file, of_pickle, squash
from scipy.signal import lfilter

from spbk_ts import SPBK, SPBKResults, SPBKWarning, fit_many, select_lags, select_model
from spbk_ts.simulation import example_6_1, monte_carlo

N = 44
MONTHS = pd.date_range("2000-01-01", periods=N, freq="MS", name="month")
INDEXES = {
    "rows": pd.RangeIndex(N),
    "years": pd.Index(np.arange(1950, 1950 + N), name="year"),
    "fractions": pd.Index(1950 + np.arange(N) / 4),
    "periods": pd.period_range("1990Q1", periods=N, freq="Q"),
    "zoned": pd.date_range("2021-10-30", periods=N, freq="h", tz="Europe/Berlin"),
    "weekdays": pd.bdate_range("2020-01-01", periods=N),
    "trading": pd.bdate_range("2020-01-01", periods=N + 2).delete([7, 30]),
    "half-months": pd.date_range("2001-01-01", periods=N, freq="SMS"),
    "durations": pd.timedelta_range(0, periods=N, freq="min"),
    "text": MONTHS.strftime("%b %Y"),
    "date-objects": pd.Index(MONTHS.date),
    "labels": pd.Index([f"obs {k}" for k in range(N)]),
    "opening-hours": pd.date_range("2020-01-06 09:00", periods=N, freq="bh"),
}
NAMES = {
    "squash": squash,
    "k": 0.5,
    "grid": np.array([-1.0, 0.0, 2.0]),
    "heights": (0, 1, 1.5),
    "chosen": {"a"},
    "since": pd.Timestamp("2001-01-01"),
}


def sample(index=MONTHS):
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((2, len(index)))
    for t in range(1, len(index)):
        y[t] = 0.6 * np.tanh(y[t - 1]) + np.sin(x[t]) + 0.3 * y[t]
    return pd.DataFrame({"y": y, "x": x, "g": np.resize(["a", "b", "c"], len(index))}, index)


def fit(formula, data, method="adaptive", time=None, by=None, family=None, weights=None, **options):
    model = SPBK.from_formula(formula, data, time=time, by=by, family=family, weights=weights, namespace=NAMES)
    return model.fit(method, **{"knots": 2} | options)


def longer(nobs=150):
    """With responses for every family, and y with persistent volatility."""
    data, rng = sample(pd.date_range("2000-01-01", periods=nobs, freq="MS")), np.random.default_rng(1)
    mean, chance = np.exp(1.5 + np.sin(data["x"]) / 2), 1 / (1 + np.exp(-data["x"]))
    return data.assign(
        count=rng.poisson(mean * rng.gamma(3, 1 / 3, nobs)),
        size=mean * rng.gamma(3, 1 / 3, nobs),
        wet=np.where(rng.random(nobs) < chance, "yes", "no"),
        trials=(trials := rng.integers(5, 20, nobs)),
        share=rng.binomial(trials, rng.beta(4 * chance, 4 - 4 * chance)) / trials,
        wild=np.sin(np.arange(nobs) / 3) + rng.standard_normal(nobs) * np.exp(1.5 * np.sin(np.arange(nobs) / 15)) / 4,
    )


def ar_noise(nobs):
    return lfilter([1], [1, -0.8], np.random.default_rng(3).standard_normal(nobs))


def units(count=10, years=16):
    """A ragged panel, whose series differ in their levels, slopes and noise, and share shocks."""
    rng, size = np.random.default_rng(4), count * years
    unit, year, x = np.arange(size) // years, np.arange(size) % years, rng.standard_normal(size)
    level, slope, noise = rng.standard_normal((3, count))[:, unit]
    y = level + (1 + slope) * x + np.sin(2 * x) + np.cos(3 * year) + np.exp(noise) * ar_noise(size) / 4
    columns = {"unit": [f"u{k}" for k in unit], "year": 2000 + year, "x": x, "y": y}
    return pd.DataFrame(columns | {"count": rng.poisson(np.exp(1 + (level + x) / 3))}).drop([16, 17, 40])


def fits_of_terms():
    data, long = sample(), longer()
    dated = data.reset_index()
    yield "time-column", fit("y ~ linear(lag(y,1))", dated[::-1], time="month")
    yield "dates-beside-rows", fit("y ~ linear(lag(y,1))", dated)
    yield "trend-season", fit("y ~ trend() + season('year') + C(season(3))", data)
    yield "cyclic", fit("y ~ cyclic(x, 2) + linear(trend())", data, reweight=False, bandwidth=0.8, knots=[0.5, 1.2])
    yield (
        "figures",
        fit("y ~ I(x - x.mean()) + linear(y.shift(1).ewm(span=3).mean())", data, knots=None, knot_constant=0.1),
    )
    yield "constants", fit("y ~ linear(np.interp(x, grid, heights)) + I(g.isin(chosen) & (x.index > since))", data)
    broken = long.assign(y=long["y"] + (3 + np.cos(np.arange(len(long)))) * (long["x"] > 0.2))
    yield "threshold", fit("y ~ x + x:linear(np.cos(trend()))", broken, knots=None)
    yield "kink", fit("y ~ x", long.assign(y=long["y"] + 30 * np.abs(long["x"])), knots=None)
    yield "too-few-knots", fit("y ~ x", broken)
    yield "applied", fit("y ~ linear(trend()) + x", data[:30]).apply(data[35:])
    yield "memory", fit("wild ~ linear(x)", long, cov_type="HAC", cov_kwds={"maxlags": 3})
    yield "varying", fit("y ~ x + x:linear(lag(y,1))", data)
    yield "drifting", fit("y ~ trend() * linear(lag(y,1))", data)
    yield "levels", fit("y ~ x:C(g)", data.assign(g=pd.Categorical(data["g"], list("cab"), ordered=True)))
    yield "products", fit("y ~ linear(x) * C(g) + linear(lag(y,1)):linear(lag(y,2))", data)


def fits_of_families():
    long, probit = longer(), sm.families.Binomial(sm.families.links.Probit())
    yield "weights", fit("y ~ x", long[:60], weights=np.arange(60) % 4)
    yield "poisson", fit("count ~ lag(count,1) + offset(x / 2)", long, family="poisson")
    yield "negative-binomial", fit("count ~ x", long, family="negative_binomial")
    yield "fixed-alpha", fit("count ~ linear(x)", long, family=sm.families.NegativeBinomial(alpha=0.3))
    yield "separated", fit("I(count * (g != 'c')) ~ g", long, family="poisson")
    yield "binary", fit("wet ~ C(lag(wet,1)) + linear(x)", long, family=probit)
    yield "shares", fit("share ~ linear(x)", long, family="binomial", weights="trials")
    yield "gamma", fit("size ~ linear(x)", long, family="gamma")


def fits_of_errors():
    long, days = longer(), sample(pd.date_range("2020-11-01", periods=90, name="day"))
    slow = long.assign(y=long["y"] + 2 * ar_noise(len(long)))
    yield "arma", fit("y ~ x + ar([1, 12]) + ma(1)", slow.drop(slow.index[70]))
    counts = np.random.default_rng(2).poisson(np.exp(1 + ar_noise(len(long)) / 2))
    yield "arma-counts", fit("count ~ linear(x) + ar(1)", long.assign(count=counts), family="poisson")
    yield "prewhitened", fit("y ~ trend() + linear(x)", slow, cov_type="HAC")
    yield "older-memory", SPBKResults.load(Path(__file__).parent / "version2" / "memory.spbk")
    yield "spanned", fit("y ~ C(g) + x:C(g == 'a')", long[:60])
    yield "nonrobust", fit("y ~ linear(x)", long[:40], cov_type="nonrobust")
    grouped = long.assign(block=np.arange(len(long)) // 10)
    yield "clusters", fit("y ~ x", grouped, cov_type="cluster", cov_kwds={"groups": "block"})
    yield "random", fit("y ~ x + random(g)", long.assign(y=long["y"] + (long["g"] == "b")))
    yield "fixed-df", fit("y ~ trend() + linear(x)", long, knots=None, df={"trend()": 6})
    yield "shift", fit("y ~ trend() + x", long.assign(y=long["y"] + 4 * (np.arange(len(long)) > 135)), knots=None)
    yield "holidays", fit("y ~ holiday('US') + season('month') + x", days)
    months = sample(pd.date_range("2000-01-01", periods=40, freq="QS"))
    yield "other-spacing", fit("y ~ linear(trend()) + x", months).apply(sample())


def fits_of_panels():
    data, both = units(), {"groups": ["unit", "year"]}

    def pooled(formula, rows=data, **options):
        return fit(formula, rows, by="unit", time="year", **options)

    yield "pooled-fixed", pooled("y ~ linear(lag(y,1)) + x + C(unit)", data[::-1])
    yield "pooled-departures", pooled("y ~ x:random(unit) + random(year)", cov_type="HAC")
    yield "pooled-slopes", pooled("y ~ linear(x):random(unit) + random(unit) + ar(1)")
    yield "pooled-two-way", pooled("scaled(y) ~ x + lag(scaled(y),1)", cov_type="cluster", cov_kwds=both, debias=False)
    by_year = {"cov_type": "cluster", "cov_kwds": {"groups": "year"}}
    yield "pooled-counts", pooled("count ~ linear(x) + C(unit)", family="poisson", **by_year)
    yield (
        "pooled-appended",
        pooled("y ~ x + random(unit)", data[data["unit"] < "u8"]).append(data[data["unit"] >= "u8"]),
    )


def selections():
    long, data = longer(), units()
    growing = long.assign(y=np.exp(np.arange(96, 246) / 50 + np.sin(np.arange(150) * np.pi / 6) / 3 + long["y"] / 20))
    outside = long.assign(y=20 + 3 * long["x"] + 4 * (long["g"] == "b") + np.arange(150) / 9 + ar_noise(150))
    short = pd.concat([data, data[:3].assign(unit="short")]).assign(y=lambda own: own["y"] + 20)
    yield "automatic-seasons", select_model(growing["y"], period=12)
    yield "automatic-outside", select_model(outside, endog="y", exog=["x", "g"])
    yield "automatic-curves", select_model(long.assign(y=long["y"] + 9 + np.cos(2 * long["x"])), endog="y", exog="x")
    yield "automatic-counts", select_model(long["count"][:50])
    yield "automatic-fallback", select_model(outside["y"][:6])
    yield "automatic-many", select_model(short, endog="y", by="unit", time="year", progress=False)
    yield "panel-files", fit_many("y ~ linear(lag(y,1)) + C(unit)", short[-40:], "unit", time="year", progress=False)


def fits():
    data, ragged = sample(), sample().drop(MONTHS[20])[::-1]
    for method in ("adaptive", "paper"):
        yield f"dummies-{method}", fit("y ~ lag(y,1) + C(g, Treatment('b')) + np.sign(x)", ragged, method)
        yield f"hac-{method}", fit("y ~ x + linear(lag(y,1))", data, method, cov_type="HAC", support=(-2, 2))
        yield f"appended-{method}", fit("y ~ lag(y,1) + x", data[:36], method).append(data[36:])
    yield "transformed", fit("diff(np.log(y)) ~ lag(diff(np.log(y)),1) + center(x * k)", data.assign(y=data["y"] + 5))
    yield "function", fit("y ~ lag(squash(y),1)", data)
    noisy = sample(pd.RangeIndex(120)).assign(y=lambda d: d["y"].to_numpy()[::-1] * np.exp(1.5 * d["x"]))
    yield "weighted", fit("y ~ x", noisy)
    for name, index in INDEXES.items():
        yield f"index-{name}", fit("y ~ linear(lag(y,1))", sample(index))


def pickled():
    data = sample().drop(MONTHS[20])
    model = SPBK.from_formula("y ~ lag(squash(y),1) + linear(np.abs(x) * k) + g", data[::-1], namespace=NAMES)
    results, paper = model.fit(knots=2), model.fit("paper", knots=2)
    results.volatility(), paper.volatility()
    long = pd.concat([data.assign(unit="a"), data[:5].assign(unit="short")])
    counts = SPBK.from_formula("count ~ linear(x):C(g)", longer(60), family="poisson", weights="trials")
    logs = fit("np.log(size) ~ linear(x)", longer(60))
    pooled = SPBK.from_formula("y ~ linear(lag(y,1)) + x + C(unit)", units(), by="unit", time="year")
    return {
        "pooled": pooled.fit(knots=2),
        "forecast-pooled": pooled.fit().get_forecast(1, FUTURE, paths=20, rng=0),
        "backtest-pooled": pooled.backtest(2014, paths=20, progress=False),
        "automatic": select_model(longer(40)["size"]),
        "margins": results.get_margeff(),
        "projections": SPBK.from_formula("y ~ x + linear(lag(y,1))", longer(60)).local_projections("x", 2),
        "impulse-outside": logs.impulse_response(2, variable="x", cumulative=True, paths=20),
        "model-family": counts,
        "backtest-family": counts.backtest(-3, paths=20, progress=False),
        "forecast-family": counts.fit().get_forecast(1, FUTURE, paths=20, rng=0),
        "prediction-level": logs.get_prediction(level=True),
        "results": results,
        "model": model,
        "prediction": results.get_prediction(data[::-1]),
        "prediction-paper": paper.get_prediction(),
        "forecast": results.get_forecast(2, {"x": [0, 1], "g": ["a", "b"]}, paths=20, rng=0),
        "impulse": results.impulse_response(2, paths=20),
        "backtest": model.backtest(-3, paths=20, progress=False, knots=2),
        "test": results.test_component(results.terms[0], rng=0),
        "selection": select_lags(data, 2, exog={"x": [0]}),
        "panel": fit_many("y ~ linear(lag(y,1))", long, "unit", progress=False),
        "summary": results.summary(),
        "process": example_6_1(),
        "study": monte_carlo(example_6_1(), 60, 2, rng=0, progress=False),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", SPBKWarning)
    folder, expected = Path(sys.argv[1]), {}
    folder.mkdir()
    for kind in (fits, fits_of_terms, fits_of_families, fits_of_errors, fits_of_panels, selections):
        for name, found in kind():
            found.save(folder / f"{name}.spbk")
            expected[f"{name}.spbk"] = of_file(name, found)
    for name, found in pickled().items():
        expected[f"{name}.pickle.gz"] = of_pickle(name, found)
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(found), mtime=0))
    lines = (f"{json.dumps(name)}: {json.dumps(figures)}" for name, figures in expected.items())
    (folder / "figures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
