"""A private copy of the columns that a formula uses, in time order, with a row for every absent date."""

import difflib
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.calendar import Calendar, infer_calendar
from spbk_ts.design.columns import Column, clean, spread
from spbk_ts.design.dates import looks_like_dates, read_times, show
from spbk_ts.exceptions import DataError

_PANEL = "If the data stack several series, fit each with fit_many(formula, data, by=...)."


@dataclass(frozen=True)
class Timeline:
    """Where the caller's rows lie in time.

    `labels` are the caller's own and `times` their reading, both in time order. `order` gives the caller's row
    of each, and `positions` its step on the calendar; either is None when it would be 0, 1, 2, ...
    """

    labels: pd.Index
    times: pd.Index | None
    calendar: Calendar
    order: Array | None
    positions: Array | None

    def __len__(self) -> int:
        return len(self.labels) if self.positions is None else int(self.positions[-1]) + 1

    def labels_at(self, steps: slice | Array) -> pd.Index:
        """The labels of steps that hold a row."""
        if self.positions is None:
            return self.labels[steps]
        return self.labels[np.searchsorted(self.positions, np.arange(len(self))[steps])]

    def describe(self, step: int) -> str:
        """A step, for a message, whether or not the data have a row there."""
        if step < 0:
            return "a time before the data begin"
        row = step if self.positions is None else int(np.searchsorted(self.positions, step, "right")) - 1
        behind = 0 if self.positions is None else step - int(self.positions[row])
        absent = self.calendar.following(self.times[: row + 1], behind) if behind and self.times is not None else None
        return show(self.labels[row] if absent is None else absent[-1])

    def row_of(self, label: Any) -> int:
        """The row with this label or date, counted in time order."""
        for index in (self.labels, self.labels if self.times is None else self.times):
            try:
                rows = np.arange(len(index))[index.get_loc(label)]
            except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
                continue
            if np.size(rows):
                return int(np.ravel(rows)[0])
        raise DataError(f"{label!r} is not among the data's dates, {show(self.labels[0])} to {show(self.labels[-1])}.")

    def step_of(self, row: int) -> int:
        return row if self.positions is None else int(self.positions[row])

    def to_rows(self, values: Array, count: int) -> Array:
        """Values at every step, as values at the caller's `count` rows in the caller's order."""
        values = values if self.positions is None else values[self.positions]
        if self.order is None:
            return values
        result = np.full((count, *values.shape[1:]), np.nan)
        result[self.order] = values
        return result


@dataclass(frozen=True)
class Table:
    """Cleaned columns with one entry for each step of the timeline."""

    columns: dict[str, Column]
    timeline: Timeline

    def frame(self) -> pd.DataFrame:
        """The rows that were given, in time order, on their times."""
        line = self.timeline
        rows = slice(None) if line.positions is None else line.positions
        index = line.labels if line.times is None else line.times
        return pd.DataFrame({name: column[rows] for name, column in self.columns.items()}, index=index)


def as_frame(data: Any, names: Sequence[str] = ("y",)) -> pd.DataFrame:
    """The data as a DataFrame. An unnamed Series, or the columns of an array, get the given names."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series) and 0 < len(names) <= len(data) < 1_000 and set(names) <= set(data.index):
        return pd.DataFrame([data])  # one row, as from frame.iloc[0]
    if isinstance(data, pd.Series):
        return data.to_frame(names[0] if data.name is None and names else data.name)
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame({k: v if np.ndim(v) else [v] for k, v in data.items()})
        if isinstance(data, np.ndarray | list | tuple):
            frame = pd.DataFrame(data)
            structured = isinstance(data, np.ndarray) and data.dtype.names is not None
            if structured or frame.shape[1] == len(names):
                return frame if structured else frame.set_axis(list(names), axis=1)
            raise ValueError(f"expected {len(names)} column(s), {', '.join(names)}, and got {frame.shape[1]}")
    except ValueError as error:
        raise DataError(f"The data cannot be read as a table: {error}.") from None
    raise DataError(f"The data must be a pandas DataFrame or Series, not {type(data).__name__}.")


def column_key(label: Any) -> str:
    """A column's name as a formula sees it: Python gives accented names one spelling."""
    return unicodedata.normalize("NFKC", str(label))


