"""The series axis of tables and simulations, shocks to any column, and backtests of any forecasters."""

from dataclasses import FrozenInstanceError, dataclass, replace

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, autoregression, counts, fit, monthly
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.datasets import co2
from test_memory import FUNCTIONS, REMEMBERING
from test_noise import garch

from spbk_ts import SPBK, ExplosiveWarning, ForecastError
from spbk_ts.design import new_data
from spbk_ts.design.prepare import for_table, make_table
from spbk_ts.design.table import Table
from spbk_ts.forecasting.backtest.forecasters import ModelForecaster, NaiveForecaster, Plan
from spbk_ts.forecasting.backtest.runner import Schedule, origins_from, run_forecasters
from spbk_ts.forecasting.future import Future, Shock, Starts, make_future
from spbk_ts.forecasting.limits import Limit, Limits
from spbk_ts.forecasting.parameter_draws import stabilised
from spbk_ts.forecasting.paths import simulate
from spbk_ts.forecasting.random_inputs import draw_inputs
from spbk_ts.smoothing.arma.roots import growth_factor, shrunk_to_stable
from spbk_ts.state import History
from spbk_ts.timeline.clock import Clock
from spbk_ts.timeline.long_frames import read_panel
from spbk_ts.timeline.steps import Steps

EXOG = {"x": [0.3, -1.0, 0.5]}


def tables_of(results, frames):
    """Their trends count from the first one's start."""
    tables = [make_table(results._fit.formula, frame, None) for frame in frames]
    clock = Clock(tables[0].timeline)
    return [replace(table, first_step=int(clock.steps_at(table.timeline.index)[0])) for table in tables]


def stacked(tables):
    """The tables as the series of one panel."""
    rows = pd.concat([table.frame().assign(series=k) for k, table in enumerate(tables)])
    panel = read_panel(rows, ["series"], None)
    return Table.of({name: rows[name] for name in tables[0].columns}, panel)


def ragged(data):
    """Series of several lengths, one of them with a gap."""
    return [data[:150], data[160:175], data[180:].drop(data.index[190])]


def paths_of(results, table, paths=6, level=False, shock=Shock(), exog=EXOG):  # noqa: B008
    """From the end of each of the table's series, with the same random numbers."""
    found, series = results._fit, np.arange(len(table.offsets) - 1)
    future = Future.stack([make_future(found.formula, table.series(k), 3, exog) for k in series])
    origins = table.dates_at(Steps(table.offsets[1:] - 1)) + 1
    starts = Starts(History.of(found, for_table(found.formula, table)), series, origins, future)
    inputs = draw_inputs(found, 3, paths, np.random.default_rng(0)).repeated(len(starts))
    return simulate(found, table, starts, inputs, level, shock).values


def assert_stacked_paths_equal_separate_ones(results, frames, **options):
    tables = tables_of(results, frames)
    apart = np.concatenate([paths_of(results, table, **options) for table in tables])
    assert_allclose(paths_of(results, stacked(tables), **options), apart, rtol=1e-9, atol=1e-11)
    assert np.ptp(apart[:, 0].mean(axis=1)) > 0


@pytest.mark.parametrize("term", [*REMEMBERING, "lag(y, [1, 3]) + trend() + season('year')", "np.log(9 + diff(x))"])
def test_no_term_reads_another_series(data, term):
    results = fit(f"y ~ {term}", data, namespace=FUNCTIONS)
    tables, formula = tables_of(results, ragged(data)), results._fit.formula
    together = for_table(formula, stacked(tables))
    for k, table in enumerate(tables):
        alone, part = for_table(formula, table), together.series(k)
        assert_array_equal(part.rows.array, alone.rows.array)
        for own in formula.terms:
            assert_allclose(part.column(own), alone.column(own), rtol=1e-9, atol=1e-11)
    assert_stacked_paths_equal_separate_ones(results, ragged(data))


def test_each_series_keeps_its_own_volatility_residuals_and_level(method):
    wild = np.exp(garch(900)[["y"]] / 10).assign(x=autoregression([0.0], 900, 1)["y"].to_numpy())
    results = fit("diff(np.log(y)) ~ lag(y, 1) + x", wild, method)
    assert results._fit.noise.volatility.persistence is not None
    assert_stacked_paths_equal_separate_ones(results, [wild[:400], wild[400:700], wild[700:]], level=True, paths=120)
    slow = monthly().assign(y=lambda frame: frame["x"] + autoregression([0.8], 240)["y"].to_numpy())
    results = fit("y ~ x", slow, method)
    assert results._fit.noise.memory.order
    assert_stacked_paths_equal_separate_ones(results, [slow[:100], slow[100:].drop(slow.index[-2])])


