"""Simulating many series of one fit, a batch at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.table import Table
from spbk_ts.exceptions import FailedFitWarning, ForecastError, SPBKWarning
from spbk_ts.forecasting.cautions import cautions_about, observed
from spbk_ts.forecasting.forecast import KEPT_SHARES, PATHS, Forecast, SummarisedForecast, kind_of_values, notes_on
from spbk_ts.forecasting.future import Starts, named_in, step_labels
from spbk_ts.forecasting.limits import Limits
from spbk_ts.forecasting.panel_future import PanelFuture
from spbk_ts.forecasting.paths import Paths, path_quantiles, simulate
from spbk_ts.forecasting.random_inputs import inputs_of_series, shared_draws
from spbk_ts.inference.stability import below_zero
from spbk_ts.smoothing.grid import blocks
from spbk_ts.state import Fit, State
from spbk_ts.timeline.steps import Steps

_PATHS_IN_ALL, _LEAST_PATHS = 100_000, 250  # by default: of all series together, and of each
_BATCH_PATHS, _BATCH_VALUES = 40_000, 2_000_000  # so many paths stay in the processor's cache; and paths times steps
MOST_HELD = 20_000_000  # values, or 160 MB, up to which a forecast keeps its paths


def usual_paths(table: Table) -> int:
    return int(np.clip(_PATHS_IN_ALL // np.count_nonzero(np.diff(table.offsets)), _LEAST_PATHS, PATHS))


class Simulator:
    """Paths of a table's series, all of which share the draws of the fit's error.

    A series that lacks a value is left out. `first_error` then says why, for the first such one.
    """

    def __init__(self, fit: Fit, table: Table, paths: int, level: bool, rng: np.random.Generator) -> None:
        self._fit, self._table, self._paths, self._level, self._rng = fit, table, paths, level, rng
        self._draws, self.first_error = shared_draws(fit, paths, rng), None

    first_error: ForecastError | None

    def batches(self, starts: Starts) -> Iterator[tuple[Array, Paths]]:
        """Some of the starts at a time, with their paths."""
        size = max(min(_BATCH_PATHS, _BATCH_VALUES // starts.steps) // self._paths, 1)
        for chosen in (np.r_[rows] for rows in blocks(len(starts), size)):
            while len(chosen):
                some = starts if len(chosen) == len(starts) else starts.take(chosen)
                inputs = inputs_of_series(self._fit, some.series, some.steps, self._paths, self._draws, self._rng)
                try:
                    found = simulate(self._fit, self._table, some, inputs, self._level)
                except ForecastError as error:
                    if error._starts is None:
                        raise
                    self.first_error = self.first_error or ForecastError(str(error))
                    chosen = np.delete(chosen, error._starts)
                else:
                    yield chosen, found
                    break


def _extremes(batches: list[Paths]) -> Paths:
    """One record of several batches, each of which was cut down to what the cautions look at."""
    limits = Limits()
    for limit in limits.shares:
        limits.count(
            limit,
            np.average([one.limits.shares[limit] for one in batches], weights=[len(one.values) for one in batches]),
        )
    return Paths._make([*map(np.concatenate, list(zip(*batches, strict=True))[:-1]), limits])


def panel_forecast(
    state: State, steps: Any, exog: Any, paths: int, level: bool, rng: np.random.Generator
) -> tuple[Forecast, dict[type[SPBKWarning], str]]:
    """Simulate from the end of each series. Also returns what the caller must be warned of."""
    fit, table = state.fit.with_given(named_in(exog)), state.design.table
    assert table.panel is not None
    fit.check_functions()
    ahead, (name, past), kind = (
        PanelFuture(fit.formula, table, steps, exog),
        observed(fit.formula, state.design, level),
        kind_of_values(fit, level),
    )
    firsts, held = np.append(0, ahead.counts.cumsum()), ahead.counts.sum() * paths <= MOST_HELD
    width, done = paths if held else 2 + len(KEPT_SHARES), np.zeros(firsts[-1], bool)
    arguments.affordable("The forecast", firsts[-1] * width, "Ask for fewer steps.")
    kept, simulator, negative = (
        np.empty((firsts[-1], width)),
        Simulator(fit, table, paths, level, rng),
        np.zeros(firsts[-1]),
    )
    labels, cautions, whole = list[pd.Series](), dict[type[SPBKWarning], str](), None
    for count in np.unique(ahead.counts).tolist():
        alike, records = np.flatnonzero(ahead.counts == count), []
        future, places = ahead.of(alike), firsts[alike, None] + np.arange(count)
        labels.append(pd.Series(future.labels, places.ravel()))
        for chosen, found in simulator.batches(
            Starts(state.history, ahead.series[alike], ahead.origins[alike], future)
        ):
            rows, values = places[chosen].ravel(), found.values.reshape(-1, paths)
            means, done[rows], negative[rows] = values.mean(axis=1), True, np.mean(values < 0, axis=1)
            ends = np.stack([found.responses.min(axis=2), found.responses.max(axis=2)], axis=2)
            records.append(found._replace(responses=ends, values=means.reshape(-1, count, 1)))
            kept[rows] = (
                values
                if held
                else np.column_stack([means, values.std(axis=1), path_quantiles(values, KEPT_SHARES, kind).T])
            )
        if records:
            cautions = cautions_about(fit, whole := _extremes(records), past, step_labels(count)) | cautions
    if whole is None:
        raise simulator.first_error or ForecastError("There is no series to forecast.")
    if failed := np.count_nonzero(~done[firsts[:-1]]):
        cautions[FailedFitWarning] = (
            f"{failed} of {len(ahead.series)} series could not be forecast. {simulator.first_error}"
        )
    notes = notes_on(fit, future, whole, cautions, below_zero(name, past, float(negative[done].mean())))
    index = table.panel.index_of(
        ahead.series.repeat(ahead.counts)[done], pd.Index(pd.concat(labels).sort_index())[done]
    )
    rows, kept = table.panel.steps, kept if done.all() else kept[done]
    dates = table.timeline.index_at(Steps(table.dates_at(rows)))
    history = pd.Series(past[rows.where], table.panel.index_of(table.panel.series[rows.where], dates), name=name)
    if not held:
        return SummarisedForecast(kept.T, index, history, notes, kind), cautions
    return Forecast(
        pd.DataFrame(kept, index, pd.RangeIndex(paths, name="path"), copy=False), history, notes, kind
    ), cautions
