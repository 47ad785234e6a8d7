"""The predictors of future steps, on many simulated paths at once."""

import ast

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.builder import as_weights
from spbk_ts.design.table import Table
from spbk_ts.exceptions import ForecastError
from spbk_ts.forecasting.future import Future
from spbk_ts.forecasting.simulated import Simulated
from spbk_ts.formula.encoding import encode
from spbk_ts.formula.expression import evaluate
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.inverse import Undo, driven_columns, level_steps
from spbk_ts.formula.syntax import CLOCKS, STEP, TIME, column_node, columns_in, parse
from spbk_ts.formula.terms import Term, as_numbers
from spbk_ts.inputs.columns import Column, clean, is_numeric, join, take
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.timeline.dates import show

LARGEST = 1e100  # paths stop here, so that their sums and squares stay finite
_RESPONSE = "~response"


class _Substitute(ast.NodeTransformer):
    """Replaces the response's expression by a column of its own, whose future is simulated directly."""

    def __init__(self, code: str) -> None:
        self._target = ast.dump(parse(code))

    def visit(self, node: ast.AST) -> ast.AST:
        return column_node(_RESPONSE) if ast.dump(node) == self._target else self.generic_visit(node)


class Recursion:
    """Gives the predictors of one step after another, as the simulated responses are fed back.

    Whatever the table's rows before `origin` and the `future` determine is computed once.
    """

    def __init__(self, formula: Formula, table: Table, origin: int, future: Future, paths: int, level: bool) -> None:
        self._formula, self._timeline, self._origin, self._labels = formula, table.timeline, origin, future.labels
        self._paths, self._driven, steps = paths, driven_columns(formula), len(future.labels)
        self._first_step = table.first_step
        names = [name for term in formula.all_terms for name in columns_in(term.code)]
        self._columns = {name: self._extend(name, past[:origin], future) for name, past in table.read(names).items()}
        self._known: dict[str, Column] = {}
        self._leads = [
            min((span.nearest for span in formula.spans(term) if span.column in self._driven), default=np.inf)
            for term in formula.terms
        ]
        self._dynamic = {
            term.code: ast.unparse(_Substitute(formula.response.code).visit(parse(term.code)))
            for term, lead in zip(formula.terms, self._leads, strict=True)
            if lead < steps
        }
        history = self._evaluate(formula.response, origin)
        history = history if formula.response.levels else as_numbers(formula.response, history)
        self._columns[_RESPONSE] = self._extend(_RESPONSE, history, future)
        self._weights = None
        if formula.weights is not None and formula.weights in future.columns:
            self._weights = as_weights(formula.weights, future.columns[formula.weights])
            if (self._weights < 0).any() or np.isinf(self._weights).any():
                raise ForecastError(f"The weights {formula.weights!r} in exog must be finite, and not negative.")
        self._simulated = Simulated(dict(self._columns), origin, paths, formula.scope)
        self._simulated.drawn[_RESPONSE] = []
        self._memo: dict[tuple[str, int], Column] = {}
        needs_level = any(name in self._driven for code in self._dynamic.values() for name in columns_in(code))
        self._undo = level_steps(formula) if level or needs_level else None
        if self._undo is not None:
            name = self._driven[0]
            self._simulated.shared[name] = as_numbers(formula.response, self._columns[name])
            self._simulated.drawn[name] = []
        for term in formula.terms:
            self._require_future(term, future)

    def _extend(self, name: str, column: Column, future: Future) -> Column:
        if name == STEP:
            return np.append(column, self._first_step + len(column) + np.arange(len(future.labels)))
        if name in self._driven or name not in future.columns:
            return take(column, np.append(np.arange(len(column)), np.full(len(future.labels), -1)))
        given = future.columns[name]
        if is_numeric(column):
            given = as_numbers(Term(f"exog column {name!r}", f"Q({name!r})"), given)
        return join(column, given)

    def _evaluate(self, term: Term, stop: int) -> Column:
        columns = {name: self._columns[name][:stop] for name in columns_in(term.code)}
        return evaluate(term.code, term.name, columns, self._formula.scope)[0]

    def _determined(self, term: Term, step: int) -> Column:
        """The term's code where no simulated value enters. One that may fill gaps sees no row after the step."""
        reading = self._formula.reading(term)
        if reading.fills_from_later or reading.opaque:
            return self._evaluate(term, self._origin + step + 1)
        if term.code not in self._known:
            self._known[term.code] = self._evaluate(term, self._origin + len(self._labels))
        return self._known[term.code]

    def predictors(self, step: int) -> Predictors:
        """The predictors `step` + 1 steps ahead: one row if all paths share them, else one row for each."""
        count, columns = self._paths if step >= min(self._leads, default=np.inf) else 1, []
        for term, lead in zip(self._formula.terms, self._leads, strict=True):
            time = self._origin + step - term.shift
            if step < lead:
                column = take(self._determined(term, step), np.full(count, time))
            else:
                if (term.code, time) not in self._memo:
                    self._memo[term.code, time] = self._simulated.value(self._dynamic[term.code], term.name, time)
                column = self._memo[term.code, time]
                column = clean(pd.Series(column)) if is_numeric(column) and column.dtype.kind in "Ob" else column
            if (~np.isfinite(column) if is_numeric(column) else pd.isna(column)).any():
                raise ForecastError(self._explain(term, step))
            columns.append(self._among_levels(term, column, step >= lead) if lead < np.inf else column)
        return encode(self._formula, columns, count, None if self._weights is None else self._weights[[step] * count])

    def _among_levels(self, term: Term, column: Column, simulated: bool) -> Column:
        """A count that no dummy was fitted for is taken for the nearest one that has one."""
        if not term.levels or not is_numeric(column):
            return column
        if self._formula.family.discrete:
            levels = np.sort(np.array(term.levels, dtype=float))
            return levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, column)]
        if simulated and term.code == self._formula.response.code:
            raise ForecastError(
                f"{term.name} needs the response to keep to its few values, which paths of least squares do not. Fit "
                "with family='binomial', or with a family of counts."
            )
        return column

    def record(self, responses: Array) -> Array:
        """Feed back one step's simulated responses. Returns their level if that is tracked, else themselves."""
        drawn = self._simulated.drawn
        levels = self._formula.response.levels
        labels = np.array(levels, dtype=bool if levels == (False, True) else object)
        drawn[_RESPONSE].append(labels[responses.astype(int)] if levels else responses)
        if self._undo is not None:
            for undo in self._undo:
                responses = self._undone(undo, responses, len(drawn[_RESPONSE]) - 1)
            drawn[self._driven[0]].append(responses := np.clip(responses, -LARGEST, LARGEST))
        return responses

    def _undone(self, undo: Undo, values: Array, step: int) -> Array:
        response = self._formula.response
        other = undo.operand(
            self._formula, lambda code: self._simulated.value(code, response.name, self._origin + step)
        )
        if undo.other is not None and np.isnan(other[0]).any():
            raise ForecastError(self._explain(Term(f"The level behind {response.name}", undo.other), step))
        with np.errstate(all="ignore"):
            return undo.function(values, *other)

    def _require_future(self, term: Term, future: Future) -> None:
        """A term that makes something of a missing value must not do so of a future that was never given.

        A NaN in exog is taken as meant if the column had such values in the data too.
        """
        for span in self._formula.spans(term):
            if span.needed or span.column in (*CLOCKS, *self._driven) or span.nearest >= len(self._labels):
                continue
            missing, past = np.asarray(pd.isna(self._columns[span.column])), self._timeline.steps.array
            ahead = np.flatnonzero(missing[self._origin : len(missing) - span.nearest])
            if span.column in future.columns and missing[past[past < self._origin]].any():
                ahead = np.intersect1d(ahead, future.absent)
            if len(ahead):
                raise ForecastError(self._lacking(term, span.column, ahead))

    def _lacking(self, term: Term, name: str, steps: Array) -> str:
        if name == TIME:
            return f"{term.name} needs the dates ahead, and the data follow no calendar. Give them as steps."
        prefix = "step " if self._labels.name == "step" else ""
        dates = ", ".join(prefix + show(label) for label in self._labels[steps[:3]])
        more = f" and {len(steps) - 3} more" if len(steps) > 3 else ""
        return f"{term.name} needs the future of {name!r}, which exog lacks at {dates}{more}."

    def _explain(self, term: Term, step: int) -> str:
        """Why a term has no usable value."""
        for span in sorted(self._formula.spans(term), key=lambda span: not span.needed):
            newest = self._origin + step - span.nearest
            rows = np.arange(newest, max(self._origin + step - span.furthest, min(newest, -1)) - 1, -1).astype(int)
            missing = np.asarray(pd.isna(take(self._columns[span.column], rows)))
            rows = rows[missing & ((rows < self._origin) | (span.column not in self._driven))]
            if len(rows) and rows[0] >= self._origin:
                ahead = pd.isna(self._columns[span.column][self._origin :])[: len(self._labels) - span.nearest]
                return self._lacking(term, span.column, np.flatnonzero(ahead))
            if len(rows) and (span.needed or rows[0] >= 0):
                return (
                    f"{term.name} needs {span.column.lstrip('~')} at {self._timeline.describe(int(rows[0]))}, which is "
                    "missing. Fill it in, or end the data at the last complete row and pass later values as exog."
                )
        return (
            f"{term.name} is infinite or undefined at step {step + 1}, in exog or on a simulated path. If paths "
            "leave its domain, as with a logarithm, put the same transform on the response."
        )
