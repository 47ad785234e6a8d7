"""Backtesting the selection: each fit chooses its candidates and their weights anew, from earlier rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.automatic.average import Average
from spbk_ts.automatic.past import Past, Task
from spbk_ts.automatic.search import Choice
from spbk_ts.design.table import Table
from spbk_ts.exceptions import SPBKError
from spbk_ts.forecasting.backtest.forecasters import Fitted, Targets, Training
from spbk_ts.forecasting.future import actual_future
from spbk_ts.forecasting.paths import path_quantiles


def _rows_before(table: Table, response: str, origin: int, window: int | None) -> Table:
    """With no response before any window."""
    earlier = table.before(origin)
    if window is None:
        return earlier
    dates = np.arange(len(earlier)) if earlier.panel is None else earlier.panel.dates
    y = np.where(dates >= origin - window, earlier.columns[response], np.nan)
    return replace(earlier, columns=earlier.columns | {response: y})


@dataclass(frozen=True)
class SelectionForecaster:
    """The average of the usual candidates, or of those that `only` chooses."""

    task: Task
    by: tuple[str, ...]
    only: Callable[[Past], Choice] | None = None

    def fit(self, training: Training) -> Fitted:
        plan, table = training.plan, training.plan.sample.design.table
        earlier = _rows_before(table, self.task.response, training.origin, plan.window)
        chosen = Average.chosen(self.task, self.by, earlier, n_jobs=1, only=self.only)

        def forecast(targets: Targets, seed: Any) -> dict[str, Array]:
            average = chosen
            if targets.origin != training.origin:
                average = replace(chosen, table=_rows_before(table, self.task.response, targets.origin, plan.window))
            places = dict(
                zip(
                    targets.series.tolist(),
                    np.split(np.arange(len(targets.entries)), targets.counts.cumsum()),
                    strict=False,
                )
            )
            futures = {}
            for number in places.keys() & average.choices.keys():  # from its last row, which may lie before the origin
                first = table.offsets[number] + len(average.pasts[number].y)
                entries = np.arange(first, targets.entries[places[number][-1]] + 1)
                futures[number] = actual_future(average.formula, table, entries[None])
            columns, errors = np.full((3, len(targets.entries)), np.nan), list[SPBKError]()
            for number, paths in average.paths(
                dict(sorted(futures.items())), plan.paths, np.random.default_rng(seed)
            ).items():
                if isinstance(paths, SPBKError):
                    errors.append(paths)
                    continue
                paths, shares = paths[-len(places[number]) :], [plan.alpha / 2, 1 - plan.alpha / 2]
                limits = path_quantiles(paths, shares, average.pasts[number].kind)
                columns[:, places[number]] = paths.mean(axis=1), *limits
            if errors and np.isnan(columns[0]).all():
                raise errors[0]
            return dict(zip(["forecast", "lower", "upper"], columns, strict=True))

        return forecast
