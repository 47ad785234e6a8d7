"""A private copy of the columns that a formula uses, in time order, with a row for every absent date."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spbk_ts.exceptions import DataError
from spbk_ts.inputs.columns import Column, clean
from spbk_ts.inputs.frames import select
from spbk_ts.timeline.alignment import date_column
from spbk_ts.timeline.calendar import Calendar
from spbk_ts.timeline.dates import looks_like_dates
from spbk_ts.timeline.timeline import PANEL_ADVICE, Timeline, arrange


@dataclass(frozen=True)
class Table:
    """Cleaned columns with one entry for each step of the timeline."""

    columns: dict[str, Column]
    timeline: Timeline

    def frame(self) -> pd.DataFrame:
        """The rows that were given, in time order, on their times."""
        rows, index = self.timeline.steps.where, self.timeline.index
        return pd.DataFrame({name: column[rows] for name, column in self.columns.items()}, index=index)


def _check_date_column(frame: pd.DataFrame, timeline: Timeline, series: Mapping[str, pd.Series]) -> None:
    """Refuse a plain row index where the only column of dates contradicts it: lags would be silently wrong."""
    if timeline.times is not None and timeline.times.dtype.kind not in "iuf":
        return
    for j, label in enumerate(frame.columns):
        if str(label).lower() in ("year", "date") and label not in series and frame.dtypes.iloc[j].kind in "iuf":
            years = pd.Series(timeline.in_order(frame.iloc[:, j].array)).dropna()
            if not years.is_monotonic_increasing:
                raise DataError(
                    f"Column {label!r} is out of order. Sort the rows, or make it the index. {PANEL_ADVICE}"
                )
    dates = date_column(frame)
    if dates is None or (str(dates.name) in series and dates.nunique() < len(frame) / 2):
        return
    advice = f"Make column {dates.name!r} the index, with data.set_index({dates.name!r})."
    try:
        by_date = arrange(pd.Index(dates), series.values())
    except DataError as error:
        raise DataError(f"The dates are in a column. {advice} As an index, they have this fault: {error}") from None
    steps = [line.to_rows(np.arange(len(line), dtype=float), len(frame)) for line in (timeline, by_date)]
    if np.nanmax(steps[0] - steps[1]) != np.nanmin(steps[0] - steps[1]):
        raise DataError(f"The rows are not consecutive in time: some are out of order, absent or empty. {advice}")


def make_table(frame: pd.DataFrame, names: Iterable[str], lagged: bool, calendar: Calendar | None = None) -> Table:
    """The named columns on their timeline. Without lags, rows that repeat a plain label are taken as they come."""
    series = select(frame, names)
    if not lagged and (calendar is not None or not (frame.index.is_unique or looks_like_dates(frame.index))):
        timeline = Timeline.of_rows(frame.index)
    else:
        timeline = arrange(frame.index, series.values(), calendar)
        if lagged:
            _check_date_column(frame, timeline, series)
    return Table({name: timeline.to_steps(clean(values)) for name, values in series.items()}, timeline)
