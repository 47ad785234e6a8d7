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
from figures import OF_PICKLE, of_results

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
}


def sample(index=MONTHS):
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((2, len(index)))
    for t in range(1, len(index)):
        y[t] = 0.6 * np.tanh(y[t - 1]) + np.sin(x[t]) + 0.3 * y[t]
    return pd.DataFrame({"y": y, "x": x, "g": np.resize(["a", "b", "c"], len(index))}, index)


def fit(formula, data, method="adaptive", **options):
    return SPBK.from_formula(formula, data, namespace={"k": 0.5}).fit(method, knots=2, **options)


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
    model = SPBK.from_formula("y ~ lag(squash(y),1) + linear(np.abs(x) * k) + g", data[::-1], namespace={"k": 0.5})
    results, paper = model.fit(knots=2), model.fit("paper", knots=2)
    results.volatility(), paper.volatility()
    long = pd.concat([data.assign(unit="a"), data[:5].assign(unit="short")])
    return {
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
    for name, results in fits():
        results.save(folder / f"{name}.spbk")
        expected[f"{name}.spbk"] = of_results(results)
    for name, found in pickled().items():
        expected[f"{name}.pickle.gz"] = OF_PICKLE[name.split("-")[0]](found)
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(found), mtime=0))
    lines = (f"{json.dumps(name)}: {json.dumps(figures)}" for name, figures in expected.items())
    (folder / "figures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
