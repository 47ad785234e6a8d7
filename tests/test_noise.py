"""Volatility that persists, autocorrelated residuals, the error of the fit, and what keeps forecasts sane."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_paths_follow_predict, autoregression, fit, notes
from numpy.testing import assert_allclose
from statsmodels.regression.linear_model import OLS
from statsmodels.tsa.arima.model import ARIMA

from spbk_ts import SPBK, ExplosiveWarning, ExtrapolationWarning, SPBKResults, fit_many
from spbk_ts.forecasting.parameter_draws import draw_parameters
from spbk_ts.noise.persistence import Persistence, Sizes, fit_persistence
from spbk_ts.smoothing.arma.roots import is_stable
from spbk_ts.smoothing.arma.selection import select_autoregression


def garch(nobs, rng=0):
    """An AR(1) with GARCH(1,1) noise, and the noise's true standard deviation."""
    z, rows, y, variance = np.random.default_rng(rng).standard_normal(nobs), [], 0.0, 1.0
    for draw in z:
        shock = np.sqrt(variance) * draw
        rows.append((y := 0.4 * y + shock, np.sqrt(variance)))
        variance = 0.02 + 0.12 * shock**2 + 0.86 * variance
    return pd.DataFrame(rows, pd.date_range("2000", periods=nobs), ["y", "sigma"])


def test_the_factor_follows_a_garch_process(method):
    data = garch(3000)
    results = fit("y ~ lag(y,1)", data[:2000], method)
    assert np.abs(np.log(results.volatility(data) / data["sigma"]))[2000:].mean() < 0.12
    assert "Volatility persists" in notes(results)
    limits, calm = results.get_prediction(data).conf_int(True, 0.1)[1:], (data["sigma"] < data["sigma"].median())[1:]
    inside = data["y"][1:].between(limits["lower"], limits["upper"])
    assert [inside[calm].mean(), inside[~calm].mean()] == pytest.approx([0.9, 0.9], abs=0.035)


def test_plain_noise_seldom_gets_a_factor_or_an_autoregression():
    samples = np.random.default_rng(0).standard_t(6, (100, 500))
    assert sum(fit_persistence(noise) is not None for noise in samples) <= 10
    assert sum(select_autoregression(np.arange(500), noise).process.order > 0 for noise in samples) <= 2


def test_the_filter_equals_its_recursion():
    shocks, found = np.random.default_rng(0).standard_t(1.5, 300), Persistence(0.1, 0.95, 0.9, 1.0)
    states = [Sizes(np.array(1.3), np.array(1.3))]
    for shock in shocks:
        states.append(found.after(states[-1], shock))
    assert_allclose(np.transpose(found.along(shocks, 1.3)), states)


def test_every_entry_point_carries_the_same_factor_from_earlier_rows_only(tmp_path):
    data = garch(1200)
    data.iloc[[300, 1050], 0] = np.nan
    fit("y ~ lag(y,1)", data[:1000]).save(tmp_path / "fit")
    results = SPBKResults.load(tmp_path / "fit")
    whole, longer = results.volatility(data).dropna(), results.append(data[1000:])
    assert results.volatility().std() > 0.1
    for found in (results, longer, results.apply(data[900:]), pickle.loads(pickle.dumps(longer))):
        assert_allclose(found.volatility(), whole[found.volatility().index])
    for start in (500, 1000):
        later = results.volatility(data[start:][::-1]).dropna()
        assert_allclose(later, whole[later.index])
    changed = data.assign(y=data["y"].where(np.arange(1200) < 1100, 50))
    assert results.volatility(changed)[:1101].equals(results.volatility(data)[:1101])
    assert_paths_follow_predict(longer, data[["y"]])
    tested = SPBK.from_formula("y ~ lag(y,1)", data).backtest(1150, refit=False, progress=False).forecasts
    assert np.corrcoef(tested["upper"] - tested["lower"], whole[-50:])[0, 1] > 0.9


