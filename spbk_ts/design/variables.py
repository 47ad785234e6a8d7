"""A variable that a question is about, and the values that terms take when it is changed."""

import difflib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.builder import Design
from spbk_ts.exceptions import DataError, FormulaError, SPBKError, UnknownTermError
from spbk_ts.formula.expression import evaluate, evaluate_series
from spbk_ts.formula.formula import Formula, find
from spbk_ts.formula.parser import parse_term
from spbk_ts.formula.syntax import TIME, bare_column, columns_in, substituted
from spbk_ts.formula.terms import Term, columns_of
from spbk_ts.inputs.columns import Column, is_numeric, same, take
from spbk_ts.inputs.frames import column_key

_EXPRESSION = "~variable"


class Change(NamedTuple):
    """Scenarios in which a variable has each of some `values`, or has them `added`: at all lags, or only at some.

    The values of categories are their codes.
    """

    values: Array
    added: bool = False
    lags: tuple[int, ...] | None = None

    def of(self, old: Column, where: Array | bool) -> Column:
        """For one scenario after another: a column, changed in some places."""
        numbers = old if is_numeric(old) else old.codes
        new = np.where(where, self.values[:, None] + (numbers if self.added else 0), numbers)
        new = np.broadcast_to(new, (len(self.values), len(old))).ravel()
        return new if is_numeric(old) else pd.Categorical.from_codes(new, dtype=old.dtype)


