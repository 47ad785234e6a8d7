"""`select_model`: from the caller's data to a task and its table."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts.automatic.average import Average
from spbk_ts.automatic.past import Task, formula_text, parsed
from spbk_ts.automatic.results import ModelSelection
from spbk_ts.design.arrays import combine
from spbk_ts.design.builder import build
from spbk_ts.design.response import with_levels
from spbk_ts.design.table import Table
from spbk_ts.exceptions import DataError, FailedFitWarning, SPBKError, warn
from spbk_ts.families import read_family
from spbk_ts.formula.parser import quote
from spbk_ts.formula.terms import as_numbers
from spbk_ts.inputs.columns import categories, is_numeric, refuse_numbers_as_text
from spbk_ts.inputs.frames import as_pandas, column_key, select
from spbk_ts.selection import response_column
from spbk_ts.timeline.long_frames import read_by, read_panel, time_column_of, with_key_columns
from spbk_ts.timeline.panel import show_key
from spbk_ts.timeline.source import may_tell_time, read_timeline, with_time

_MOST_LEVELS = 60  # of an outside variable, as of any term without C()


def _periods(period: Any) -> tuple[float, ...] | None:
    if period is None:
        return None
    periods = {
        arguments.number("period", one, above=0) for one in (period if pd.api.types.is_list_like(period) else [period])
    }
    if any(one < 2 and one != 1 for one in periods):
        raise SPBKError(
            f"period is the number of rows in a cycle: at least 2, or 1 for no season. It is not {period!r}."
        )
    return tuple(sorted(periods))


def _with_outside(data: Any, endog: Any, exog: Any) -> tuple[pd.DataFrame, Any, list[Any]]:
    """One frame, the response's label if that is known, and those of the outside variables."""
    data, named = as_pandas(data), isinstance(exog, str | list | tuple | pd.Index | None)
    if not named:
        frame = combine(data, exog)
        return frame, endog or frame.columns[0], list(frame.columns[1:])
    frame = (
        data
        if isinstance(data, pd.DataFrame)
        else pd.DataFrame(data)
        if isinstance(data, dict)
        else combine(data, None)
    )
    return frame, endog, [] if exog is None else [exog] if isinstance(exog, str) else list(exog)


def _checked(table: Table, task: Task) -> Table:
    """With a response of numbers. One of two other values becomes 0 and 1."""
    column = table.columns[task.response]
    two_values = not is_numeric(column) and len(categories(column[~pd.isna(column)])[1]) <= 2
    text = formula_text(quote(task.response), map(quote, task.outside))
    formula = parsed(text, table, read_family("binomial" if two_values else None))
    design = build(formula.all_terms, table, formula.scope)  # which refuses infinities
    with table.naming_cells():
        y = as_numbers(with_levels(formula, design).response, column)
        for name in task.outside:
            refuse_numbers_as_text(name, own := table.columns[name])
            if not is_numeric(own) and (count := len(categories(own[~pd.isna(own)])[1])) > _MOST_LEVELS:
                raise DataError(
                    f"{name} has {count} categories, and the limit is {_MOST_LEVELS}. Leave it out of exog."
                )
    return replace(table, columns=table.columns | {task.response: y})


def _require_common_calendar(table: Table) -> None:
    """A series that has only every so many of the shared dates would have no row next to another."""
    assert (panel := table.panel) is not None
    rows = panel.steps.array
    for number, own in enumerate(np.split(rows, rows.searchsorted(table.offsets[1:-1]))):
        if len(own) > 2 and np.diff(own).min() > 1:
            raise DataError(
                f"The series {show_key(panel.keys[number])} has no two dates in a row on the calendar that the series "
                "share. Round the dates to one frequency, or select for each frequency by itself."
            )


def select_model(
    data: Any,
    *,
    endog: str | None = None,
    exog: Any = None,
    time: Any = None,
    by: Any = None,
    period: Any = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> ModelSelection:
    """Find formulas that forecast a series well, and average them.

    The candidates differ in their transform, differences or trend, seasons, own lags, ARMA errors, outside variables
    and family. Any series of five or more values gets a forecast.

    Parameters
    ----------
    data : Series, DataFrame or array
        The series, with any outside variables; or with `by`, a long frame of many.
    endog : str, optional
        The column to forecast. The default is the only one besides the dates, `by` and `exog`, or the one called y.
    exog : str, list of str or array_like, optional
        The columns that may help. Others are not used. If `data` is a single series, they can be the variables
        themselves.
    time : label, optional
        The column that holds the dates. Without it, the index does.
    by : label or list of labels, optional
        The columns or index levels that tell the series apart. Each series gets its own candidates, and one that is
        pooled over them all.
    period : float or list of float, optional
        The number of rows in a cycle, or 1 for no season. By default the dates tell it.
    n_jobs : int, optional
        With `by`, the number of joblib workers, as for `fit_many`. The numbers do not depend on it.
    progress : bool
        With `by`, show a progress bar.

    Examples
    --------
    >>> from statsmodels.datasets import elec_equip
    >>> from spbk_ts import select_model
    >>> found = select_model(elec_equip.load_pandas().data)
    >>> found.forecast(12).shape
    (12,)
    """
    frame, endog, outside = _with_outside(data, endog, exog)
    frame = with_key_columns(frame, keys := () if by is None else tuple(map(column_key, read_by(by))))
    frame, column = with_time(frame, time_column_of(frame, keys) if keys and time is None else time)
    outside = list(dict.fromkeys(map(column_key, outside)))
    others = frame.loc[:, [column_key(label) not in (column, *keys, *outside) for label in frame.columns]]
    if others.shape[1] > 1:
        others = others.loc[:, [not may_tell_time(values) for _, values in others.items()]]
    if endog is None and not others.shape[1]:
        raise DataError("The data have no column to forecast. Name it with endog=.")
    task = Task(column_key(response_column(others, endog)), tuple(outside), _periods(period))
    if task.response in outside:
        raise SPBKError(f"{task.response} is the response, and so cannot be in exog. Its own lags are tried anyway.")
    series = select(frame, [task.response, *outside])
    layout = read_panel(frame, keys, column) if keys else read_timeline(frame, series, True, column)
    table = _checked(Table.of(series, layout), task)
    if keys:
        _require_common_calendar(table)
    found = ModelSelection(Average.chosen(task, keys, table, n_jobs, progress))
    if found.errors:
        key, error = next(iter(found.errors.items()))
        warn(
            f"{len(found.errors)} series have no forecast and are in errors. The first is {key!r}: {error}",
            FailedFitWarning,
        )
    return found
