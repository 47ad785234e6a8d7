"""Time indexes: order, gaps, calendars and future dates."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_same_fit, fit, notes
from numpy.testing import assert_allclose

from spbk_ts import SPBK, DataError, ForecastError, SPBKResults, fit_many, select_lags

N = 243
AR = "y ~ lag(y,1) + lag(y,2)"
REGULAR = {
    **{
        freq: pd.date_range("1780-01-01" if "Y" in freq else "2001-01-01", periods=N, freq=freq)
        for freq in (
            "D",
            "3D",
            "W-WED",
            "2W-SAT",
            "MS",
            "ME",
            "BME",
            "BMS",
            "QS",
            "QE-NOV",
            "YS",
            "YE-JUN",
            "h",
            "15min",
        )
    },
    "mid-month": pd.date_range("2001-01-15", periods=N, freq=pd.DateOffset(months=1)),
    "hours over a clock change": pd.date_range("2021-10-25", periods=N, freq="h", tz="Europe/Berlin"),
    "days over a clock change": pd.date_range("2021-01-01", periods=N, freq="D", tz="America/New_York"),
    "six wall-clock hours": pd.date_range("2021-03-01", periods=N, freq="6h").tz_localize("Europe/Berlin"),
    "seconds as unit": pd.date_range("2001-01-01", periods=N, freq="MS").as_unit("s"),
    **{f"periods {freq}": pd.period_range("1950-01-01", periods=N, freq=freq) for freq in ("M", "Q", "Y", "W", "2M")},
    "years": pd.Index(np.arange(1750, 1750 + N)),
    "years as floats": pd.Index(np.arange(1750.0, 1750 + N)),
    "every five years": pd.Index(np.arange(800, 800 + 5 * N, 5)),
    "quarters as fractions": pd.Index(1950 + np.arange(N) / 4),
    "durations": pd.timedelta_range(0, periods=N, freq="min"),
    "rows": pd.RangeIndex(N),
}


def without_freq(index):
    return type(index)(index, freq=None) if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else index


@pytest.mark.parametrize("name", REGULAR)
def test_a_regular_index_is_sorted_keeps_its_gaps_and_is_continued(data, name, tmp_path):
    index = REGULAR[name]
    data.index = without_freq(index[:240])
    absent = data.index[[20, 21, 100]]
    blank = data.copy()
    blank.loc[absent] = np.nan
    expected = fit(FORMULA, blank.reset_index(drop=True))
    results = fit(FORMULA, data.drop(absent).sample(frac=1, random_state=0))
    assert_same_fit(results, expected)
    assert results.nobs == 231 and "skips 3 dates" in notes(results)
    assert list(results.fittedvalues.index) == list(data.index[expected.fittedvalues.index])

    future = pd.DataFrame({"x": [0.5, -1.0, 0.0], "y": [1.0, 0.0, 1.0]}, index[240:])
    results.save(tmp_path / "fit")
    for found in (results, SPBKResults.load(tmp_path / "fit")):
        forecast = found.forecast(3, pd.concat([data, future])[::-1])
        assert list(forecast.index) == list(index[240:])
        assert_allclose(forecast, expected.forecast(3, future["x"].to_numpy()))
        assert list(found.append(future).fittedvalues.index[-3:]) == list(index[240:])
    assert results.get_forecast(3, future, rng=0).plot().axes


@pytest.mark.parametrize("freq", ["B", "SMS", "bh"])
def test_a_complete_business_calendar_is_continued(data, freq):
    index = pd.date_range("2001-01-01", periods=N, freq=freq)
    results = fit(AR, data.set_axis(index[:240]))
    assert results.nobs == 238 and list(results.forecast(3).index) == list(index[240:])


def test_a_first_holiday_in_later_data_is_no_gap(data):
    days = pd.bdate_range("2001-01-01", periods=241).delete(230)
    results = fit(AR, data.set_axis(days)[:200])
    assert results.predict(data.set_axis(days)).count() == results.append(data.set_axis(days)[200:]).nobs == 238


def test_trading_days_count_rows(data, method):
    days = pd.bdate_range("2001-01-01", periods=250).delete([10, 55, 130, 242])
    results = fit(FORMULA, data.set_axis(days[:240]), method)
    assert_same_fit(results, fit(FORMULA, data, method))
    assert "Lags count rows" in notes(results)
    exog = pd.Series([0.1, 0.2, 0.3], days[240:243], name="x")
    by_step = results.forecast(3, exog.to_numpy())
    assert list(by_step.index) == [1, 2, 3] and by_step.index.name == "step"
    for dated in (results.forecast(3, exog), results.forecast(days[240:243], exog[::-1])):
        assert list(dated.index) == list(exog.index) and list(dated) == list(by_step)
    assert results.get_forecast(3, exog.to_numpy()).plot().axes[0].get_xlabel() == "Steps ahead"
    with pytest.raises(ForecastError, match="next ones after"):
        results.forecast(days[:3], exog)


def test_dates_without_a_calendar_and_plain_labels_count_rows(data):
    gaps = np.random.default_rng(0).integers(1, 9, 240).cumsum()
    for index in (
        pd.Timestamp("2001-01-01") + pd.to_timedelta(gaps, "D"),
        [f"obs {k}" for k in range(240, 0, -1)],
    ):
        results = fit(AR, data.set_axis(index))
        assert_same_fit(results, fit(AR, data))
        assert "Lags count rows" in notes(results) and results.plot_diagnostics().axes
        assert results.get_forecast(2).plot().axes


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%d.%m.%Y",
        "%m/%d/%Y",
        "%d/%m/%Y %H:%M",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d %b %Y",
        "%B %d, %Y",
        "%Y-%m",
        "%YM%m",
        "%m/%Y",
        "%b %Y",
        "%Y%m",
    ],
)
def test_dates_as_text(data, spelling):
    expected = fit(AR, data.drop(data.index[50]))
    data.index = (data.index + pd.offsets.MonthEnd()).strftime(spelling)
    results = fit(AR, data.drop(data.index[50])[::-1])
    assert_same_fit(results, expected)
    assert results.fittedvalues.index[0] == data.index[2]
    assert str(results.forecast().index[0]).startswith("2020-01")


@pytest.mark.parametrize("make", [lambda i: i.to_period("Q").astype(str), lambda i: i.date, lambda i: i.astype(object)])
def test_quarters_as_text_and_date_objects(data, make, tmp_path):
    results = fit(AR, data.set_axis(make(pd.date_range("1950", periods=240, freq="QS")))[::-1])
    assert_same_fit(results, fit(AR, data))
    results.save(tmp_path / "fit")
    assert list(SPBKResults.load(tmp_path / "fit").resid.index) == list(results.resid.index)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda i: i.strftime("%d/%m/%y"), "four-digit year"),
        (lambda i: [*i.strftime("%Y-%m-%d")[:-1], "Total"], "'Total'"),
        (lambda i: pd.to_datetime(i.strftime("%d/%m/%Y"), format="%m/%d/%Y"), "swapped"),
        (lambda i: i.where(np.arange(240) != 7), "Row 7 .* no date"),
        (lambda i: i.where(np.arange(240) != 7, i[6]), "repeats 2000-07-01.*fit_many"),
        (lambda i: pd.MultiIndex.from_product([list("ab"), i[:120]]), "2000-01-01 is repeated.*fit_many"),
        (lambda i: [*range(239), 10**12], "mistyped"),
    ],
)
def test_an_index_that_cannot_be_trusted_is_refused_everywhere(data, make, message):
    results, bad = fit(AR, data), data.set_axis(make(data.index))
    for call in (
        lambda: fit(AR, bad),
        lambda: results.predict(bad),
        lambda: results.apply(bad),
        lambda: select_lags(bad, 2),
    ):
        with pytest.raises(DataError, match=message):
            call()


def test_dates_left_in_a_column_must_agree_with_the_rows(data):
    plain = data.rename_axis("date").reset_index()
    assert_same_fit(fit(AR, plain), fit(AR, data))
    for wrong in (
        plain[::-1].reset_index(drop=True),
        plain.drop(9).reset_index(drop=True),
        plain.set_axis(range(240, 0, -1)),
    ):
        with pytest.raises(DataError, match="set_index"):
            fit(AR, wrong)
    with pytest.raises(DataError, match="fit_many"):
        fit(AR, pd.concat([plain, plain], ignore_index=True))


def test_gaps_and_order_mean_the_same_at_every_entry_point(data, method):
    holed = data.drop(data.index[[30, 200]]).sample(frac=1, random_state=1)
    blank = holed.reindex(data.index)
    results = fit(FORMULA, blank, method)
    assert "6 rows were dropped" in notes(results)
    assert results.predict(holed).index.equals(holed.index)
    assert_allclose(results.predict(holed), results.predict(blank).loc[holed.index])
    assert select_lags(holed, 3).table.equals(select_lags(blank, 3).table)
    assert_same_fit(fit_many(FORMULA, holed.assign(g=0), "g", progress=False)[0], fit(FORMULA, blank))
    later = holed[holed.index > "2015"]
    assert_same_fit(SPBK.from_formula(FORMULA, blank[:"2015-01"]).fit().append(later, refit=True), fit(FORMULA, blank))


@pytest.mark.parametrize(
    ("label", "per_year", "following"),
    [
        (lambda year, part: f"{year}:{part}", 4, "2010Q1"),
        (lambda year, part: year + part / 10, 4, "2010Q1"),
        (lambda year, part: 100 * year + part, 4, "2010Q1"),
        (lambda year, part: year + part / 100, 12, "1970-01"),
        (lambda year, part: f"{year}.{part:02d}", 12, "1970-01"),
    ],
)
def test_a_year_followed_by_its_quarter_or_month(data, label, per_year, following):
    results = fit(AR, data.set_axis([label(1950 + k // per_year, 1 + k % per_year) for k in range(240)])[::-1])
    assert_same_fit(results, fit(AR, data))
    assert str(results.forecast().index[0]) == following


def test_working_days_as_periods_and_offsets_without_a_name_count_rows(data):
    drifting = pd.date_range("2000-01-30", periods=240, freq=pd.DateOffset(months=1))
    for index in (pd.bdate_range("2000-01-03", periods=240).to_period("D"), drifting):
        assert_same_fit(fit(AR, data.set_axis(index)), fit(AR, data))


def test_a_column_of_years_must_not_run_backwards(data):
    with pytest.raises(DataError, match="'Year' is out of order"):
        fit(AR, data.assign(Year=data.index.year)[::-1].reset_index(drop=True))


def test_forecasts_up_to_a_date_and_past_the_last_nanosecond(data):
    results = fit(AR, data)
    assert results.forecast("2020-04").equals(results.forecast(4))
    assert results.forecast(pd.Timestamp("2020-02-01")).equals(results.forecast(2))
    with pytest.raises(ForecastError, match="no later date"):
        results.forecast("2019-04-01")
    yearly = fit(AR, data.set_axis(pd.date_range("2000", periods=240, freq="YS", unit="ns")))
    assert yearly.forecast(50).index[-1].year == 2289


def test_a_backtest_may_start_between_two_dates(data):
    assert len(SPBK.from_formula(AR, data).backtest("2019-10-15", progress=False).forecasts) == 2
