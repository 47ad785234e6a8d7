"""Trends, seasons and lags read the rows' dates, at any spacing, in any zone and on any calendar."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, fit, notes
from numpy.testing import assert_allclose
from pandas.tseries.holiday import USFederalHolidayCalendar

from spbk_ts import SPBK, DataError, ExtrapolationWarning, FormulaError, SPBKError, SPBKResults, fit_many


def noise(index, rng=0):
    return pd.DataFrame(np.random.default_rng(rng).standard_normal((len(index), 2)), index, ["y", "x"])


def rising(index):
    """y rises by 1 a day."""
    return noise(index).assign(y=lambda d: 1e-3 * d["y"] + (index - index[0]) / pd.Timedelta(days=1))


# Other rows than the fit's


@pytest.mark.parametrize("term", ["trend()", "linear(trend())"])
@pytest.mark.parametrize(("fitted", "other"), [("W", "D"), ("D", "W"), ("D", "6h"), ("MS", "W"), ("W", "MS")])
def test_a_trend_follows_the_dates_of_rows_at_another_spacing(term, fitted, other):
    data = rising(pd.date_range("2020-01-01", periods=150, freq=fitted))
    dates = pd.date_range(data.index[20], data.index[120], freq=other)
    days = (dates - data.index[0]) / pd.Timedelta(days=1)
    results, new = fit(f"y ~ {term}", data), pd.DataFrame({"y": days}, dates)
    slack = 2 if fitted == "MS" else 0.01  # months are steps of unequal length
    assert_allclose(results.predict(new), days, atol=slack)
    applied = pickle.loads(pickle.dumps(results.apply(new)))
    assert_allclose(applied.fittedvalues, days, atol=slack)


def test_rows_before_and_long_after_the_fit_lie_on_its_line():
    whole = rising(pd.date_range("2020-01-01", periods=900))
    results = fit("y ~ linear(trend())", whole[300:500])
    for rows in (whole[:50], whole[800:], whole.iloc[[3, 400, 890]], whole[::-37]):
        assert_allclose(results.predict(rows), rows["y"], atol=0.01)


def test_a_counted_season_follows_the_dates_too():
    data = noise(pd.date_range("2020-01-01", periods=280)).assign(y=lambda d: d["y"] + np.arange(280) % 7)
    results = fit("y ~ C(season(7)) + trend()", data)
    assert_allclose(results.predict(data[3::5]), results.fittedvalues[3::5])


@pytest.mark.parametrize("other", ["D", "MS"])
def test_lags_are_refused_on_rows_at_another_spacing(other):
    results = fit("y ~ lag(y, 1) + trend()", noise(pd.date_range("2020-01-05", periods=150, freq="W")))
    new = noise(pd.date_range("2023-01-01", periods=40, freq=other))
    for call in (results.predict, results.apply, results.append):
        with pytest.raises(DataError, match="spacing"):
            call(new)


def test_a_long_stretch_of_absent_working_days_is_a_gap():
    days = pd.bdate_range("2021-01-04", periods=400)
    whole = noise(days).assign(y=lambda d: d["y"] + 0.1 * np.arange(400))
    holed, blank = whole.drop(days[150:230]), whole.copy()
    blank.iloc[150:230] = np.nan
    formula = "y ~ linear(trend()) + lag(y, 1)"
    results = fit(formula, holed)
    assert_same_fit(results, fit(formula, blank))
    assert days[230] not in results.fittedvalues.index
    appended = fit(formula, whole[:150]).append(whole[230:])
    assert days[230] not in appended.fittedvalues.index
    assert_allclose(appended.fittedvalues[days[231] :], fit(formula, whole[:150]).predict(whole)[days[231] :])


def test_a_holiday_is_no_gap():
    days = pd.bdate_range("2021-01-04", periods=400).delete([30, 31, 90, 200])
    results = fit("y ~ lag(y, 1)", noise(days))
    assert results.nobs == len(days) - 1 and "holidays" in notes(results)


# Time zones


@pytest.fixture
def hourly():
    index = pd.date_range("2021-03-01", periods=24 * 30, freq="h", tz="America/New_York", name="when")
    return noise(index).assign(y=lambda d: d["y"] + 3 * np.sin(index.hour / 24 * 2 * np.pi))


@pytest.mark.parametrize("term", ["season('day')", "C(season('week'))", "I(y.index.hour)", "holiday('US', 'TX')"])
def test_the_same_instants_in_another_zone_are_read_on_the_fits_clock(hourly, term):
    results, later = fit(f"y ~ {term} + x", hourly[:600]), hourly[600:]
    for zone in ("UTC", "Asia/Tokyo"):
        assert_allclose(results.predict(hourly.tz_convert(zone)), results.predict(hourly))
        assert_allclose(results.apply(hourly.tz_convert(zone)).fittedvalues, results.apply(hourly).fittedvalues)
        assert_allclose(results.forecast(30, later.tz_convert(zone)[["x"]]), results.forecast(30, later[["x"]]))


def test_text_with_offsets_keeps_its_wall_time(hourly):
    text = pd.read_csv(io.StringIO(hourly.to_csv()))
    results = SPBK.from_formula("y ~ season('day') + lag(y, 1)", text, time="when").fit()
    expected = fit("y ~ season('day') + lag(y, 1)", hourly)
    assert_same_fit(results, expected)
    assert list(results.forecast(3).index.hour) == list(expected.forecast(3).index.hour)


def test_midnights_east_of_greenwich_keep_their_weekday():
    index = pd.date_range("2021-01-01", periods=300, tz="Europe/Berlin", name="day")
    data = noise(index).assign(y=lambda d: 0.1 * d["y"] + 5 * (index.day_of_week == 1))
    results = SPBK.from_formula("y ~ C(season('week'))", pd.read_csv(io.StringIO(data.to_csv())), time="day").fit()
    assert results.params.idxmax().endswith("[T.Tue]")


# Calendars


@pytest.mark.parametrize("freq", ["Q-MAR", "Q-JUN", "Q-JAN", "Q-DEC"])
def test_fiscal_quarters_are_named_as_the_index_names_them(freq):
    index = pd.period_range("1990Q1", periods=100, freq=freq)
    data = noise(index).assign(y=lambda d: 0.01 * d["y"] + 5 * (index.quarter == 4))
    results = fit("y ~ season('year')", data)
    assert results.params["season('year')[T.Q4]"] == pytest.approx(5, abs=0.05)
    assert_allclose(results.forecast(4), [0, 0, 0, 5], atol=0.05)


@pytest.mark.parametrize("weeks", [[4], [4, 4, 5], [13]])
def test_periods_of_whole_weeks_lose_no_row_and_have_their_own_places(weeks):
    count = 52 * len(weeks) // sum(weeks)
    lengths = np.resize(weeks, 12 * count if count > 4 else 60)
    index = pd.Timestamp("2005-01-01") + pd.to_timedelta(7 * np.cumsum(lengths), "D")
    data = noise(index).assign(y=lambda d: 0.01 * d["y"] + 5 * (np.arange(len(index)) % count == count - 1))
    results = fit("y ~ C(season('year')) + lag(x, 1)", data)
    assert results.nobs == len(index) - 1 and len(results.params) == count
    assert np.abs(results.resid).max() < 0.1
    assert_allclose(fit("y ~ C(season('year'))", data).forecast(count), 5 * (np.arange(count) == count - 1), atol=0.05)


def test_every_third_working_day_without_freq():
    index = pd.bdate_range("2020-01-01", periods=123, freq="3B")
    results = fit("y ~ lag(y, 1)", noise(pd.DatetimeIndex(list(index[:120]))))
    assert results.nobs == 119 and list(results.forecast(3).index) == list(index[120:])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2290-01-01", periods=123, freq="6h", unit="s"),
        pd.date_range("1200-01-01", periods=123, freq="YS", unit="s"),
        pd.TimedeltaIndex(np.arange(123).astype("m8[s]") * 86_400 * 3_650),
    ],
)
def test_times_that_nanoseconds_cannot_hold(index):
    data = noise(index).assign(y=lambda d: 0.01 * d["y"] + np.arange(123))
    results = fit("y ~ linear(trend())", data[:120])
    assert list(results.forecast(3).index) == list(index[120:])
    assert_allclose(results.predict(data[5::50]), [5, 55, 105], atol=0.05)


# Dates as `at`


def test_a_trend_is_read_at_dates_and_years(data):
    results = fit("y ~ trend()", data.assign(y=data["y"] + np.sqrt(np.arange(240))))
    expected = results.component("trend()", at=[60, 126]).to_numpy()
    dates = pd.to_datetime(["2005-01-01", "2010-07-01"])
    for at in (dates, list(dates), ["2005-01-01", "2010-07-01"], ["2005-01", "2010-07"], dates.to_period("M")):
        assert_allclose(results.component("trend()", at=at), expected)
    assert_allclose(results.component("trend()", at=[2005, 2010.5]), expected)


def test_years_of_an_annual_index_are_dates_and_small_numbers_are_steps():
    data = noise(pd.RangeIndex(1871, 1971)).assign(y=lambda d: d["y"] + np.arange(100) ** 2 / 500)
    results = fit("y ~ trend()", data)
    assert_allclose(results.component("trend()", at=[1880, 1950]), results.component("trend()", at=[9, 79]))
    with pytest.raises(SPBKError, match="mixes years"):
        results.component("trend()", at=[5, 1950])


@pytest.mark.parametrize(
    ("freq", "spellings"),
    [
        ("YE", [1950, "1950"]),
        ("YS-JUL", [1950, "1950"]),
        ("QE", [1912.5, "1912Q3", pd.Period("1912Q3")]),
        ("MS", [190403, 19040301]),
    ],
)
def test_a_period_stands_for_the_row_that_is_dated_within_it(freq, spellings):
    results = fit("y ~ trend()", rising(pd.date_range("1900", periods=101, freq=freq)))
    for at in spellings:
        assert_allclose(results.component("trend()", at), results.component("trend()", 50))


def test_a_season_is_read_at_dates(data):
    results = fit("y ~ season('year') + x", data)
    assert_allclose(results.component("season('year')", at=["2031-04-01"]), results.component("season('year')", at=[3]))
    with pytest.raises(SPBKError, match="no trend or season"):
        results.component("x", at=data.index[:2])
    with pytest.raises(SPBKError, match="no dates"):
        fit("y ~ trend()", data.reset_index(drop=True)).component("trend()", at=data.index[:2])


@pytest.mark.parametrize(("freq", "end"), [("Q-MAR", "2017Q2"), ("M", "2000-09"), ("Y-JUN", "2093")])
def test_an_end_date_is_read_as_the_index_shows_it(freq, end):
    results = fit("y ~ lag(y, 1)", noise(pd.period_range("1991", periods=100, freq=freq)))
    assert str(results.forecast(end).index[-1]) == end


def test_a_note_on_a_trend_speaks_in_dates(data):
    jumps = data.assign(y=0.2 * data["x"] + 5.0 * (data.index >= "2012-01-01"))
    assert re.search(r"trend\(\).* 20\d\d-\d\d-01", notes(fit("y ~ trend()", jumps)))


def test_a_season_from_part_of_a_year_says_so():
    results = fit("y ~ season('year')", noise(pd.date_range("2021-02-01", "2021-06-30")))
    assert "30 Jun" in notes(results) and "1 Feb" in notes(results)
    with pytest.warns(ExtrapolationWarning, match="season"):
        results.forecast(60)
    assert "30 Jun" not in notes(fit("y ~ season('year')", noise(pd.date_range("2020-07-01", "2021-06-30"))))


# Stacked panels


@pytest.mark.parametrize("time", ["period", "t", "wave", "Jahr", "obs"])
@pytest.mark.parametrize("keys", [["AL", "AK", "AZ"], [1, 2, 3]])
@pytest.mark.parametrize("interleaved", [False, True])
def test_a_stacked_panel_is_refused_whatever_its_time_is_called(time, keys, interleaved):
    long = noise(range(150)).assign(state=np.repeat(keys, 50), **{time: np.tile(np.arange(50), 3)})
    long = long.sort_values([time, "state"], ignore_index=True) if interleaved else long
    with pytest.raises(DataError, match=f"fit_many.*by='state', time='{time}'"):
        fit("y ~ lag(y, 1)", long)
    assert fit("y ~ x", long).nobs == 150
    assert [r.nobs for r in fit_many("y ~ lag(y, 1)", long, "state", time=time, progress=False).values()] == [49] * 3


@pytest.mark.parametrize(
    "columns",
    [
        {"st": np.repeat([1, 2, 3], 50), "zeit": np.tile(1990 + np.arange(50) / 4, 3)},
        {"st": np.repeat(list("abc"), 50), "p": np.tile([f"P{k}" for k in range(50)], 3)},
        {"st": np.repeat(list("abc"), 50), "k": np.r_[0:50, 30:80, 60:110]},
        {"st": np.repeat(list("abc"), [30, 70, 50]), "k": np.r_[5:35, 0:70, 10:60]},
        dict(
            zip(
                ("st", "period"),
                np.random.default_rng(0).permutation(np.c_[list("abc") * 50, np.arange(150) // 3]).T,
                strict=True,
            )
        ),
        {"jahr": np.tile(range(1950, 2000), 3)},
    ],
)
def test_panels_in_other_layouts_are_refused(columns):
    with pytest.raises(DataError, match=f"several series.*fit_many.*time='{list(columns)[-1]}'"):
        fit("y ~ lag(y, 1)", noise(range(150)).assign(**columns))


@pytest.mark.parametrize(("outer", "inner", "length"), [("year", "month", 12), ("day", "hour", 24), ("a", "b", 7)])
def test_one_series_with_nested_units_of_time_is_no_panel(outer, inner, length):
    steps = np.arange(10 * length)
    data = noise(steps).assign(**{outer: 2000 + steps // length, inner: 1 + steps % length})
    assert fit("y ~ lag(y, 1)", data).nobs == len(data) - 1


@pytest.mark.parametrize("names", ["Jan Feb Mär Apr Mai Jun Jul Aug Sep Okt Nov Dez", "winter spring summer fall"])
def test_one_series_with_named_parts_of_the_year_is_no_panel(names):
    parts = np.tile(names.split(), 20)
    data = noise(range(len(parts))).assign(Jahr=np.repeat(range(1990, 2010), len(parts) // 20), Teil=parts)
    assert fit("y ~ lag(y, 1)", data).nobs == len(data) - 1


# Windows by time


@pytest.mark.parametrize(
    "code",
    [
        "x.rolling('7D').mean()",
        "x.rolling('10D', closed='left', min_periods=2).max()",
        "x.rolling(pd.Timedelta(days=5)).sum()",
        "x.shift(freq='7D')",
        "x.shift(2, freq='D')",
        "x.pct_change(freq='2D').clip(-3, 3)",
    ],
)
@pytest.mark.parametrize("freq", ["D", "B", "irregular"])
def test_windows_by_time_are_those_of_pandas(code, freq):
    index = pd.date_range("2021-01-01", periods=400, freq="B" if freq == "B" else "D")
    data = noise(index[np.random.default_rng(0).random(400) < 0.55] if freq == "irregular" else index)
    column = data.assign(z=eval(code, {"pd": pd, "x": data["x"]}))
    results, expected = fit(f"y ~ {code}", data), fit("y ~ z", column)
    assert_same_fit(results, expected)
    assert_allclose(results.predict(data[100:])[20:], expected.predict(column[120:]))


def test_a_shift_can_infer_its_frequency(data):
    assert_same_fit(fit("y ~ x.shift(2, freq='infer')", data), fit("y ~ lag(x, 2)", data))


def test_a_window_by_time_over_the_response_is_forecast():
    data = noise(pd.date_range("2021-01-01", periods=200))
    by_time, by_rows = (fit(f"y ~ lag(y.rolling({w}, min_periods=7).mean(), 1)", data) for w in ("'7D'", 7))
    assert_allclose(by_time.forecast(12), by_rows.forecast(12))
    with pytest.raises(FormulaError, match="own row|same row|lag"):
        fit("y ~ y.rolling('7D').mean()", data)
    with pytest.raises(DataError, match="needs dates"):
        fit("y ~ x.rolling('7D').mean()", data.reset_index(drop=True))


# Holidays and the month


def test_holidays_are_marked_and_extend_themselves(tmp_path):
    index = pd.date_range("2018-01-01", "2021-06-30")
    days = USFederalHolidayCalendar().holidays("2018", "2022")  # those that are observed
    data = noise(index).assign(y=lambda d: 0.01 * d["y"] - 4 * index.isin(days))[index.day_of_week < 5]
    results = fit("y ~ holiday('US')", data)
    assert results.params["holiday('US')"] == pytest.approx(-4, abs=0.01)
    results.save(tmp_path / "fit")
    forecast = SPBKResults.load(tmp_path / "fit").forecast(60)
    assert list(forecast.index[forecast < -2]) == list(pd.to_datetime(["2021-07-05", "2021-09-06"]))


def test_the_day_after_a_holiday_and_a_region():
    data = noise(pd.date_range("2015-01-01", "2020-12-31"))
    data["y"] = 0.01 * data["y"] + (data.index.strftime("%m-%d") == "01-07")  # Bavaria keeps 6 January
    after = {region: fit(f"y ~ lag(holiday('DE', '{region}'), 1)", data).forecast(8) for region in ("BY", "HH")}
    assert after["BY"]["2021-01-07"] > 0.05 > abs(after["HH"]["2021-01-07"])


@pytest.mark.parametrize(
    ("term", "freq", "message"),
    [
        ("holiday('Narnia')", "D", "ISO codes"),
        ("holiday('US')", "MS", "single days"),
        ("holiday()", "D", "write holiday"),
    ],
)
def test_holidays_that_make_no_sense_are_refused(term, freq, message):
    with pytest.raises(SPBKError, match=message):
        fit(f"y ~ {term}", noise(pd.date_range("2000-01-01", periods=200, freq=freq)))


def test_a_season_within_the_month():
    def truth(index):
        return 2 * np.cos(2 * np.pi * (index.day - 1) / index.days_in_month)

    data = noise(pd.date_range("2019-01-01", periods=1000)).assign(y=lambda d: 0.3 * d["y"] + truth(d.index))
    forecast = fit("y ~ season('month')", data).forecast(200)
    assert_allclose(forecast, truth(forecast.index), atol=0.15)
    assert "season('month')" in notes(fit("y ~ x", data)).replace('"', "'")
    assert len(fit("y ~ C(season('month'))", data).params) == 31
