"""Lining up later rows, to append or to forecast with, against the timeline of a fit."""

import pandas as pd

from spbk_ts.exceptions import DataError
from spbk_ts.timeline.dates import looks_like_dates
from spbk_ts.timeline.timeline import Timeline


def date_column(frame: pd.DataFrame) -> pd.Series | None:
    """The column of dates, if there is exactly one."""
    others = [frame.iloc[:, j] for j, dtype in enumerate(frame.dtypes) if dtype.kind not in "iufb"]
    dated = [column for column in others if looks_like_dates(column)]
    return dated[0] if len(dated) == 1 else None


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
