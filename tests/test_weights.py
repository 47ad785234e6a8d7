"""Precision weights, trials and exposures."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same_fit, counts, fit, notes
from numpy.testing import assert_allclose

from spbk_ts import SPBK, DataError, ForecastError, fit_many, select_lags

DATA = counts()


def uneven(nobs=600, rng=0):
    """The noise's variance is 1 / w."""
    rng = np.random.default_rng(rng)
    x, w = rng.standard_normal(nobs), np.exp(1.5 * rng.standard_normal(nobs)) / 100
    return pd.DataFrame({"x": x, "w": w, "y": 10 * np.sin(x) + rng.standard_normal(nobs) / np.sqrt(w)})


def test_with_only_lines_it_is_statsmodels_wls():
    data = uneven()
    results = fit("y ~ linear(x) + linear(lag(y, 1))", data, weights="w")
    X = sm.add_constant(np.column_stack([data["x"][1:], data["y"][:-1]]))
    wls = sm.WLS(data["y"][1:], X, data["w"][1:]).fit(cov_type="HC3")
    assert_allclose(results.params, wls.params, atol=1e-9)
    assert_allclose(results.bse, wls.bse, rtol=0.05)
    assert_allclose(
        [results.llf, results.aic, results.rsquared, results.scale], [wls.llf, wls.aic, wls.rsquared, wls.scale]
    )


@pytest.mark.parametrize(
    ("family", "name"), [(None, "size"), ("poisson", "wide"), ("binomial", "wet"), ("gamma", "size")]
)
def test_only_relative_weights_matter(family, name):
    formula, ahead = f"{name} ~ lag(z, 1) + x", np.zeros((2, 2))
    for first, second in ((None, np.full(len(DATA), 7.0)), ("w", 1e-6 * DATA["w"])):
        one, other = (fit(formula, DATA, family=family, weights=weights) for weights in (first, second))
        assert_same_fit(one, other, 1e-7)
        assert_allclose(
            one.get_forecast(2, ahead, rng=0).conf_int(), other.get_forecast(2, ahead, rng=0).conf_int(), 1e-5
        )


@pytest.mark.parametrize("family", [None, "poisson"])
def test_a_row_of_weight_zero_is_only_a_lag(family):
    weights = np.where(np.arange(len(DATA)) % 10 == 5, 0, 1)
    results = fit("y ~ lag(y, 1) + x", DATA, family=family, weights=weights)
    by_hand = DATA.assign(before=DATA["y"].shift(), y=DATA["y"].where(weights > 0))
    plain = fit("y ~ linear(before) + x", by_hand, family=family)
    assert results.nobs == plain.nobs == 359 and results.predict(DATA).count() == 399
    assert_same_fit(fit("y ~ linear(lag(y, 1)) + x", DATA, family=family, weights=weights), plain, 1e-7)
    assert "40 of weight 0 serve only as lags" in notes(results) and "dropped" not in notes(results)


def test_weights_make_the_curve_more_accurate_and_its_interval_still_covers():
    errors, covered, means = [], [], []
    for seed in range(20):
        data = uneven(rng=seed)
        true, both = 10 * np.sin(data["x"]), [fit("y ~ x", data, weights=weights) for weights in ("w", None)]
        errors.append([np.mean((results.fittedvalues - true) ** 2) for results in both])
        found, limits = both[0].component("x", data["x"]).set_axis(data.index), both[0].get_prediction().conf_int()
        covered.append((true - true.mean()).between(found["lower"], found["upper"]))
        means.append(true.between(limits["lower"], limits["upper"]))
    assert np.divide(*np.mean(errors, axis=0)) < 0.3 and 0.91 < np.mean(covered) < 0.99 and 0.91 < np.mean(means) < 0.99


def test_a_new_observation_is_as_uncertain_as_its_weight_says():
    results = fit("y ~ x", uneven(2000), weights="w")
    later = pd.DataFrame({"x": 0.0, "w": [0.01, 1.0]})
    assert_allclose(results.volatility(later), [10, 1], rtol=0.06)
    assert_allclose(results.get_prediction(later).conf_int(obs=True)["upper"], [19.6, 2.0], rtol=0.2)
    forecast, unweighted = results.get_forecast(2, later, rng=0), results.get_forecast(2, later[["x"]], rng=0)
    assert_allclose(forecast.se_mean, [10, 1], rtol=0.08)
    assert not forecast.notes and "Give 'w' in exog" in unweighted.notes[0]
    assert results.test_normality()["P-value"] > 0.01
    table = results.model.backtest(0.8, refit=False, progress=False, paths=200).forecasts
    assert 0.92 < table["actual"].between(table["lower"], table["upper"]).mean() < 0.98
    with pytest.raises(ForecastError, match="not negative"):
        results.forecast(2, later.assign(w=-1))