def test_intervals_start_at_the_present_volatility_and_return_to_the_usual():
    data = garch(3000)
    results = fit("y ~ lag(y,1)", data)
    calm, wild = (
        results.apply(data[: row - 1])
        .get_forecast(300, paths=1000, rng=0)
        .conf_int(0.2)
        .diff(axis=1)["upper"]
        .to_numpy()
        for row in (100 + data["sigma"][100:].argmin(), data["sigma"].argmax() + 2)
    )
    assert wild[0] > 3 * calm[0] and wild[-20:].mean() == pytest.approx(calm[-20:].mean(), rel=0.15)


def test_autocorrelated_residuals_go_on_as_in_a_regression_with_ar_errors():
    x = np.random.default_rng(1).standard_normal(1006)
    data = pd.DataFrame({"x": x[:1000], "y": 2 * x[:1000] + autoregression([0.8], 1000)["y"]})
    data.loc[999, "y"] += 3
    results, peer = (
        fit("y ~ linear(x)", data),
        ARIMA(data["y"], data["x"], (1, 0, 0)).fit().get_forecast(6, exog=x[1000:]),
    )
    found = results.get_forecast(6, x[1000:], rng=0)
    assert_allclose(found.predicted_mean, peer.predicted_mean, atol=0.15)
    assert_allclose(found.se_mean, peer.se_mean, rtol=0.08)
    assert results.volatility().mean() == pytest.approx(results.resid.std(), rel=0.05) and "at lag 1." in notes(results)
    assert_allclose(results.impulse_response(3, 1).responses[1.0], 0.8 ** np.arange(4), atol=0.06)


def test_a_season_in_the_residuals_is_found_across_gaps():
    noise, steps = autoregression([0.4, *[0] * 10, 0.4], 1500)["y"].to_numpy(), np.delete(np.arange(1500), np.s_[::97])
    found = select_autoregression(steps, noise[steps]).process
    assert found.ar_lags == (1, 12) and found.coefs == pytest.approx([0.4, 0.4], abs=0.06)


def test_the_stability_check_agrees_with_the_roots():
    lags, coefs = np.array([5, 1, 2]), np.random.default_rng(0).normal(0, 0.6, (300, 3))
    roots = [np.abs(np.roots([1, -b, -c, 0, 0, -a])).max() for a, b, c in coefs]
    assert list(is_stable(lags, coefs, 1.05)) == [root < 1.05 for root in roots]


def test_draws_have_the_standard_errors_of_the_fit(data, method):
    results = fit("y ~ lag(y,1) + x + C(g) + linear(lag(y,2))", data.assign(g=np.arange(240) % 3), method)
    draws, rows = draw_parameters(results._fit, 4000, np.random.default_rng(0)), np.arange(0, 238, 9)
    drawn = np.array([draws(results._fit.predictors.take(rows[[k]]), np.arange(4000)) for k in range(len(rows))])
    assert_allclose(drawn.std(axis=1), results.get_prediction().se_mean.iloc[rows], rtol=0.1)
    assert np.abs(drawn.mean(axis=1)).max() < 1e-12


def test_a_forecast_far_along_a_line_has_the_error_of_its_slope():
    data = autoregression([0.0], 40).assign(t=np.arange(40.0))
    peer = OLS.from_formula("y ~ t", data).fit(cov_type="HC3").get_prediction(pd.DataFrame({"t": [110]}))
    found = fit("y ~ linear(t)", data).get_forecast(1, [110.0], rng=0)
    assert found.se_mean.item() == pytest.approx(peer.se_obs.item(), rel=0.12)


def test_forecasts_draw_curves_from_a_wider_law_than_intervals_have_and_saving_keeps_it():
    results = pickle.loads(pickle.dumps(fit("y ~ lag(y,[1,2,4])", autoregression([0.3], 60))))
    drawn = draw_parameters(results._fit, 2_000, np.random.default_rng(0)).curves[0]
    assert 1.1 < drawn.values.std(axis=0).mean() / results.component("lag(y,1)", drawn.nodes)["std_err"].mean() < 1.6


