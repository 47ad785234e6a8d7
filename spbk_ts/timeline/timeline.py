"""Putting rows in time order, and finding the dates that are absent."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError
from spbk_ts.inputs.columns import Column
from spbk_ts.timeline.calendar import Calendar, infer_calendar
from spbk_ts.timeline.dates import looks_like_dates, read_times, show
from spbk_ts.timeline.steps import Steps

PANEL_ADVICE = "If the data stack several series, fit each with fit_many(formula, data, by=...)."


@dataclass(frozen=True)
class Timeline:
    """Where the caller's rows lie in time.

    `labels` are the caller's own and `times` their reading, both in time order; labels that tell no time have
    none. `order` gives the caller's row of each, or is None if they came in order. `steps` are their places on
    the calendar. Where lags count rows, each row is one step, so callers need not know which they have.
    """

    labels: pd.Index
    times: pd.Index | None
    calendar: Calendar
    order: Array | None
    steps: Steps

    @classmethod
    def of_rows(cls, labels: pd.Index, order: Array | None = None) -> "Timeline":
        """Rows that are taken as they come."""
        return cls(labels, None, Calendar(), order, Steps.first(len(labels)))

    def __len__(self) -> int:
        return self.steps.stop

    @property
    def index(self) -> pd.Index:
        """The times, or the labels if these tell none."""
        return self.labels if self.times is None else self.times

    @property
    def counts_rows(self) -> bool:
        return self.calendar.counts_rows

    def following(self, count: int) -> pd.Index | None:
        """The times of the next steps, or None where these cannot be known."""
        return self.calendar.following(self.index, count)

    def labels_at(self, steps: Steps) -> pd.Index:
        """The labels of steps that hold a row."""
        return self.labels[self.steps.ranks(steps)]

    def index_at(self, steps: Steps) -> pd.Index:
        return self.index[self.steps.ranks(steps)]

    def describe(self, step: int) -> str:
        """A step, for a message, whether or not the data have a row there."""
        if step < 0:
            return "a time before the data begin"
        row = int(np.searchsorted(self.steps.array, step, "right")) - 1
        behind = step - self.steps[row]
        absent = self.calendar.following(self.index[: row + 1], behind) if behind else None
        return show(self.labels[row] if absent is None else absent[-1])

    def row_of(self, label: Any) -> int:
        """The row with this label or date, counted in time order."""
        if not pd.api.types.is_scalar(label):
            raise DataError(f"A date must be one label of the data's index, not a {type(label).__name__}.")
        for index in (self.labels, self.index):
            try:
                rows = np.arange(len(index))[index.get_loc(label)]
            except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
                continue
            if np.size(rows):
                return int(np.ravel(rows)[0])
        raise DataError(f"{label!r} is not among the data's dates, {show(self.labels[0])} to {show(self.labels[-1])}.")

    def in_order(self, column: Column) -> Column:
        """A column of the caller's rows, in time order."""
        return column if self.order is None else column[self.order]

    def to_steps(self, column: Column) -> Column:
        """A column of the caller's rows, with an entry for every step."""
        return self.steps.spread(self.in_order(column))

    def to_rows(self, values: Array, count: int) -> Array:
        """Values at every step, as values at the caller's `count` rows in the caller's order."""
        values = values[self.steps.where]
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
        return Timeline(index, index, Calendar("number", index.step), None, Steps.first(len(index)))
    order = None
    if index.hasnans:  # a file's empty rows
        undated = np.asarray(index.isna())
        for column in series:
            if len(filled := np.flatnonzero(undated & column.notna().to_numpy())):
                raise DataError(f"Row {filled[0]} has a value of {column.name!r} but no date. Date it or drop it.")
        order = np.flatnonzero(~undated)
        index = index[order]
    if not len(index) and calendar is not None:
        return Timeline.of_rows(index, order)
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
        return Timeline.of_rows(index, order)
    positions = None if calendar is None or calendar.counts_rows else calendar.positions(times)
    if calendar is None or (positions is None and not calendar.counts_rows):
        calendar = infer_calendar(times)
        positions = calendar.positions(times)
    steps = Steps.first(len(times)) if positions is None else Steps.of(positions)
    if steps[-1] > max(20 * len(times), 5_000_000):
        after = show(index[np.diff(steps.array).argmax()])
        raise DataError(f"The index has a gap after {after} that dwarfs the data. Is the next date mistyped?")
    return Timeline(index, times, calendar, order, steps)
