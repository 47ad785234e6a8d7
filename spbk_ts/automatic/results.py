"""What `select_model` returns."""

import os
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts._typing import Seed
from spbk_ts.automatic import report, saving  # noqa: F401  (saving tells storage how a selection is written)
from spbk_ts.automatic.average import Average
from spbk_ts.automatic.backtest import SelectionForecaster
from spbk_ts.automatic.past import parsed
from spbk_ts.automatic.pooled import pooled_formula
from spbk_ts.automatic.search import drift
from spbk_ts.design.prepare import prepare
from spbk_ts.exceptions import ExtrapolationWarning, FailedFitWarning, SPBKError, warn
from spbk_ts.families import read_family
from spbk_ts.forecasting.backtest import Backtest
from spbk_ts.forecasting.backtest.forecasters import Forecaster, ModelForecaster, Plan
from spbk_ts.forecasting.backtest.runner import Schedule, beside_naive, origins_from
from spbk_ts.forecasting.forecast import USUAL_PATHS, Forecast
from spbk_ts.forecasting.future import Future, make_future
from spbk_ts.forecasting.many import usual_paths
from spbk_ts.forecasting.panel_future import PanelFuture
from spbk_ts.formula.parser import quote
from spbk_ts.model import SPBK
from spbk_ts.storage import files
from spbk_ts.timeline.steps import Steps


class ModelSelection:
    """The outcome of `select_model`. With `by`, ``found[key]`` is one series' selection without the pooled model.

    Attributes
    ----------
    errors : dict
        With `by`, the exception of each series that has no forecast.
    """

    def __init__(self, average: Average) -> None:
        self._average, panel = average, average.table.panel
        self.errors = (
            {} if panel is None else dict(zip(panel.keys[list(average.errors)], average.errors.values(), strict=True))
        )

    def __repr__(self) -> str:
        return report.printed(self._average, self.table)

    def __getitem__(self, key: Hashable) -> "ModelSelection":
        average = self._average
        if average.table.panel is None:
            raise SPBKError("This selection is of one series. Only one that was made with by= has parts.")
        if (number := average.table.panel.number_of(key)) in average.errors:
            raise KeyError(f"{key!r} has no forecast: {average.errors[number]}")
        own = average.choices[number]._replace(pooled_weight=0.0)
        return ModelSelection(Average(average.task, (), average.pasts[number].given, {0: own}, {}))

    __iter__ = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (files.dumps(self._average, "selection"),)

    @cached_property
    def table(self) -> pd.DataFrame:
        """Each candidate's `formula`, `family` and `weight`; its `criterion` less the best one's; and the `reason`.

        With `by` it is indexed by series too.
        """
        return report.table_of(self._average)

    @cached_property
    def model(self) -> SPBK:
        """The best single candidate, ready to fit. With `by` it is the pooled model.

        Outliers are missing in its data. Since it was chosen on those data, its p-values are too small.
        """
        average = self._average
        if average.pool is not None:
            return SPBK._of(average.pool.fit.formula, average.pool.fit.design)
        if average.by:
            return SPBK._of(
                *prepare(parsed(pooled_formula(average.pasts), average.table, by=average.by), average.table)
            )
        (choice,), (past,) = average.choices.values(), average.pasts.values()
        best = choice.candidates[0]
        model = SPBK._of(*prepare(parsed(best.formula, past.table, read_family(best.family)), past.table))
        model._spare_rows = 2 if choice.note else model._spare_rows
        return model

    def forecast(self, steps: Any = 1, exog: Any = None) -> pd.Series:
        """The mean of `get_forecast` with a fixed seed, so the same numbers at every call."""
        return self.get_forecast(steps, exog, rng=0).predicted_mean

    def _futures(self, steps: Any, exog: Any) -> dict[int, Future]:
        average = self._average
        if not average.by:
            return {0: make_future(average.formula, average.table, steps, exog)}
        ahead = PanelFuture(average.formula, average.table, steps, exog)
        return {
            number: ahead.of(np.array([k]))
            for k, number in enumerate(ahead.series.tolist())
            if number in average.choices
        }

    def get_forecast(self, steps: Any = 1, exog: Any = None, paths: int = USUAL_PATHS, rng: Seed = None) -> Forecast:
        """Simulate the future in the data's own units. Each candidate has its weight's share of the paths.

        The arguments are those of `SPBKResults.get_forecast`.
        """
        average, futures = self._average, self._futures(steps, exog)
        table, paths = (
            average.table,
            usual_paths(average.table) if paths is USUAL_PATHS else arguments.whole("paths", paths),
        )
        size = sum(len(future.labels) for future in futures.values())
        arguments.affordable(f"{paths:,} paths × {size:,} steps", 4 * paths * size, "Ask for fewer paths or steps.")
        outcomes = average.paths(futures, paths, arguments.generator(rng))
        found = {number: own for number, own in outcomes.items() if not isinstance(own, SPBKError)}
        if failed := [own for own in outcomes.values() if isinstance(own, SPBKError)]:
            if not found:
                raise failed[0]
            warn(f"{len(failed)} of {len(outcomes)} series could not be forecast. {failed[0]}", FailedFitWarning)
        first, *others = (futures[number].labels for number in found)
        index, rows = first.append(others) if others else first, table.layout.steps
        dates = table.timeline.index_at(Steps(table.dates_at(rows)))
        if (panel := table.panel) is not None:
            index = panel.index_of(np.repeat(list(found), list(map(len, found.values()))), index)
            dates = panel.index_of(panel.series[rows.where], dates)
        history = pd.Series(table.columns[average.task.response][rows.where], dates, name=average.task.response)
        kinds = {average.pasts[number].kind for number in found}
        notes = report.notes_of(average) + report.below_zero(average, found)
        if message := report.far_outside(average, {number: futures[number] for number in found}):
            warn(message, ExtrapolationWarning)
            notes.append(message)
        frame = pd.DataFrame(np.vstack(list(found.values())), index, pd.RangeIndex(paths, name="path"), copy=False)
        return Forecast(frame, history, notes, "real" if "real" in kinds else max(kinds))

    def backtest(
        self,
        start: Any,
        steps: int = 1,
        *,
        refit: bool | int = True,
        window: int | None = None,
        baseline: str | None = None,
        alpha: float = 0.05,
        paths: int = 1_000,
        n_jobs: int | None = None,
        progress: bool = True,
        rng: Seed = 0,
    ) -> Backtest:
        """Forecast the later part of the data from rolling origins. Each fit selects again, from earlier rows only.

        The arguments are those of `SPBK.backtest`. The default baseline is a random walk with drift, from one cycle to
        the next if there is a season.
        """
        task, by, table = self._average.task, self._average.by, self._average.table
        mean = SPBK._of(*prepare(parsed(f"{quote(task.response)} ~ 1", table, by=by), table))
        other: Forecaster = SelectionForecaster(task, by, drift)
        if baseline is not None:
            other = ModelForecaster(mean._baseline(baseline, level=True), scored=False)
        plan = Plan.of(mean._sample, steps, window, alpha, paths, level=True)
        schedule = Schedule.of(origins_from(plan, start), refit, n_jobs, progress, rng)
        return beside_naive(plan, SelectionForecaster(task, by), other, schedule)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the data, the candidates and their estimates to one file. A failure leaves an older file whole."""
        files.save(self._average, path, "selection")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "ModelSelection":
        """Read what `save` wrote. The warning about trust is as for `SPBKResults.load`."""
        return cls(files.load(path, "selection"))


def _unpickled(saved: bytes) -> ModelSelection:
    return ModelSelection(files.loads(saved, "The pickle", "selection"))