def test_series_of_counts_are_simulated_together():
    data = counts()
    assert_stacked_paths_equal_separate_ones(fit("y ~ lag(y, 1) + x", data, family="poisson"), ragged(data), paths=50)


def test_a_missing_value_is_named_in_its_own_series(data):
    results = fit(FORMULA, data)
    with pytest.raises(ForecastError, match="needs y at 2019-11-01"):
        paths_of(results, stacked(tables_of(results, [data[:100], data[100:].drop(data.index[-2])])))


def test_a_window_longer_than_the_past_reads_no_other_path(data):
    namespace, short = FUNCTIONS, data[-5:].set_axis(pd.period_range("1990-01", periods=5, freq="M").to_timestamp())
    window, function = (
        fit(f"y ~ linear({term})", data, namespace=namespace).apply(short).get_forecast(4, paths=10, rng=0).paths
        for term in ("lag(y, 1).rolling(28, min_periods=1).mean()", "month(lag(y, 1))")
    )
    assert_allclose(window, function)


@pytest.mark.parametrize(("sustained", "added"), [(False, [2, 0, 0]), (True, [2, 2, 2])])
def test_a_shock_to_an_outside_column_equals_another_future(data, sustained, added):
    results = fit("y ~ lag(y, 1) + lag(x, [0, 1])", data)
    table = results._state.design.table
    shocked = paths_of(results, table, shock=Shock(2.0, "x", sustained))
    assert_allclose(shocked, paths_of(results, table, exog={"x": np.add(EXOG["x"], added)}))
    assert np.abs(shocked - paths_of(results, table)).max() > 0.1


def test_a_sustained_shock_to_the_response_adds_up():
    results = fit("y ~ linear(lag(y, 1))", autoregression([0.5], 400))
    table, slope = results._state.design.table, results.params.iloc[1]
    effect = paths_of(results, table, 1, shock=Shock(1.0, sustained=True)) - paths_of(results, table, 1)
    assert_allclose(effect.ravel(), np.cumsum(slope ** np.arange(3)), atol=0.02)


@dataclass
class TrainingMean:
    def fit(self, training):
        mean = training.actual[: training.origin].mean()
        return lambda targets, seed: {"forecast": np.full(len(targets.entries), mean)}


def test_a_backtest_takes_any_forecasters(data):
    model = SPBK.from_formula(FORMULA, data)
    plan = Plan(model._sample, 2, None, 0.05, 1_000, False)
    forecasters = {"mean_": TrainingMean(), "last_": NaiveForecaster(1), "": ModelForecaster(model._sample, False)}
    table, errors = run_forecasters(plan, forecasters, Schedule(origins_from(plan, -4), 1, None, False, 0))
    first = table.xs(1, level="step")
    assert_allclose(first["mean_forecast"], data["y"].expanding().mean().shift()[-4:])
    assert_allclose(first["last_forecast"], data["y"].shift()[-4:])
    assert table["forecast"].equals(model.backtest(-4, 2, progress=False).forecasts["forecast"]) and not errors


def test_a_prediction_dates_its_rows_once(monkeypatch):
    data = np.exp(garch(800)[["y"]] / 10)
    results, calls, place = fit("diff(np.log(y)) ~ lag(y, 1)", data), [], new_data.place
    assert results._fit.noise.volatility.persistence is not None
    monkeypatch.setattr(new_data, "place", lambda *given, **named: calls.append(1) or place(*given, **named))
    results.get_prediction(data[-50:], level=True)
    assert len(calls) == 1


def test_one_unusable_response_does_not_cost_the_others_their_say_in_the_volatility():
    data = np.exp(garch(800)[["y"]]).assign(x=np.arange(800.0) % 9)
    results = fit("np.log(y) ~ linear(x)", data[:700])
    expected = results.volatility(data.assign(y=data["y"].mask(np.arange(800) == 750)))
    assert expected[700:].std() > 0.05
    for cell in (0.0, "n/a"):
        spoilt = data.astype({"y": object})
        spoilt.iloc[750, 0] = cell
        assert_allclose(results.volatility(spoilt), expected)


def test_a_fit_cannot_be_changed(results):
    with pytest.raises(FrozenInstanceError):
        results._fit.known_noise = None


