"""Lining up later rows, to append or to forecast with, against the timeline of a fit."""

from dataclasses import replace

import pandas as pd

from spbk_ts.design.calendar import Calendar
from spbk_ts.design.columns import clean, join
from spbk_ts.design.dates import show
from spbk_ts.design.frames import date_column, select
from spbk_ts.design.table import Table, make_table
from spbk_ts.design.timeline import Timeline, arrange
from spbk_ts.exceptions import DataError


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
