"""ARMA errors: the filter against dense algebra, the fit against statsmodels, and the rest of the package with them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import fit, notes
from numpy.testing import assert_allclose
from scipy.linalg import cholesky, toeplitz
from scipy.signal import lfilter
from statsmodels.tsa.arima_process import arma_acovf

from spbk_ts import SPBK, ConvergenceWarning, DataError, FormulaError, SPBKError, SPBKResults, fit_many, select_lags
from spbk_ts.smoothing import core
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.arma.regressors import ColumnsInTime, WhitenedRegressors
from spbk_ts.smoothing.arma.whitening import Whitening, skips_of
from spbk_ts.smoothing.core import twin
from spbk_ts.smoothing.options import default_options
from spbk_ts.smoothing.predictors import Numbers, Predictors
from spbk_ts.smoothing.spline.system import spline_system

PROCESSES = [
    Arma((1,), (), np.array([0.95])),
    Arma((12, 1), (), np.array([0.3, 0.5])),
    Arma((), (1,), np.array([-0.98])),
    Arma((1, 2), (1, 4), np.array([1.2, -0.4, 0.3, 0.4])),
]


def regression(nobs=300, ar=(0.7,), ma=(), seed=0, curve=lambda x: 0.5 * x):
    rng = np.random.default_rng(seed)
    x, errors = (
        lfilter(b, a, rng.normal(size=nobs + 99))[99:] for b, a in [([0.6], [1, -0.8]), ([1, *ma], [1, *-np.array(ar)])]
    )
    index = pd.period_range("1990-01", periods=nobs, freq="M")
    return pd.DataFrame({"y": 1 + curve(x) + errors, "x": x, "law": 1.0 * (np.arange(nobs) > 0.6 * nobs)}, index)


def dense_whitening(covariances, steps):
    return np.linalg.inv(cholesky(toeplitz(covariances)[np.ix_(steps, steps)], lower=True))


@pytest.mark.parametrize("loops", [core.loops, twin], ids=["in use", "twin"])
@pytest.mark.parametrize("process", PROCESSES)
def test_whitening_is_the_inverse_cholesky_factor_also_across_gaps(process, loops, monkeypatch):
    monkeypatch.setattr(core, "loops", loops)
    rng, (ar, ma) = np.random.default_rng(0), process.polynomials
    steps = np.flatnonzero(rng.random(400) > 0.06)
    expected = dense_whitening(arma_acovf(np.r_[1, -ar], np.r_[1, ma], 400), steps)
    found, column = Whitening.of(process, skips_of(steps)), rng.normal(size=len(steps))
    assert_allclose(found(np.eye(len(steps))), expected, atol=1e-9)
    assert_allclose([found(column), found.transposed(column)], [expected @ column, column @ expected], atol=1e-9)
    assert found.log_determinant == pytest.approx(-2 * np.log(expected.diagonal()).sum())
    pieces = [(rows, column[rows, None]) for rows in (slice(0, 7), slice(7, 100), slice(100, len(steps)))]
    assert_allclose(np.vstack([piece for _, piece in found.of_pieces(pieces)])[:, 0], expected @ column, atol=1e-9)


def test_white_noise_beside_an_autoregression_becomes_a_moving_average():
    ar, ma = Arma((1, 3), (), np.array([0.6, 0.2, np.log(3)]), white_noise=True).polynomials
    expected, found = (
        arma_acovf(np.r_[1, -ar], [1], 9) + 2 * np.eye(1, 9)[0],
        arma_acovf(np.r_[1, -ar], np.r_[1, ma], 9),
    )
    assert_allclose(found / found[0], expected / expected[0], atol=1e-9)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("process", PROCESSES[:3])
def test_lagged_products_equal_those_of_the_rows_written_out(process, scaled):
    rng = np.random.default_rng(1)
    steps = np.flatnonzero(rng.random(5000) > 0.004)
    given = Predictors([rng.standard_t(3, n := len(steps)), 1.0 * steps], [Numbers(rng.normal(size=n))], n)
    X, scale, weights = (
        spline_system(given, default_options(2)).X,
        0.5 + rng.random(n) if scaled else None,
        rng.random(n),
    )
    found = WhitenedRegressors(ColumnsInTime(X, scale, skips_of(steps)), process)
    assert (found._edges is not None) == process.is_autoregression
    B = found.whitening(np.vstack([piece for _, piece in X.pieces(scale)]))
    assert_allclose([found.gram(), found.gram(weights)], [B.T @ B, B.T * weights @ B], rtol=1e-9, atol=1e-7)
    assert_allclose(found.score(weights), weights @ B, atol=1e-8)
    for matrix in (np.linalg.inv(B.T @ B), np.eye(X.size) / 1e4):
        assert_allclose(found.forms(matrix), np.sum(B @ matrix * B, axis=1), rtol=1e-9, atol=0.02)
    assert_allclose(found.forms(np.eye(X.size)), np.sum(B**2, axis=1), rtol=1e-8)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    ("terms", "order", "ar", "ma"),
    [
        ("ar(1)", (1, 0, 0), [0.7], []),
        ("ma(1)", (0, 0, 1), [], [-0.5]),
        ("ar([1, 2]) + ma(1)", (2, 0, 1), [0.9, -0.4], [0.4]),
        ("ar(1) + ar(4)", ([1, 4], 0, 0), [0.4, 0, 0, 0.3], []),
    ],
)
def test_linear_terms_give_arima_with_regressors(terms, order, ar, ma, gaps):
    data, ahead = regression(ar=ar, ma=ma), pd.DataFrame({"x": [0.0, 1, 2, 0], "law": 1.0})
    data.iloc[[1, 50, 51, 52, 298][: 5 * gaps], 0] = np.nan
    results = fit(f"y ~ linear(x) + linear(law) + {terms}", data, cov_type="nonrobust")
    peer = sm.tsa.ARIMA(data["y"], data[["x", "law"]], order).fit(cov_type="oim")
    assert_allclose(results.params, peer.params[:-1], atol=2e-3)
    assert_allclose(results.bse, peer.bse[:-1], rtol=0.1)
    assert results.llf == pytest.approx(peer.llf, abs=1e-3) and results.aic == pytest.approx(peer.aic - 2, abs=1e-2)
    assert_allclose(results.model.fit().params, results.params, atol=1e-3)
    innovations = peer.filter_results.standardized_forecasts_error[0][data["y"].notna()]
    assert_allclose(results._state.diagnostic_resid / np.sqrt(peer.params["sigma2"]), innovations, atol=0.01)
    ours, theirs = results.get_forecast(4, ahead, rng=0), peer.get_forecast(4, exog=ahead)
    assert_allclose(ours.predicted_mean, theirs.predicted_mean, atol=0.03)
    assert_allclose(ours.se_mean / ours.se_mean.iloc[0], theirs.se_mean / theirs.se_mean.iloc[0], rtol=0.08)
    assert_allclose(results.impulse_response(5, 1.0).responses[1.0], peer.impulse_responses(5), atol=0.005)


def test_weights_scale_the_errors_as_in_generalised_least_squares():
    data = regression()
    data["w"] = np.exp(np.sin(np.arange(300.0)))
    data["y"] = data["x"] + (data["y"] - 1 - 0.5 * data["x"]) / np.sqrt(data["w"])
    results = SPBK.from_formula("y ~ linear(x) + ar(1)", data, weights="w").fit()
    sigma = toeplitz(results.params["ar(1)"] ** np.arange(300)) / np.sqrt(np.outer(data["w"], data["w"]))
    peer = sm.GLS(data["y"], sm.add_constant(data["x"]), sigma).fit()
    assert_allclose(results.params[:2], peer.params, rtol=1e-8)
    assert results.llf == pytest.approx(peer.llf) and results.params["ar(1)"] == pytest.approx(0.7, abs=0.1)


@pytest.mark.parametrize(("errors", "options", "most"), [(" + ar(1)", {}, 7), ("", {"cov_type": "HAC"}, 8)])
@pytest.mark.slow
def test_an_idle_law_beside_a_trend_is_seldom_found(errors, options, most):
    fits = [
        fit(f"y ~ trend() + linear(law){errors}", regression(200, seed=k, curve=lambda x: 0), **options)
        for k in range(60)
    ]
    assert sum(one.pvalues["linear(law)"] < 0.05 for one in fits) <= most
    trends = pd.concat(one.component("trend()") for one in fits)
    assert ((trends["lower"] < 0) & (trends["upper"] > 0)).mean() > 0.9
    assert sum(one.test_component("trend()", rng=0, replications=199).pvalue < 0.05 for one in fits[:30]) <= 5


def test_a_curve_is_more_accurate_with_the_errors_process():
    errors = np.zeros(2)
    for data in (regression(400, [0.9], seed=k, curve=np.sin) for k in range(12)):
        errors += [np.var(fit(f, data).components["x"] - np.sin(data["x"])) for f in ("y ~ x + ar(1)", "y ~ x")]
    assert errors[0] < 0.6 * errors[1]


def test_an_own_lag_and_the_errors_are_told_apart():
    data = regression(1500, [0.5])
    data["y"] = lfilter([1], [1, -0.6], data["y"] + 2 * data["x"])
    results = fit("y ~ linear(lag(y, 1)) + x + ar(1)", data)
    assert_allclose(results.params[1:], [0.6, 0.5], atol=0.06)
    assert results.cov_params().iloc[1, 2] < -0.3 * results.bse.iloc[1] * results.bse.iloc[2]


def test_volatility_weights_the_innovations():
    rng, data = np.random.default_rng(0), regression(1000)
    data["y"] = np.sin(data["x"]) + lfilter([1], [1, -0.7], np.exp(0.6 * data["x"]) * rng.normal(size=1000))
    results = fit("y ~ x + ar(1)", data)
    assert "rows are weighted" in notes(results) and results.params["ar(1)"] == pytest.approx(0.7, abs=0.08)
    standard = results.quantile_residuals()
    assert abs(standard.autocorr()) < 0.08 and standard[data["x"] > 0].std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma", "binomial"])
def test_a_family_takes_an_autoregression(family):
    rng, data = np.random.default_rng(0), regression(1200, [0.8], curve=lambda x: 0)
    total = 0.4 * data["x"] + 0.3 * (data["y"] - 1)
    draws = {"gamma": np.exp(total), "binomial": 1.0 * (total > 0)}
    data["y"] = draws.get(family, rng.poisson(np.exp(1.5 + total)))
    results, plain = (SPBK.from_formula(f"y ~ x + linear(law){f}", data, family=family).fit() for f in (" + ar(1)", ""))
    assert results.params["ar(1)"] == pytest.approx(0.8, abs=0.15) and results.aic < plain.aic - 50
    assert results.bse["linear(law)"] > 1.5 * plain.bse["linear(law)"]
    assert (
        abs(results.quantile_residuals().autocorr()) < 0.1
        and results.forecast(2, {"x": [0, 0], "law": [1, 1]}).gt(0).all()
    )


def test_diagnostics_use_the_innovations_and_notes_name_the_lags():
    data = regression(500, [0.5, *[0] * 10, 0.3])
    assert "Add ar([1, 12]) to the formula" in notes(fit("y ~ x", data))
    assert "still autocorrelated" in notes(some := fit("y ~ x + ar(1)", data)) and "Add ar(12)" in notes(some)
    results = fit("y ~ x + ar([1, 12])", data)
    assert "Add ar" not in notes(results) and results.params.index[1:].tolist() == ["ar(1)", "ar(12)"]
    tests = results.test_serial_correlation(15)
    assert tests["LB P-value"].iloc[-1] > 0.01 and tests["DF"].iloc[-1] == 13 and results.resid.autocorr() > 0.4
    results.plot_diagnostics(), results.plot_volatility(), results.plot_components(partial_residuals=True)


def test_append_saving_backtests_and_many_series_carry_the_errors_on(tmp_path):
    data = regression(ar=[0.8], ma=[0.4], curve=np.sin)
    results, ahead = fit("y ~ x + ar(1) + ma(1)", data[:280]), {"x": [0.0]}
    (phi, theta), later = results.params[1:], results.append(data[280:])
    innovation = lfilter([1, -phi], [1, theta], later.resid)[-1]
    expected = results.predict(pd.DataFrame(ahead)).item() + phi * later.resid.iloc[-1] + theta * innovation
    assert later.forecast(1, ahead).item() == pytest.approx(expected, abs=0.03)
    later.save(tmp_path / "fit")
    for again in (SPBKResults.load(tmp_path / "fit"), pickle.loads(pickle.dumps(later))):
        assert str(again.summary()) == str(later.summary()) and again.forecast(1, ahead).equals(
            later.forecast(1, ahead)
        )
    assert_allclose(results.append(data[280:], refit=True).params, fit(results.formula, data).params)
    scores = later.model.backtest(270, refit=False, paths=200, progress=False).summary()
    assert scores["rmse"].item() == pytest.approx(lfilter([1, -phi], [1, theta], later.resid)[270:].std(), rel=0.15)
    many = fit_many(results.formula, pd.concat([data.assign(unit=k) for k in "ab"]), "unit", progress=False)
    assert_allclose(many["b"].params, fit(results.formula, data).params)


def test_predictions_need_no_order_of_the_rows():
    results, rows = fit("y ~ x + ar(1)", data := regression()), [5, 3, 3]
    assert_allclose(results.get_prediction(data.iloc[rows]).predicted_mean, results.fittedvalues.iloc[rows])


def test_errors_with_a_unit_root_are_named():
    data = regression(ar=[1.0])
    with pytest.warns(ConvergenceWarning, match="unit root.*differences"):
        results = fit("y ~ x + ar(1)", data)
    assert 0.97 < results.params["ar(1)"] < 1
    needless = fit("diff(y) ~ linear(diff(x)) + ma(1)", regression(ar=[]))
    assert -1 < needless.params["ma(1)"] < -0.98 and "MA part has a unit root" in notes(needless)


@pytest.mark.parametrize(
    ("term", "error", "message"),
    [
        ("ar(295)", DataError, r"cannot support ar\(295\)"),
        ("ma(401)", FormulaError, "up to 400"),
        ("ar(0)", FormulaError, "at least 1"),
        ("ar(1.5)", FormulaError, "whole number"),
        ("ar()", FormulaError, r"write ar\(1\)"),
        ("ar(x)", FormulaError, r"write ar\(1\)"),
        ("ar(1) + ar([1, 2])", FormulaError, "twice"),
        ("x:ar(1)", FormulaError, "stands by itself"),
        ("linear(ma(1))", FormulaError, "stands by itself"),
    ],
)
def test_bad_lags_are_refused(term, error, message):
    with pytest.raises(error, match=message):
        fit(f"y ~ x + {term}", regression())


def test_what_cannot_take_the_errors_process_says_so():
    data = regression()
    with pytest.raises(SPBKError, match="paper defines no ar"):
        fit("y ~ x + ar(1)", data, "paper")
    with pytest.raises(SPBKError, match="uncorrelated errors"):
        select_lags(data["y"], 2, include="ar(1)")
    with pytest.raises(DataError, match="cannot support ar"):
        fit("y ~ x + ar(1)", data.assign(y=data["y"].where(np.arange(300) % 2 == 0)))


def test_a_function_of_the_users_keeps_its_name():
    results = fit("y ~ linear(ma(x, 3))", regression(), namespace={"ma": lambda x, k: x.rolling(k).mean()})
    assert results.params.index[1] == "linear(ma(x, 3))"