@dataclass(frozen=True, eq=False)
class Variable:
    """A `column` of the design. An expression, whose `code` is more than a column, is made one.

    If the caller named some of its `lags`, as in ``lag(x, 1)``, the question is about those.
    """

    name: str
    column: str
    code: str
    formula: Formula
    design: Design
    lags: tuple[int, ...] | None = None

    @cached_property
    def values(self) -> Column:
        """At every step of the data."""
        return self.design.table.read([self.column])[self.column]

    @cached_property
    def known(self) -> Column:
        return self.values[~np.asarray(pd.isna(self.values))]

    @cached_property
    def terms(self) -> list[Term]:
        return [term for term in self.formula.terms if self.column in columns_in(term.code)]

    @property
    def factor(self) -> Term | None:
        """The term that has a dummy for each of its values, if any."""
        return next((t for t in self.terms if t.levels and bare_column(t.code) == self.column), None)

    @cached_property
    def _widths(self) -> dict[str, int | None]:
        return {code: self._width(term) for code, term in {term.code: term for term in self.terms}.items()}

    def _width(self, term: Term) -> int | None:
        """How many rows a term's code reads; None if that has no end. An unknown function is tried on reversed rows."""
        reading = self.formula.reading(term)
        if reading.opaque:
            design = self.design.longest_series()
            backwards = {name: column[::-1] for name, column in design.table.read(columns_in(term.code)).items()}
            try:
                values = evaluate(term.code, term.name, backwards, self.formula.scope)[0][::-1]
            except FormulaError:
                return None
            return 1 if same(values, design.values[term.code]) else None
        by_time = reading.furthest and TIME in columns_in(term.code)
        return None if reading.furthest == np.inf or by_time else int(reading.furthest) + 1

    def lags_of(self, term: Term) -> list[int]:
        """Those at which a term reads the variable. Of a term that remembers them all, only the nearest."""
        spans, width = [s for s in self.formula.spans(term) if s.column == self.column], self._widths[term.code]
        if width is None or width == 1:
            return [min(span.nearest for span in spans)]
        return sorted({lag for span in spans for lag in range(span.nearest, int(span.furthest) + 1)})

    @cached_property
    def lags_read(self) -> list[int]:
        return sorted({lag for term in self.terms for lag in self.lags_of(term)})

    def reads_the_past(self, term: Term) -> bool:
        return self._widths[term.code] is None or self.lags_of(term)[-1] > 0

    def splits_by_lag(self, term: Term) -> bool:
        return self._widths[term.code] is not None

    @property
    def can_be_split_by_lag(self) -> bool:
        return None not in self._widths.values()

    def changed_terms(self, lags: tuple[int, ...] | None) -> list[Term]:
        """Those that read the variable at any of some lags."""
        if lags is None:
            return self.terms
        for term in (term for term in self.terms if self._widths[term.code] is None):
            if self.lags_of(term)[0] <= max(lags):
                raise SPBKError(
                    f"{term.name} remembers the whole past of {self.name}, so no single lag can be changed."
                )
        return [term for term in self.terms if set(lags) & set(self.lags_of(term))]

    def settles(self, term: Term, change: Change) -> bool:
        """Whether the change gives the term one value in all rows."""
        alone = columns_in(term.code) == (self.column,) and self._widths[term.code] is not None
        return alone and not change.added and (change.lags is None or set(self.lags_of(term)) <= set(change.lags))

    def term_values(self, term: Term, change: Change, steps: Array) -> Column:
        """A term at some steps, in one scenario after another."""
        table, width, count = self.design.table, self._widths[term.code], len(change.values)
        wanted: Array | slice
        where: Array | bool
        if width is None or change.lags is None and width * len(steps) > len(table):  # on whole columns
            rows, where, length = np.arange(len(table)), True, len(table)
            wanted = (length * np.arange(count)[:, None] + steps - term.shift).ravel()
        else:  # on each row's window, with the windows laid end to end
            lags = term.shift + np.arange(width)[::-1]
            rows, length, wanted = (steps[:, None] - lags).ravel(), 0, slice(width - 1, None, width)
            where = True if change.lags is None else np.tile(np.isin(lags, change.lags), len(steps))
        arguments.affordable(f"Changing {self.name} in {term.name}", count * len(rows), "Use fewer values.")
        columns = {
            name: change.of(take(column, rows), where) if name == self.column else take(column, np.tile(rows, count))
            for name, column in table.read(columns_in(term.code)).items()
        }
        firsts = (length * np.arange(count)[:, None] + table.offsets[:-1]).ravel() if length else 0
        offsets = np.append(firsts, count * len(rows))
        found = evaluate_series(term.code, term.name, columns, offsets, self.formula.scope)[0][wanted]
        if (unusable := ~np.isfinite(found) if is_numeric(found) else pd.isna(found)).any():
            value = change.values[int(unusable.argmax()) // len(steps)]
            how = f"{value:g} is added to {self.name}" if change.added else f"{self.name} is {value:g}"
            raise DataError(f"{term.name} is undefined or infinite if {how}, which lies outside the data.")
        return found


def of_column(name: str, formula: Formula, design: Design) -> Variable:
    return Variable(name, name, f"Q({name!r})", formula, design)


def of_term(
    term: Term, formula: Formula, design: Design, name: str, lags: tuple[int, ...] | None = None
) -> Variable | None:
    """The variable that a term's code is; None if no term of the formula holds that code."""
    if (column := bare_column(term.code)) is not None:
        found = Variable(name, column, term.code, formula, design, lags)
        return found if found.terms else None
    terms = tuple(replace(own, code=substituted(own.code, term.code, _EXPRESSION)) for own in formula.terms)
    if terms == formula.terms:
        return None
    values = design.values | {new.code: design.values[old.code] for new, old in zip(terms, formula.terms, strict=True)}
    own = design.values.get(term.code)
    if own is None:
        own = design.table.evaluate(term.code, name, formula.scope)
    table = replace(design.table, columns=design.table.columns | {_EXPRESSION: own})
    return Variable(
        name, _EXPRESSION, term.code, replace(formula, terms=terms), Design(table, values, design.rows), lags
    )


def find_variable(name: Any, formula: Formula, design: Design, namespace: Mapping[str, Any]) -> Variable:
    """A column that some term reads; or an expression that some term holds, such as ``diff(np.log(price))``."""
    columns, text = columns_of(formula.terms), str(name)
    if pd.api.types.is_scalar(name) and column_key(name) in columns:
        return of_column(column_key(name), formula, design)
    terms = [formula.response] if find(text, [formula.response.name]) is not None else []
    if not terms and (place := find(text, [term.name for term in formula.terms])) is not None:
        terms = [formula.terms[place]]
    elif not terms and isinstance(name, str) and not name.isidentifier():
        with suppress(FormulaError):
            terms = parse_term(text, design.table.columns, namespace)
    lagged = any(term.shift for term in terms) or text.startswith(("lag(", "linear(lag("))
    if len({term.code for term in terms}) == 1:
        found = of_term(terms[0], formula, design, text, tuple(term.shift for term in terms) if lagged else None)
        if found is not None:
            return found
    close = "".join(f" Did you mean {one!r}?" for one in difflib.get_close_matches(text, columns, 1))
    raise UnknownTermError(
        f"No term reads a variable {name!r}. The model reads: {', '.join(columns) or 'none'}.{close}"
    )
