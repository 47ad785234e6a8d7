"""Where a table keeps its dates: in the index, in the column named by `time`, or in a column beside row numbers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts.exceptions import DataError
from spbk_ts.inputs.frames import as_pandas, column_key, select
from spbk_ts.timeline.dates import Precedent, looks_like_dates, read_times, year_and_part
from spbk_ts.timeline.stacked import refuse_stacked
from spbk_ts.timeline.timeline import PANEL_ADVICE, Timeline, arrange

_ALWAYS_TIME = ("year", "date")
_TIME_IF_SPELLED = ("yr", "ds", "time", "period", "month", "quarter", "day", "ym", "yyyymm", "yearmonth", "yyyymmdd")


def with_time(frame: pd.DataFrame, time: Any) -> tuple[pd.DataFrame, str | None]:
    """The frame indexed by the dates that `time` names or holds, and the name of their column if they are one."""
    if time is None:
        return frame, None
    if pd.api.types.is_scalar(time):
        name = column_key(time)
        return frame.set_axis(pd.Index(select(frame, [name])[name], name=time)), name
    if np.ndim(time) != 1 or len(time) != len(frame):
        raise DataError(f"time must name one column, or hold a date for each of the {len(frame)} rows.")
    return frame.set_axis(pd.Index(as_pandas(time))), None


def time_name(frame: pd.DataFrame, column: str | None) -> str | None:
    """The name by which a formula can refer to the dates."""
    if column is not None or frame.index.name is None:
        return column
    name = column_key(frame.index.name)
    return None if name in map(column_key, frame.columns) else name


def _numbers_tell_time(values: pd.Series) -> bool:
    name, present = str(values.name).strip().lower(), values.dropna()
    if name not in _TIME_IF_SPELLED or not len(present):
        return name in _ALWAYS_TIME and len(present) > 0
    if not 1500 <= present.min() <= present.max() <= 2200_12_31:
        return False
    spelled = isinstance(read_times(pd.Index(present)), pd.DatetimeIndex | pd.PeriodIndex)
    return present.max() <= 2200 if name == "yr" else spelled


def may_tell_time(values: pd.Series) -> bool:
    """Whether a column holds dates, or numbers whose name is that of a unit of time."""
    if values.dtype.kind in "iufb":
        return str(values.name).strip().lower() in (*_ALWAYS_TIME, *_TIME_IF_SPELLED)
    return looks_like_dates(values)


def date_columns(frame: pd.DataFrame, like: Precedent | None = None) -> list[pd.Index]:
    """The columns that may date the rows, the finest first. A year and a month or quarter beside it count as one."""
    named = [str(label).strip().lower() in (*_ALWAYS_TIME, *_TIME_IF_SPELLED) for label in frame.columns]
    others = (frame.iloc[:, j] for j, dtype in enumerate(frame.dtypes) if named[j] or dtype.kind not in "iufb")
    columns = list(filter(may_tell_time, others))
    found = [pd.Index(column) for column in columns if column.dtype.kind not in "iufb" or _numbers_tell_time(column)]
    whole = {str(c.name).strip().lower(): c for c in columns if c.dtype.kind in "iuf" and (c % 1 == 0).all()}
    for part in ("month", "quarter"):
        if "year" in whole and part in whole and len(frame):
            years, parts = (whole[name].to_numpy(np.int64) for name in ("year", part))
            if (periods := year_and_part(years, parts, f"{whole['year'].name} and {part}", like)) is not None:
                found.append(periods)
                break
    return sorted(found, key=lambda dates: (-dates.nunique(), not isinstance(dates, pd.PeriodIndex)))


def is_numbered(line: Timeline) -> bool:
    """Whether the labels are numbers or names, and no dates."""
    return line.times is None or line.times.dtype.kind in "iuf"


def _on_same_steps(
    line: Timeline, dates: pd.Index, series: Mapping[str, pd.Series], like: Precedent | None
) -> Timeline | None:
    """The timeline of a column of dates, which must agree with the rows. None if it is too coarse to date them."""
    name, in_order = dates.name, line.in_order(dates).dropna()
    advice = f"Pass time={name!r}, or make it the index with data.set_index({name!r})."
    if isinstance(dates, pd.PeriodIndex) and " and " in str(name):
        advice = "Sort the rows, and make their dates the index."
    if dates.dtype.kind in "iuf" and not in_order.is_monotonic_increasing:
        raise DataError(f"Column {name!r} is out of order. {advice} {PANEL_ADVICE}")
    coarse = dates.dtype.kind in "iuf" or str(name) in series or " and " in str(name)
    times = read_times(in_order) if coarse and not in_order.is_unique else None
    if times is not None and times.is_monotonic_increasing:
        return None
    try:
        by_date = arrange(dates, series.values(), like=like)
    except DataError as error:
        raise DataError(f"The dates are in a column. {advice} As an index, they have this fault: {error}") from None
    steps = [each.to_rows(np.arange(len(each), dtype=float), len(dates)) for each in (line, by_date)]
    if np.nanmax(steps[0] - steps[1]) != np.nanmin(steps[0] - steps[1]):
        raise DataError(f"The rows are not consecutive in time: some are out of order, absent or empty. {advice}")
    return replace(by_date, column=column_key(name), order=None)


def with_dates(
    line: Timeline, frame: pd.DataFrame, series: Mapping[str, pd.Series], ordered: bool, like: Precedent | None = None
) -> Timeline:
    """A timeline of row numbers, tied to the column that dates its rows if there is one.

    If the order of the rows matters, they must agree with such a column: lags would be silently wrong.
    """
    faults = list[DataError]()
    for dates in date_columns(frame) if is_numbered(line) and line.column is None else ():
        try:
            if (dated := _on_same_steps(line, dates, series, like)) is not None:
                return replace(line, dated=dated) if len(dated) == len(line) else line
            if not faults or dates.dtype.kind not in "iuf":
                faults.clear()
                break
        except DataError as error:
            faults.append(error)
    if faults and ordered:
        raise faults[0]
    if ordered and is_numbered(line) and line.column is None:
        refuse_stacked(frame if line.order is None else frame.iloc[line.order])
    return line


def read_timeline(
    frame: pd.DataFrame,
    series: Mapping[str, pd.Series],
    ordered: bool,
    column: str | None,
    like: Timeline | None = None,
) -> Timeline:
    """The timeline of data to fit, whose dates are read `like` some earlier ones.

    If their order is of no account, rows may repeat a plain label."""
    index = frame.index
    if not ordered and not (index.is_unique or looks_like_dates(index)):
        return Timeline.of_rows(index)
    line = replace(arrange(index, series.values(), like=like.precedent if like else None), column=column)
    dated = like.by_date if like and like.dated else None
    return with_dates(line, frame, series, ordered, dated.precedent if dated else None)
