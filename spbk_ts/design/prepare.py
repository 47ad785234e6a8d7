"""From the caller's data to a design, for a new formula or for one that was fitted."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts.design.builder import Design, build, settle
from spbk_ts.design.calendar import Calendar
from spbk_ts.design.columns import clean, join
from spbk_ts.design.dates import show
from spbk_ts.design.expression import bare_column, borrowed_names
from spbk_ts.design.table import Table, Timeline, arrange, as_frame, date_column, make_table, select
from spbk_ts.design.terms import Formula, columns_of
from spbk_ts.exceptions import DataError


def prepare(formula: Formula, frame: pd.DataFrame) -> tuple[Formula, Design]:
    """The formula with its transforms frozen on these data, and the design."""
    table = make_table(frame, formula.columns, _order_matters(formula))
    codes = {term.code: term for term in reversed((formula.response, *formula.terms))}
    settled = {code: settle(term, table, formula.scope).code for code, term in codes.items()}
    response, *terms = (replace(term, code=settled[term.code]) for term in (formula.response, *formula.terms))
    return replace(formula, response=response, terms=tuple(terms)), build([response, *terms], table, formula.scope)


def _order_matters(formula: Formula) -> bool:
    """Lags need rows in time order, and so may pandas methods such as x.rolling(3) or the caller's functions."""
    codes = [term.code for term in formula.terms if bare_column(term.code) is None]
    return formula.reach > 0 or any(")." in code for code in codes) or bool(formula.scope.objects)


def new_frame(data: Any, formula: Formula, response: bool) -> pd.DataFrame:
    """Later data as a frame. An array holds the model's columns in order; the response only if it is needed."""
    whole = isinstance(data, np.ndarray) and data.ndim == 2 and data.shape[1] == len(formula.columns)
    needed = [name for name in formula.columns if response or whole or name in columns_of(formula.terms)]
    return as_frame(data, needed)


def rebind(formula: Formula, namespace: Mapping[str, Any]) -> None:
    """Give a loaded formula those of the caller's objects that it uses and that were not saved with it."""
    scope = formula.scope
    names = {name for term in (formula.response, *formula.terms) for name in borrowed_names(term.code)}
    wanted = names - {*scope.constants, *scope.libraries}
    scope.objects.update({name: namespace[name] for name in wanted if name in namespace})


def for_prediction(formula: Formula, frame: pd.DataFrame, calendar: Calendar) -> Design:
    """The design of the predictors alone: the response need not be there."""
    table = make_table(frame, columns_of(formula.terms), _order_matters(formula), calendar)
    return build(formula.terms, table, formula.scope)


def for_data(formula: Formula, frame: pd.DataFrame, calendar: Calendar | None = None) -> Design:
    """The design of a fitted formula on other data."""
    ordered = _order_matters(formula)
    table = make_table(frame, formula.columns, ordered, calendar if ordered else None)
    return build([formula.response, *formula.terms], table, formula.scope)


def is_undated(index: pd.Index) -> bool:
    """Whether an index is the 0, 1, 2, ... that pandas gives when there is none."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def on_dates(frame: pd.DataFrame, timeline: Timeline) -> pd.DataFrame:
    """Later rows for a dated model, indexed by their column of dates if that is where they keep them."""
    dated = isinstance(timeline.times, pd.DatetimeIndex | pd.PeriodIndex)
    dates = date_column(frame) if dated and frame.index.dtype.kind in "iu" else None
    return frame if dates is None else frame.set_axis(pd.Index(dates))


def in_terms_of(times: pd.Index, old: pd.Index) -> pd.Index:
    """New times in the type and time zone of the old ones, where they can be compared at all."""
    if isinstance(old, pd.PeriodIndex) and isinstance(times, pd.DatetimeIndex):
        return times.tz_localize(None).to_period(old.freq)
    if isinstance(old, pd.DatetimeIndex) and isinstance(times, pd.DatetimeIndex):
        if (old.tz is None) == (times.tz is None):
            return times if old.tz is None else times.tz_convert(old.tz)
    elif times.dtype == old.dtype or (times.dtype.kind in "iuf" and old.dtype.kind in "iuf"):
        return times
    raise DataError(f"The new rows are indexed by {times.dtype} and the fitted data by {old.dtype}. Use one kind.")


def appended(table: Table, frame: pd.DataFrame) -> pd.DataFrame:
    """The table's rows followed by the frame's. Undated rows are taken to come next."""
    old, line = table.frame(), table.timeline
    frame = on_dates(frame, line)
    if not len(frame):
        return old
    series = select(frame, table.columns)
    new = make_table(frame, table.columns, lagged=False, calendar=Calendar())
    index = frame.index
    if line.times is not None:
        following = line.calendar.following(line.times, len(frame)) if is_undated(index) else None
        repeats_start = is_undated(old.index) and new.frame()[: len(old)].equals(old)
        if following is not None and not repeats_start:
            index = following
        else:
            placed = arrange(index, series.values(), Calendar())
            index = in_terms_of(placed.labels if placed.times is None else placed.times, line.times)
            if index[0] <= line.times[-1]:
                raise DataError(
                    f"The new rows begin at {show(index[0])}, but must come after {show(line.times[-1])}. "
                    "To replace the data, use apply."
                )
            if placed.order is not None:
                new = replace(new, columns={name: column[placed.order] for name, column in new.columns.items()})
    columns = {name: join(clean(old[name]), column) for name, column in new.columns.items()}
    return pd.DataFrame(columns, index=old.index.append(index).rename(old.index.name))
