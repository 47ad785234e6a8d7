"""The one builder of predictor columns, for fitting, predicting, appending and forecasting."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.columns import Column, is_numeric, plain, refuse_numbers_as_text
from spbk_ts.design.expression import bare_column, called, evaluate, inputs_missing, parse
from spbk_ts.design.formula import STATEFUL
from spbk_ts.design.scope import Scope
from spbk_ts.design.table import Table
from spbk_ts.design.terms import Formula, Term
from spbk_ts.exceptions import DataError, FormulaError


@dataclass(frozen=True)
class Predictors:
    """A column for each smooth term and for each linear coefficient."""

    smooth: list[Array]
    linear: list[Array]
    count: int

    @property
    def columns(self) -> list[Array]:
        return self.smooth + self.linear


@dataclass(frozen=True)
class Design:
    """A table, the values of each term's code at all its steps, and the steps that have a complete row."""

    table: Table
    values: dict[str, Column]
    rows: slice | Array

    @property
    def nobs(self) -> int:
        return self.rows.stop - self.rows.start if isinstance(self.rows, slice) else len(self.rows)

    @property
    def steps(self) -> Array:
        """`rows` as an array."""
        return np.arange(len(self.table.timeline))[self.rows]

    @property
    def index(self) -> pd.Index:
        return self.table.timeline.labels_at(self.rows)

    def column(self, term: Term) -> Column:
        """A term at the complete rows. Where these are consecutive, all lags are views of one array."""
        if isinstance(self.rows, slice):
            return self.values[term.code][self.rows.start - term.shift : self.rows.stop - term.shift]
        return self.values[term.code][self.rows - term.shift]

    def response(self, formula: Formula) -> Array:
        return as_numbers(formula.response, self.column(formula.response))

    def predictors(self, formula: Formula) -> Predictors:
        return encode(formula, map(self.column, formula.terms), self.nobs)

    def on_timeline(self, values: Array, fill: float = np.nan) -> Array:
        """Values at the complete rows, with `fill` at all other steps."""
        result = np.full((len(self.table.timeline), *values.shape[1:]), fill)
        result[self.rows] = values
        return result


def categories(column: Column) -> tuple[Array, list[Any]]:
    """A code for each row, and the values that occur, in their own order."""
    codes, distinct = pd.factorize(column, sort=True)
    return codes, [plain(value) for value in distinct]


def _dummies(term: Term, column: Column) -> list[Array]:
    codes, present = categories(column)
    for value in present:
        if value not in term.levels:
            known = ", ".join(map(repr, term.levels[:12])) + ", ..." * (len(term.levels) > 12)
            raise DataError(f"{term.name} has the value {value!r}, which the fit never saw. It knows {known}.")
    codes = np.array([term.levels.index(value) for value in present], dtype=int)[codes]
    return [(codes == level).astype(float) for level in range(1, len(term.levels))]


def as_numbers(term: Term, column: Column) -> Array:
    """A numeric term's values. Truth values, and categories that are numbers, count as numbers."""
    if is_numeric(column):
        return column
    codes, present = categories(column)
    if text := [value for value in present if isinstance(value, str)]:
        refuse_numbers_as_text(bare_column(term.code) or term.name, column)
        raise DataError(f"{term.name} must be numeric, but holds {text[0]!r}. Convert it to numbers.")
    return np.array([*present, np.nan], dtype=float)[codes]


def encode(formula: Formula, columns: Iterable[Column], count: int) -> Predictors:
    """The terms' values, none of them missing, as numeric columns."""
    smooth, linear = list[Array](), list[Array]()
    for term, column in zip(formula.terms, columns, strict=True):
        if term.kind == "categorical":
            linear += _dummies(term, column)
        else:
            (smooth if term.kind == "smooth" else linear).append(as_numbers(term, column))
    return Predictors(smooth, linear, count)


