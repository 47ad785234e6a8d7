"""Where the rows of several series lie on the calendar that they share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError
from spbk_ts.inputs.columns import Column, plain
from spbk_ts.runs import ranges
from spbk_ts.timeline.steps import Steps
from spbk_ts.timeline.timeline import Layout, Timeline, dwarfs


def show_key(key: Any) -> str:
    """The name of a series, for a message."""
    return ", ".join(map(show_key, key)) if isinstance(key, tuple) else repr(plain(key))


@dataclass(frozen=True, eq=False)
class Panel(Layout):
    """Series laid end to end at the `offsets`, each with an entry for every step from its first row to its last.

    They are named by the `keys`, and each begins at one of its `first_steps` on the common `timeline`. The entries in
    `steps` hold a row, and `order` gives the caller's row of each. A series may have no entry at all: tables of
    later data keep the fit's keys, so that a series has the same number in all of them.
    """

    timeline: Timeline
    keys: pd.Index
    first_steps: Array
    offsets: Array
    steps: Steps
    order: Array | None

    @classmethod
    def of(cls, timeline: Timeline, keys: pd.Index, series: Array, dates: Array) -> "Panel":
        """From the series and the step of each of the caller's rows. Rows whose series is negative are left out."""
        rows = None if series.min(initial=0) >= 0 else np.flatnonzero(series >= 0)
        series, dates = (series, dates) if rows is None else (series[rows], dates[rows])
        first, stop = np.full(len(keys), len(timeline)), np.zeros(len(keys), int)
        np.minimum.at(first, series, dates)
        np.maximum.at(stop, series, dates + 1)
        offsets = np.append(0, np.maximum(stop - first, 0).cumsum())
        if dwarfs(offsets[-1], len(series)):
            raise DataError(
                "The series hardly share a date, so they have no common calendar. Round the dates to one frequency, or "
                "leave time= out to take each series' rows as they come."
            )
        entries, source = (offsets[:-1] - first)[series] + dates, np.full(offsets[-1], -1)
        source[entries] = own = np.arange(len(series))
        steps = np.flatnonzero(source >= 0)
        if len(steps) < len(series):
            row = int((source[entries] != own).argmax())
            raise DataError(
                f"The series {show_key(keys[series[row]])} has {timeline.describe(dates[row])} more than once. Drop or "
                "combine the repeated rows; or, if they are different series, add the column that tells them apart to "
                "by=."
            )
        order = source[steps] if rows is None else rows[source[steps]]
        in_order = rows is None and np.array_equal(order, own)
        return cls(timeline, keys, np.minimum(first, stop), offsets, Steps.of(steps), None if in_order else order)

    def __len__(self) -> int:
        return int(self.offsets[-1])

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.offsets)

    @cached_property
    def series(self) -> Array:
        """The number of each entry's series."""
        return np.repeat(np.arange(len(self.keys), dtype=np.int32), self.lengths)

    @cached_property
    def dates(self) -> Array:
        """Each entry's step on the common timeline."""
        return ranges(self.first_steps, self.lengths)

    @property
    def keeps_row_order(self) -> bool:
        """Whether the rows of each series came in time order."""
        within = np.diff(self.series[self.steps.where]) == 0
        return self.order is None or bool((np.diff(self.order)[within] > 0).all())

    def index_of(self, series: Array, dates: pd.Index) -> pd.MultiIndex:
        """Labels of series, by their numbers, and of dates."""
        several = isinstance(self.keys, pd.MultiIndex)
        levels, codes = (self.keys.levels, self.keys.codes) if several else ([self.keys], [np.arange(len(self.keys))])
        places, distinct = pd.factorize(dates, sort=dates.dtype.kind != "O")
        return pd.MultiIndex(
            [*levels, distinct],
            [*(own[series] for own in codes), places],
            names=[*self.keys.names, dates.name],
            verify_integrity=False,
        )

    def labels_at(self, steps: Steps) -> pd.MultiIndex:
        dates = self.timeline.labels_at(Steps(self.dates[steps.where]))
        return self.index_of(self.series[steps.where], dates)

    def describe(self, step: int) -> str:
        """An entry, for a message."""
        return f"{self.timeline.describe(int(self.dates[step]))} in {show_key(self.keys[self.series[step]])}"

    def number_of(self, key: Any) -> int:
        """That of a series which has rows."""
        try:
            number = self.keys.get_loc(key)
        except (KeyError, TypeError, pd.errors.InvalidIndexError):
            number = None
        if not isinstance(number, int | np.integer) or not self.lengths[number]:
            some = ", ".join(map(show_key, self.keys[self.lengths > 0][:5])) + ", ..." * (len(self.keys) > 5)
            raise DataError(f"There is no series {key!r}. The series are {some}.")
        return int(number)

    def timeline_of(self, number: int) -> Timeline:
        """That of one series by itself."""
        (start, stop), line, held = self.offsets[number : number + 2], self.timeline, self.steps.array
        own = held[slice(*held.searchsorted([start, stop]))]
        ranks = line.steps.ranks(Steps(self.dates[own]))
        times = None if line.times is None else line.times[ranks]
        return replace(line, labels=line.labels[ranks], times=times, order=None, steps=Steps.of(own - start))

    def before(self, step: int) -> tuple["Panel", Array]:
        """The panel of the rows before a step of the timeline, and which of these entries it has."""
        held = self.steps.array[self.dates[self.steps.where] < step]
        panel = Panel.of(self.timeline.before(step), self.keys, self.series[held], self.dates[held])
        return panel, ranges(self.offsets[:-1], panel.lengths)

    def columns_of_keys(self) -> list[Column]:
        """Each part of the key, at the entries that hold a row."""
        series = self.series[self.steps.where]
        return [self.keys.get_level_values(k)[series] for k in range(self.keys.nlevels)]
