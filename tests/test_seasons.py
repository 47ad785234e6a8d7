"""trend(), season() and cyclic()."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from helpers import assert_paths_follow_predict, assert_same_fit, autoregression, fit, notes
from numpy.testing import assert_allclose
from statsmodels.tsa.ar_model import AutoReg

from spbk_ts import DataError, SPBKError, SPBKResults, fit_many, select_lags


def seasonal(index, effect, seed=0, noise=0.3):
    return pd.DataFrame({"y": effect(index) + noise * np.random.default_rng(seed).standard_normal(len(index))}, index)


def yearly(index):
    return np.cos(2 * np.pi * (np.asarray(index.day_of_year) - 20) / 365.25)


def daily(index):
    return np.sin(2 * np.pi * np.asarray(index.hour) / 24) + 0.5 * np.cos(4 * np.pi * np.asarray(index.hour) / 24)


DAYS = pd.date_range("2019-03-01", periods=900)
HOURS = pd.date_range("2021-10-01", periods=900, freq="h", tz="Europe/Berlin")
CASES = {
    "leap year": (DAYS, "season('year') + linear(trend())"),
    "weekdays": (DAYS, "C(season('week')) + trend()"),
    "clock change": (HOURS, "season('day') + season('week')"),
    "months": (pd.period_range("1940-03", periods=900, freq="M"), "season('year') + linear(trend())"),
    "rows": (pd.RangeIndex(900), "season(12) + C(season(5)) + trend()"),
}


@pytest.mark.parametrize("case", CASES)
def test_terms_of_time_extend_themselves_everywhere(case, tmp_path):
    index, terms = CASES[case]
    data = autoregression([0.4], 900).set_axis(index).add(np.sin(np.arange(900) / 3) / 3 + np.arange(900) / 300, axis=0)
    formula, holed = f"y ~ {terms} + lag(y,1)", data.drop(index[[100, 101, 750]])
    fit(formula, holed[:698]).save(tmp_path / "fit")
    results = SPBKResults.load(tmp_path / "fit")
    assert_same_fit(results, fit(formula, holed.reindex(index)[:700]))
    whole = results.predict(holed).dropna()
    for start in (300, 698, 800):
        later, applied = results.predict(holed.iloc[start:]).dropna(), results.apply(holed.iloc[start:])
        assert_allclose(later, whole[later.index])
        assert_allclose(applied.fittedvalues, whole[applied.fittedvalues.index])
        assert_allclose(applied.forecast(), results.append(holed.iloc[698:]).forecast(), atol=1e-9)
    panel = fit_many(formula, holed[:698].assign(g=1), "g", progress=False)
    assert_allclose(panel.forecast(3, progress=False)["mean"], pickle.loads(pickle.dumps(results)).forecast(3))
    assert results.impulse_response(2, 1, history=index[300], paths=50).responses.iloc[0, 0] == pytest.approx(1)
    assert len(results.model.backtest(-3, 2, paths=20, progress=False).forecasts) == 5
    assert_paths_follow_predict(results.append(holed.iloc[698:]), holed)


def test_lines_and_dummies_equal_autoreg(data):
    results = fit("y ~ linear(trend()) + C(season('year')) + linear(lag(y,[1,2]))", data)
    peer = AutoReg(data["y"], 2, trend="ct", seasonal=True).fit()
    assert_allclose(results.fittedvalues, peer.fittedvalues)
    assert_allclose(results.forecast(14), peer.forecast(14), atol=0.02)
    assert list(results.params.index[2:4]) == ["C(season('year'))[T.Feb]", "C(season('year'))[T.Mar]"]


@pytest.mark.parametrize(
    ("index", "term", "last"),
    [
        (pd.period_range("1950Q1", periods=99, freq="Q"), "season('year')", "Q4"),
        (pd.bdate_range("2020", periods=99), "season('week')", "Fri"),
        (pd.date_range("2020", periods=99, freq="6h"), "season('day')", "18:00"),
        (pd.Index(1950 + np.arange(99) / 12).round(3), "C(season('year'))", "Dec"),
        (pd.RangeIndex(99), "season(4)", "4"),
    ],
)
def test_dummies_are_named_as_people_would(index, term, last):
    results = fit(f"y ~ {term}", autoregression([0.0], 99).set_axis(index))
    assert results.params.index[-1] == f"{term}[T.{last}]" and len(results.forecast(9)) == 9


def test_a_season_follows_the_local_clock_across_a_change():
    results = fit("y ~ season('day')", seasonal(HOURS[:700], daily, noise=0.05))
    assert_allclose(results.forecast(200), daily(HOURS[700:]), atol=0.06)


@pytest.mark.parametrize("options", [{}, {"bandwidth": 40}, {"knots": 6}, {"degree": 0}])
def test_a_curve_closes_on_itself_in_both_stages(options):
    results = fit("y ~ season('year')", seasonal(DAYS, yearly), **options)
    for derivative in (0, 1):
        ends = results.component("season('year')", derivative=derivative).iloc[[0, -1]]
        assert list(ends.index) == [0, 365]
        assert_allclose(ends.iloc[0], ends.iloc[1], atol=1e-9)
    before, at, after = results.component("season('year')", [-3, 0, 3])["estimate"]
    assert after - at == pytest.approx(at - before, abs=0.012) and before < after


def test_intervals_of_a_cyclic_curve_cover():
    at, hits = np.linspace(0, 360, 25), []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        x = rng.uniform(-360, 720, 300)
        results = fit(
            "y ~ cyclic(x, 360)", pd.DataFrame({"x": x, "y": np.exp(np.cos(np.radians(x))) + rng.normal(size=300)})
        )
        truth, found = (
            np.exp(np.cos(np.radians(at))) - np.exp(np.cos(np.radians(x))).mean(),
            results.component("cyclic(x,360)", at),
        )
        hits.append((found["lower"] <= truth) & (truth <= found["upper"]))
    assert np.mean(hits) > 0.9 and results.test_component("cyclic(x,360)", rng=0).pvalue < 0.01


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ season('day')", {}, "several rows within each day"),
        ("y ~ season('month')", {}, "several rows within each month"),
        ("y ~ season('decade')", {}, "'year', 'month', 'week', 'day'"),
        ("y ~ season(1)", {}, "2 or more"),
        ("y ~ trend(2)", {}, "no arguments"),
        ("y ~ cyclic(x)", {}, "cyclic(x, period)"),
        ("y ~ np.abs(cyclic(x, 2))", {}, "whole term"),
        ("y ~ trend() + linear(trend())", {}, "twice"),
        ("y ~ season('year')", {"method": "paper"}, "C(season"),
    ],
)
def test_what_makes_no_sense_is_refused(data, formula, options, message):
    with pytest.raises(SPBKError, match=re.escape(message)):
        fit(formula, data, **options)


def test_what_needs_dates_says_so(data):
    plain = data.reset_index(drop=True)
    with pytest.raises(DataError, match="needs dates"):
        fit("y ~ season('year')", plain)
    for term in ("season('year')", "trend()"):
        with pytest.raises(DataError, match="dates"):
            fit(f"y ~ {term} + x", data).predict(plain[100:].reset_index(drop=True))
    with pytest.raises(SPBKError, match="cannot be a line"):
        fit("y ~ season('year')", data).test_component("season('year')", "linear")


def test_the_users_own_names_keep_their_meaning(data):
    own = fit("y ~ trend(x) + season", data.assign(season=data["x"] ** 2), namespace={"trend": np.tanh})
    assert_same_fit(own, fit("y ~ np.tanh(x) + I(x**2)", data))


@pytest.mark.parametrize("term", ["trend()", "t"])
def test_a_trend_goes_on_from_its_recent_slope_damped_and_ever_less_certain(term, method):
    t = np.arange(240)
    data = pd.DataFrame({"t": t, "y": 10 - ((t - 160) / 40) ** 2 + 0.3 * autoregression([0.0], 240)["y"]})
    results = fit(f"y ~ {term}", data, method)
    found = results.get_forecast(200, {"t": 240 + np.arange(200)}, rng=0)
    falls = -np.diff(found.predicted_mean.iloc[[20, 40, 179, 199]])[::2] / 20
    assert 0.03 < falls[0] < 0.11 and 0 < falls[1] < 0.8 * falls[0]
    assert (
        found.se_mean.iloc[100] > 3 * found.se_mean.iloc[0]
        and results.component(term, 300, derivative=1).iloc[0, 0] < 0
    )


@pytest.mark.parametrize("terms", ["trend()", "trend() + lag(y,1)"])
def test_a_trend_does_not_soak_up_autocorrelation(terms):
    fits = [fit(f"y ~ {terms}", autoregression([0.85], 400, seed)) for seed in range(10)]
    tables = [results.summary().tables[1].data[1] for results in fits]
    assert np.mean([float(row[2]) for row in tables]) < 2 and sum(float(row[5]) < 0.05 for row in tables) <= 3
    bent = autoregression([0.85], 400).add(8 * np.sin(np.arange(400) / 50), axis=0)
    assert float(fit(f"y ~ {terms}", bent).summary().tables[1].data[1][2]) > 3


def test_the_interval_of_a_trend_holds_a_wave_that_the_noise_could_have_made():
    wave, covered = 4.8 * np.sin(3 * np.pi * np.arange(400) / 400), []
    for seed in range(30):
        found = fit("y ~ trend()", autoregression([0.95], 400, seed).add(wave, axis=0)).component("trend()", range(400))
        covered.append((found["lower"] <= wave - wave.mean()) & (wave - wave.mean() <= found["upper"]))
    assert np.mean(covered) > 0.91


def test_the_summary_names_the_remedy():
    cycle, rising = seasonal(DAYS, yearly), seasonal(DAYS, lambda index: np.arange(900) / 900)
    assert "Add season('year')" in notes(fit("y ~ 1", cycle)) and "Add trend()" in notes(fit("y ~ 1", rising))
    assert "Add season(12)" in notes(fit("y ~ 1", seasonal(pd.RangeIndex(200), lambda rows: rows % 12 == 3)))
    for results in (
        fit("y ~ season('year')", cycle),
        fit("y ~ trend()", rising),
        fit("y ~ lag(y,1)", autoregression([0.6], 900).set_axis(DAYS)),
    ):
        assert "residuals show" not in notes(results) and "stationarity" not in notes(results)


def test_axes_read_as_dates_and_a_small_clear_curve_gets_its_own_scale():
    results = fit("y ~ trend() + season('year')", seasonal(DAYS, lambda index: yearly(index) + np.arange(900) / 9))
    trend, season = results.plot_components().axes
    assert "Mar" in [label.get_text() for label in season.get_xticklabels()]
    assert "2020" in [label.get_text() for label in trend.get_xticklabels()]
    assert np.ptp(season.get_ylim()) < 4 and np.ptp(results.plot_components(sharey=True).axes[1].get_ylim()) > 90


def test_select_lags_takes_a_list_and_terms_to_include_and_skips_copies():
    rng = np.random.default_rng(1)
    data = autoregression([0.4, *[0] * 22, 0.3], 900).set_axis(HOURS).assign(x=rng.normal(size=900), flat=1.0)
    data = data.assign(y=data["y"] + 3 * daily(HOURS), copy=2 * data["x"])
    found = select_lags(data, [0, 1, 2, 24], exog=["x", "copy", "flat"], include=["season('day')"])
    assert found.model.formula == "y ~ season('day') + lag(y, 1) + lag(y, 24)" and found.exog_lags["copy"] == []
    assert select_lags(data.assign(y=data["x"] + rng.normal(size=900)), [0, 1], exog=["x", "copy"]).exog_lags["x"] == [
        0
    ]


def test_row_numbers_place_data_that_begin_before_the_fitted_ones():
    data = autoregression([0.3], 300)
    results = fit("y ~ linear(trend()) + season(12)", data[100:])
    assert_allclose(results.predict(data)[100:], results.fittedvalues)


@pytest.mark.parametrize("peak", [0, 23, 12])
def test_a_sharp_peak_is_kept_wherever_it_lies_in_the_cycle(peak):
    hour = np.arange(9_600) / 2 % 24
    y = (hour == peak) + 0.1 * np.random.default_rng(0).standard_normal(len(hour))
    found = fit("y ~ cyclic(hour, 24)", pd.DataFrame({"y": y, "hour": hour})).component("cyclic(hour, 24)", [peak])
    assert found["estimate"].iloc[0] == pytest.approx(47 / 48, abs=0.025)


def test_the_naive_forecast_takes_no_cycle_from_a_dummy_that_comes_in_runs():
    hours = pd.date_range("2020-01-06", periods=24 * 12, freq="h")
    y = np.sin(hours.hour * np.pi / 12) + 0.3 * np.random.default_rng(0).standard_normal(len(hours))
    data = pd.DataFrame({"y": y + np.arange(len(hours)) / 20, "work": hours.day_of_week < 5}, hours)
    model = fit("y ~ season('day') + work + linear(trend())", data).model
    assert model.backtest(-3, refit=False, paths=20, progress=False).naive_lag == 24
