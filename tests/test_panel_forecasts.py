"""A panel's later data: predictions, appended rows and series, forecasts, responses, backtests and saving."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import fit_panel, panel
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from spbk_ts import SPBK, DataError, FailedFitWarning, ForecastError, SPBKError, SPBKResults
from spbk_ts.forecasting import many
from spbk_ts.noise.persistence import Persistence

FORMULA = "y ~ linear(lag(y, 1)) + x + linear(z) + C(g)"
WHOLE = panel(rows=33, noise_levels=0.5)
PAST, FUTURE = WHOLE.query("t <= 2030"), WHOLE.query("t > 2030")
EXOG = FUTURE[["g", "t", "x", "z"]]


@pytest.fixture(scope="module")
def results():
    return fit_panel(FORMULA, PAST)


def test_predictions_come_in_the_callers_order_with_lags_from_the_same_series(results):
    shuffled = WHOLE.sample(frac=1, random_state=0)
    found, appended = results.predict(shuffled), results.append(FUTURE)
    assert found.index.equals(shuffled.index) and found[shuffled["t"] == 2001].isna().all()
    assert_allclose(found.sort_index().dropna(), appended.fittedvalues)
    assert_allclose(appended.fittedvalues[results.fittedvalues.index], results.fittedvalues)
    assert_allclose(results.append(FUTURE, refit=True).params, fit_panel(FORMULA, WHOLE).params)
    with pytest.raises(DataError, match="must come after 2030 in"):
        results.append(PAST[-3:])
    with pytest.raises(DataError, match="between the dates"):
        results.append(FUTURE.assign(t=FUTURE["t"] + 0.5))
    with pytest.raises(DataError, match="same type"):
        results.predict(FUTURE.astype({"g": str}))


def test_terms_that_remember_go_on_from_the_stored_rows():
    results = fit_panel("y ~ x.ewm(span=4).mean() + trend() + C(g)", PAST)
    assert_allclose(results.predict(FUTURE), results.predict(WHOLE)[FUTURE.index])


def test_an_unseen_series_has_no_fixed_level_but_the_common_random_one(results):
    with pytest.raises(DataError, match="no level for the series 99"):
        results.predict(FUTURE.assign(g=FUTURE["g"].replace(3, 99)))
    random = fit_panel("y ~ linear(z) + random(g)", PAST)
    found = random.get_prediction(pd.DataFrame({"g": [99, 3], "z": 1.0}))
    assert found.predicted_mean[0] == pytest.approx(random.params.sum()) and found.se_mean[0] > 3 * found.se_mean[1]


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ linear(z) + C(g)", None),
        ("scaled(y) ~ x:random(g) + C(g)", None),
        ("I(1 * (y > level)) ~ x + C(g)", "poisson"),
        ("y ~ linear(z) + random(g) + linear(z):random(g)", None),
    ],
)
def test_an_appended_copy_of_a_series_gets_that_series_effects(formula, family):
    results = fit_panel(formula, PAST, family, reweight=False)
    copy = PAST.query("g == 3").assign(g=99)
    at_once, in_two = results.append(copy), results.append(copy[:20]).append(copy[20:])
    size = results.resid[3].std()
    assert_allclose(
        at_once.fittedvalues[99], results.fittedvalues[3], atol=0.25 * size if "random" in formula else 1e-6
    )
    assert_allclose(at_once.volatility()[99], results.volatility()[3], rtol=0.2)
    assert_allclose(at_once.params, results.params)
    if "scaled" not in formula:  # whose scale is that of the first rows
        assert_allclose(in_two.fittedvalues, at_once.fittedvalues, atol=0.05 * size)
    loaded = pickle.loads(pickle.dumps(at_once))
    exog = pd.DataFrame({"x": [0.0], "z": 0.0})
    assert loaded.forecast(1, exog).equals(at_once.forecast(1, exog)) and 99 in loaded.forecast(1, exog).index
    assert loaded.summary().as_text() == at_once.summary().as_text()


def test_a_series_that_begins_before_the_fit_lies_before_it_on_the_trend():
    results = fit_panel("y ~ linear(trend()) + C(g)", PAST)
    earlier = results.append(PAST.query("g == 3").assign(g=99, t=lambda own: own["t"] - 5))
    assert_allclose(earlier.fittedvalues[results.fittedvalues.index], results.fittedvalues)
    assert earlier.resid[99].mean() == pytest.approx(0, abs=1e-9)


def test_forecasts_of_all_series_are_their_own_recursions(results):
    forecast, rows = results.get_forecast(3, EXOG.sample(frac=1, random_state=0), rng=0), WHOLE.copy()
    assert forecast.paths.index.equals(pd.MultiIndex.from_frame(FUTURE[["g", "t"]]))
    for year in (2031, 2032, 2033):
        rows.loc[rows["t"] == year, "y"] = results.predict(rows)
    assert_allclose(forecast.predicted_mean, rows.loc[FUTURE.index, "y"], atol=0.03)
    spreads, sizes = forecast.se_mean.xs(2031, level="t"), PAST.groupby("g")["size"].first()
    assert spreads.corr(sizes) > 0.9 and (spreads / sizes).median() == pytest.approx(1.05, abs=0.12)
    assert [ax.get_title() for ax in forecast.plot(series=[3, 5]).axes] == ["3", "5"]
    with pytest.raises(SPBKError, match="no series 99"):
        forecast.plot(series=99)


def test_exog_can_be_shared_undated_or_needless(results):
    shared = pd.DataFrame({"x": [0.5, -1.0], "z": [0.0, 1.0]})
    long = pd.concat([shared.assign(g=g, t=[2031, 2032]) for g in range(12)], ignore_index=True)
    expected = results.forecast(2, long)
    for exog in (
        shared,
        shared.to_dict("list"),
        shared.set_axis([2031, 2032]),
        long.drop(columns="t"),
        long.set_index(["g", "t"]),
    ):
        assert results.forecast(2, exog).equals(expected)
    assert len(fit_panel("y ~ lag(y, 1) + linear(level) + random(g)", PAST).forecast(2)) == 24
    with pytest.raises(ForecastError, match="needs the future of 'x'"):
        results.forecast(2)


def test_each_series_goes_on_from_its_own_end_and_one_that_cannot_costs_only_itself():
    data = PAST.query("not (g == 2 and t > 2027)").assign(y=lambda own: own["y"].mask(own.eval("g == 5 and t == 2030")))
    results = fit_panel("y ~ lag(y, 1) + C(g)", data)
    with pytest.warns(FailedFitWarning, match="1 of 12 series.*In 5: .* needs y at 2030"):
        by_steps, by_date = results.forecast(2), results.forecast("2031")
    assert by_steps[2].index.tolist() == [2028, 2029] and by_steps[0].index.tolist() == [2031, 2032]
    assert by_date[2].index.tolist() == [2028, 2029, 2030, 2031] and 5 not in by_date.index


def test_a_level_for_each_date_does_not_stand_in_the_way_of_an_impulse_response():
    results = fit_panel("y ~ linear(lag(y, 1)) + linear(z) + C(g) + C(t)", PAST)
    found = results.impulse_response(3, 1, variable="z", sustained=True).responses[1]
    persistence, slope = results.params[["linear(lag(y, 1))", "linear(z)"]]
    assert_allclose(found, slope * np.cumsum(persistence ** np.arange(4)), rtol=0.02)


def test_dates_need_a_trend_or_random_levels_to_be_forecast():
    with pytest.raises(ForecastError, match=r"C\(t\) has a level for each date.*trend\(\)"):
        fit_panel("y ~ C(g) + C(t)", PAST).forecast(1)
    shocks = 2 * np.random.default_rng(0).standard_normal(30)
    results = fit_panel("y ~ C(g) + random(t)", PAST.assign(y=PAST["z"] + shocks[PAST["t"] - 2001]))
    correlations = np.corrcoef(results.get_forecast(2, rng=0).paths.loc[[0, 1]])
    assert correlations[0, 2] == pytest.approx(shocks.var() / (1 + shocks.var()), abs=0.1) and correlations[0, 1] < 0.2


def test_paths_share_the_fits_error_also_across_batches(monkeypatch):
    monkeypatch.setattr(many, "_BATCH_PATHS", 2_000)
    results = fit_panel("y ~ linear(z) + C(g)", PAST)
    with pytest.warns(match="far outside"):
        paths = results.get_forecast(1, {"z": [1_000.0]}, paths=1_000, rng=0).paths
    assert np.corrcoef(paths)[0, 1:].min() > 0.95
    assert paths.std(axis=1).mean() == pytest.approx(1_000 * results.bse["linear(z)"], rel=0.1)


def test_paths_that_would_not_fit_leave_their_means_and_quantiles(results, monkeypatch):
    whole = results.get_forecast(3, EXOG, paths=400, rng=0)
    monkeypatch.setattr(many, "MOST_HELD", 1_000)
    brief = pickle.loads(pickle.dumps(results.get_forecast(3, EXOG, paths=400, rng=0)))
    assert_frame_equal(brief.summary_frame(), whole.summary_frame())
    assert_allclose(brief.quantile(0.33), whole.quantile(0.33), atol=0.15)
    with pytest.raises(SPBKError, match="would not fit in memory"):
        _ = brief.paths


def test_the_errors_memory_stays_within_each_series():
    results = fit_panel("y ~ linear(z) + C(g) + ar(1)", PAST)
    static = results.predict(FUTURE).to_numpy().reshape(12, 3)
    carried = np.outer(results.resid.xs(2030, level="t"), results.params["ar(1)"] ** np.arange(1, 4))
    assert_allclose(results.forecast(3, EXOG), (static + carried).ravel(), atol=0.1)


def test_volatility_starts_again_in_each_series():
    persistence, shocks = Persistence(0.2, 0.9, 0.8, 1.0), np.random.default_rng(0).standard_normal((3, 10))
    together = persistence.factors(shocks.ravel(), np.tile(np.arange(10), 3))
    assert_allclose(together, np.concatenate([persistence.factors(own, None) for own in shocks]))


def test_scaled_series_are_forecast_in_their_own_units():
    data = PAST.assign(y=PAST["y"] + 20)
    small, large = (
        fit_panel("scaled(y) ~ lag(scaled(y), 1)", data.assign(y=data["y"] * units)).forecast(2, level=True)
        for units in (1, 10.0 ** data["g"])
    )
    assert_allclose(large, small * 10.0 ** small.index.get_level_values("g"), rtol=1e-5)
    assert_allclose(small.xs(2031, level="t"), data.groupby("g")["y"].last(), atol=3)
    lone = SPBK.from_formula("scaled(y) ~ linear(x)", data[:30]).fit()
    assert_allclose(lone.fittedvalues + lone.resid, data["y"][:30] / data["y"][:30].mean())


def test_impulse_responses_and_projections_stay_within_the_series():
    model = SPBK.from_formula("y ~ linear(lag(y, 1)) + linear(z) + C(g)", panel(300, 20, lag=0.7), by="g", time="t")
    results = model.fit()
    expected = results.params["linear(z)"] * results.params["linear(lag(y, 1))"] ** np.arange(4)
    for history in (None, 3, (3, 2010)):
        found = results.impulse_response(3, 1.0, variable="z", history=history, paths=50)
        assert_allclose(found.responses[1.0], expected, atol=1e-6)
    assert results.impulse_response(1, 1.0, history=[3, 4], paths=50).conf_int().shape == (2, 4)
    corrected, plain = (model.local_projections("z", 3, debias=debias).responses[1.0] for debias in (True, False))
    assert abs(corrected[3] - expected[3]) < 0.05 < expected[3] - plain[3]


def test_a_backtest_goes_by_date_and_sees_only_earlier_rows():
    data = WHOLE.query("not (g == 2 and t > 2031) and not (g == 4 and t < 2031)")
    model = SPBK.from_formula(FORMULA, data, by="g", time="t")
    backtest = model.backtest(2031, 2, paths=400, progress=False)
    table, first = backtest.forecasts, fit_panel(FORMULA, data.query("t < 2031")).forecast(2, EXOG)
    assert table.index.names == ["g", "t", "step"] and table.loc[2].index.tolist() == [(2031, 1)]
    assert table.loc[4].index.tolist() == [(2033, 1)]  # once it has a level
    assert_allclose(table["forecast"].xs((2031, 1), level=["t", "step"]), first.xs(2031, level="t"), atol=0.05)
    y = data.set_index(["g", "t"])["y"]
    assert_allclose(table["actual"], y[table.index.droplevel("step")])
    assert table["naive_forecast"][0, 2032, 2] == y[0, 2030]
    assert backtest.summary()["nobs"].tolist() == [32, 20] and backtest.plot(series=3).axes[0].get_ylabel() == "y in 3"
    recent = model.backtest(2033, window=10, paths=400, progress=False).forecasts["forecast"]
    with pytest.warns(FailedFitWarning, match="In 2: x needs the future"):
        expected = fit_panel(FORMULA, data.query("2022 <= t < 2033")).forecast(1, data.query("t == 2033"))
    assert_allclose(recent, expected, atol=0.05)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HAC"}, {"cov_kwds": {"groups": ["a", "t"]}}])
def test_saved_panels_give_the_same_numbers(tmp_path, options):
    data, exog = (frame.assign(a=frame["g"] // 3, b=(frame["g"] % 3).astype(str)) for frame in (PAST, EXOG))
    model = SPBK.from_formula("y ~ lag(y, 1) + x:random(a, b) + C(a):C(b) + random(t)", data, by=["a", "b"], time="t")
    (results := model.fit(**options)).save(tmp_path / "panel")
    loaded = SPBKResults.load(tmp_path / "panel")
    assert loaded.summary().as_text() == results.summary().as_text()
    assert loaded.get_forecast(2, exog, 20, 0).paths.equals(results.get_forecast(2, exog, 20, 0).paths)
    assert_frame_equal(loaded.component("x:random(a, b)"), results.component("x:random(a, b)"))
    for again in (loaded.model, pickle.loads(pickle.dumps(model))):
        assert_allclose(again.fit(**options).bse, results.bse)


def test_a_missing_future_raises_the_public_error_for_a_panel_and_for_one_series():
    data = panel()
    for results in (fit_panel("y ~ x + C(g)", data), SPBK.from_formula("y ~ x", data[["y", "x"]]).fit()):
        with pytest.raises(ForecastError, match="future of 'x'") as caught:
            results.forecast(2, {"x": [0, np.nan]})
        assert caught.type is ForecastError
