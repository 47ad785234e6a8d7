"""Properties that hold on every calendar, and however the dates are written."""

import io
from functools import cache

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spbk_ts import SPBK

QUICK = settings(max_examples=200, derandomize=True, deadline=None, database=None)
ROWS = 160
_WEEKS = pd.to_timedelta(7 * np.cumsum(np.resize([4, 4, 5], ROWS)), "D")
CALENDARS = {
    "numbers": (pd.RangeIndex(5, 5 + 2 * ROWS, 2), "season(8)"),
    "years": (pd.Index(1950 + np.arange(ROWS) / 12), "season('year')"),
    "month ends": (pd.date_range("1999-12-31", periods=ROWS, freq="ME"), "season('year')"),
    "month starts": (pd.date_range("1999-12-01", periods=ROWS, freq="MS"), "season(12)"),
    "half months": (pd.date_range("1999-12-01", periods=ROWS, freq="SMS"), "season('year')"),
    "fiscal quarters": (pd.period_range("1950Q1", periods=ROWS, freq="Q-MAR"), "season('year')"),
    "4-4-5": (pd.Timestamp("2005-01-01") + _WEEKS, "season('year')"),
    "weeks": (pd.date_range("2020-01-01", periods=ROWS, freq="W"), "season(13)"),
    "days": (pd.date_range("2021-02-01", periods=ROWS, tz="Europe/Berlin"), "season('week')"),
    "days with a gap": (pd.date_range("2021-02-01", periods=ROWS + 30).delete(slice(50, 80)), "season(7)"),
    "working days": (pd.bdate_range("2020-01-01", periods=ROWS), "season(5)"),
    "trading days": (pd.bdate_range("2020-01-01", periods=ROWS + 4).delete([9, 40, 41, 100]), "season('week')"),
    "hours": (pd.date_range("2021-03-25", periods=ROWS, freq="h", tz="Europe/London"), "season('day')"),
    "opening hours": (pd.date_range("2021-03-01 09:00", periods=ROWS, freq="bh"), "season('day')"),
    "durations": (pd.timedelta_range("0s", periods=ROWS, freq="90s"), "season(10)"),
    "irregular": (pd.to_datetime(np.cumsum(np.random.default_rng(0).integers(1, 9**6, ROWS)), unit="s"), "season(6)"),
}
ZONED = [name for name, (index, _) in CALENDARS.items() if getattr(index, "tz", None)]
DATED = [name for name, (index, _) in CALENDARS.items() if isinstance(index, pd.DatetimeIndex)]


@cache
def fitted(calendar, lagged):
    index, season = CALENDARS[calendar]
    data = pd.DataFrame(np.random.default_rng(1).standard_normal((ROWS, 2)), index.rename("when"), ["y", "x"])
    data["y"] += np.arange(ROWS) / 10 + np.sin(np.arange(ROWS))
    formula = f"y ~ trend() + {season} + x" + " + linear(lag(y, 1)) + linear(lag(x, 2))" * lagged
    return data, SPBK.from_formula(formula, data).fit()


@st.composite
def subsets(draw):
    """Rows anywhere, or evenly spaced."""
    if draw(st.booleans()):
        return np.array(sorted(draw(st.sets(st.integers(2, ROWS - 1), min_size=1, max_size=30))))
    return np.arange(draw(st.integers(2, 40)), ROWS, draw(st.integers(1, 30)))


@settings(QUICK, max_examples=400)
@given(st.sampled_from(sorted(CALENDARS)), st.booleans(), subsets(), st.booleans())
def test_a_subset_of_the_fitted_rows_that_holds_its_lags_predicts_their_fitted_values(calendar, lagged, rows, reverse):
    data, results = fitted(calendar, lagged)
    expected = results.fittedvalues.reindex(data.index)
    subset = data.iloc[np.unique(rows[:, None] - np.arange(3 if lagged else 1))]
    if expected.iloc[rows].notna().any():
        found = results.predict(subset[::-1] if reverse else subset)
        assert_allclose(found.loc[data.index[rows]], expected.iloc[rows], atol=1e-9)
        assert_allclose(found.dropna(), expected.loc[found.dropna().index], atol=1e-9)


def through_csv(data):
    return pd.read_csv(io.StringIO(data.to_csv()), index_col=0)


SPELLINGS = [
    through_csv,
    lambda data: data.set_axis(data.index.map(pd.Timestamp.isoformat)),
    lambda data: data.set_axis(pd.Index(data.index.to_pydatetime(), object)),
    lambda data: data.set_axis(data.index.as_unit("s")),
    lambda data: data.set_axis(pd.DatetimeIndex(list(data.index))),
]


@settings(QUICK, max_examples=60)
@given(st.sampled_from(DATED), st.booleans(), st.sampled_from(SPELLINGS))
def test_the_spelling_of_dates_changes_nothing(calendar, lagged, spell):
    data, results = fitted(calendar, lagged)
    assert_allclose(results.predict(spell(data[70:])), results.predict(data[70:]), atol=1e-9)
    again = SPBK.from_formula(results.model.formula, spell(data)).fit()
    assert_allclose(again.fittedvalues, results.fittedvalues, atol=1e-7)
    assert_allclose(again.predict(data[70:]), results.predict(data[70:]), atol=1e-7)


@settings(QUICK, max_examples=40)
@given(st.sampled_from(ZONED), st.booleans(), st.sampled_from(["UTC", "Asia/Kolkata", "America/Denver"]), st.booleans())
def test_a_time_zone_changes_nothing(calendar, lagged, zone, as_text):
    data, results = fitted(calendar, lagged)
    moved = through_csv(data.tz_convert(zone)) if as_text else data.tz_convert(zone)
    assert_allclose(results.predict(moved), results.predict(data), atol=1e-9)
    assert_allclose(results.apply(moved[:100]).forecast(3, [0] * 3), results.apply(data[:100]).forecast(3, [0] * 3))
    assert_allclose(results.apply(data[:100]).append(moved[100:]).fittedvalues, results.fittedvalues, atol=1e-9)