def missing_column(name: str, available: Iterable[Any]) -> str:
    """The message for a column that is not there, with the likeliest cause."""
    names = [str(label) for label in available]
    message = f"The data have no column {name!r}"
    if joined := [label for label in names if any(mark in label for mark in ";\t|") and name in label]:
        return f"{message}, but one called {joined[0]!r}: the file was read with the wrong separator. Set sep=."
    if not names:
        return f"{message}, nor any other: the file was probably read with the wrong separator. Set sep=."
    if close := difflib.get_close_matches(name, names, 1, 0.6) or [
        n for n in names if n.strip().lower() == name.lower()
    ]:
        return f"{message}. Did you mean {close[0]!r}?"
    return f"{message}. Its columns are {', '.join(map(repr, names[:12]))}{', ...' * (len(names) > 12)}."


def select(frame: pd.DataFrame, names: Iterable[str]) -> dict[str, pd.Series]:
    """The named columns, each of which must be there exactly once."""
    keys, found = [column_key(label) for label in frame.columns], {}
    for name in names:
        if keys.count(name) != 1:
            twice = f"The data have {keys.count(name)} columns called {name!r}. Rename or drop all but one."
            raise DataError(twice if name in keys else missing_column(name, frame.columns))
        found[name] = frame.iloc[:, keys.index(name)]
    return found


def arrange(index: pd.Index, series: Iterable[pd.Series], calendar: Calendar | None = None) -> Timeline:
    """Sort the rows and find absent dates, on the given calendar if the index fits it."""
    if isinstance(index, pd.MultiIndex):
        if index.nlevels > 1:
            repeats = [level[level.duplicated()] for level in map(index.get_level_values, range(index.nlevels))]
            repeats.sort(key=lambda level: not looks_like_dates(level))
            first = next((f" ({show(level[0])} is repeated)" for level in repeats if len(level)), "")
            raise DataError(f"The index has several levels{first}; it must be one date per row. {_PANEL}")
        index = index.get_level_values(0)
    if isinstance(index, pd.RangeIndex) and index.step > 0 and len(index) and calendar is None:
        return Timeline(index, index, Calendar("number", index.step), None, None)
    order = None
    if index.hasnans:  # a file's empty rows
        undated = np.asarray(index.isna())
        for column in series:
            if len(filled := np.flatnonzero(undated & column.notna().to_numpy())):
                raise DataError(f"Row {filled[0]} has a value of {column.name!r} but no date. Date it or drop it.")
        order = np.flatnonzero(~undated)
        index = index[order]
    if not len(index) and calendar is not None:
        return Timeline(index, None, Calendar(), order, None)
    if not len(index):
        raise DataError("The data have no rows.")
    times = read_times(index)
    if times is not None and not times.is_monotonic_increasing:
        ranks = times.argsort(kind="stable")
        index, times, order = index[ranks], times[ranks], ranks if order is None else order[ranks]
    repeated = index if times is None else times
    if not repeated.is_unique:
        raise DataError(f"The index repeats {show(index[repeated.duplicated()][0])}. {_PANEL}")
    if times is None:
        return Timeline(index, None, Calendar(), order, None)
    positions = None if calendar is None else calendar.positions(times)
    if calendar is None or (positions is None and calendar.unit != "row"):
        calendar = infer_calendar(times)
        positions = calendar.positions(times)
    if positions is not None and positions[-1] == len(times) - 1:
        positions = None
    if positions is not None and positions[-1] > max(20 * len(times), 5_000_000):
        after = show(index[np.diff(positions).argmax()])
        raise DataError(f"The index has a gap after {after} that dwarfs the data. Is the next date mistyped?")
    return Timeline(index, times, calendar, order, positions)


def date_column(frame: pd.DataFrame) -> pd.Series | None:
    """The column of dates, if there is exactly one."""
    others = [frame.iloc[:, j] for j, dtype in enumerate(frame.dtypes) if dtype.kind not in "iufb"]
    dated = [column for column in others if looks_like_dates(column)]
    return dated[0] if len(dated) == 1 else None


def _check_date_column(frame: pd.DataFrame, timeline: Timeline, series: Mapping[str, pd.Series]) -> None:
    """Refuse a plain row index where the only column of dates contradicts it: lags would be silently wrong."""
    if timeline.times is not None and timeline.times.dtype.kind not in "iuf":
        return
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
        timeline = Timeline(frame.index, None, Calendar(), None, None)
    else:
        timeline = arrange(frame.index, series.values(), calendar)
        if lagged:
            _check_date_column(frame, timeline, series)
    columns = {}
    for name, values in series.items():
        column = clean(values)
        columns[name] = spread(column if timeline.order is None else column[timeline.order], timeline.positions)
    return Table(columns, timeline)
