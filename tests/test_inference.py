"""Intervals, bands, tests and lag selection. Short simulations here; the long ones are in benchmarks/."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import FORMULA, PROCESS, autoregression, fit, notes
from numpy.testing import assert_allclose
from scipy.stats import norm
from statsmodels.tsa.ar_model import AutoReg

from spbk_ts import SPBKError, select_lags
from spbk_ts.inference.glr import quick_pvalues
from spbk_ts.inference.intervals import band_quantile
from spbk_ts.simulation import AdditiveProcess, example_6_1
from spbk_ts.smoothing.curve import Interval


def covers(frame, truth, lower="lower", upper="upper"):
    return ((frame[lower] <= truth) & (truth <= frame[upper])).to_numpy()


@pytest.mark.slow
def test_intervals_bands_slopes_and_predictions_cover():
    at, hits = np.linspace(-1.5, 1.5, 13), []
    new = PROCESS.simulate(300, rng=999)
    mean = 1.2 * np.tanh(new["y"].shift(1)) - 0.3 * new["y"].shift(2) + np.sin(new["x"])
    for data in PROCESS.simulate_many(400, range(60)):
        results, truth = fit(FORMULA, data), np.sin(at) - np.sin(data["x"][2:]).mean()
        predicted = results.get_prediction(new).summary_frame(0.1).dropna()
        hits.append(
            [
                covers(results.component("x", at, 0.1), truth).mean(),
                covers(results.component("x", at, 0.1, derivative=1), np.cos(at)).mean(),
                covers(predicted, mean[predicted.index], "mean_ci_lower", "mean_ci_upper").mean(),
                covers(predicted, new["y"][predicted.index], "obs_ci_lower", "obs_ci_upper").mean(),
                covers(results.component("x", at, 0.1, simultaneous=True), truth).all(),
            ]
        )
    level, slope, *predictions, band = np.mean(hits, axis=0)
    assert_allclose([level, *predictions], 0.9, atol=0.05)
    assert 0.88 <= slope <= 0.97  # it allows for a bias that so gentle a curve does not have
    assert band >= 0.85


def test_band_quantile_where_it_is_known():
    def quantile(factor, alpha=0.05):
        return band_quantile(Interval(*np.zeros((3, len(factor))), factor), alpha)

    assert quantile(np.ones((10, 1))) == pytest.approx(1.96, abs=0.06)
    assert quantile(np.diag(np.arange(1.0, 11))) == pytest.approx(norm.ppf((1 + 0.95**0.1) / 2), abs=0.06)
    assert quantile(np.eye(10), 1e-6) == pytest.approx(norm.isf(5e-8))


def test_bands_are_wider_repeatable_and_independent_of_the_points(results):
    point, band = results.component("x"), results.component("x", simultaneous=True)
    assert (band["lower"] < point["lower"]).all() and (band["upper"] > point["upper"]).all()
    assert_allclose(results.component("x", band.index[[40]], simultaneous=True), band.iloc[[40]])


def test_derivatives(method):
    results, at = fit(FORMULA, PROCESS.simulate(4000, rng=0), method), np.linspace(-1.5, 1.5, 7)
    assert_allclose(results.component("x", at, derivative=1)["estimate"], np.cos(at), atol=0.15)


def test_the_papers_prediction_interval_is_corollary_2_1(data):
    results = fit(FORMULA, data, "paper")
    frames = [results.component(term, x) for term, x in zip(results.terms, results._fit.predictors.smooth, strict=True)]
    found = results.get_prediction().summary_frame()
    assert list(found) == [
        "mean",
        "mean_se",
        "mean_ci_lower",
        "mean_ci_upper",
        "obs_ci_lower",
        "obs_ci_upper",
    ]
    assert_allclose(found["mean_se"] ** 2, results.bse.iloc[0] ** 2 + sum(f["std_err"].to_numpy() ** 2 for f in frames))
    centre = (found["mean_ci_lower"] + found["mean_ci_upper"]) / 2
    assert_allclose(centre, results.fittedvalues - sum(f["bias"].to_numpy() for f in frames))


def test_beyond_the_range_only_the_observation_has_an_interval(results, data):
    data.iloc[-1, 1] = 50
    row = results.get_prediction(data).summary_frame().iloc[-1]
    assert list(row.isna()) == [False, True, True, True, False, False]


def test_component_tests_find_what_is_there(sine, method):
    results = fit("y ~ lag(y,[1,2,3])", sine, method)
    test = results.test_component("lag(y,2)", "linear", rng=0)
    assert test.pvalue == 0.001 and test.statistic > 100 and test.term == "lag(y, 2)"
    assert results.test_component("lag(y,1)", rng=3) == results.test_component("lag(y,1)", rng=3)
    assert quick_pvalues(results._fit)[1:].max() < 1e-10
    with pytest.raises(SPBKError, match="'zero', 'constant', 'linear'"):
        results.test_component("lag(y,1)", "flat")


@pytest.mark.slow
def test_component_tests_hold_their_size_and_agree():
    process = AdditiveProcess({1: lambda u: 0.6 * u, 2: None}, lambda X: np.sqrt(0.5 + 0.3 * np.minimum(X[1] ** 2, 6)))
    quick, bootstrap = [], []
    for k, data in enumerate(process.simulate_many(250, range(80))):
        results = fit(process.formula, data)
        quick += quick_pvalues(results._fit)[[0, 1], [1, 0]].tolist()
        bootstrap += [
            results.test_component(*case, k, replications=199).pvalue
            for case in (("lag(y,1)", "linear"), ("lag(y,2)", "zero"))
        ]
    for pvalues in (quick, bootstrap):
        assert 0.1 < np.mean(np.less(pvalues, 0.2)) < 0.3
    assert np.corrcoef(quick, bootstrap)[0, 1] > 0.9


def test_residual_tests_are_those_of_autoreg(data):
    results, peer = fit("y ~ linear(lag(y,[1,2]))", data), AutoReg(data["y"], 2).fit()
    pairs = [
        (results.test_heteroskedasticity(5), peer.test_heteroskedasticity(5)),
        (results.test_normality().to_frame().T, peer.test_normality().to_frame().T),
    ]
    serial = results.test_serial_correlation(8)
    assert list(serial.columns) == list(peer.test_serial_correlation(8).columns)
    assert_allclose(serial.iloc[:, :2], sm.stats.acorr_ljungbox(peer.resid, 8, model_df=2))
    for ours, theirs in pairs:
        assert list(ours.columns) == list(theirs.columns)
        assert_allclose(ours, theirs.astype(float), rtol=1e-7)
    with pytest.raises(SPBKError, match="below half"):
        results.test_serial_correlation(500)


def test_hac_serves_autocorrelated_errors(method):
    data = autoregression([0.8], 1500).assign(
        x=autoregression([0.8], 1500, 1)["y"], z=autoregression([0.8], 1500, 2)["y"]
    )
    plain, robust = (fit("y ~ x + linear(z)", data, method, cov_type=kind) for kind in ("HC", "HAC"))
    assert "do not hold" in notes(plain) and "do not hold" not in notes(robust)
    assert_allclose(robust.fittedvalues, plain.fittedvalues)
    assert robust.bse.iloc[1] > 1.6 * plain.bse.iloc[1]
    assert robust.test_component("x", rng=0).pvalue > plain.test_component("x", rng=0).pvalue
    ours = fit("y ~ linear(z)", data, method, cov_type="HAC", cov_kwds={"maxlags": 6})
    assert_allclose(
        ours.bse,
        sm.OLS.from_formula("y ~ z", data).fit(cov_type="HAC", cov_kwds={"maxlags": 6}).bse,
        rtol=0.02,
    )


@pytest.mark.slow
def test_select_lags_finds_the_sine_processs_lags():
    found = [select_lags(data["y"], 10) for data in example_6_1().simulate_many(500, range(20))]
    assert sum(selection.lags == [2, 3] for selection in found) >= 18
    selection = found[0]
    assert selection.nobs == 493 and list(selection.model.fit().terms) == ["lag(y, 2)", "lag(y, 3)"]
    assert selection.table["bic"].idxmin() == selection.table["chosen"].idxmax()
    assert {"add", "drop"} <= set(selection.table["action"])


def test_the_searchs_bic_is_that_of_least_squares():
    data = autoregression([0.5, 0, 0.3], 600)
    selection = select_lags(data["y"].to_numpy(), 5)
    lagged = pd.concat({k: data["y"].shift(k) for k in (0, 1, 3)}, axis=1)[5:]
    full, empty = (
        sm.OLS(lagged[0], sm.add_constant(lagged[[1, 3]])).fit(),
        sm.OLS(lagged[0], np.ones(595)).fit(),
    )
    assert selection.lags == [1, 3]
    assert selection.table["bic"].min() == pytest.approx(full.bic - empty.bic + 2 * 2 * np.log(5))


def test_select_lags_with_outside_variables_and_with_nothing_to_find():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((400, 3)), columns=["noise", "oil price", "z"])
    data["gdp"] = (data["oil price"].shift(2) ** 2).fillna(0).add(data["noise"]).cumsum()
    selection = select_lags(data, 4, endog="diff(gdp)", exog=["oil price", "z"])
    assert selection.lags == [] and selection.exog_lags == {"oil price": [2], "z": []}
    assert selection.model.formula == 'diff(gdp) ~ lag(Q("oil price"), 2)'
    assert select_lags(data["gdp"].diff(), 4, exog=data[["oil price", "z"]]).exog_lags == selection.exog_lags
    empty = select_lags(data["noise"], 4)
    assert empty.lags == [] and empty.model.fit().forecast().item() == pytest.approx(data["noise"].mean())
    for arguments, message in [
        ((data, 2), "endog="),
        ((data["z"], 0), "max_lag"),
        ((data["z"], 10**9), "the limit"),
    ]:
        with pytest.raises(SPBKError, match=message):
            select_lags(*arguments)


def test_slopes_allow_for_a_bend_that_the_smoothing_flattens():
    at, hits = np.linspace(-1.5, 1.5, 13), []
    for seed in range(40):
        x, noise = np.random.default_rng(seed).standard_normal((2, 300))
        results = fit("y ~ x", pd.DataFrame({"x": x, "y": 0.5 * np.tanh(3 * x) + noise}))
        hits.append(covers(results.component("x", at, derivative=1), 1.5 / np.cosh(3 * at) ** 2))
    assert np.mean(hits) > 0.83  # with the sampling error alone, it is 0.78
