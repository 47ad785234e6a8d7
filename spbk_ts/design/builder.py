"""The one builder of predictor columns, for fitting, predicting, appending and forecasting."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.table import Table
from spbk_ts.exceptions import DataError
from spbk_ts.formula.encoding import encode
from spbk_ts.formula.expression import evaluate_series, first_rows, inputs_missing
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.reading import reading
from spbk_ts.formula.scope import Scope
from spbk_ts.formula.syntax import columns_in
from spbk_ts.formula.terms import Term, as_numbers
from spbk_ts.inputs.columns import Column, is_numeric
from spbk_ts.smoothing.arma.whitening import positions_of
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.timeline.steps import Steps


@dataclass(frozen=True, eq=False)
class Design:
    """A table, the values of each term's code at all its steps, and the steps that have a complete row."""

    table: Table
    values: dict[str, Column]
    rows: Steps

    @property
    def nobs(self) -> int:
        return len(self.rows)

    @property
    def index(self) -> pd.Index:
        return self.table.layout.labels_at(self.rows)

    @cached_property
    def series_numbers(self) -> Array | None:
        """Of the complete rows; None for a lone series."""
        return self.table.series_at(self.rows)

    @property
    def dates(self) -> Array:
        """The complete rows' steps on the timeline."""
        return self.table.dates_at(self.rows)

    @property
    def positions(self) -> Array:
        """The same, but with the series of a panel far apart, so that no memory reaches from one to the next."""
        panel = self.table.panel
        return self.dates if panel is None else positions_of(panel.series[self.rows.where], self.dates)

    @cached_property
    def one_per_date(self) -> Array | slice:
        """Among the complete rows, one for each date, in time order."""
        if self.table.panel is None:
            return slice(None)
        rows = np.full(len(self.table.timeline), -1)
        rows[self.dates] = np.arange(self.nobs)
        return rows[rows >= 0]

    def by_date(self, values: Array) -> Array:
        """The mean at each date of some values at the complete rows."""
        if self.table.panel is None:
            return values
        counts = np.bincount(self.dates)
        return np.bincount(self.dates, values)[counts > 0] / counts[counts > 0]

    @property
    def rows_by_series(self) -> Array:
        """How many complete rows each series has."""
        return np.diff(self.rows.array.searchsorted(self.table.offsets))

    def column(self, term: Term) -> Column:
        """A term at the complete rows. Where these are consecutive, all lags are views of one array."""
        return self.values[term.code][self.rows.lagged(term.shift)]

    def response(self, formula: Formula) -> Array:
        with self.table.naming_cells():
            return as_numbers(formula.response, self.column(formula.response))

    def predictors(self, formula: Formula) -> Predictors:
        with self.table.naming_cells():
            return encode(
                formula, map(self.column, formula.terms), self.nobs, self.weights(formula), self.series_numbers
            )

    def unexposed(self, formula: Formula) -> Array:
        """The rows whose offset is the logarithm of 0."""
        offsets = (as_numbers(term, self.column(term)) for term in formula.terms if term.is_offset)
        return np.any([np.zeros(self.nobs, bool), *(offset == -np.inf for offset in offsets)], axis=0)

    def weights(self, formula: Formula) -> Array | None:
        if formula.weights is None or formula.weights not in self.table.columns:
            return None
        with self.table.naming_cells():
            return as_weights(formula.weights, self.table.columns[formula.weights][self.rows.where])

    def before(self, step: int) -> "Design":
        """The rows before a step, with the values that the terms have on all the data."""
        table, kept = self.table.cut(step)
        values = {code: column[kept] for code, column in self.values.items()}
        return Design(table, values, Steps.of(np.flatnonzero(self.on_timeline(np.ones(self.nobs), 0)[kept])))

    def only(self, chosen: Array) -> "Design":
        """With those of the complete rows that are marked."""
        return self if chosen.all() else Design(self.table, self.values, Steps.of(self.rows.array[chosen]))

    def series(self, number: int) -> "Design":
        """One of the table's series."""
        (start, stop), rows = self.table.offsets[number : number + 2], self.rows.array
        values = {code: column[start:stop] for code, column in self.values.items()}
        return Design(self.table.series(number), values, Steps.of(rows[(rows >= start) & (rows < stop)] - start))

    def longest_series(self) -> "Design":
        return self if self.table.panel is None else self.series(int(self.rows_by_series.argmax()))

    def complete(self, formula: Formula) -> "Design":
        """With every complete row, also those that weights or a support had left out."""
        return assemble(formula.all_terms, self.table, self.values)

    def predictable(self, formula: Formula) -> "Design":
        """Without the rows of weight or exposure 0, and those that hold a category that the fit never saw."""
        known = np.ones(self.nobs, dtype=bool) if (weights := self.weights(formula)) is None else weights != 0
        known &= ~self.unexposed(formula)
        for term in formula.terms:
            known &= term.can_encode(self.column(term))
        return self.only(known)

    def on_timeline(self, values: Array, fill: float = np.nan) -> Array:
        """Values at the complete rows, with `fill` at all other steps."""
        result = np.full((len(self.table), *values.shape[1:]), fill)
        result[self.rows.where] = values
        return result


def as_weights(name: str, column: Column) -> Array:
    return as_numbers(Term(f"The weights' column {name!r}", f"Q({name!r})"), column)


def checked_values(term: Term, table: Table, scope: Scope) -> Column:
    """The term's code at every step of the table."""
    columns = table.read(columns_in(term.code))
    with table.naming_cells():
        values, invalid = evaluate_series(term.code, term.name, columns, table.offsets, scope)
    if not is_numeric(values):
        return values
    if (infinite := term.is_infinite(values)).any():
        where = table.describe(int(infinite.argmax()))
        raise DataError(f"{term.name} is infinite because of the row at {where}. Correct it, or set it to NaN.")
    if invalid:
        missing = inputs_missing(term.code, term.name, columns, scope)
        if (
            undefined := np.isnan(values) & ~missing & ~first_rows(table.offsets, reading(term.code, scope).reach)
        ).any():
            raise DataError(
                f"{term.name} is undefined because of the row at {table.describe(int(undefined.argmax()))}, "
                "as the logarithm of a negative number is. Correct it, or set it to NaN."
            )
    return values


def assemble(terms: Iterable[Term], table: Table, values: dict[str, Column]) -> Design:
    """Take the lags of the terms' values within each series, and only then leave out the incomplete rows."""
    present = {code: ~np.asarray(pd.isna(column)) for code, column in values.items()}
    length, longest = len(table), 0
    complete = np.zeros(length, dtype=bool)
    complete[table.layout.steps.where] = True
    for term in terms:
        longest = max(longest, term.shift)
        complete[term.shift :] &= present[term.code][: max(length - term.shift, 0)]
    return Design(table, values, Steps.of(np.flatnonzero(complete & ~first_rows(table.offsets, longest))))


def build(terms: Sequence[Term], table: Table, scope: Scope) -> Design:
    """Evaluate the terms on a table, each piece of code once."""
    values: dict[str, Column] = {}
    for term in terms:
        if term.code not in values:
            values[term.code] = checked_values(term, table, scope)
    return assemble(terms, table, values)
