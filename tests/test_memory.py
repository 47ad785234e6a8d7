"""Terms that read other rows than their own: windows, the whole past, and figures of the whole sample."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_paths_follow_predict, assert_same_fit, fit, notes
from numpy.testing import assert_allclose

from spbk_ts import SPBK, DataError, ForecastError, FormulaError, LookaheadWarning, SPBKResults

FUNCTIONS = {
    "smooth": lambda v: v.ewm(span=8).mean(),
    "month": lambda v: v.rolling(28, min_periods=1).mean(),
    "signed_root": lambda v: np.sign(v) * np.sqrt(np.abs(v)),
    "since_start": lambda v: v - v.iloc[0],
    "demean": lambda v: v - v.mean(),
    "filled": lambda v: v.interpolate(),
}
REMEMBERING = [
    "y.shift(1)",
    "y.shift(2).diff(3)",
    "lag(y,1).pct_change(2).clip(-2, 2)",
    "y.shift().rolling(7).median()",
    "y.rolling(5, closed='left').std()",
    "lag(y,1).rolling(2 * 14, min_periods=1).mean()",
    "lag(y,1).rolling(4).apply(np.ptp, raw=True)",
    "lag(y,1).rolling(9).corr(x)",
    "lag(y.ewm(span=60).mean(), 1)",
    "lag(y,1).ewm(alpha=0.3, adjust=False).mean()",
    "np.sqrt((lag(y,1)**2).ewm(halflife=4).mean())",
    "lag(y,1).ewm(com=5).std()",
    "lag(y,1).expanding().mean()",
    "lag(y,2).expanding(5).var()",
    "lag(y.cumsum(),1)",
    "I(lag(y.cummax(),1) - lag(y,1))",
    "lag((y > 0).cumsum(),1)",
    "lag((y > 0).rolling(9).sum(),1)",
    "lag(y.ffill(),1)",
    "lag(y,3).fillna(0)",
    "lag(y,1).ewm(span=5).mean().rolling(3).max()",
    "I(lag(y,1) - y.mean())",
    "I(lag(y,1) * x.cumsum())",
    "lag(smooth(y),1)",
    "month(lag(y,1))",
    "signed_root(lag(signed_root(y),1))",
    "lag(since_start(y),1)",
    "lag(y,1).groupby(x > 0).cumsum()",
    "I(lag(y,1) * y.index.month)",
]
FROM_THE_START = [
    "t - t.min()",
    "t - t.iloc[0]",
    "t - np.mean(t)",
    "(t - t.mean()) / t.std()",
    "(day - day.min()).dt.days",
    "(y.index - y.index[0]).days",
    "np.arange(len(t))",
    "np.arange(1, t.size + 1) / len(t)",
    "(0 * t + 1).cumsum()",
    "since_start(t)",
]


@pytest.mark.parametrize("term", REMEMBERING)
def test_a_forecast_step_equals_predict_on_the_data_extended_by_its_path(data, term):
    data.iloc[100, 0] = np.nan
    assert_paths_follow_predict(fit(f"y ~ {term}", data, namespace=FUNCTIONS), data)


@pytest.mark.filterwarnings("ignore::spbk_ts.ExtrapolationWarning")
@pytest.mark.filterwarnings("ignore:Every prediction is NaN")
@pytest.mark.parametrize("term", REMEMBERING)
def test_later_data_give_the_values_of_the_whole_series_or_none(data, term):
    results = fit(f"y ~ {term}", data[:150], namespace=FUNCTIONS)
    whole = results.predict(data)
    for start in (100, 150, 160):
        try:
            later = results.predict(data[start:]).dropna()
        except DataError as error:
            assert start == 160 and "where the data start" in str(error)
            continue
        assert len(later) >= 80 or start == 160
        assert_allclose(later, whole[later.index], atol=1e-7)
    expected = results.append(data[150:]).forecast(1, [0.5])
    assert_allclose(results.apply(data[140:]).forecast(1, [0.5]), expected)


def test_two_spellings_of_a_window_forecast_alike_whatever_the_last_rows_hold():
    rng, y = np.random.default_rng(0), np.ones(300)
    for t in range(28, 300):
        y[t] = rng.poisson(0.15 + 0.85 * y[t - 28 : t].mean())
    data = pd.DataFrame({"y": np.append(y, np.zeros(70))})
    first, second = (
        fit(f"y ~ linear({term})", data, namespace=FUNCTIONS).get_forecast(20, paths=100, rng=0).predicted_mean
        for term in ("lag(y,1).rolling(28, min_periods=1).mean()", "month(y.shift())")
    )
    assert_allclose(first, second)
    assert first.iloc[-1] > 1.2 * first.iloc[0]  # the window fills up with simulated values


@pytest.mark.parametrize("term", FROM_THE_START)
def test_a_trend_never_restarts(term, tmp_path):
    days = pd.date_range("2022", periods=400)
    data = pd.DataFrame({"t": np.arange(400), "day": days}, days)
    data["y"] = 0.05 * data["t"] + np.random.default_rng(0).standard_normal(400)
    fit(f"y ~ linear({term})", data[:300], namespace=FUNCTIONS).save(tmp_path / "fit")
    results, line = SPBKResults.load(tmp_path / "fit", FUNCTIONS), fit("y ~ linear(t)", data[:300])
    assert_allclose(results.predict(data[300:]), line.predict(data[300:]))
    assert_allclose(results.forecast(3, data[300:]), line.forecast(3, data[300:]))
    assert_allclose(results.append(data[300:]).fittedvalues, line.predict(data))
    for later in (data[350:], data[350:].reset_index(drop=True)):
        try:
            assert_allclose(results.predict(later), line.predict(later))
        except DataError as error:
            assert "where the data start" in str(error)


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(x - x.mean())", lambda x, past: x - past.mean()),
        ("x.clip(upper=x.quantile(0.9))", lambda x, past: x.clip(upper=past.quantile(0.9))),
        ("np.abs(x - x[x > 0].median())", lambda x, past: (x - past[past > 0].median()).abs()),
        ("np.abs(center(x))", lambda x, past: (x - past.mean()).abs()),
        (
            "C(np.digitize(x, np.percentile(x, [30, 60])))",
            lambda x, past: x.gt(past.quantile(0.3)) * 1 + x.gt(past.quantile(0.6)),
        ),
        ("C(pd.qcut(x, 3, labels=False))", lambda x, past: x.gt(past.quantile(1 / 3)) * 1 + x.gt(past.quantile(2 / 3))),
    ],
)
def test_a_figure_of_the_sample_is_a_constant_of_each_fit(data, term, by_hand):
    plain, written = f"y ~ lag(y,1) + {'C(z)' if term.startswith('C') else 'z'}", f"y ~ lag(y,1) + {term}"
    early, made = fit(written, data[:150]), data.assign(z=by_hand(data["x"], data["x"][:150]))
    assert_allclose(early.predict(data[200:]), fit(plain, made[:150]).predict(made[200:]), atol=1e-7)
    assert_same_fit(early.append(data[150:], refit=True), fit(written, data))
    found, expected = (
        SPBK.from_formula(*given).backtest(150, refit=False, paths=20, progress=False).forecasts
        for given in ((written, data), (plain, made))
    )
    assert_allclose(found, expected, atol=1e-6)


def test_a_figure_inside_a_function_is_refused(data):
    with pytest.raises(FormulaError, match="in the formula itself"):
        fit("y ~ demean(x)", data, namespace=FUNCTIONS)


@pytest.mark.filterwarnings("ignore::spbk_ts.FailedFitWarning")
@pytest.mark.parametrize("term", ["x.bfill()", "lag(x.interpolate(), 1)", "lag(filled(x), 1)"])
def test_filling_from_later_rows_warns_and_a_backtest_sees_no_later_row(data, term):
    data.iloc[[215, 228, 229], 1] = np.nan
    found = []
    for frame in (data, data.assign(x=data["x"].where(np.arange(240) < 230, 3 * data["x"] + 1))):
        with pytest.warns(LookaheadWarning, match="later rows"):
            model = SPBK.from_formula(f"y ~ lag(y,1) + {term}", frame, namespace=FUNCTIONS)
        found.append(model.backtest(225, 3, paths=20, progress=False).forecasts.sort_index()[: data.index[229]])
    assert len(found[0]) >= 3 and found[0].equals(found[1])
    assert "filled" in term or "later rows" in notes(model.fit())


@pytest.mark.parametrize("term", ["x.fillna(0)", "x.ewm(span=4).mean()", "np.fmax(x, 0)", "x.rolling(3, 1).sum()"])
def test_a_future_that_was_not_given_is_never_filled_in(data, term):
    results = fit(f"y ~ lag(y,1) + {term}", data)
    for exog, date in [(None, "2020-01-01"), ([1.0], "2020-02-01"), ([1.0, np.nan, 1], "2020-02-01")]:
        with pytest.raises(ForecastError, match=f"'x', which exog lacks at {date}"):
            results.forecast(3, exog)


def test_a_gap_in_exog_is_taken_as_meant_if_the_data_had_such_gaps(data):
    results = fit("y ~ x.fillna(0)", data.assign(x=data["x"].where(data["x"] > 0)))
    assert results.forecast(2, [np.nan, 1]).equals(results.forecast(2, [0.0, 1]))
    with pytest.raises(ForecastError, match="lacks at 2020-02-01"):
        results.forecast(2, [np.nan])


def test_a_gap_inside_the_last_window_is_named(data):
    data.iloc[-4, 0] = np.nan
    with pytest.raises(ForecastError, match="needs y at 2019-09-01"):
        fit("y ~ lag(y,1).rolling(6).mean()", data).forecast()


def test_a_comparison_is_missing_where_its_window_is(data):
    assert fit("y ~ I(x.rolling(5).mean() > 0)", data).nobs == 236
    assert fit("y ~ x.shift(3).gt(0).astype(int)", data).nobs == 237
    assert fit("y ~ x.isna()", data.assign(x=data["x"].where(data["x"] > 0))).nobs == 240


def test_too_much_work_on_whole_histories_is_refused(data):
    with pytest.raises(ForecastError, match="fewer paths"):
        fit("y ~ lag(smooth(y),1)", data, namespace=FUNCTIONS).get_forecast(100, paths=50_000)
