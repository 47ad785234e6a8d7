"""A private copy of the columns that a formula uses, in time order, with a row for every absent date."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.formula.syntax import TIME
from spbk_ts.inputs.columns import Column, clean, same, take
from spbk_ts.timeline.timeline import Timeline


def time_column(times: pd.Index) -> Column:
    return clean(pd.Series(times, name="time"))


@dataclass(frozen=True)
class Table:
    """Cleaned columns with one entry for each step of the timeline, which begins `first_step` after the fit's."""

    columns: dict[str, Column]
    timeline: Timeline
    first_step: int = 0

    @classmethod
    def of(cls, series: Mapping[str, pd.Series], timeline: Timeline) -> "Table":
        return cls({name: timeline.to_steps(clean(values)) for name, values in series.items()}, timeline)

    @cached_property
    def _time(self) -> Column:
        line = self.timeline.clock
        later = None if line.steps.consecutive else line.calendar.following(line.index[:1], len(line) - 1)
        if later is not None and (whole := line.index[:1].append(later))[line.steps.where].equals(line.index):
            return time_column(whole)
        return self.timeline.steps.spread(time_column(line.index))

    def _column(self, name: str) -> Column:
        if name in self.columns:
            return self.columns[name]
        return self._time if name == TIME else self.first_step + np.arange(len(self.timeline), dtype=float)

    def read(self, names: Iterable[str]) -> dict[str, Column]:
        """The named columns, among which may be the rows' own dates and steps."""
        return {name: self._column(name) for name in names}

    def frame(self) -> pd.DataFrame:
        """The rows that were given, in time order, on their dates."""
        rows, line = self.timeline.steps.where, self.timeline.clock
        return pd.DataFrame({name: column[rows] for name, column in self.columns.items()}, index=line.index)

    def before(self, step: int) -> "Table":
        """The rows before a step."""
        timeline = self.timeline.before(step)
        return Table(
            {name: column[: len(timeline)] for name, column in self.columns.items()}, timeline, self.first_step
        )

    def holds(self, others: Mapping[str, Column], steps: Array) -> bool:
        """Whether other columns show the rows at these steps: all agree with them, or one that varies there does."""
        own = {name: take(self.columns[name], steps) for name in others if name in self.columns}
        agreeing = [column for name, column in own.items() if same(column, others[name])]
        varies = (len(pd.unique(column)) > 2 for column in agreeing)
        return len(steps) > 0 and (0 < len(agreeing) == len(own) or any(varies))

    def begins(self, series: Mapping[str, pd.Series], count: int) -> bool:
        """Whether the caller's columns begin with this table's first so many rows."""
        first = {name: clean(values.iloc[:count]) for name, values in series.items()}
        return self.holds(first, np.asarray(self.timeline.steps.array[:count]))
