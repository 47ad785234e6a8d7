"""One series as the candidates see it: its values, its seasons, and what kind of values it has."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.automatic import cleaning
from spbk_ts.automatic.seasons import Season, seasons_of
from spbk_ts.design.checks import Sample, check_sample
from spbk_ts.design.prepare import prepare
from spbk_ts.design.table import Table
from spbk_ts.exceptions import DataError
from spbk_ts.families import GAUSSIAN, Family, is_whole
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.parser import parse_formula, quote
from spbk_ts.inputs.columns import Column, categories, is_numeric, take
from spbk_ts.noise.laws import Values

LEAST_VALUES = 5
_LARGEST_COUNT = 50  # a median; above it, whole numbers hardly differ from real ones


class Task(NamedTuple):
    """The columns of the `response` and of the `outside` variables, and any `periods` that the caller gave."""

    response: str
    outside: tuple[str, ...]
    periods: tuple[float, ...] | None


class Regressor(NamedTuple):
    """An outside variable, or the dummy of one `level` of it."""

    column: str
    level: str | bool | float | None = None

    @property
    def code(self) -> str:
        return quote(self.column) if self.level is None else f"1 * ({quote(self.column)} == {self.level!r})"

    def values(self, column: Column) -> Array:
        if self.level is None:
            return column
        return np.where(pd.isna(column), np.nan, np.asarray(column, object) == self.level)


def formula_text(response: str, terms: Iterable[str]) -> str:
    return f"{response} ~ {' + '.join(terms) or 1}"


def parsed(text: str, table: Table, family: Family = GAUSSIAN, by: tuple[str, ...] = ()) -> Formula:
    return replace(parse_formula(text, pd.DataFrame(columns=list(table.columns)), {}, None, by), family=family)


def _carried_forward(column: Column) -> Column:
    known = ~np.asarray(pd.isna(column))
    return take(column, np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax())))


@dataclass(frozen=True, eq=False)
class Past:
    """A task and the table of one series, as it was `given`."""

    task: Task
    given: Table

    @classmethod
    def of(cls, task: Task, table: Table, number: int) -> "Past":
        """Of one of a table's series, which then counts its steps from its own first row."""
        past = cls(task, replace(table.series(number), first_step=0, number=0))
        if (count := len(past._values)) < LEAST_VALUES:
            raise DataError(
                f"A forecast needs at least {LEAST_VALUES} values of {task.response}, and there are {count}."
            )
        return past

    @cached_property
    def _values(self) -> Array:
        y = self.given.columns[self.task.response]
        return y[~np.isnan(y)]

    @cached_property
    def seasons(self) -> list[Season]:
        return seasons_of(self.given.timeline, self.task.periods)

    @property
    def short_season(self) -> Season | None:
        """The one whose lag the ARMA models use."""
        return next((season for season in self.seasons if season.is_short), None)

    @property
    def period(self) -> int:
        return self.short_season.steps if self.short_season else 1

    @cached_property
    def kind(self) -> Values:
        y = self._values
        if y.min() < 0 or np.median(y) > _LARGEST_COUNT or not is_whole(y).all():
            return "real"
        return "binary" if y.max() <= 1 else "whole"

    @cached_property
    def regressors(self) -> list[Regressor]:
        found = list[Regressor]()
        for name in self.task.outside:
            column = self.given.columns[name]
            if len(known := column[~np.asarray(pd.isna(column))]) >= LEAST_VALUES:
                levels = [None] if is_numeric(column) else categories(known)[1][1:]
                found += [Regressor(name, level) for level in levels]
        return found

    @cached_property
    def outliers(self) -> Array:
        """Their steps. Where most values are 0, the others are the very events to forecast."""
        if self.kind == "binary" or not np.median(np.abs(self._values)):
            return np.zeros(0, int)
        outside = [own.values(self.given.columns[own.column]) for own in self.regressors]
        least_step = float(np.sqrt(np.median(self._values))) if self.kind == "whole" else 0.0
        return cleaning.outliers(self.given.columns[self.task.response], self.period, outside, least_step)

    @cached_property
    def y(self) -> Array:
        """The response, with its outliers missing."""
        y = self.given.columns[self.task.response].copy()
        y[self.outliers] = np.nan
        return y

    @cached_property
    def origin(self) -> int:
        """The step after the last value."""
        return int(np.flatnonzero(~np.isnan(self.y))[-1]) + 1

    @property
    def count(self) -> int:
        return len(self._values) - len(self.outliers)

    @property
    def varies(self) -> bool:
        return bool(np.nanmin(self.y) < np.nanmax(self.y))

    @property
    def is_positive(self) -> bool:
        return bool(np.nanmin(self.y) > 0)

    @cached_property
    def table(self) -> Table:
        """What the candidates are fitted to."""
        return replace(self.given, columns=self.given.columns | {self.task.response: self.y})

    @cached_property
    def filled(self) -> Table:
        """What their forecasts start from. It has no gaps."""
        y = cleaning.filled(self.y, self.period)
        outside = {name: _carried_forward(self.given.columns[name]) for name in self.task.outside}
        response = {self.task.response: y if self.kind == "real" else np.rint(y)}
        return replace(self.given, columns=self.given.columns | outside | response)

    def sample(self, text: str, family: Family = GAUSSIAN) -> Sample:
        """Of a formula."""
        return check_sample(*prepare(parsed(text, self.table, family), self.table))
