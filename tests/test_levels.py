"""Answers in the data's own units, and what a backtest compares them with."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, autoregression, fit, with_noise
from numpy.testing import assert_allclose
from scipy.stats import ttest_1samp
from statsmodels.tsa.ar_model import AutoReg

from spbk_ts import SPBK, FormulaError, SPBKError
from spbk_ts.forecasting.backtest import diebold_mariano
from spbk_ts.noise.memory import NO_MEMORY


def test_a_level_is_the_mean_and_not_the_transform_of_the_mean():
    data = np.exp(0.6 * autoregression([0.5], 3000))
    results = fit("np.log(y) ~ linear(lag(np.log(y),1))", data)
    level, plain = results.get_prediction(data, level=True), results.get_prediction(data)
    assert (level.predicted_mean / np.exp(plain.predicted_mean)).mean() == pytest.approx(np.exp(0.18), abs=0.015)
    assert_allclose(level.predicted_mean, results.predict(data, level=True))
    assert_allclose(level.predicted_mean[1:], results.predict(level=True))
    assert_allclose(level.conf_int(obs=True), np.exp(plain.conf_int(obs=True)))
    assert_allclose(level.se_mean, level.predicted_mean * plain.se_mean, rtol=0.01)
    table = pickle.loads(pickle.dumps(level)).summary_frame().dropna()
    assert table["mean"].between(table["mean_ci_lower"], table["mean_ci_upper"]).all() and len(table) == 2999


@pytest.mark.parametrize("side", ["diff(y,2)", "y.pct_change()", "100*np.log(y).diff()", "I(1/y)", "y**0.5", "y"])
def test_a_predicted_level_is_the_forecast_one(data, side):
    data = data.assign(y=data["y"] + 10)
    results = fit(f"{side} ~ lag(y,1) + x", data[:-1])
    results = with_noise(results, memory=NO_MEMORY)
    found, forecast = results.get_prediction(data[::-1], level=True), results.get_forecast(1, data, rng=0, level=True)
    assert found.predicted_mean.iloc[0] == pytest.approx(forecast.predicted_mean.item(), abs=0.01)
    assert_allclose(found.conf_int(True, 0.2).iloc[0], forecast.conf_int(0.2).iloc[0], atol=0.08)


def test_a_backtest_in_levels_with_a_baseline_of_the_users(data):
    data = data.assign(y=np.exp(data["y"] / 3), other=np.roll(data["x"], 5))
    model = SPBK.from_formula("np.log(y) ~ lag(np.log(y),1) + x", data)
    found = model.backtest(-4, level=True, baseline="y ~ linear(lag(y,1)) + linear(other)", progress=False)
    table, own = found.forecasts, fit(model.formula, data[:-1]).forecast(1, data, level=True)
    assert_allclose(table["actual"], data["y"][-4:])
    assert (
        table["forecast"].iloc[-1] == pytest.approx(own.item(), rel=0.01) and found.plot().axes[0].get_ylabel() == "y"
    )
    peer = SPBK.from_formula("y ~ linear(lag(y,1)) + linear(other)", data).backtest(-4, progress=False)
    assert_allclose(table["linear_forecast"], peer.forecasts["forecast"])
    with pytest.raises(FormulaError, match="must forecast"):
        model.backtest(-4, baseline="y ~ x")
    with pytest.raises(SPBKError, match="1 to 1 steps"):
        found.plot(step=2)


@pytest.mark.parametrize("term", ["season('year')", "month", "cyclic(month, 12)"])
def test_the_baseline_has_dummies_for_a_season(data, term):
    data = data.assign(month=data.index.month, y=data["y"] + 3 * (data.index.month % 5))
    found = SPBK.from_formula(f"y ~ {term} + lag(y,[1,2])", data).backtest(-2, progress=False)
    peer = AutoReg(data["y"][:-1], 2, seasonal=True).fit().forecast(1)
    assert found.forecasts["linear_forecast"].iloc[-1] == pytest.approx(peer.item())
    assert found.naive_lag == 12 and list(found.forecasts["naive_forecast"]) == list(data["y"][-14:-12])


def test_the_baseline_has_harmonics_for_a_long_season():
    index = pd.date_range("2021", periods=1500, freq="h")
    wave = np.sin(2 * np.pi * np.arange(1500) / 168) + (index.hour > 8)
    data = (0.2 * autoregression([0.0], 1500)).add(wave, axis=0).set_axis(index)
    found = SPBK.from_formula("y ~ season('day') + season('week')", data).backtest(
        -50, refit=False, paths=20, progress=False
    )
    assert found.summary()["linear_rmse"].item() < 0.26 and found.naive_lag == 168


def test_the_scores_of_a_backtest(data):
    found = SPBK.from_formula(FORMULA, data).backtest(-40, 2, refit=False, alpha=0.2, progress=False)
    one, row = found.forecasts.xs(1, level="step"), found.summary().loc[1]
    misses = np.maximum(one["lower"] - one["actual"], 0) + np.maximum(one["actual"] - one["upper"], 0)
    gains = (one["actual"] - one["forecast"]) ** 2 - (one["actual"] - one["linear_forecast"]) ** 2
    assert row["interval_score"] == pytest.approx((one["upper"] - one["lower"] + 10 * misses).mean())
    assert row["dm_pvalue"] == pytest.approx(ttest_1samp(gains, 0).pvalue)
    assert row["naive_rmse"] == pytest.approx(np.sqrt(np.mean(data["y"].diff()[-40:] ** 2)))


def test_diebold_and_mariano_allow_for_overlap():
    noise = np.random.default_rng(0).standard_normal((1000, 83))
    losses = sum(noise[:, k : k + 80] for k in range(4))
    assert 0.03 < np.mean([diebold_mariano(row, 4) < 0.05 for row in losses]) < 0.09


@pytest.mark.parametrize("response", ["np.log(y / pop)", "I(y / pop)", "I(np.log(y) - np.log(pop))", "diff(y / pop)"])
def test_a_response_per_head_returns_to_its_level(response):
    data = pd.DataFrame({"pop": 1000 + 5.0 * np.arange(206)})
    data["y"] = data["pop"] * np.exp(1 + 0.002 * np.random.default_rng(0).standard_normal(206))
    results, future = fit(f"{response} ~ lag({response}, 1)", data[:200]), data[200:][["pop"]]
    assert_allclose(results.forecast(6, future, level=True), np.e * future["pop"], rtol=0.01)
    assert_allclose(results.predict(data, level=True)[2:], data["y"][2:], rtol=0.02)
    backtest = results.model.backtest(190, steps=2, level=True, refit=False, progress=False)
    assert backtest.forecasts["actual"].min() > 5000
    with pytest.raises(SPBKError, match="'y' and 'pop' are unknown"):
        results.forecast(6, level=True)


@pytest.mark.parametrize("power", [2, 3, 4, 7, -3, -2])
def test_a_power_of_negative_values_returns_to_those(power):
    data = 0.5 * autoregression([0.3], 200) - 20
    results = fit(f"I(y ** {power}) ~ linear(lag(I(y ** {power}), 1))", data)
    assert_allclose(results.forecast(3, level=True), -20, atol=0.6)
    assert results.predict(level=True).mean() == pytest.approx(data["y"].mean(), abs=0.1)


def test_an_even_power_of_both_signs_has_no_level():
    with pytest.raises(SPBKError, match="both signs"):
        fit("I(y ** 2) ~ lag(I(y ** 2), 1)", autoregression([0.3], 200)).forecast(3, level=True)
