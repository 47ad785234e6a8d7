"""select_model: its candidates, its average, and what it makes of awkward series."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.arima.model import ARIMA

from spbk_ts import (
    SPBK,
    DataError,
    ExtrapolationWarning,
    FailedFitWarning,
    ForecastError,
    LoadError,
    ModelSelection,
    SPBKError,
    SPBKResults,
    backend,
    select_model,
)
from spbk_ts.automatic import trials
from spbk_ts.automatic.arima import Arima, fit_arima
from spbk_ts.automatic.criterion import Record, criteria
from spbk_ts.automatic.past import Regressor
from spbk_ts.forecasting.future import Future, step_labels
from spbk_ts.simulation import AdditiveProcess, example_6_1

pytestmark = pytest.mark.filterwarnings("ignore::spbk_ts.ConvergenceWarning")
many_selections = pytest.mark.skipif(backend() == "numpy", reason="each takes ten times as long with the NumPy filter")


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


def monthly(values, name="y"):
    return pd.Series(values, pd.period_range("2000-01", periods=len(values), freq="M"), name=name)


def sales(count=96, seed=0):
    """Growth of 1% a month, times a season."""
    t = np.arange(count)
    return monthly(100 * np.exp(0.01 * t + 0.25 * np.sin(np.pi * t / 6) + 0.02 * noise(count, seed)))


def with_outside(count=120):
    x, idle, g = noise(count, 1), noise(count, 2), np.where(noise(count, 3) > 0.5, "sale", "none")
    y = 50 + 3 * x + 4 * (g == "sale") + lfilter([1], [1, -0.6], noise(count))
    return pd.DataFrame({"y": y, "x": x, "idle": idle, "g": g}, monthly(y).index)


def many(count=6, length=40):
    parts = (monthly(10.0 ** (k % 3) * (200 + (1 + noise(length, k)).cumsum())) for k in range(count))
    return pd.concat([part.rename_axis("date").reset_index().assign(shop=f"s{k}") for k, part in enumerate(parts)])


def past_of(found):
    return found._average.pasts[0]


def weight_of(found, text):
    return found.table["weight"][found.table["formula"].str.contains(text, regex=False)].sum()


# The linear candidates

MODELS = [
    Arima(False, 0, ar=(1,), trend=True, seasons=12, outside=(Regressor("x"), Regressor("g", "sale"))),
    Arima(True, 1, ma=(1,), outside=(Regressor("x"),)),
    Arima(False, 12, ar=(1,), ma=(12,), outside=(Regressor("g", "sale"),)),
]


@pytest.mark.parametrize("gaps", [[], [30, 31, 77]])
@pytest.mark.parametrize("model", MODELS)
def test_a_linear_candidate_fits_and_forecasts_as_its_formula_does(model, gaps):
    data = with_outside(126)
    data["y"] += noise(126, 4).cumsum() * (model.difference == 1)  # or the MA root would be at its limit
    data, ahead = data[:120].copy(), data[120:].drop(columns="y")
    data.iloc[gaps, 0] = np.nan
    past = past_of(select_model(data, exog=["x", "g"]))
    fitted = fit_arima(model, past)[0]
    results = SPBK.from_formula(fitted.model.formula(past), data).fit(cov_type="nonrobust")
    assert fitted.model == model
    assert (np.abs(np.r_[fitted.coefs, fitted.process.coefs] - results.params) < 0.25 * results.bse).all()
    future = Future(step_labels(6), {"x": ahead["x"].to_numpy(), "g": pd.Categorical(ahead["g"])})
    paths, theirs = (
        fitted.paths(past, future, 4_000, np.random.default_rng(0)),
        results.get_forecast(6, ahead, rng=0, level=True),
    )
    assert (np.abs(paths.mean(axis=1) - theirs.predicted_mean) < 0.15 * theirs.se_mean).all()
    assert_allclose(paths.std(axis=1), theirs.se_mean, rtol=0.3)


def test_a_linear_candidate_is_statsmodels_arima():
    y = pd.Series(50 + lfilter([1, 0.4], [1, -0.7], noise(200)))
    past, peer = past_of(select_model(y)), ARIMA(y, order=(1, 0, 1)).fit()
    fitted = fit_arima(Arima(False, 0, (1,), (1,)), past)[0]
    assert_allclose(np.r_[fitted.coefs, fitted.process.coefs], peer.params[:3], atol=0.01)
    paths = fitted.paths(past, Future(step_labels(5), {}), 100, np.random.default_rng(0))
    assert_allclose(paths.mean(axis=1), peer.forecast(5), atol=0.02)


def test_candidates_are_judged_on_the_rows_that_they_share():
    errors = np.abs(noise(50))
    whole = Record(np.zeros(50), np.r_[np.full(10, 1e6), errors[10:]], 0)
    later = Record(np.r_[np.full(10, np.nan), np.zeros(40)], errors, 0)
    few = Record(np.r_[np.full(45, np.nan), np.zeros(5)], errors, 0)
    found = criteria([whole, later, few], 1e-9)
    assert found[0] == pytest.approx(found[1], abs=0.5) and found[2] == np.inf


@pytest.mark.parametrize("unit", [1e-8, 1e9])
@many_selections
def test_the_units_change_no_weight(unit):
    plain, scaled = select_model(sales()), select_model(sales() * unit)
    assert_allclose(scaled.table["weight"], plain.table["weight"], atol=0.01)
    assert_allclose(scaled.forecast(6), unit * plain.forecast(6), rtol=2e-3)


# What it finds


def test_it_finds_logarithms_and_the_season_from_the_dates():
    y = sales(108)
    found = select_model(y[:96])
    forecast = found.get_forecast(12, rng=0)
    assert weight_of(found, "np.log") > 0.9 and found.table["weight"].sum() == pytest.approx(1)
    assert forecast.predicted_mean.index.equals(y.index[96:])
    assert_allclose(forecast.predicted_mean, y[96:], rtol=0.07)
    assert found.forecast(12).equals(forecast.predicted_mean)
    assert forecast.plot().axes


def test_every_formula_can_be_fitted_and_the_model_is_the_first():
    data = with_outside()
    found = select_model(data, exog=["x", "idle", "g"])
    assert isinstance(found.model, SPBK) and found.model.formula == found.table["formula"].iloc[0]
    assert found.model.fit().nobs >= 108
    for formula in found.table["formula"]:
        assert SPBK.from_formula(formula, data).formula == formula


def test_the_printed_form_has_formulas_weights_reasons_and_a_caution():
    found = select_model(sales())
    formula, _, weight, _, reason = found.table.iloc[0]
    assert all(part in str(found) for part in (formula, f"{weight:.2f}", reason, "p-values", "too small"))


@many_selections
def test_period_stands_in_for_dates():
    y = sales()
    assert_allclose(select_model(y.to_numpy(), period=12).forecast(6), select_model(y).forecast(6), rtol=1e-3)
    assert not select_model(y, period=1).table["formula"].str.contains("season").any()


def test_curves_are_taken_where_they_earn_it_and_not_elsewhere():
    curved = select_model(example_6_1().simulate(400, rng=0))
    assert {"lag(y, 2)", "lag(y, 3)"} <= set(curved.model.fit().terms) and curved.table["weight"].iloc[:2].sum() > 0.99
    assert not len(select_model(pd.Series(lfilter([1], [1, -0.6], noise(400)))).model.fit().terms)


@many_selections
def test_a_curve_in_a_long_lag_is_not_taken_for_a_unit_root():
    process = AdditiveProcess({1: lambda u: 0.6 * np.sin(u), 12: lambda w: 1.3 * np.arctan(w)})
    for seed in range(4):
        assert select_model(process.simulate(400, rng=seed)).model.formula.startswith("y ~ ")


def test_a_column_called_np_is_modelled_in_logarithms_like_any_other():
    found, usual = select_model(sales().rename("np")), select_model(sales())
    assert "np.log(np)" in found.model.formula
    assert_allclose(found.model.fit().forecast(3, level=True), usual.model.fit().forecast(3, level=True))


def test_an_outside_variable_far_beyond_its_past_gets_a_warning():
    found = select_model(with_outside(), exog="x")
    assert not found.get_forecast(2, {"x": [0, 3]}).notes
    with pytest.warns(ExtrapolationWarning, match="x is 100 at 2010-02"):
        assert "x is 100" in found.get_forecast(2, {"x": [0, 100]}).notes[-1]


def test_outside_variables_are_used_if_they_matter():
    data = with_outside(126)
    found, ahead = select_model(data[:120], exog=["x", "idle", "g"]), data[120:].drop(columns="y")
    assert "x" in found.model.formula and "g" in found.model.formula and weight_of(found, "idle") < 0.5
    raised = found.forecast(6, ahead.assign(x=ahead["x"] + 1)) - found.forecast(6, ahead)
    assert_allclose(raised, 3, atol=0.4)
    with pytest.raises(ForecastError, match="'x'.*2010-04"):
        found.forecast(6, ahead[:3])
    with pytest.raises(SPBKError, match="'Sale'"):
        found.forecast(6, ahead.assign(g="Sale"))


@many_selections
def test_hourly_data_get_the_day_and_the_week():
    dates = pd.date_range("2024-01-01", periods=24 * 42, freq="h")
    mean = 100 + 10 * np.sin(2 * np.pi * dates.hour.to_numpy() / 24) - 15 * (dates.day_of_week.to_numpy() >= 5)
    found = select_model(pd.Series(mean + noise(len(dates)), dates)[:-168])
    assert "season('day')" in found.model.formula and "season('week')" in found.model.formula
    assert np.abs(found.forecast(168) - mean[-168:]).mean() < 1


@pytest.mark.parametrize(
    ("draw", "family"),
    [
        (lambda rng: rng.poisson(3, 150), "poisson"),
        (lambda rng: rng.poisson(4, 150) * (rng.random(150) < 0.2), "negative_binomial"),
        (lambda rng: rng.random(150) < 0.3, "binomial"),
        (lambda rng: np.where(rng.random(150) < 0.3, "yes", "no"), "binomial"),
    ],
)
def test_counts_and_yes_or_no_series_get_a_family(draw, family):
    y = pd.Series(draw(np.random.default_rng(0)))
    found, mean = select_model(y), (y == "yes" if isinstance(y[0], str) else y).mean()
    paths = found.get_forecast(5, rng=0).paths.to_numpy()
    assert found.table["family"].iloc[0] == family and found.model._formula.family.name == family
    assert (paths >= 0).all() and not (paths % 1).any() and (family != "binomial" or paths.max() == 1)
    assert paths.mean() == pytest.approx(mean, rel=0.3)


@many_selections
def test_the_forecast_of_rare_events_stays_near_their_rate():
    rng = np.random.default_rng(0)
    series = (1 + rng.poisson(2, (20, 40))) * (rng.random((20, 40)) < 0.15)
    ratios = [select_model(y).get_forecast(4, paths=500, rng=0).predicted_mean.mean() / y.mean() for y in series]
    assert np.mean(ratios) == pytest.approx(1, abs=0.15) and max(ratios) < 2


def test_amounts_that_are_mostly_zero_keep_their_mean_and_their_sign():
    rng = np.random.default_rng(0)
    y = rng.exponential(7.3, 300) * (rng.random(300) < 0.25)
    paths = select_model(y).get_forecast(5, rng=0).paths.to_numpy()
    assert paths.min() == 0 and paths.mean() == pytest.approx(y.mean(), rel=0.25)


@many_selections
@pytest.mark.slow
def test_intervals_cover_a_random_walk():
    hits = []
    for seed in range(60):
        y = 100 + noise(46, seed).cumsum()
        limits = select_model(y[:40]).get_forecast(6, paths=400, rng=0).conf_int(0.1).to_numpy()
        hits.append((limits[:, 0] <= y[40:]) & (y[40:] <= limits[:, 1]))
    assert 0.82 < np.mean(hits) < 0.97


# Awkward series


@pytest.mark.parametrize("count", [5, 6, 9, 10, 11, 13, 16, 21])
@pytest.mark.parametrize(
    "draw",
    [lambda n: 10 + noise(n), lambda n: np.arange(n) % 3, lambda n: np.arange(n) % 2, lambda n: -(1.5 ** np.arange(n))],
)
@many_selections
def test_any_five_values_get_a_forecast_and_a_model(count, draw):
    found = select_model(monthly(draw(count)))
    assert np.isfinite(found.get_forecast(30, paths=50, rng=0).paths).all(axis=None)
    assert found.model.fit().nobs >= 4
    assert ("falls back" in str(found)) == (count <= 10)


@pytest.mark.parametrize("value", [0, 1, 7.5, -3e9])
@pytest.mark.parametrize("count", [5, 70])
def test_a_constant_series_gets_the_naive_forecast(value, count):
    found = select_model(monthly([value] * count))
    assert_allclose(found.get_forecast(3).summary_frame().drop(columns="mean_se"), value, rtol=1e-9, atol=1e-9)
    assert "naive" in str(found) and "naive" in found.get_forecast(3).notes[0]


@pytest.mark.parametrize(
    "y",
    [
        3.5 * np.arange(64),
        np.tile([1, 0, 0, 1], 16),
        1.0 * np.arange(64),
        np.tile([5.5, 1, 9, 2], 16),
        1.1 ** np.arange(64),
    ],
)
def test_a_series_without_noise_is_continued(y):
    assert_allclose(select_model(y[:60], period=4).forecast(4), y[60:], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("gaps", [[3, 40, 41, 42], [94], [95], [88, 93, 94, 95], range(20), range(1, 96, 5)])
@pytest.mark.parametrize("absent", [False, True])
@many_selections
def test_gaps_hardly_move_the_forecast(gaps, absent):
    y = sales(108)
    given = y[:96].mask(np.isin(np.arange(96), gaps))
    forecast = select_model(given.dropna() if absent else given).forecast("2008-12")
    assert_allclose(forecast[-12:], y[96:], rtol=0.12)


@pytest.mark.parametrize("place", [0, 50, 90, 95])
@pytest.mark.parametrize("factor", [0, 30])
@many_selections
def test_an_outlier_is_set_aside_and_named(place, factor):
    y = sales()
    spoilt = y.where(np.arange(96) != place, factor * y)
    found = select_model(spoilt)
    assert_allclose(found.forecast(12), select_model(y).forecast(12), rtol=0.05)
    assert str(y.index[place]) in str(found)


def test_working_days_with_holidays_keep_their_weekdays_and_irregular_dates_have_no_season():
    dates = pd.bdate_range("2023-01-02", "2023-12-15").delete([14, 60, 61, 108, 177, 222])
    y = pd.Series(100 + 9 * (dates.day_of_week == 0) + noise(len(dates)), dates)
    assert_allclose(select_model(y).forecast(6), [109, 100, 100, 100, 100, 109], atol=1)
    assert select_model(y).forecast(pd.to_datetime(["2023-12-19"])).iloc[0] == pytest.approx(100, abs=1)
    uneven = pd.Timestamp("2020") + pd.to_timedelta(np.exp(noise(len(y))).cumsum(), "D")
    found = select_model(y.set_axis(uneven))
    assert len(found.forecast(3)) == 3 and not found.table["formula"].str.contains("season").any()


def test_a_new_level_and_an_explained_spike_are_no_outliers():
    y = 100 + (2 + 0.3 * noise(60)).cumsum()
    assert select_model(y - 20 * (np.arange(60) == 59)).forecast().iloc[0] < y[-1] - 10
    promotion = 1.0 * np.isin(np.arange(60), [20, 45])
    found = select_model(pd.DataFrame({"y": y + 50 * promotion, "promotion": promotion}), exog="promotion")
    assert found.forecast(1, {"promotion": [1]}).iloc[0] == pytest.approx(y[-1] + 52, abs=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": [1.0, 2, np.nan, 3, 4]}, "at least 5 values"),
        ({"data": monthly([1, 2, np.inf, 4, 5, 6])}, "infinite.*2000-03"),
        ({"data": monthly(["1,5", "2,5", "3", "4", "5"])}, "numbers as text"),
        ({"data": with_outside().rename(columns={"y": "z"})}, "endog="),
        ({"data": with_outside(), "endog": "yy"}, "Did you mean 'y'"),
        ({"data": with_outside(), "endog": "y", "exog": "y"}, "cannot be in exog"),
        ({"data": sales(), "period": 1.5}, "period"),
        ({"data": sales(), "period": "year"}, "period"),
        ({"data": many(), "time": "date", "endog": "y"}, "by="),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(SPBKError, match=message):
        select_model(**arguments)


def test_a_forecast_says_if_a_positive_series_may_turn_negative():
    found = select_model(42 - np.arange(40) + 0.3 * noise(40))
    assert "below 0" in found.get_forecast(9).notes[0] and not select_model(sales()).get_forecast(9).notes


def test_the_data_are_not_changed():
    y = sales().where(np.arange(96) != 50, 1e6)
    before = y.copy()
    select_model(y).forecast(3)
    assert y.equals(before)


# Many series


@pytest.fixture(scope="module")
def pooled():
    return select_model(many(), by="shop", time="date", progress=False)


def test_many_series_share_a_pooled_model(pooled):
    forecast = pooled.get_forecast(3, rng=0)
    assert forecast.paths.index.names == ["shop", "date"] and len(forecast.paths) == 18
    assert_allclose(pooled.table["weight"].groupby("shop").sum(), 1)
    assert "scaled(" in pooled.model.formula and 0.5 < weight_of(pooled, "scaled(") < 5
    assert pooled.model.fit().forecast(3, level=True).index.equals(forecast.paths.index)
    last = many().groupby("shop")["y"].last()
    assert_allclose(forecast.predicted_mean.groupby("shop").first(), last, rtol=0.02)
    assert forecast.plot().axes and "6 series" in str(pooled)


def test_one_of_many_series_is_selected_as_it_would_be_alone(pooled):
    alone = select_model(many().query("shop == 's2'").set_index("date")["y"])
    assert pooled["s2"].table.equals(alone.table) and pooled["s2"].forecast(3).equals(alone.forecast(3))


@many_selections
def test_workers_change_no_number(pooled):
    with joblib.parallel_config(backend="loky"):
        other = select_model(many(), by="shop", time="date", n_jobs=2, progress=False)
    assert other.forecast(3).equals(pooled.forecast(3))


def test_a_series_that_is_too_short_costs_only_itself():
    first = many(1).reset_index(drop=True)
    odd = [
        first[:3].assign(shop="short"),
        first[:7].assign(shop="young"),
        first.assign(shop="flat", y=4.0),
        first.assign(shop="counts", y=np.arange(40) * 7 % 4),
    ]
    with pytest.warns(FailedFitWarning, match="'short'"):
        found = select_model(pd.concat([many(), *odd]), by="shop", time="date", progress=False)
    forecast = found.forecast(2)
    assert isinstance(found.errors["short"], DataError) and "short" not in forecast.index
    assert len(forecast) == 18 and forecast["young"].index[0] == pd.Period("2000-08") and (forecast["flat"] == 4).all()


@many_selections
def test_many_series_take_their_own_outside_variables():
    long = pd.concat(
        {k: with_outside(66).assign(y=lambda d, k=k: d["y"] + k * d["x"]) for k in (0, 5)}, names=["shop", "date"]
    ).reset_index()
    known = long["date"] < "2005-01"
    found, ahead = select_model(long[known], by="shop", time="date", exog=["x", "g"], progress=False), long[~known]
    assert np.abs(found.forecast(6, ahead.drop(columns="y")).to_numpy() - ahead["y"]).mean() < 2


def test_series_on_different_calendars_are_refused():
    weeks = [
        pd.DataFrame({"shop": k, "date": pd.date_range(f"2024-01-0{k}", periods=30, freq="7D"), "y": noise(30)})
        for k in (1, 2)
    ]
    with pytest.raises(DataError, match="one frequency"):
        select_model(pd.concat(weeks), by="shop", time="date")


# Saving and backtests


@pytest.mark.parametrize("case", ["linear", "curves", "counts", "pooled"])
def test_a_selection_is_saved_whole(case, pooled, tmp_path):
    found = {
        "linear": lambda: select_model(sales().where(np.arange(96) != 50, 1e6)),
        "curves": lambda: select_model(example_6_1().simulate(200, rng=0)),
        "counts": lambda: select_model(np.random.default_rng(0).poisson(2, 80)),
        "pooled": lambda: pooled,
    }[case]()
    found.save(path := tmp_path / "found.spbk")
    for loaded in (ModelSelection.load(path), pickle.loads(pickle.dumps(found))):
        assert loaded.table.equals(found.table) and str(loaded) == str(found)
        assert loaded.forecast(4).equals(found.forecast(4)) and loaded.model.formula == found.model.formula
    with pytest.raises(LoadError, match="ModelSelection.load"):
        SPBKResults.load(path)


@many_selections
def test_a_backtest_selects_from_earlier_rows_only():
    y = sales(60)
    changed = y.where(np.arange(60) < 57, -y)
    one, other = (select_model(own).backtest(55, 2, progress=False).forecasts for own in (y, changed))
    early = one.index.get_level_values("date") - one.index.get_level_values("step") < y.index[57]
    assert one[early].drop(columns="actual").equals(other[early].drop(columns="actual"))
    assert not np.allclose(one[~early]["forecast"], other[~early]["forecast"], rtol=0.1)
    assert one["forecast"].iloc[0] == pytest.approx(select_model(y[:55]).forecast().iloc[0], rel=0.005)


@pytest.mark.parametrize(("refit", "selections"), [(True, 4), (2, 2), (False, 1)])
@many_selections
def test_a_backtest_selects_as_often_as_it_refits(refit, selections, monkeypatch):
    found, counts, real = select_model(sales(60)), [], trials.Trials.ranked_arimas
    monkeypatch.setattr(trials.Trials, "ranked_arimas", lambda self: counts.append(self.past.count) or real(self))
    summary = found.backtest(-4, refit=refit, window=50, progress=False).summary()
    assert counts == [50] * selections and summary["rmse"][1] < summary["naive_rmse"][1]


def test_a_backtest_takes_outside_variables_gaps_and_a_baseline():
    data = with_outside()
    data.iloc[[100, 112], 0] = np.nan
    found = select_model(data, exog=["x", "g"]).backtest(108, 2, refit=False, baseline="y ~ 1", progress=False)
    assert not found.errors and found.summary()["nobs"][1] == 11 and (found.summary()["rmse_ratio"] < 0.6).all()


def test_many_series_are_backtested_together(pooled):
    found = pooled.backtest(-2, 2, paths=100, progress=False)
    assert found.summary()["nobs"].tolist() == [12, 6]
    assert_allclose(found.forecasts["forecast"], found.forecasts["actual"], rtol=0.03)


def test_the_model_of_a_handful_of_values_still_fits_after_pickling():
    model = select_model(pd.Series([1.0, 3, 2, 5, 4], name="y"), progress=False).model
    assert pickle.loads(pickle.dumps(model)).fit().params.equals(model.fit().params)