def test_weights_that_only_discount_the_past_do_not_narrow_forecasts():
    data = pd.DataFrame({"y": np.random.default_rng(0).standard_normal(600)})
    results = fit("y ~ linear(lag(y, 1))", data, weights=0.99 ** np.arange(600)[::-1])
    assert results.get_forecast(1, rng=0).se_mean.item() == pytest.approx(1, abs=0.1)
    assert "no precisions" in notes(results)


def test_shares_take_their_trials_as_weights_and_rates_their_exposures():
    rng = np.random.default_rng(0)
    trials, chance = rng.integers(5, 40, len(DATA)), 1 / (1 + np.exp(-DATA["x"]))
    data = DATA.assign(n=trials, share=rng.binomial(trials, chance) / trials, rate=DATA["cases"] / DATA["w"])
    results = fit("share ~ linear(x)", data, family="binomial", weights="n")
    both = np.column_stack([data["share"] * trials, (1 - data["share"]) * trials])
    assert_allclose(results.params, sm.GLM(both, sm.add_constant(data["x"]), sm.families.Binomial()).fit().params, 1e-6)
    paths = results.get_forecast(1, pd.DataFrame({"x": [0.0], "n": [8]}), rng=0).paths.to_numpy()
    assert set(paths.ravel() * 8) == set(range(9)) and paths.var() == pytest.approx(0.25 / 8, rel=0.05)
    wide = data.assign(share=rng.binomial(trials, rng.beta(4 * chance, 4 - 4 * chance)) / trials)
    results = fit("share ~ x", wide, family="binomial", weights="n")
    limits = results.get_prediction().conf_int(obs=True, alpha=0.1)
    assert 0.87 < wide["share"].between(limits["lower"], limits["upper"]).mean() < 0.96 and "Overdisp" in notes(results)
    rates, cases = (
        fit("rate ~ x", data, family="poisson", weights="w"),
        fit("cases ~ x + offset(np.log(w))", data, family="poisson"),
    )
    assert_allclose(rates.fittedvalues * data["w"], cases.fittedvalues, rtol=0.01)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (DATA["w"].mask(DATA.index == "2020-02-03", -2), "are -2 at 2020-02-03"),
        (DATA["w"].mask(DATA.index == "2020-02-03", np.inf), "are inf at 2020-02-03"),
        (DATA["w"].mask(DATA.index.month == 2), r"missing at 2020-02-01 \(and 31 more\)"),
        (DATA["w"][:-1], "missing at 2021-02-03"),
        (np.ones(3), "for each of the 400 rows"),
        (np.zeros(400), "0 in every"),
        (["a"] * 400, "must be numeric"),
        ("v", "no column 'v'"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(DataError, match=message):
        fit("y ~ lag(y, 1)", DATA, weights=weights)


def test_weights_follow_their_rows():
    results = fit("size ~ lag(size, 1)", DATA, weights="w")
    first_missing = DATA["w"].where(DATA.index > "2020-01-01")
    for data, weights in ((DATA[::-1], DATA["w"][::-1].to_numpy()), (DATA, DATA["w"][::-1]), (DATA, first_missing)):
        assert_same_fit(fit("size ~ lag(size, 1)", data, weights=weights), results)
    assert_same_fit(SPBK(DATA["size"], DATA[["w"]], 1, weights="w").fit(), results)
    assert_same_fit(SPBK(DATA["size"], lags=1, weights=DATA["w"]).fit(), results)
    long = pd.concat([DATA.assign(k=1), DATA.assign(k=2)])
    for weights in ("w", long["w"].to_numpy()):
        assert_same_fit(fit_many("size ~ lag(size, 1)", long, "k", weights=weights, progress=False)[2], results)
    assert "weighted by 'weights'" in notes(select_lags(DATA["y"], 3, weights=DATA["w"]).model.fit())


def test_later_rows_need_weights_only_to_be_fitted():
    early, whole = (fit("y ~ lag(y, 1)", data, weights="w") for data in (DATA[:-10], DATA))
    early = pickle.loads(pickle.dumps(early))
    assert_same_fit(early.append(DATA[-10:], refit=True), whole)
    later = early.append(DATA["y"][-10:])
    assert later.nobs == 399 and np.isfinite([later.llf, *later.forecast(2), *later.volatility()]).all()
    assert "Rows are weighted" in notes(later)
    with pytest.raises(DataError, match="weights 'w' are missing at 2021-01-25"):
        early.append(DATA["y"][-10:], refit=True)
