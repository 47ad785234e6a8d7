"""Putting rows in time order, and finding the dates that are absent."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.calendar import Calendar, infer_calendar
from spbk_ts.design.dates import looks_like_dates, read_times, show
from spbk_ts.exceptions import DataError

PANEL_ADVICE = "If the data stack several series, fit each with fit_many(formula, data, by=...)."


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
        if not pd.api.types.is_scalar(label):
            raise DataError(f"A date must be one label of the data's index, not a {type(label).__name__}.")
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


def arrange(index: pd.Index, series: Iterable[pd.Series], calendar: Calendar | None = None) -> Timeline:
    """Sort the rows and find absent dates, on the given calendar if the index fits it."""
    if isinstance(index, pd.MultiIndex):
        if index.nlevels > 1:
            repeats = [level[level.duplicated()] for level in map(index.get_level_values, range(index.nlevels))]
            repeats.sort(key=lambda level: not looks_like_dates(level))
            first = next((f" ({show(level[0])} is repeated)" for level in repeats if len(level)), "")
            raise DataError(f"The index has several levels{first}; it must be one date per row. {PANEL_ADVICE}")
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
        raise DataError(f"The index repeats {show(index[repeated.duplicated()][0])}. {PANEL_ADVICE}")
    if times is None:
        return Timeline(index, None, Calendar(), order, None)
    positions = None if calendar is None or calendar.counts_rows else calendar.positions(times)
    if calendar is None or (positions is None and not calendar.counts_rows):
        calendar = infer_calendar(times)
        positions = calendar.positions(times)
    if positions is not None and positions[-1] == len(times) - 1:
        positions = None
    if positions is not None and positions[-1] > max(20 * len(times), 5_000_000):
        after = show(index[np.diff(positions).argmax()])
        raise DataError(f"The index has a gap after {after} that dwarfs the data. Is the next date mistyped?")
    return Timeline(index, times, calendar, order, positions)