def test_the_record_counts_how_often_a_limit_binds_and_notes_only_what_matters():
    limits = Limits()
    assert list(limits.clip(Limit.SHOCKS, np.arange(100.0), 0, 97)[-3:]) == [97, 97, 97]
    limits.clip(Limit.MEAN_SHIFT, np.arange(100.0), 30, 99)
    limits.clip(Limit.MEAN_SHIFT, np.arange(100.0), 5, 99)
    assert (limits.shares[Limit.SHOCKS], limits.shares[Limit.MEAN_SHIFT]) == (0.02, 0.3)
    assert list(limits.notes()) == [Limit.MEAN_SHIFT] and "30%" in limits.notes()[Limit.MEAN_SHIFT]


def test_a_forecast_says_which_limits_shaped_it():
    assert not fit("y ~ lag(y, 1)", autoregression([0.5], 500)).get_forecast(12, rng=0).notes
    walks = (fit("y ~ linear(lag(y, 1))", autoregression([1.0], 100, seed)) for seed in range(6))
    for results in walks:
        noted = any("unit root" in note for note in results.get_forecast(2, rng=0).notes)
        assert noted == (results.params.iloc[1] + 1.96 * results.bse.iloc[1] > 1)
    large = fit("y ~ linear(lag(y, 1))", counts()[:-1], family="poisson").append(counts()[-1:].assign(y=30))
    assert "On 100% of the paths a past value" in large.get_forecast(2, rng=0).notes[-1]


def largest_root(lags, coefs):
    return np.abs(np.roots(np.append(1, -np.bincount(lags, coefs)[1:]))).max()


@pytest.mark.parametrize("seed", range(5))
def test_roots_are_numpys(seed):
    lags, coefs = np.array([1, 12, 2, 1]), np.random.default_rng(seed).normal(0.3, 0.4, 4)
    assert growth_factor(lags, coefs) == pytest.approx(max(largest_root(lags, coefs), 1), rel=1e-6)
    fixed = np.array([0, 0, 0, 0.4])
    found = largest_root(lags, shrunk_to_stable(lags, coefs, fixed) + fixed)
    assert found == pytest.approx(min(largest_root(lags, coefs + fixed), 1), abs=1e-5)


def test_every_draw_is_stable_and_their_mean_is_the_estimate():
    lags, estimates = np.array([1, 2]), np.array([1.3, -0.35])
    half = np.random.default_rng(0).normal(0, 0.1, (100, 1, 2))
    drawn = (half * [[1], [-1]]).reshape(-1, 2)
    found, share = stabilised(lags, estimates, drawn)
    assert share == pytest.approx(np.mean([largest_root(lags, estimates + row) >= 1 for row in drawn])) and share > 0.2
    assert max(largest_root(lags, estimates + row) for row in found) < 1 and np.abs(found.mean(axis=0)).max() < 1e-15


def test_beyond_the_data_curves_follow_the_linear_regression_of_their_part(data):
    results = fit("y ~ lag(y, 1) + x + linear(lag(y, 2))", data)
    rows = data.assign(y1=data["y"].shift(), y2=data["y"].shift(2)).dropna()
    part = rows["y"] - results.params.iloc[1] * rows["y2"]
    expected = np.linalg.lstsq(rows[["y1", "x"]].assign(one=1), part, rcond=None)[0][:2]
    assert_allclose([results.component(term, 99, derivative=1)["estimate"].item() for term in results.terms], expected)


def test_curves_of_an_explosive_series_go_on_at_a_unit_root():
    results = fit("y ~ lag(y, 1)", autoregression([1.04], 200))
    assert results.component("lag(y, 1)", 1e9, derivative=1)["estimate"].item() == pytest.approx(1, abs=1e-6)
    with pytest.warns(ExplosiveWarning, match="factor of 1.04"):
        steps = results.forecast(50).diff()
    assert steps.iloc[-1] == pytest.approx(steps.iloc[5], rel=0.01)


@pytest.mark.filterwarnings("ignore::spbk_ts.SPBKWarning")
@pytest.mark.parametrize("rows", [33, 54, 244])
def test_a_product_of_past_values_does_not_leave_its_factors_to_explode(rows):
    y = co2.load_pandas().data["co2"].interpolate().resample("MS").mean().rename("y")[:rows]
    assert np.abs(fit("y ~ linear(lag(y, 1)) * linear(lag(y, 2))", y).forecast(24) - y.mean()).max() < 3 * np.ptp(y)
