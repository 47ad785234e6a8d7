"""Generalised impulse responses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts.design.table import Table, time_column
from spbk_ts.exceptions import SPBKError
from spbk_ts.forecasting.future import Future, check_steps, make_future, outside_columns, step_labels
from spbk_ts.forecasting.paths import draw_innovations, simulate
from spbk_ts.formula.inverse import driven_columns
from spbk_ts.formula.syntax import TIME
from spbk_ts.formula.terms import Formula
from spbk_ts.inference.stability import warn_if_explosive
from spbk_ts.inputs.columns import take
from spbk_ts.plotting.forecasts import response_plot
from spbk_ts.state import State

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class ImpulseResponse:
    """The outcome of `SPBKResults.impulse_response`.

    Attributes
    ----------
    responses : DataFrame
        The mean effect at horizons 0, 1, ..., with a column for each shock; or for each history and shock, if a
        list of histories was given.
    name : str
        What responds.
    """

    responses: pd.DataFrame
    name: str

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw every column of `responses`."""
        return response_plot(self.responses, self.name, ax)


def _held_future(formula: Formula, table: Table, origin: int, steps: int, given: Future | None) -> Future:
    """Time goes on from the origin. Outside variables keep their last values, unless others are given."""
    columns = {name: take(table.columns[name], np.full(steps, origin - 1)) for name in outside_columns(formula)}
    columns |= {} if given is None else given.columns
    if formula.reads_time and (dates := table.timeline.clock.before(origin).following(steps)) is not None:
        columns[TIME] = time_column(dates)
    elif formula.reads_time and origin + steps <= len(table.timeline):
        columns[TIME] = table.read([TIME])[TIME][origin : origin + steps]
    return Future(step_labels(steps), columns, () if given is None else given.absent)


def impulse_responses(
    state: State,
    steps: int,
    shock: Any,
    history: Any,
    exog: Any,
    paths: int,
    level: bool,
    rng: np.random.Generator,
) -> ImpulseResponse:
    """Mean differences between paths with and without a shock, which share all their other noise."""
    fit, table, timeline = state.fit, state.design.table, state.design.table.timeline
    shocks = [arguments.number("shock", size) for size in np.ravel(shock).tolist()]
    several = isinstance(history, list | tuple | pd.Index | np.ndarray)
    starts = list(history) if several else [history]
    if not shocks or not starts:
        raise SPBKError("Give at least one shock and one history.")
    horizons = pd.RangeIndex(check_steps(steps) + 1, name="horizon")
    fit.check_functions()
    given = make_future(fit.formula, table, len(horizons), exog) if exog is not None else None
    innovations, columns = draw_innovations(fit, len(horizons), paths, rng), []
    for start in starts:
        origin = len(timeline) if start is None else timeline.steps[timeline.row_of(start)] + 1
        future = _held_future(fit.formula, table, origin, len(horizons), given)
        baseline = simulate(fit, table, origin, future, innovations, level)
        for size in shocks:
            columns.append((simulate(fit, table, origin, future, innovations, level, size) - baseline).mean(axis=1))
    warn_if_explosive(fit, None if level else baseline)
    labels = pd.Index(shocks, name="shock")
    if several:
        ends = [timeline.labels[-1] if start is None else start for start in starts]
        labels = pd.MultiIndex.from_product([ends, shocks], names=["history", "shock"])
    name = driven_columns(fit.formula)[0] if level else fit.formula.response.name
    return ImpulseResponse(pd.DataFrame(np.column_stack(columns), horizons, labels), name)
