"""The paths for large samples against the plain ones."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import autoregression, fit
from numpy.testing import assert_allclose

from spbk_ts import threads
from spbk_ts.simulation import AdditiveProcess, example_6_1
from spbk_ts.smoothing.local import narrowest_window
from spbk_ts.smoothing.paper import second_stage
from spbk_ts.smoothing.spline import terms

NOBS = 20_000


def with_outlier():
    rng = np.random.default_rng(1)
    data = example_6_1().simulate(NOBS, rng).assign(x=lambda d: rng.standard_normal(len(d)))
    data["y"] += 0.3 * np.tanh(data["x"])
    data.loc[777, "x"] = 1e6
    return "y ~ lag(y,[2,3]) + x", data


def heavy_tails():
    process = AdditiveProcess(
        {1: np.tanh, 2: lambda v: 0.4 * v},
        lambda X: 0.5 + 0.3 * np.abs(X[1]),
        lambda r, n: r.standard_t(5, n),
    )
    return process.formula, process.simulate(NOBS, rng=2)


CASES = {
    "sine": lambda: ("y ~ lag(y,[1,2,3])", example_6_1().simulate(NOBS, rng=0)),
    "persistent": lambda: ("y ~ lag(y,[1,2,3])", autoregression([1.3, -0.4], NOBS)),
    "near unit root": lambda: ("y ~ lag(y,[1,2])", autoregression([1.5, -0.5002], NOBS)),
    "far outlier": with_outlier,
    "heavy tails": heavy_tails,
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_binning_moves_no_estimate_by_a_tenth_of_its_standard_error(case, method, monkeypatch):
    formula, data = CASES[case]()
    binned = fit(formula, data, method)
    monkeypatch.setattr(second_stage, "EXACT_ROWS", 10**9)
    monkeypatch.setattr(terms, "_LEAST_NODES", 2_000)
    plain = fit(formula, data, method)
    for term, x in zip(plain.terms, plain._fit.predictors.smooth, strict=True):
        at = np.quantile(x, np.linspace(0.005, 0.995, 60))
        fast, slow = binned.component(term, at), plain.component(term, at)
        for column in ("estimate", "lower", "upper"):
            assert ((fast[column] - slow[column]).abs() / slow["std_err"]).max() < 0.1, (term, column)


def test_narrowest_window_holds_the_nearest_rows():
    points, at = np.sort(np.random.default_rng(0).lognormal(size=200)), np.linspace(-1, 20, 50)
    expected = np.sort(np.abs(points - at[:, None]), axis=1)[:, 24]
    assert_allclose(narrowest_window(points, np.ones(200), at, 25, 3), expected)


def test_a_large_fit_builds_no_dense_design_matrix(method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((300_000, 5)), columns=list("yabcd"))
    tracemalloc.start()
    fit("y ~ a + b + c + d", data, method).component("a")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300_000 * 4 * 20 * 8 / 2


@pytest.mark.slow
def test_threads_change_no_digit_and_the_callers_setting_returns(method, monkeypatch):
    formula, data = heavy_tails()
    monkeypatch.setattr(threads, "_SHARED_ROWS", 0)
    alone = fit(formula, data, method)
    monkeypatch.setattr(threads, "_LEAST_ROWS", 0)
    monkeypatch.setattr(threads, "_allowed", 3)
    assert fit(formula, data, method).get_prediction().summary_frame().equals(alone.get_prediction().summary_frame())
    script = (
        "import numpy, spbk_ts, threadpoolctl as t; before = t.threadpool_info()\n"
        "spbk_ts.SPBK(numpy.sin(numpy.arange(99.0) ** 2), lags=1).fit(); assert t.threadpool_info() == before"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