@pytest.mark.parametrize("terms", ["lag(y,[1,2])", "linear(lag(y,[1,2]))", "linear(lag(y,1).rolling(2).mean())"])
def test_draws_do_not_make_a_stable_model_explode(terms):
    for seed in range(3):
        data = autoregression([0.95], 60, seed)
        assert fit(f"y ~ {terms}", data).get_forecast(200, paths=250, rng=0).paths.abs().max(axis=None) < 400


def test_bands_of_an_impulse_response_are_those_of_the_coefficient():
    results = fit("y ~ linear(lag(y,1))", autoregression([0.6], 400))
    found = results.impulse_response(3, [2, -1])
    limits = found.conf_int(0.1)
    assert_allclose(limits.loc[1, [("lower", 2.0), ("upper", 2.0)]], 2 * results.conf_int(0.1).iloc[1], atol=0.025)
    assert_allclose(limits.loc[0], [2, -1, 2, -1])
    assert len(found.plot().axes[0].collections) == 2 and results.plot_volatility().axes[0].collections


@pytest.mark.parametrize("seed", range(6))
def test_a_mostly_zero_series_has_a_level_of_its_own_size(seed):
    rng = np.random.default_rng(seed)
    y = (rng.random(400) < 0.03) * rng.integers(1, 30, 400)
    forecast = fit("np.log1p(y) ~ lag(np.log1p(y), [1,2,7])", pd.DataFrame({"y": y})).forecast(14, level=True)
    assert y.mean() / 3 < forecast.mean() < 3 * y.mean()


@pytest.mark.filterwarnings("ignore::spbk_ts.ExtrapolationWarning")
@pytest.mark.parametrize("row", [60, 107, 118])
def test_one_outlier_does_not_blow_up_a_level(row):
    y = np.exp(3 + 0.1 * autoregression([0.6], 120, row)["y"])
    y[row] *= 50
    forecast = fit("diff(np.log(y), 12) ~ lag(diff(np.log(y), 12), [1,2])", y.to_frame()).forecast(18, level=True)
    assert forecast.max() < 2 * y.max() and forecast.median() < 4 * y.median()


def test_an_explosion_of_the_level_alone_is_reported():
    results = fit("diff(np.log(y)) ~ 1", np.exp(autoregression([1.0], 100, 3)))
    assert np.isfinite(results.forecast(100)).all()
    with pytest.warns(ExplosiveWarning, match="level explodes"):
        found = results.get_forecast(100, level=True, rng=0)
    assert (
        found.predicted_mean < 20 * np.maximum(found.quantile(), np.exp(autoregression([1.0], 100, 3)["y"]).max())
    ).all()


def test_a_forecast_far_outside_the_fitted_range_says_so(data):
    with pytest.warns(ExtrapolationWarning, match="x is 30 at 2020-02-01"):
        forecast = fit(FORMULA, data).get_forecast(2, [0.0, 30])
    assert "far outside" in forecast.notes[0] and "x is 30" in repr(forecast)
    with pytest.warns(ExtrapolationWarning, match="1 of 1 series"):
        fit_many(FORMULA, data.assign(g=1), "g", progress=False).forecast(1, [30.0], progress=False)


def test_negative_paths_of_a_positive_series_get_a_note():
    data = autoregression([0.7], 300).abs() + 0.01
    plain, logged = fit("y ~ linear(lag(y,1))", data, reweight=False), fit("np.log(y) ~ lag(np.log(y),1)", data)
    assert "np.log" in plain.get_forecast(8, rng=0).notes[0] and "never negative" in notes(plain)
    assert not logged.get_forecast(8, rng=0, level=True).notes and "never negative" not in notes(logged)


def test_faults_that_predicting_can_bear_cost_only_the_factor():
    data = garch(800).assign(x=np.arange(800.0) % 9, y=lambda frame: np.exp(frame["y"]))
    results = fit("np.log(y) ~ linear(x)", data)
    assert "persists" in notes(results)
    for odd in (data[-5:].assign(y=0.0), data.iloc[[3, 3, 1]], data[:3].set_axis([7, 7, 7])):
        assert results.get_prediction(odd).summary_frame().notna().all(axis=None)
    assert results.apply(data[:30].set_axis([7] * 30)).nobs == 30
