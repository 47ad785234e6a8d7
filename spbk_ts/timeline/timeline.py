"""Putting rows in time order, and finding the dates that are absent."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError
from spbk_ts.inputs.columns import Column
from spbk_ts.timeline.calendar import Calendar, infer_calendar
from spbk_ts.timeline.dates import Precedent, looks_like_dates, read_times, show, year_and_part
from spbk_ts.timeline.steps import Steps

PANEL_ADVICE = (
    "If the data stack several series, name their column as by=: in SPBK.from_formula for one model of them all, or in "
    "fit_many for a model of each."
)
_AUTUMN = (3, 4, 9, 10, 11)  # of either hemisphere


class Layout:
    """Rows that lie at some `steps`. `order` gives the caller's row of each, or is None if they came in order."""

    steps: Steps
    order: Array | None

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


@dataclass(frozen=True, eq=False)
class Timeline(Layout):
    """Where the caller's rows lie in time.

    `labels` are the caller's own and `times` their reading, both in time order; labels that tell no time have
    none. `order` gives the caller's row of each, or is None if they came in order. `steps` are their places on
    the calendar. Where lags count rows, each row is one step, so callers need not know which they have.

    `column` names the column that the labels came from, if they did. Where they are only row numbers, and a
    column holds the dates, `dated` is the timeline of those.
    """

    labels: pd.Index
    times: pd.Index | None
    calendar: Calendar
    order: Array | None
    steps: Steps
    column: str | None = None
    dated: "Timeline | None" = None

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
    def by_date(self) -> "Timeline":
        """The timeline that knows the dates best."""
        return self if self.dated is None else self.dated

    @property
    def precedent(self) -> Precedent | None:
        return None if self.times is None else Precedent(self.labels, self.times)

    def following(self, count: int) -> pd.Index | None:
        """The times of the next steps, or None where these cannot be known."""
        return self.calendar.following(self.index, count)

    def before(self, step: int) -> "Timeline":
        """The timeline of the rows before a step."""
        count = int(np.searchsorted(self.steps.array, step))
        return replace(
            self,
            labels=self.labels[:count],
            times=None if self.times is None else self.times[:count],
            order=None,
            steps=Steps.of(self.steps.array[:count]),
            dated=None if self.dated is None else self.dated.before(step),
        )

    def on_steps(self, steps: Array, calendar: Calendar) -> "Timeline":
        """The same rows at other steps."""
        dated = self.dated and self.dated.on_steps(steps, calendar)
        return replace(self, steps=Steps.of(steps), calendar=self.calendar if dated else calendar, dated=dated)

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
        line = self.by_date if len(self.by_date) == len(self) else self
        absent = line.calendar.following(line.index[: row + 1], behind) if behind else None
        return show(line.labels[row] if absent is None else absent[-1])

    def row_of(self, label: Any) -> int:
        """The row with this label or date, counted in time order."""
        if not pd.api.types.is_scalar(label):
            raise DataError(f"A date must be one label of the data's index, not a {type(label).__name__}.")
        for index in (self.labels, self.index, self.by_date.index):
            try:
                rows = np.arange(len(index))[index.get_loc(label)]
            except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
                continue
            if np.size(rows):
                return int(np.ravel(rows)[0])
        raise DataError(f"{label!r} is not among the data's dates, {show(self.labels[0])} to {show(self.labels[-1])}.")


def _one_level(index: pd.MultiIndex) -> pd.Index:
    """The level that tells the time, if the others only describe the rows; or a year and its quarter or month."""
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    levels = [level for level in levels if level.nunique() > 1] or levels[-1:]
    dates = [level for level in levels if looks_like_dates(level) or str(level.name).lower() == "year"]
    if len(levels) == 1 or (len(dates) == 1 and dates[0].is_unique):
        return (dates or levels)[0]
    if len(levels) == 2 and all(level.dtype.kind in "iu" for level in levels):
        periods = year_and_part(levels[0].to_numpy(), levels[1].to_numpy(), None)
        if periods is not None and str(levels[1].name).lower() in ("month", "quarter"):
            return periods
    repeats = [level[level.duplicated()] for level in (*dates, *levels)]
    first = next((f" ({show(level[0])} is repeated)" for level in repeats if len(level)), "")
    raise DataError(f"The index has several levels{first}; it must be one date per row. {PANEL_ADVICE}")


def _refuse_repeats(labels: pd.Index, times: pd.Index) -> None:
    repeats, advice = times[times.duplicated()], PANEL_ADVICE
    naive = isinstance(times, pd.DatetimeIndex) and times.tz is None and times.hour.nunique() > 2
    if naive and len(repeats) < len(times) / 10 and (repeats.hour <= 3).all() and repeats.month.isin(_AUTUMN).all():
        advice = (
            "That looks like the hour that comes twice when the clocks go back. Give the dates their time zone, "
            "with tz_localize(zone, ambiguous='infer')."
        )
    raise DataError(f"The index repeats {show(labels[times.duplicated()][0])}. {advice}")


def dwarfs(steps: float, rows: int) -> bool:
    """Whether a timeline of so many steps would be nearly all gaps, and too large to hold."""
    return steps > max(20 * rows, 5_000_000)


def arrange(
    index: pd.Index, series: Iterable[pd.Series], calendar: Calendar | None = None, like: Precedent | None = None
) -> Timeline:
    """Sort the rows and find absent dates, on the given calendar if the index fits it."""
    if isinstance(index, pd.MultiIndex):
        index = _one_level(index)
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
    times = read_times(index, like)
    if times is not None and not times.is_monotonic_increasing:
        ranks = times.argsort(kind="stable")
        index, times, order = index[ranks], times[ranks], ranks if order is None else order[ranks]
    repeated = index if times is None else times
    if not repeated.is_unique:
        _refuse_repeats(index, repeated)
    if times is None:
        return Timeline.of_rows(index, order)
    positions = None if calendar is None else calendar.positions(times)
    if calendar is None or (positions is None and not calendar.counts_rows):
        calendar = infer_calendar(times)
        positions = calendar.positions(times)
    steps = Steps.first(len(times)) if positions is None else Steps.of(positions)
    if dwarfs(steps[-1], len(times)):
        after = show(index[np.diff(steps.array).argmax()])
        raise DataError(f"The index has a gap after {after} that dwarfs the data. Is the next date mistyped?")
    return Timeline(index, times, calendar, order, steps)
