"""Volatility, forecasts, impulse responses, appending and backtests."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_same_fit, autoregression, fit, notes, plain_paths, with_plain_noise
from numpy.testing import assert_allclose
from scipy.special import boxcox
from statsmodels.datasets import elec_equip, macrodata
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.arima_process import arma2ma

from spbk_ts import SPBK, DataError, ExplosiveWarning, FailedFitWarning, ForecastError, SPBKError
from spbk_ts.simulation import AdditiveProcess

FUTURE = pd.date_range("2020-01-01", periods=6, freq="MS")
EXOG = pd.DataFrame({"x": [0.3, -1.0, 0.5, 0.0, 1.2, -0.4], "g": list("abbaab")}, FUTURE)


def test_volatility_follows_the_truth(method):
    process = AdditiveProcess({1: np.sin, 2: None}, lambda X: 0.3 + 0.5 * np.minimum(np.abs(X[1]), 2))
    data = process.simulate(3000, rng=0)
    results, truth = fit(process.formula, data, method), process.volatility({1: data["y"].shift(1)})
    assert np.abs(np.log(results.volatility() / truth)).mean() < 0.1
    assert_allclose(results.volatility(data).dropna(), results.volatility())
    assert results.volatility(1e6 * data).dropna().between(0.1, 3).all()


def test_volatility_is_nearly_constant_when_the_noise_is():
    for seed in range(5):
        data = autoregression([0.5], 600, seed).assign(g=np.arange(600) % 12)
        sigma = fit("y ~ lag(y,[1,2]) + C(g)", data).volatility()
        assert sigma.std() < 0.08 and sigma.mean() == pytest.approx(1, abs=0.1)


def test_volatility_sees_linear_terms_and_dummies():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.standard_normal(3000), "g": rng.random(3000) < 0.5})
    truth = (0.5 + data["x"].abs()) * (1 + data["g"])
    results = fit("y ~ linear(x) + g", data.assign(y=truth * rng.standard_normal(3000)))
    assert np.abs(np.log(results.volatility() / truth)).mean() < 0.1


@pytest.mark.parametrize(
    ("formula", "to_level"),
    [
        (FORMULA, None),
        ("y ~ lag(np.abs(y),[1,2]) + linear(lag(y,3)) + lag(x,[0,2]) + g", None),
        ("y ~ I(lag(y,1) * x) + I(lag(y,2) > 10) + lag(diff(y),1) + lag(g,1)", None),
        ("y ~ lag(y,1).rolling(3).mean() + x.rolling(2).max()", None),
        ("np.log(y) ~ lag(np.log(y),1) + lag(y,2)", lambda v, past: np.exp(v)),
        ("diff(y) ~ lag(diff(y),1) + lag(y,1) + x", lambda v, past: past.iloc[-1] + v),
        ("y.pct_change() ~ y.shift(1)", lambda v, past: past.iloc[-1] * (1 + v)),
        ("100*np.log(y).diff() ~ lag(y,1)", lambda v, past: past.iloc[-1] * np.exp(v / 100)),
        ("np.log(y / lag(y,1)) ~ lag(y,1)", lambda v, past: past.iloc[-1] * np.exp(v)),
        ("y**0.5 ~ lag(y,1)", lambda v, past: v**2),
        ("I(1 / y) ~ lag(y,1)", lambda v, past: 1 / v),
        ("np.log((y/20) / (1 - y/20)) ~ lag(y,1)", lambda v, past: 20 / (1 + np.exp(-v))),
        ("boxcox(y, 0.3) ~ lag(y,1)", lambda v, past: (1 + 0.3 * v) ** (1 / 0.3)),
        ("diff(y,2) ~ lag(y,1)", lambda v, past: past.iloc[-2] + v),
        (
            "I(100 * diff(np.log(y))) ~ lag(diff(np.log(y)),1)",
            lambda v, past: past.iloc[-1] * np.exp(v / 100),
        ),
    ],
)
def test_paths_equal_a_loop_over_predict(data, formula, to_level):
    data = data.assign(y=data["y"] + 10, g=["a", "b"] * 120)
    results = with_plain_noise(fit(formula, data, namespace={"boxcox": boxcox}))
    (written, innovations), (level, _) = (plain_paths(results, EXOG, flag) for flag in (False, True))
    for path, noise in enumerate(innovations.T[:2]):
        frame = pd.concat([data, EXOG])
        for date, draw in zip(FUTURE, noise, strict=True):
            value = results.predict(frame)[date] + results.volatility(frame)[date] * draw
            frame.loc[date, "y"] = to_level(value, frame["y"].dropna()) if to_level else value
            assert [written.loc[date, path], level.loc[date, path]] == pytest.approx([value, frame.loc[date, "y"]])


def test_a_linear_model_forecasts_like_autoreg(method):
    data = autoregression([0.6, 0.2], 2000)
    results, peer = (
        fit("y ~ linear(lag(y,[1,2]))", data, method),
        AutoReg(data["y"], 2).fit().get_prediction(2000, 2007),
    )
    forecast = results.get_forecast(8, paths=20_000, rng=0)
    assert forecast.predicted_mean.index.equals(peer.predicted_mean.index)
    assert_allclose(forecast.predicted_mean, peer.predicted_mean, atol=0.01)
    assert_allclose(forecast.conf_int(0.2), peer.conf_int(0.2), atol=0.15)


def test_the_mean_carries_the_noise_through_the_curve():
    process = AdditiveProcess({1: lambda u: 1.5 * np.cos(2 * u)}, 0.7)
    data = process.simulate(5000, rng=0)
    data.iloc[-1] = 0.0  # next comes 1.5, where the iterated mean would be 1.5 cos 3
    assert fit(process.formula, data).forecast(2).iloc[1] == pytest.approx(
        1.5 * np.cos(3) * np.exp(-2 * 0.49), abs=0.08
    )


def test_forecast_objects(results, data):
    mean, forecast = results.forecast(6, EXOG), results.get_forecast(6, EXOG, paths=500, rng=2)
    assert (
        mean.index.equals(FUTURE)
        and mean.equals(results.forecast(6, EXOG))
        and mean[:2].equals(results.forecast(2, EXOG))
    )
    assert mean.iloc[0] == pytest.approx(results.predict(pd.concat([data, EXOG]))[FUTURE[0]], abs=1e-12)
    assert forecast.paths.shape == (6, 500) and forecast.paths.equals(results.get_forecast(6, EXOG, 500, 2).paths)
    assert not forecast.paths.equals(results.get_forecast(6, EXOG, 500, 3).paths)
    assert_allclose(forecast.conf_int(0.1), forecast.paths.quantile([0.05, 0.95], axis=1).T)
    assert_allclose(forecast.quantile(0.5), forecast.paths.median(axis=1))


def test_exog_is_matched_by_date_and_name(results, data):
    expected = results.forecast(3, EXOG)
    forms = EXOG[::-1], pd.concat([data, EXOG]), EXOG["x"], EXOG["x"].to_numpy(), {"x": [0.3, -1, 0.5]}
    for exog in (
        *forms,
        EXOG.reset_index(drop=True),
        EXOG.set_axis(FUTURE.strftime("%Y-%m-%d")),
        EXOG.rename_axis("date").reset_index()[::-1],
    ):
        assert results.forecast(3, exog).equals(expected)
    for exog, message in [
        (None, "'x', which exog lacks at 2020-01-01, 2020-02-01, 2020-03-01"),
        (EXOG[:2], "lacks at 2020-03-01"),
        (EXOG.drop(FUTURE[1]), "lacks at 2020-02-01"),
        (EXOG.shift(12, freq="MS"), "lacks at 2020-01-01"),
        (EXOG.rename(columns={"x": "z"}), "'x'"),
        (EXOG.set_axis(range(5, 11)), "one kind"),
    ]:
        with pytest.raises(SPBKError, match=message):
            results.forecast(3, exog)


def test_known_lags_of_exog_are_not_asked_for(data):
    results = fit("y ~ lag(y,1) + lag(x,2)", data)
    assert results.forecast(2).equals(results.forecast(3, EXOG[:1])[:2])
    with pytest.raises(ForecastError, match=r"lag\(x, 2\) needs .* 2020-01-01"):
        results.forecast(3)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("np.abs(y) ~ lag(y,1)", {}, "cannot be turned back"),
        ("np.abs(y) ~ lag(np.abs(y),1)", {"level": True}, "cannot be turned back"),
        ("I(y / x) ~ lag(y,1)", {}, "cannot be turned back"),
        ("y ~ lag(np.log(y + 3.4),1)", {"paths": 200_000}, "undefined"),
        ("y ~ lag(y,1)", {"paths": 10**9}, "the limit"),
        ("y ~ lag(y,1)", {"steps": 10**9}, "the limit"),
        ("y ~ lag(y,1)", {"steps": 0}, "at least 1"),
        ("y ~ lag(y,1)", {"rng": "seed"}, "rng must be"),
        *(("y ~ lag(y,1)", {"level": level}, "alpha") for level in (80, [80, 95], 0.9, "False")),
    ],
)
def test_what_cannot_be_forecast_is_refused(data, formula, options, message):
    data["y"] = data["y"].clip(lower=-2).sub(1.39)
    with pytest.raises(SPBKError, match=message):
        fit(formula, data).get_forecast(**{"steps": 5, "rng": 0} | options)


def test_a_missing_last_value_is_named(data):
    for holed in (data.drop(data.index[-2]), data.mask(data == data.iloc[-2])):
        with pytest.raises(ForecastError, match="needs y at 2019-11-01"):
            fit("y ~ lag(y,[1,2])", holed).forecast(2)


def test_an_explosive_fit_warns_and_a_random_walk_does_not():
    results = fit("y ~ lag(y,1)", autoregression([1.04], 200))
    with pytest.warns(ExplosiveWarning) as caught:
        assert np.isfinite(results.get_forecast(8000, paths=100, rng=0).predicted_mean).all()
    assert caught[0].filename == __file__ and "explosive" in notes(results)
    assert fit("y ~ lag(y,1)", autoregression([1.0], 200)).get_forecast(200, rng=0).paths.abs().max(axis=None) < 200


def test_impulse_responses_of_a_linear_model_are_its_ma_weights():
    results = fit("y ~ linear(lag(y,[1,2]))", autoregression([0.6, 0.2], 2000))
    weights = arma2ma(np.r_[1, -results.params.iloc[1:]], [1], 9)
    assert_allclose(results.impulse_response(8, [1, -2]).responses, np.outer(weights, [1, -2]), atol=0.01)


def test_impulse_responses_depend_on_sign_and_history():
    process = AdditiveProcess({1: lambda u: 0.8 * np.maximum(u, 0)}, 0.3)
    data = process.simulate(4000, rng=0)
    results, high, low = fit(process.formula, data), data["y"].idxmax(), data["y"].idxmin()
    found = results.impulse_response(3, [0.5, -0.5], history=[high, low])
    assert_allclose(found.responses.loc[0], [0.5, -0.5, 0.5, -0.5])
    assert found.conf_int()["lower"].shape == (4, 4)
    after = found.responses.loc[1]
    assert after[high, 0.5] == pytest.approx(0.4, abs=0.08) and after[low, -0.5] == pytest.approx(-0.09, abs=0.06)
    assert len(found.plot().axes[0].get_legend().get_texts()) == 4
    with pytest.raises(DataError, match="not among"):
        results.impulse_response(3, 1, history="tomorrow")


def test_append_and_apply(data, method):
    first = fit(FORMULA, data[:200], method, kernel="triweight")
    longer = first.append(data[200:])
    assert first.nobs == 198 and longer.nobs == 238 and longer.component("x").equals(first.component("x"))
    assert_allclose(longer.fittedvalues, first.predict(data).dropna())
    assert_allclose(longer.volatility(), first.volatility(data).dropna())
    assert longer.forecast(3, EXOG).equals(first.apply(data[-5:]).forecast(3, EXOG))
    assert first.append(data[200:].reset_index(drop=True)).resid.equals(longer.resid)
    assert "another sample" in notes(longer)
    for refitted in (first.append(data[200:], refit=True), first.apply(data, refit=True)):
        assert_same_fit(refitted, fit(FORMULA, data, method, kernel="triweight"))
    with pytest.raises(DataError, match="must come after 2016-08-01"):
        first.append(data[190:])
    with pytest.raises(DataError, match="no complete row"):
        first.apply(data[:2])


def test_append_to_arrays(data):
    y = data["y"].to_numpy()
    assert_same_fit(SPBK(y[:100], lags=2).fit().append(y[100:], refit=True), SPBK(y, lags=2).fit())


def test_backtest_equals_refitting_by_hand(data, method):
    found = SPBK.from_formula(FORMULA, data).backtest("2019-09", 2, method=method, progress=False)
    one = found.forecasts.xs(1, level="step")
    assert list(found.summary()["nobs"]) == [4, 3] and one["actual"].equals(data["y"][-4:].rename_axis("date"))
    for date in one.index:
        past = data[data.index < date]
        assert one.loc[date, "forecast"] == pytest.approx(fit(FORMULA, past, method).forecast(1, data).item())
        linear = AutoReg(past["y"], 2, exog=past["x"]).fit().forecast(1, exog=data.loc[[date], ["x"]])
        assert one.loc[date, "linear_forecast"] == pytest.approx(linear.item())
    assert found.summary().loc[1, "rmse"] == pytest.approx(np.sqrt(np.mean((one["actual"] - one["forecast"]) ** 2)))


def test_backtest_options(data, capsys):
    model = SPBK.from_formula(FORMULA, data)
    once = model.backtest(0.75, refit=False, window=100, alpha=0.2)
    assert "backtest" in capsys.readouterr().err
    assert_allclose(once.forecasts["forecast"], fit(FORMULA, data[78:180]).predict(data)[180:])
    table = once.forecasts
    inside = (table["lower"] <= table["actual"]) & (table["actual"] <= table["upper"])
    assert once.summary().loc[1, "coverage"] == inside.mean() and "rmse_ratio" in repr(once)
    limits = fit(FORMULA, data[78:180]).get_forecast(1, data, rng=0).conf_int(0.2)
    assert_allclose(table[["lower", "upper"]][:1], limits, atol=0.03)
    serial, spread = (model.backtest(-12, 3, refit=4, n_jobs=jobs, progress=False) for jobs in (1, 2))
    assert serial.forecasts.equals(spread.forecasts)
    with pytest.raises(DataError, match="Too few rows"):
        model.backtest(5, progress=False)
    data.iloc[-4, 1] = np.nan
    with pytest.warns(FailedFitWarning, match="1 of 9 origins"):
        SPBK.from_formula(FORMULA, data).backtest(-10, 2, progress=False)


def test_curves_beside_linear_lags_do_not_explode_beyond_the_data():
    macro = macrodata.load_pandas().data[1:]
    results = fit("infl ~ lag(infl,1) + linear(lag(infl,[2,3])) + lag(unemp,1) + lag(diff(unemp),1)", macro)
    far = results.component("lag(infl,1)", 100, derivative=1)["estimate"].item()
    assert 0.8 < far + results.params.iloc[1:].sum() < 1 and "explosive" not in notes(results)


@pytest.mark.parametrize("refit", [True, False])
def test_an_origin_that_cannot_be_fitted_costs_only_itself(data, refit):
    model = SPBK.from_formula("y ~ lag(y,1) + event", data.assign(event=1 * (np.arange(240) >= 230)))
    with pytest.warns(FailedFitWarning, match="3 of 12 origins .* event is constant"):
        found = model.backtest(228, refit=refit, paths=50, progress=False)
    assert list(found.errors) == list(data.index[228:231]) and found.summary()["nobs"].item() == 9


def test_a_curve_in_the_lag_of_a_wandering_series_forecasts_nearly_as_a_line_does():
    data = pd.DataFrame({"y": elec_equip.load_pandas().data.iloc[:, 0].to_numpy()})
    found = SPBK.from_formula("y ~ lag(y, [1, 12, 13])", data).backtest(0.75, 12, refit=False, progress=False)
    assert found.summary()["rmse_ratio"].max() < 1.15


def test_a_wandering_series_keeps_a_curve_that_is_clear():
    y, shocks = np.zeros(600), np.random.default_rng(0).standard_normal(600)
    for t in range(1, 600):
        y[t] = y[t - 1] + 0.3 + 0.25 * np.sin(y[t - 1] / 6) + 0.2 * shocks[t]
    results = SPBK.from_formula("y ~ lag(y, 1)", pd.DataFrame({"y": y})).fit()
    assert results._fit.predictors.wandering == (0,) and results.resid.std() < 0.21
