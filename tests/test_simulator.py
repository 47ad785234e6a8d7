"""The series axis of tables and simulations, shocks to any column, and backtests of any forecasters."""

from dataclasses import FrozenInstanceError, dataclass

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, autoregression, counts, fit, monthly
from numpy.testing import assert_allclose, assert_array_equal
from test_memory import FUNCTIONS, REMEMBERING
from test_noise import garch

from spbk_ts import SPBK, ForecastError
from spbk_ts.design import new_data
from spbk_ts.design.prepare import for_table, make_table
from spbk_ts.design.table import Table
from spbk_ts.forecasting.backtest.forecasters import ModelForecaster, NaiveForecaster, Plan
from spbk_ts.forecasting.backtest.runner import Schedule, origins_from, run_forecasters
from spbk_ts.forecasting.future import Shock, Start, make_future
from spbk_ts.forecasting.paths import simulate
from spbk_ts.forecasting.random_inputs import draw_inputs
from spbk_ts.state import History

EXOG = {"x": [0.3, -1.0, 0.5]}


def tables_of(results, frames):
    return [make_table(results._fit.formula, frame, None) for frame in frames]


def ragged(data):
    """Series of several lengths, one of them with a gap."""
    return [data[:150], data[160:175], data[180:].drop(data.index[190])]


def paths_of(results, table, paths=6, level=False, shock=Shock(), exog=EXOG):  # noqa: B008
    """From the end of each of the table's series, with the same random numbers."""
    found, starts = results._fit, []
    design = for_table(found.formula, table)
    for k in range(len(table.timelines)):
        own = design.series(k)
        starts.append(Start(History.of(found, own), len(own.table), make_future(found.formula, own.table, 3, exog), k))
    inputs = draw_inputs(found, 3, paths, np.random.default_rng(0)).repeated(len(starts))
    return simulate(found, table, starts, inputs, level, shock).values


def assert_stacked_paths_equal_separate_ones(results, frames, **options):
    tables = tables_of(results, frames)
    apart = np.concatenate([paths_of(results, table, **options) for table in tables])
    assert_allclose(paths_of(results, Table.stack(tables), **options), apart, rtol=1e-9, atol=1e-11)
    assert np.ptp(apart[:, 0].mean(axis=1)) > 0


@pytest.mark.parametrize("term", [*REMEMBERING, "lag(y, [1, 3]) + trend() + season('year')", "np.log(9 + diff(x))"])
def test_no_term_reads_another_series(data, term):
    results = fit(f"y ~ {term}", data, namespace=FUNCTIONS)
    tables, formula = tables_of(results, ragged(data)), results._fit.formula
    stacked = for_table(formula, Table.stack(tables))
    for k, table in enumerate(tables):
        alone, part = for_table(formula, table), stacked.series(k)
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
        paths_of(results, Table.stack(tables_of(results, [data[:100], data[100:].drop(data.index[-2])])))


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
        return lambda origin, steps, seed: {"forecast": np.full(steps, mean)}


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
