"""A private copy of the columns that a formula uses, in time order, with a row for every absent date."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.formula.syntax import STEP, TIME
from spbk_ts.inputs.columns import Column, clean, join, naming_cells, same, take
from spbk_ts.timeline.clock import Clock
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
    """Cleaned columns of one or more series, laid end to end, with an entry for each step of each one's timeline.

    Each series begins its `first_steps` after the first row of the fit. If its steps are not the fit's, as with daily
    rows under a weekly fit, then the fit's `clock` places each of its dates instead.
    """

    columns: dict[str, Column]
    timelines: tuple[Timeline, ...]
    first_steps: tuple[int, ...]
    clock: Clock | None = None

    @classmethod
    def single(
        cls, columns: dict[str, Column], timeline: Timeline, first_step: int = 0, clock: Clock | None = None
    ) -> "Table":
        return cls(columns, (timeline,), (first_step,), clock)

    @classmethod
    def of(cls, series: Mapping[str, pd.Series], timeline: Timeline) -> "Table":
        """One series, from the caller's columns."""
        return cls.single({name: timeline.to_steps(clean(values)) for name, values in series.items()}, timeline)

    @classmethod
    def stack(cls, tables: Sequence["Table"]) -> "Table":
        """The series of several tables with the same columns."""
        return cls(
            {name: join(*(table.columns[name] for table in tables)) for name in tables[0].columns},
            tuple(line for table in tables for line in table.timelines),
            tuple(step for table in tables for step in table.first_steps),
        )

    @cached_property
    def offsets(self) -> Array:
        """Where each series starts in the columns, and where the last one ends."""
        return np.cumsum([0, *map(len, self.timelines)])

    def __len__(self) -> int:
        return int(self.offsets[-1])

    def series(self, number: int) -> "Table":
        if len(self.timelines) == 1:
            return self
        rows = slice(*self.offsets[number : number + 2])
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Table.single(columns, self.timelines[number], self.first_steps[number], self.clock)

    def describe(self, row: int) -> str:
        """The date of a row of the columns, for a message."""
        number = int(self.offsets.searchsorted(row, "right")) - 1
        return self.timelines[number].describe(row - int(self.offsets[number]))

    def naming_cells(self) -> AbstractContextManager[None]:
        """Within this, an error about text among numbers shows the cell and its date."""
        return naming_cells(self.columns, self.describe)

    @cached_property
    def _time(self) -> Column:
        return join(*map(_dates, self.timelines))

    def _column(self, name: str) -> Column:
        if name in self.columns:
            return self.columns[name]
        if name == TIME:
            return self._time
        if self.clock is not None:
            return self.clock.steps_at(pd.Index(self._time))
        return np.arange(len(self), dtype=float) + np.repeat(
            self.first_steps - self.offsets[:-1], np.diff(self.offsets)
        )

    def read(self, names: Iterable[str]) -> dict[str, Column]:
        """The named columns, among which may be the rows' own dates and steps."""
        return {name: self._column(name) for name in names}

    # The rest is for a table of one series.

    @cached_property
    def timeline(self) -> Timeline:
        (line,) = self.timelines
        return line

    @cached_property
    def first_step(self) -> int:
        (step,) = self.first_steps
        return step

    def steps_ahead(self, origin: int, count: int) -> Array:
        """The fit's steps at so many of this table's, from the `origin` on."""
        if self.clock is None:
            return self.first_step + origin + np.arange(count, dtype=float)
        line, past = self.timeline.by_date.before(origin), self._column(STEP)[:origin]
        dates = line.following(origin - len(line) + count)
        if dates is not None and (found := self.clock.steps_at(line.index.append(dates))) is not None:
            return found[-count:]
        first, last = np.flatnonzero(~np.isnan(past))[[0, -1]]
        return past[last] + (origin - last + np.arange(count)) * (past[last] - past[first]) / max(last - first, 1)

    def frame(self) -> pd.DataFrame:
        """The rows that were given, in time order, on their dates."""
        rows, line = self.timeline.steps.where, self.timeline.by_date
        return pd.DataFrame({name: column[rows] for name, column in self.columns.items()}, index=line.index)

    def before(self, step: int) -> "Table":
        """The rows before a step."""
        line = self.timeline.before(step)
        return Table.single(
            {name: column[: len(line)] for name, column in self.columns.items()}, line, self.first_step, self.clock
        )

    def holds(self, others: Mapping[str, Column], steps: Array) -> bool:
        """Whether other columns show the rows at these steps: all agree with them, or one that varies there does."""
        own = {name: take(self.columns[name], steps) for name in others if name in self.columns}
        agreeing = [column for name, column in own.items() if same(column, others[name])]
        varies = (len(pd.unique(column)) > 2 for column in agreeing)
        return len(steps) > 0 and (0 < len(agreeing) == len(own) or any(varies))
