"""From other data to the design of a formula that was fitted: to predict at, to append, or to apply it to."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts.design.builder import Design, build
from spbk_ts.design.continuation import Past, continued_design, in_step
from spbk_ts.design.prepare import for_table, make_table, order_matters
from spbk_ts.design.table import Table
from spbk_ts.exceptions import DataError
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.terms import columns_of
from spbk_ts.inputs.columns import clean, join, take
from spbk_ts.inputs.frames import as_frame, column_key, column_names, select
from spbk_ts.timeline.alignment import followed_by, is_undated, place
from spbk_ts.timeline.source import with_time
from spbk_ts.timeline.steps import Steps
from spbk_ts.timeline.timeline import Timeline


def new_frame(data: Any, formula: Formula, fitted: Timeline, response: bool) -> pd.DataFrame:
    """Other data as a frame. An array holds the model's columns in order; the response only if it is needed.

    Weights that the data lack are missing, which only a fit minds.
    """
    whole = isinstance(data, np.ndarray) and data.ndim == 2 and data.shape[1] == len(formula.columns)
    needed = [name for name in formula.columns if response or whole or name in columns_of(formula.terms)]
    one_value = isinstance(data, Real) and len(needed) == 1 and not order_matters(formula)
    if not response and pd.api.types.is_scalar(data) and not one_value:
        raise DataError(
            f"predict takes a table of data, with the earlier rows that its lags need, not {data!r}. For the sample "
            "from some row on, slice predict(); for the future, use forecast(steps)."
        )
    frame = pd.DataFrame(index=data) if isinstance(data, pd.Index) and not needed else as_frame(data, needed)
    if formula.weights is not None and formula.weights not in (*column_names(frame), *needed):
        frame = frame.assign(**{formula.weights: np.nan})
    return with_time(frame, fitted.column)[0] if fitted.column in {*map(column_key, frame.columns)} else frame


def for_prediction(formula: Formula, frame: pd.DataFrame, stored: Design) -> Design:
    """The design of the predictors alone: the response need not be there."""
    series = select(frame, formula.with_weights(columns_of(formula.terms)))
    if not order_matters(formula):
        return build(formula.terms, Table.of(series, Timeline.of_rows(frame.index)), formula.scope)
    placed = place(frame, series, stored.table.timeline, gaps=True)
    past = Past.of(stored, placed, frame)
    table = in_step(formula, Table.of(series, placed.timeline), placed, past)
    return continued_design(formula, list(formula.terms), table, past)


def other_table(formula: Formula, frame: pd.DataFrame, stored: Design) -> Table:
    """The table of data that take the place of the stored ones."""
    return make_table(formula, frame, stored.table.timeline.column, stored.table.timeline)


def appended(table: Table, frame: pd.DataFrame) -> Table:
    """The table's rows followed by the frame's."""
    if not len(frame):
        return table
    old, series = table.timeline, select(frame, table.columns)
    placed = place(frame, series, old)
    repeats_start = is_undated(old.labels) and len(frame) >= len(old) and table.begins(series, len(old))
    line = followed_by(old, placed, repeats_start)
    columns = {
        name: line.to_steps(join(table.columns[name][old.steps.where], placed.timeline.in_order(clean(values))))
        for name, values in series.items()
    }
    return Table(columns, line, table.first_step)


def for_other_data(formula: Formula, frame: pd.DataFrame, stored: Design, remembers: bool) -> Design:
    """The design of a fitted formula on other data.

    It keeps the stored rows before them if a term needs those, or if the noise `remembers` them.
    """
    terms, table = formula.all_terms, other_table(formula, frame, stored)
    remembers = remembers and table.timeline.times is not None
    if not (remembers or formula.clocks) and not any(formula.reading(term).depends_on_start for term in terms):
        return for_table(formula, table)
    past = Past.of(stored, placed := place(frame, {}, stored.table.timeline, True, order_matters(formula)), frame)
    table = in_step(formula, table, placed, past)
    remembers = remembers or any(formula.reading(term).depends_on_start for term in terms)
    if not remembers or past.start is None or not 0 < past.start <= len(stored.table.timeline):
        return continued_design(formula, terms, table, past)
    whole = for_table(formula, appended(stored.table.before(past.start), frame))
    rows = whole.rows.array
    return replace(whole, rows=Steps.of(rows[rows >= past.start + formula.reach]))


def with_past(formula: Formula, frame: pd.DataFrame, stored: Design) -> tuple[Design | None, Timeline, int]:
    """The design of the stored rows before the frame's and of those; the frame's timeline, and its first step.

    A frame without the response adds no rows. Then the design is the stored one, or None if they do not join on.
    """
    placed = place(frame, {}, stored.table.timeline, gaps=True)
    past, line = Past.of(stored, placed, frame), placed.timeline
    start = past.start
    start = start if start is not None and 0 <= start <= 2 * len(stored.table.timeline) else None
    if not set(stored.table.columns) <= set(column_names(frame)):
        return None if start is None else stored, line, start or 0
    names, rows = [*stored.table.columns, *formula.clocks], np.arange(start or 0)
    before, after = (
        stored.table.read(names),
        in_step(formula, Table.of(select(frame, stored.table.columns), line), placed, past).read(names),
    )
    earlier = np.where(rows < len(stored.table.timeline), rows, -1)
    columns = {name: join(take(before[name], earlier), after[name]) for name in names}
    return for_table(formula, Table(columns, Timeline.of_rows(pd.RangeIndex(len(rows) + len(line))))), line, len(rows)
