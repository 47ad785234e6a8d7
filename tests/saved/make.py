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
from figures import FUTURE, of_pickle, of_results, squash

from spbk_ts import SPBK, SPBKWarning, fit_many, select_lags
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


def fit(formula, data, method="adaptive", time=None, family=None, weights=None, **options):
    model = SPBK.from_formula(formula, data, time=time, family=family, weights=weights, namespace=NAMES)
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
    return {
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
    for name, results in (*fits(), *fits_of_terms(), *fits_of_families()):
        results.save(folder / f"{name}.spbk")
        expected[f"{name}.spbk"] = of_results(results)
    for name, found in pickled().items():
        expected[f"{name}.pickle.gz"] = of_pickle(name, found)
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(found), mtime=0))
    lines = (f"{json.dumps(name)}: {json.dumps(figures)}" for name, figures in expected.items())
    (folder / "figures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
