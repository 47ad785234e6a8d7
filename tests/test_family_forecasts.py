"""Paths that are drawn from a family."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import counts, fit
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.signal import lfilter
from scipy.special import ndtr

from spbk_ts import SPBK, ExplosiveWarning, ExtrapolationWarning, ForecastError, SPBKError
from spbk_ts.noise.laws import Counts, Gamma, Shares

DATA = counts()
CALM = pd.DataFrame({"x": np.zeros(12), "w": 1.0})
MEANS = np.geomspace(1e-4, 1e7, 300)
CHANCES, TRIALS = np.linspace(0.001, 0.999, 300), np.arange(1.0, 301)


@pytest.mark.parametrize(
    ("law", "mean", "weights", "twin"),
    [
        (Counts(), MEANS, None, stats.poisson(MEANS)),
        (Counts(alpha=2.5), MEANS, None, stats.nbinom(0.4, 1 / (1 + 2.5 * MEANS))),
        (Counts(alpha=3.0, power=1.0), MEANS, None, stats.nbinom(MEANS / 3, 0.25)),
        (Shares(), CHANCES, None, stats.bernoulli(CHANCES)),
        (Shares(averaged=True), CHANCES, TRIALS, stats.binom(TRIALS, CHANCES)),
        (Gamma(dispersion=0.5), MEANS, None, stats.gamma(2, scale=MEANS / 2)),
    ],
)
def test_the_laws_are_scipys(law, mean, weights, twin):
    z, units = np.random.default_rng(0).normal(0, 1.5, 300), 1 if weights is None else weights
    y = law.response(mean, z, weights)
    whole = y if isinstance(law, Gamma) else np.rint(y * units)
    assert_allclose(whole, twin.ppf(ndtr(z)), rtol=1e-8)
    assert_allclose(law.deviation(mean, 1, weights) * units, twin.std())
    assert_allclose(
        law.likelihood(y, mean, weights, 0, 1), getattr(twin, "pmf", getattr(twin, "pdf", None))(whole), 1e-3, 1e-13
    )


@pytest.mark.parametrize(
    ("family", "name", "allowed"),
    [
        ("poisson", "y", lambda v: (v >= 0) & (v % 1 == 0)),
        ("negative_binomial", "wide", lambda v: (v >= 0) & (v % 1 == 0)),
        ("binomial", "wet", lambda v: (v == 0) | (v == 1)),
        ("gamma", "size", lambda v: v > 0),
    ],
)
def test_paths_keep_to_the_family_and_start_from_the_prediction(family, name, allowed):
    results = fit(f"{name} ~ lag({name}, 1) + x", DATA[:-1], family=family)
    forecast = results.get_forecast(12, np.resize(DATA["x"].iloc[-1], 12), rng=0)
    assert allowed(forecast.paths).all(axis=None) and allowed(forecast.conf_int(0.2)).all(axis=None)
    assert forecast.predicted_mean.iloc[0] == pytest.approx(results.predict(DATA).iloc[-1], rel=0.03)
    assert forecast.se_mean.iloc[0] == pytest.approx(results.volatility(DATA).iloc[-1], rel=0.07)
    labels = [text.get_text() for text in forecast.plot().axes[0].get_legend().get_texts()]
    assert ("Chance" in labels, "95%" in labels) == (family == "binomial", family != "binomial")


@pytest.mark.parametrize(
    "formula", ["wet ~ C(lag(wet, 1))", "I(wet > 0) ~ lag(wet > 0, 1)", "word ~ lag(word == 'wet', 1)"]
)
def test_a_yes_or_no_series_is_forecast_as_its_markov_chain(formula):
    data = counts(3000).assign(word=lambda frame: frame["wet"].map({0: "dry", 1: "wet"}))
    moves = pd.crosstab(data["wet"].shift(), data["wet"], normalize="index").to_numpy()
    expected = [np.linalg.matrix_power(moves, k)[int(data["wet"].iloc[-1]), 1] for k in range(1, 7)]
    assert_allclose(fit(formula, data, family="binomial").forecast(6), expected, atol=0.015)


@pytest.mark.parametrize(
    "term", ["lag(wet.rolling(5).mean(), 1)", "lag(wet.ewm(span=5).mean(), 1)", "lag(wet.cumsum() % 7, 1)"]
)
def test_truth_values_are_remembered_as_numbers_are(term):
    both = (fit(f"wet ~ linear({term})", data, family="binomial") for data in (DATA, DATA.assign(wet=DATA["wet"] > 0)))
    assert_array_equal(*(results.get_forecast(4, paths=100, rng=0).paths for results in both))


def test_least_squares_says_why_it_cannot_forecast_from_dummies_of_the_response():
    with pytest.raises(ForecastError, match="family='binomial'"):
        fit("wet ~ C(lag(wet, 1))", DATA.assign(wet=DATA["wet"] > 0)).forecast(3)


def test_forecasts_of_overdispersed_counts_cover_under_the_poisson_family_too():
    results, later = fit("wide ~ x", counts(1000), family="poisson"), counts(2000, 1)
    limits = results.get_prediction(later).conf_int(obs=True, alpha=0.1)
    assert 0.89 < later["wide"].between(limits["lower"], limits["upper"]).mean() < 0.97
    mean = np.exp(1.5)
    assert results.get_forecast(1, [0.0], rng=0).se_mean.item() == pytest.approx(np.sqrt(mean + mean**2 / 2), rel=0.12)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize(
    "term", ["lag(y, [1, 2])", "linear(lag(y, 1))", "lag(np.log1p(y), 1)", "lag(y.rolling(3).mean(), 1)"]
)
def test_paths_stay_stable_when_a_lagged_count_leaves_its_range(term, family):
    results = fit(f"y ~ {term}", DATA[:-1], family=family).append(DATA[-1:].assign(y=5000))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)
        forecast = results.get_forecast(60, paths=500, rng=0)
    assert forecast.paths.max(axis=None) < 5000 and forecast.predicted_mean.iloc[-1] < 2 * DATA["y"].mean()
    assert forecast.predicted_mean.iloc[0] > DATA["y"].mean()


def test_beyond_the_data_a_curve_in_a_lagged_count_goes_on_in_its_logarithm():
    results = fit("y ~ lag(y, 1) + x", counts(3000), family="poisson")
    at = np.array([99.0, 999.0, 9999.0])
    assert_allclose(np.diff(results.component("lag(y, 1)", at)["estimate"]) / np.log(10), 0.4, atol=0.05)
    assert_allclose(results.component("lag(y, 1)", at, derivative=1)["estimate"] * (1 + at), 0.4, atol=0.05)


def test_a_count_without_a_dummy_is_taken_for_the_nearest():
    data = pd.DataFrame({"y": np.random.default_rng(0).poisson(1.0, 400).clip(0, 3)})
    paths = fit("y ~ C(lag(y, 1))", data, family="poisson").get_forecast(5, rng=0).paths
    assert paths.max(axis=None) > 3 and paths.mean(axis=None) == pytest.approx(1, abs=0.15)


def test_growth_without_bound_is_warned_of():
    y = np.random.default_rng(0).poisson(20 * np.exp(1.03 ** np.arange(60)))
    with pytest.warns(ExplosiveWarning):
        paths = fit("y ~ linear(np.log(lag(y, 1)))", y, family="poisson").get_forecast(200, paths=50, rng=0).paths
    assert np.isfinite(paths).all(axis=None)


def test_autocorrelated_counts_carry_their_last_residuals_on():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.standard_normal(1500)})
    data["y"] = rng.poisson(np.exp(4 + 0.2 * data["x"] + lfilter([0.15], [1, -0.9], rng.standard_normal(1500))))
    model = SPBK.from_formula("y ~ x", data, family="negative_binomial")
    found = model.backtest(0.9, refit=False, paths=200, alpha=0.1, progress=False).summary()
    assert found["rmse"].item() < 0.7 * model.fit().resid[-150:].std() and 0.84 < found["coverage"].item() < 0.97


def test_a_cumulative_count_is_forecast_in_its_level():
    data = DATA.assign(total=DATA["y"].cumsum())
    results = fit("diff(total) ~ lag(diff(total), 1)", data, family="poisson")
    new, level = (results.get_forecast(5, rng=0, level=level).paths for level in (False, True))
    assert_array_equal(level, new.cumsum() + data["total"].iloc[-1])
    assert_allclose(results.predict(level=True), (results.fittedvalues + data["total"].shift()).dropna())


def test_shocks_are_whole_and_stay_within_the_family():
    wet = fit("wet ~ C(lag(wet, 1))", DATA, family="binomial")
    found, chance = wet.impulse_response(2).responses, wet.forecast().item()
    gain = np.diff(wet.family.fitted(wet.params.cumsum())).item()
    assert_allclose(found[:2], np.outer([1, gain], [1 - chance, -chance]), atol=0.02)
    results = fit("y ~ lag(y, 1)", DATA, family="poisson")
    assert results.impulse_response(3, 4).responses[4].tolist()[0] == 4
    with pytest.raises(SPBKError, match="whole number, not 0.5"):
        results.impulse_response(3, 0.5)


def test_the_backtest_scores_the_model_and_a_glm():
    model = SPBK.from_formula("cases ~ x + offset(np.log(w))", DATA, family="poisson")
    found = model.backtest(300, refit=False, progress=False)
    table, early, late = found.forecasts, DATA[:300], DATA[300:]
    glm = sm.GLM(early["cases"], sm.add_constant(early["x"]), sm.families.Poisson(), exposure=early["w"]).fit()
    assert_allclose(table["linear_forecast"], glm.predict(sm.add_constant(late["x"]), exposure=late["w"]), rtol=0.02)
    plain = -stats.poisson.logpmf(table["actual"], table["forecast"])
    summary = found.summary().iloc[0]
    assert summary["log_score"] == pytest.approx(plain.mean(), abs=0.02) and (table["upper"] % 1 == 0).all()
    assert summary["log_score"] < summary["linear_log_score"] - 0.05
    same = model.backtest(390, refit=False, baseline=model.formula, progress=False).forecasts
    assert_array_equal(same["log_score"], same["linear_log_score"])
    binary = SPBK.from_formula("wet ~ C(lag(wet, 1))", DATA, family="binomial").backtest(
        380, refit=False, progress=False
    )
    table = binary.forecasts
    assert_allclose(table["log_score"], -stats.bernoulli.logpmf(table["actual"], table["forecast"]), atol=0.08)
    assert not binary.plot().axes[0].collections
