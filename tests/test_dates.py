"""Dates in a column, other libraries' tables, and calendars with closed periods."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import FORMULA, assert_same_fit, fit, notes
from numpy.testing import assert_allclose
from pandas.tseries.holiday import USFederalHolidayCalendar

from spbk_ts import SPBK, DataError, FailedFitWarning, ForecastError, SPBKError, SPBKResults, fit_many, select_lags

AR = "y ~ lag(y,1) + lag(y,2)"
HOURS = pd.date_range("2023-03-06", periods=24 * 90, freq="h")
DAYS = pd.date_range("2023-01-02", periods=700)
WITH_CLOSURES = {
    **{
        freq: pd.date_range("1900-01-01", periods=260, freq=freq)
        for freq in ("SMS", "SME", "BQE", "BQS", "BYS", "BYE", "WOM-3FRI", "bh", "B")
    },
    "last Tuesdays": pd.date_range("1900-01-01", periods=260, freq=pd.offsets.LastWeekOfMonth(weekday=1)),
    "shop": HOURS[(HOURS.hour >= 9) & (HOURS.hour < 17)],
    "shop in a zone": HOURS[(HOURS.hour >= 9) & (HOURS.hour < 17)].tz_localize("America/New_York"),
    "lunch break": HOURS[HOURS.hour.isin([9, 10, 11, 14, 15, 16]) & (HOURS.day_of_week < 5)],
    "short Saturdays": HOURS[(HOURS.hour >= 9) & (HOURS.hour < np.array([18] * 5 + [13, 0])[HOURS.day_of_week])],
    "round the clock on weekdays": HOURS[HOURS.day_of_week < 5],
    "Sunday to Thursday": DAYS[~DAYS.day_of_week.isin([4, 5])],
    "three days a week": DAYS[DAYS.day_of_week.isin([0, 2, 4])],
}
DATINGS = {
    "dates": lambda dates: {"ds": dates},
    "text": lambda dates: {"ds": dates.strftime("%d/%m/%Y")},
    "years": lambda dates: {"year": 1750 + np.arange(len(dates))},
    "numbers": lambda dates: {"date": 100 * dates.year + dates.month},
    "year and month": lambda dates: {"year": dates.year, "month": dates.month},
}


def reloaded(results, tmp_path):
    results.save(tmp_path / "fit")
    return SPBKResults.load(tmp_path / "fit")


@pytest.mark.parametrize("name", WITH_CLOSURES)
def test_lags_count_open_periods_and_forecasts_continue_them(data, name, tmp_path):
    index = pd.DatetimeIndex(WITH_CLOSURES[name][:260], freq=None)
    results = reloaded(fit(AR, data.set_axis(index[:240])), tmp_path)
    assert_same_fit(results, fit(AR, data))
    for steps in (20, index[240:], index[-1]):
        assert list(results.forecast(steps).index) == list(index[240:])
    assert list(results.append(np.zeros(5)).forecast(3).index) == list(index[245:248])


@pytest.mark.parametrize(
    "offset",
    [
        pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar()),
        pd.offsets.CustomBusinessDay(holidays=["2023-12-25"]),
        pd.offsets.BusinessHour(start="08:30", end="12:30"),
        pd.offsets.FY5253Quarter(weekday=5, startingMonth=1, variation="nearest"),
    ],
    ids=["federal", "one holiday to come", "mornings", "retail quarters"],
)
def test_a_frequency_with_settings_of_its_own_is_continued(data, offset, tmp_path):
    index = pd.date_range("1960-01-04" if "Q" in offset.freqstr else "2023-01-02", periods=280, freq=offset)
    results = reloaded(fit(AR, data.set_axis(index[:240])), tmp_path)
    assert results.nobs == 238 and list(results.forecast(40).index) == list(index[240:])


def test_an_absent_hour_is_a_gap_and_an_absent_day_a_holiday(data):
    index = WITH_CLOSURES["shop"][:249].delete([20, *range(80, 88)])
    results = fit("y ~ lag(y,1)", data.set_axis(index))
    assert results.nobs == 238 and "skips 1 date" in notes(results) and "open periods" in notes(results)


def test_random_gaps_are_no_opening_hours(data):
    for seed in range(20):
        rows = np.sort(np.random.default_rng(seed).choice(280, 240, replace=False))
        assert fit("y ~ lag(y,1)", data.set_axis(HOURS[rows])).nobs == np.sum(np.diff(rows) == 1)


@pytest.mark.parametrize("dating", DATINGS)
def test_dates_in_a_column_are_matched_or_refused_everywhere(data, dating, tmp_path):
    plain = data.reset_index(drop=True).assign(**DATINGS[dating](data.index))
    results, right = reloaded(fit(FORMULA, plain[:230]), tmp_path), fit(FORMULA, data[:230])
    expected = right.forecast(3, data).to_numpy()
    for exog in (plain[230:][::-1], plain[225:], plain):
        forecast = results.forecast(3, exog.reset_index(drop=True))
        assert list(forecast.index) == [230, 231, 232] and list(forecast) == list(expected)
    for exog in (plain[233:], plain[230:].drop(231)):
        with pytest.raises(ForecastError, match="lacks"):
            results.forecast(3, exog.reset_index(drop=True))
    holed = plain[230:].drop(233)[::-1].reset_index(drop=True)
    longer = results.append(holed)
    assert_allclose(longer.fittedvalues, right.append(data[230:].drop(data.index[233])).fittedvalues)
    assert longer.fittedvalues.index[-1] == 239
    assert_allclose(results.predict(holed), right.predict(data[230:].drop(data.index[233])[::-1]))
    for stale in (results, results.append(plain[230:232][["y", "x"]])):
        with pytest.raises(DataError, match="must come after"):
            stale.append(plain[229:].reset_index(drop=True))
    for wrong in (plain[::-1], plain.drop(9)):
        with pytest.raises(DataError, match="out of order"):
            fit(FORMULA, wrong.reset_index(drop=True))
        with pytest.warns(FailedFitWarning, match="out of order"):
            assert not fit_many(FORMULA, wrong.reset_index(drop=True).assign(g=1), "g", progress=False)


def test_a_column_of_dates_is_checked_also_if_it_is_a_term(data):
    plain = data.rename_axis("ds").reset_index().assign(year=np.arange(1750, 1990))
    for term, other in (("linear(year)", "ds"), ("C(ds.dt.quarter)", "year")):
        for wrong in (plain[::-1], pd.concat([plain] * 3)):
            with pytest.raises(DataError):
                fit(f"y ~ lag(y,1) + {term}", wrong.drop(columns=other).reset_index(drop=True))


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas, pa.Table.from_pandas], ids=["pd", "pl", "pa"])
def test_time_names_the_dates_of_any_table(data, convert, tmp_path):
    data = data.assign(g=["a", "b"] * 120).drop(data.index[50]).tz_localize("Europe/Paris").rename_axis("ds")
    formula, early = f"{FORMULA} + g + C(ds.dt.quarter)", data[:200]

    def table(frame):
        return convert(frame.sample(frac=1, random_state=0).reset_index())

    results, expected = (
        reloaded(SPBK.from_formula(formula, table(early), time="ds").fit(), tmp_path),
        fit(formula, early),
    )
    assert results.fittedvalues.equals(expected.fittedvalues)
    assert results.forecast(3, table(data)).equals(expected.forecast(3, data[["x", "g"]]))
    assert results.predict(table(data)).sort_index().equals(expected.predict(data))
    assert results.append(table(data[200:])).resid.equals(expected.append(data[200:]).resid)
    assert results.apply(table(data), refit=True).resid.equals(fit(formula, data).resid)
    assert results.model.backtest("2016-07", progress=False).forecasts.index[0][0] == early.index[197]
    panel = fit_many(formula, table(pd.concat([early.assign(u=k) for k in (1, 2)])), "u", time="ds", progress=False)
    assert panel[2].resid.equals(expected.resid)
    future = table(pd.concat([data[190:].assign(u=k) for k in (1, 2)]))
    assert_allclose(panel.forecast(3, future, progress=False).loc[2, "mean"], expected.forecast(3, data))
    assert select_lags(table(early), 3, time="ds").table.equals(select_lags(early, 3).table)
    arrays = SPBK(table(early[["y"]]), table(data[["x"]]), 2, time="ds").fit()
    assert arrays.resid.equals(fit(FORMULA, early).resid)


def test_a_misspelt_time_is_named(data):
    with pytest.raises(DataError, match="Did you mean 'ds'"):
        SPBK.from_formula(AR, data.rename_axis("ds").reset_index(), time="DS")


def test_undated_exog_holds_the_next_rows_unless_it_begins_with_the_past(data):
    for frame in (data, data.reset_index(drop=True)):
        results, x = fit(FORMULA, frame[:100]), data["x"].to_numpy()
        expected = results.forecast(3, x[100:103])
        assert results.forecast(3, x[100:]).equals(expected) and results.forecast(3, x).equals(expected)
    assert_allclose(fit(FORMULA, frame[20:100]).forecast(3, frame), fit(FORMULA, data[20:100]).forecast(3, data))


def test_a_misspelt_column_of_exog_is_named(data):
    results = fit("y ~ lag(y,1) + lag(temp,3) + x", data.assign(temp=data["x"] ** 2))
    for call in (results.forecast, lambda steps, exog: results.impulse_response(steps, exog=exog)):
        with pytest.raises(ForecastError, match="no column 'temp', but one called 'Temp'"):
            call(2, {"x": [0.0, 1, 2], "Temp": [0.0, 1, 2]})


def test_text_dates_are_read_in_the_zone_and_format_of_the_data(data):
    zoned = fit(FORMULA, data.set_axis(HOURS[:240].tz_localize("Asia/Tokyo")))
    text = HOURS[240:243].strftime("%Y-%m-%d %H:%M")
    expected = zoned.forecast(3, [0.0, 1, 2])
    for steps in (3, text[-1], list(text)):
        assert zoned.forecast(steps, pd.DataFrame({"x": [0.0, 1, 2]}, text)).equals(expected)
    for spelling in ("%d/%m/%Y", "%m/%d/%Y"):
        written = data.set_axis(data.index.strftime(spelling))
        assert fit(AR, written[:233]).append(written[233:234]).forecast().index[0] == data.index[234]


def test_dates_that_are_regular_either_way_round_are_refused(data):
    with pytest.raises(DataError, match="day or the month first"):
        fit("y ~ linear(lag(y,1))", data[:12].set_axis(data.index[:12].strftime("%d/%m/%Y")))


def test_later_numbers_are_read_as_the_fit_read_its_own(data):
    rows = fit(AR, data.set_axis(np.arange(199761, 200001)))
    assert rows.append(data[:3].set_axis([200001, 200002, 200003])).nobs == 241
    quarters = fit(AR, data.set_axis([100 * (1950 + k // 4) + 1 + k % 4 for k in range(240)]))
    assert str(quarters.append(data[:2].set_axis([201001, 201002])).forecast().index[0]) == "2010Q3"


def test_the_hour_that_comes_twice_points_to_time_zones(data):
    naive = pd.date_range("2021-10-25", periods=240, freq="h", tz="Europe/Berlin").tz_localize(None)
    with pytest.raises(DataError, match="time zone"):
        fit(AR, data.set_axis(naive))


def test_a_formula_can_name_the_index_and_its_levels(data):
    expected = fit("y ~ lag(y,1) + C(q)", data.assign(q=data.index.quarter))
    levels = data.set_axis(pd.MultiIndex.from_arrays([data.index, data.index.quarter], names=["date", "q"]))
    for term, frame in [("y.index.quarter", data), ("date.dt.quarter", data.rename_axis("date")), ("q", levels)]:
        assert_same_fit(fit(f"y ~ lag(y,1) + C({term})", frame), expected)
    assert_allclose(
        fit("y ~ lag(y,1) + C(y.index.quarter)", data).forecast(4), expected.forecast(4, [1, 1, 1, 2]), atol=1e-6
    )
    long = pd.concat({"a": data, "b": data}, names=["unit", "date"])
    assert_same_fit(fit_many("y ~ lag(y,1) + C(date.dt.quarter)", long, "unit", progress=False)["b"], expected)


def test_append_takes_exog_as_statsmodels_does(data):
    results, later = SPBK(data["y"][:200], data[["x"]], 2).fit(), data[200:]
    expected = results.append(later).resid
    for y, x in [
        (later["y"], data["x"]),
        (later["y"].to_numpy(), later["x"].to_numpy()),
        (later[["y"]], list(later["x"])),
    ]:
        assert results.append(y, exog=x).resid.equals(expected) and results.append(y, x).resid.equals(expected)
    with pytest.raises(DataError, match="equally long"):
        results.append(later["y"], exog=[1.0])


@pytest.mark.parametrize("start", [100, "2010-01-01", pd.Timestamp("2010-01-01")])
def test_predict_says_what_it_takes(data, start):
    with pytest.raises(SPBKError, match="takes a table"):
        fit("y ~ lag(y,1)", data).predict(start)


def test_a_year_and_month_that_are_only_terms_do_not_date_exog(data):
    for index in (data.index, pd.date_range("2019-06-01", periods=240)):
        results = fit("y ~ linear(year) + month", data.set_axis(index).assign(year=index.year, month=index.month))
        assert len(results.forecast(2, {"year": [2020, 2020], "month": [1, 1 + (index.freq == "MS")]})) == 2
