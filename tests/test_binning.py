"""The paths for large samples against the plain ones."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import autoregression, fit
from numpy.testing import assert_allclose, assert_array_equal

from spbk_ts import threads
from spbk_ts.simulation import AdditiveProcess, example_6_1
from spbk_ts.smoothing.curve import Curve
from spbk_ts.smoothing.grid import bin_rows, choose_nodes
from spbk_ts.smoothing.local import narrowest_window
from spbk_ts.smoothing.options import default_options
from spbk_ts.smoothing.paper import second_stage
from spbk_ts.smoothing.spline import gram, regressors
from spbk_ts.smoothing.spline import pilot as spline_pilot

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
def test_binning_moves_no_estimate_by_a_tenth_of_its_standard_error(case, method, monkeypatch):
    formula, data = CASES[case]()
    binned = fit(formula, data, method)
    monkeypatch.setattr(gram, "EXACT_ROWS", 10**9)
    monkeypatch.setattr(second_stage, "EXACT_ROWS", 10**9)
    monkeypatch.setattr(spline_pilot, "choose_nodes", lambda distinct, size: choose_nodes(distinct, 2_000))
    plain = fit(formula, data, method)
    for term, x in zip(plain.terms, plain._fit.predictors.smooth, strict=True):
        at = np.quantile(x, np.linspace(0.005, 0.995, 60))
        fast, slow = binned.component(term, at), plain.component(term, at)
        for column in ("estimate", "lower", "upper"):
            assert ((fast[column] - slow[column]).abs() / slow["std_err"]).max() < 0.1, (term, column)


@pytest.mark.parametrize("law", ["standard_normal", "standard_cauchy", "lognormal"])
def test_lattice_search_is_searchsorted(law):
    x = getattr(np.random.default_rng(0), law)(size=100_000).round(3)
    nodes = choose_nodes(np.unique(x), 300)
    binned, values = bin_rows(nodes, x), np.sin(np.arange(len(nodes)))
    assert nodes[0] == x.min() and nodes[-1] == x.max()
    assert_array_equal(binned.index, np.searchsorted(nodes, x, "right") - 1)
    assert_allclose(binned.interpolate(values), np.interp(x, nodes, values), atol=1e-6)
    assert binned.sums(x) @ values == pytest.approx(x @ np.interp(x, nodes, values), rel=1e-5)


def test_a_curve_gives_the_same_for_many_values_as_for_few():
    curve = Curve(np.linspace(-1, 1, 50), np.cos(np.arange(50)), 0.7)
    x = np.r_[np.random.default_rng(0).standard_normal(30_000), np.nan]
    assert_allclose(curve(x), np.concatenate([curve(part) for part in np.array_split(x, 100)]), atol=1e-12)


def test_sums_without_the_matrix_equal_those_with_it(monkeypatch):
    rng = np.random.default_rng(0)
    smooth = [rng.integers(40, size=900).astype(float) for _ in range(3)]  # on the nodes, where tables are exact
    linear, weights = rng.standard_normal((2, 900)), rng.random(900)
    B = next(spline_pilot.spline_system(smooth, linear, default_options(3)).X.pieces())[1]
    monkeypatch.setattr(regressors, "_DENSE", 5_000)
    monkeypatch.setattr(gram, "EXACT_ROWS", 0)
    system, coefs = spline_pilot.spline_system(smooth, linear, default_options(3)), rng.random(B.shape[1])
    assert system.bins is not None
    assert_allclose(system.gram, B.T @ B, atol=1e-9)
    assert_allclose(system.weighted(weights).gram, B.T * weights @ B, atol=1e-9)
    assert_allclose(gram.row_gram(system.X, weights), B.T * weights @ B, atol=1e-9)
    assert_allclose(system.X.score(weights), weights @ B, atol=1e-10)
    assert_allclose(system.X.predict(coefs), B @ coefs, atol=1e-10)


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


def test_threads_change_no_digit_and_the_callers_setting_returns(method, monkeypatch):
    formula, data = heavy_tails()
    alone = fit(formula, data, method)
    monkeypatch.setattr(threads, "_LEAST_ROWS", 0)
    monkeypatch.setattr(threads, "_allowed", 3)
    assert fit(formula, data, method).get_prediction().summary_frame().equals(alone.get_prediction().summary_frame())
    script = (
        "import numpy, spbk_ts, threadpoolctl as t; before = t.threadpool_info()\n"
        "spbk_ts.SPBK(numpy.sin(numpy.arange(99.0) ** 2), lags=1).fit(); assert t.threadpool_info() == before"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