def _checked_values(term: Term, table: Table, scope: Scope) -> Column:
    values, invalid = evaluate(term.code, term.name, table.columns, scope)
    if not is_numeric(values):
        return values
    if (infinite := np.isinf(values)).any():
        where = table.timeline.describe(int(infinite.argmax()))
        raise DataError(f"{term.name} is infinite because of the row at {where}. Correct it, or set it to NaN.")
    if invalid and (undefined := np.isnan(values) & ~inputs_missing(term.code, table.columns, len(values))).any():
        raise DataError(
            f"{term.name} is undefined because of the row at {table.timeline.describe(int(undefined.argmax()))}, "
            "as the logarithm of a negative number is. Correct it, or set it to NaN."
        )
    return values


def build(terms: Iterable[Term], table: Table, scope: Scope) -> Design:
    """Evaluate the terms, take their lags, and only then leave out the incomplete rows."""
    values: dict[str, Column] = {}
    present: dict[str, Array] = {}
    length = len(table.timeline)
    complete = np.ones(length, dtype=bool) if table.timeline.positions is None else np.zeros(length, dtype=bool)
    if table.timeline.positions is not None:
        complete[table.timeline.positions] = True
    for term in terms:
        if term.code not in values:
            values[term.code] = _checked_values(term, table, scope)
            present[term.code] = ~np.asarray(pd.isna(values[term.code]))
        complete[: term.shift] = False
        complete[term.shift :] &= present[term.code][: max(length - term.shift, 0)]
    return Design(table, values, compact(np.flatnonzero(complete)))


def compact(rows: Array) -> slice | Array:
    """Sorted steps, as a slice if they are consecutive."""
    return slice(int(rows[0]), int(rows[-1]) + 1) if len(rows) and rows[-1] - rows[0] == len(rows) - 1 else rows


class _Freezer(ast.NodeTransformer):
    """Writes the sample's mean and standard deviation into center() and standardize(), for later data."""

    def __init__(self, term: Term, columns: Mapping[str, Column], scope: Scope) -> None:
        self.term, self.columns, self.scope = term, columns, scope

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        function = called(node)
        if function not in STATEFUL or function in self.scope.objects:
            return node
        if len(node.args) != 1 or node.keywords:
            raise FormulaError(f"{self.term.name}: {function}() takes one variable.")
        code = ast.unparse(node.args[0])
        values = as_numbers(self.term, evaluate(code, self.term.name, self.columns, self.scope)[0])
        values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        unit = 1.0 if function == "center" else float(values.std()) or 1.0
        return parse(f"(({code}) - {float(values.mean())!r}) / {unit!r}")


def _agree(first: Column, second: Column) -> bool:
    if is_numeric(first) and is_numeric(second):
        size = np.abs(first[np.isfinite(first)]).max(initial=0)
        return np.allclose(first, second, rtol=0, atol=1e-9 * size, equal_nan=True)
    return [str(plain(v)) for v in first] == [str(plain(v)) for v in second]


def agrees(term: Term, columns: Mapping[str, Column], scope: Scope, rows: Array | slice, expected: Column) -> bool:
    """Whether the term's code, run on these columns, gives the expected values at these rows."""
    try:
        return _agree(expected, evaluate(term.code, term.name, columns, scope)[0][rows])
    except FormulaError:
        return False


def settle(term: Term, table: Table, scope: Scope) -> Term:
    """The term with its transforms frozen. It is refused if a row's value depends on later rows."""
    if bare_column(term.code) is not None:
        return term
    term = replace(term, code=ast.unparse(_Freezer(term, table.columns, scope).visit(parse(term.code))))
    whole = evaluate(term.code, term.name, table.columns, scope)[0]
    for length in {min(len(whole) // 2, 200), min(2 * len(whole) // 3, 301)} - {0}:
        early = {name: column[:length] for name, column in table.columns.items()}
        if not agrees(term, early, scope, slice(None), whole[:length]):
            raise FormulaError(
                f"{term.name} depends on later rows, as a mean of the whole column or a lead does, so predictions "
                "would use the future. Use center() or standardize(), or compute it as a column beforehand."
            )
    return term
