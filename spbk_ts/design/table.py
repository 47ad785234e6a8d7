"""A private copy of the columns that a formula uses, in time order, with a row for every absent date."""

from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.formula.expression import evaluate_series
from spbk_ts.formula.scope import Scope
from spbk_ts.formula.syntax import SERIES, STEP, TIME, columns_in
from spbk_ts.inputs.columns import Column, clean, naming_cells, same, take
from spbk_ts.inputs.frames import column_key
from spbk_ts.timeline.clock import Clock
from spbk_ts.timeline.panel import Panel
from spbk_ts.timeline.steps import Steps
from spbk_ts.timeline.timeline import Timeline


def time_column(times: pd.Index) -> Column:
    return clean(pd.Series(times, name="time"))


def _dates(timeline: Timeline) -> Column:
    """The date of every step, also of one without a row where the calendar tells it."""
    line = timeline.by_date
    later = None if line.steps.consecutive else line.calendar.following(line.index[:1], len(line) - 1)
    if later is not None and (whole := line.index[:1].append(later))[line.steps.where].equals(line.index):
        return time_column(whole)
    return timeline.steps.spread(time_column(line.index))


@dataclass(frozen=True)
class Table:
    """Cleaned columns with an entry for each step of one series, or of the series of a `panel` laid end to end.

    The `timeline`, which those series share, begins `first_step` after the first row of the fit. If its steps are not
    the fit's, as with daily rows under a weekly fit, then the fit's `clock` places each of its dates instead.
    A series that was taken out of a panel keeps its `number`.
    """

    columns: dict[str, Column]
    timeline: Timeline
    first_step: int = 0
    clock: Clock | None = None
    panel: Panel | None = None
    number: int = 0

    @classmethod
    def of(cls, series: Mapping[str, pd.Series], layout: Timeline | Panel, first_step: int = 0) -> "Table":
        """From the caller's columns."""
        columns = {name: layout.to_steps(clean(values)) for name, values in series.items()}
        if isinstance(layout, Panel):
            return cls(columns, layout.timeline, first_step, panel=layout)
        return cls(columns, layout, first_step)

    @property
    def layout(self) -> Timeline | Panel:
        """What says where the caller's rows lie among the entries."""
        return self.timeline if self.panel is None else self.panel

    @cached_property
    def offsets(self) -> Array:
        """Where each series starts in the columns, and where the last one ends."""
        return np.array([0, len(self.timeline)]) if self.panel is None else self.panel.offsets

    def __len__(self) -> int:
        return len(self.layout)

    def series_at(self, entries: Steps) -> Array | None:
        """The number of each entry's series; None if that is 0 throughout."""
        if self.panel is None:
            return np.full(len(entries), self.number, np.int32) if self.number else None
        return self.panel.series[entries.where]

    def dates_at(self, entries: Steps) -> Array:
        """Their steps on the timeline."""
        return entries.array if self.panel is None else self.panel.dates[entries.where]

    def series(self, number: int) -> "Table":
        """One series by itself."""
        if self.panel is None:
            return self
        rows, first = slice(*self.offsets[number : number + 2]), self.first_step + int(self.panel.first_steps[number])
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Table(columns, self.panel.timeline_of(number), first, self.clock, number=number)

    def describe(self, row: int) -> str:
        """The date of an entry, and any series, for a message."""
        return self.layout.describe(row)

    def naming_cells(self) -> AbstractContextManager[None]:
        """Within this, an error about text among numbers shows the cell and its date."""
        return naming_cells(self.columns, self.describe)

    @cached_property
    def _provided(self) -> dict[str, Column]:
        return {}

    def of_dates(self, name: str) -> Column:
        """A clock's column at the steps of the timeline."""
        if name == TIME:
            return _dates(self.timeline)
        if self.clock is not None:
            return self.clock.steps_at(pd.Index(_dates(self.timeline)))
        return self.first_step + np.arange(len(self.timeline), dtype=float)

    def _column(self, name: str) -> Column:
        if name in self.columns:
            return self.columns[name]
        if name not in self._provided and name == SERIES:
            self._provided[name] = np.repeat(self.number + np.arange(len(self.offsets) - 1.0), np.diff(self.offsets))
        elif name not in self._provided:
            values = self.of_dates(name)
            self._provided[name] = values if self.panel is None else values[self.panel.dates]
        return self._provided[name]

    def read(self, names: Iterable[str]) -> dict[str, Column]:
        """The named columns, among which may be the rows' own dates, steps and series."""
        return {name: self._column(name) for name in names}

    def evaluate(self, code: str, name: str, scope: Scope) -> Column:
        """Some code at every entry. No series reads the rows of another."""
        return evaluate_series(code, name, self.read(columns_in(code)), self.offsets, scope)[0]

    def entries_at(self, series: Array, dates: Array) -> Array:
        """Where some series have, or would have, their entries for some steps of the timeline."""
        return dates if self.panel is None else self.offsets[series] + dates - self.panel.first_steps[series]

    def steps_ahead(self, origins: Array, count: int) -> Array:
        """The fit's steps at so many of the timeline's, from each of some origins on."""
        if self.clock is None:
            return (self.first_step + origins[:, None] + np.arange(count, dtype=float)).ravel()
        return np.concatenate([self._on_the_clock(origin, count) for origin in origins.tolist()])

    def _on_the_clock(self, origin: int, count: int) -> Array:
        assert self.clock is not None
        line, past = self.timeline.by_date.before(origin), self.of_dates(STEP)[:origin]
        dates = line.following(origin - len(line) + count)
        if dates is not None and (found := self.clock.steps_at(line.index.append(dates))) is not None:
            return found[-count:]
        first, last = np.flatnonzero(~np.isnan(past))[[0, -1]]
        return past[last] + (origin - last + np.arange(count)) * (past[last] - past[first]) / max(last - first, 1)

    def frame(self) -> pd.DataFrame:
        """The rows that were given, in time order, on their dates."""
        rows, line = self.layout.steps, self.timeline.by_date
        frame = pd.DataFrame({name: column[rows.where] for name, column in self.columns.items()})
        if self.panel is None:
            return frame.set_axis(line.index)
        keys = zip(map(column_key, self.panel.keys.names), self.panel.columns_of_keys(), strict=True)
        return frame.assign(**dict(keys)).set_axis(line.index_at(Steps(self.dates_at(rows))))

    def cut(self, step: int) -> tuple["Table", slice | Array]:
        """The rows before a step of the timeline, and which of these entries they are."""
        panel, kept = (None, slice(0)) if self.panel is None else self.panel.before(step)
        line = self.timeline.before(step)
        kept = slice(len(line)) if panel is None else kept
        columns = {name: column[kept] for name, column in self.columns.items()}
        return replace(self, columns=columns, timeline=line, panel=panel), kept

    def before(self, step: int) -> "Table":
        return self.cut(step)[0]

    def holds(self, others: Mapping[str, Column], steps: Array) -> bool:
        """Whether other columns show the rows at these steps: all agree with them, or one that varies there does."""
        own = {name: take(self.columns[name], steps) for name in others if name in self.columns}
        agreeing = [column for name, column in own.items() if same(column, others[name])]
        varies = (len(pd.unique(column)) > 2 for column in agreeing)
        return len(steps) > 0 and (0 < len(agreeing) == len(own) or any(varies))
