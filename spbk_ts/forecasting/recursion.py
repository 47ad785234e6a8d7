"""The predictors of future steps, on many simulated paths at once."""

import ast
from dataclasses import replace

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.builder import Design, encode
from spbk_ts.design.transforms import reproduces
from spbk_ts.exceptions import ForecastError
from spbk_ts.forecasting.future import Future, driven_columns
from spbk_ts.formula.expression import bare_column, evaluate, parse, reads
from spbk_ts.formula.inverse import level_steps
from spbk_ts.formula.terms import Formula, Term, as_numbers
from spbk_ts.inputs.columns import Column, is_numeric, join, take
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.timeline.dates import show

_RESPONSE = "~response"


class _Substitute(ast.NodeTransformer):
    """Replaces the response's expression by a column of its own, whose future is simulated directly."""

    def __init__(self, code: str) -> None:
        self._target = ast.dump(parse(code))

    def visit(self, node: ast.AST) -> ast.AST:
        return parse(f"Q({_RESPONSE!r})") if ast.dump(node) == self._target else self.generic_visit(node)


class Recursion:
    """Gives the predictors of one step after another, as the simulated responses are fed back.

    Whatever the data and `future` determine is computed once. A term that needs simulated values is run, by
    the same code as in the fit, on each path's recent window, with the windows laid end to end.
    """

    def __init__(self, formula: Formula, design: Design, origin: int, future: Future, level: bool) -> None:
        self._formula, self._timeline, self._origin, self._labels = (
            formula,
            design.table.timeline,
            origin,
            future.labels,
        )
        self._driven = driven_columns(formula)
        steps, past = (
            len(future.labels),
            {name: column[:origin] for name, column in design.table.columns.items()},
        )
        self._columns = {name: self._extend(name, column, future) for name, column in past.items()}
        history = as_numbers(formula.response, design.values[formula.response.code][:origin])
        self._columns[_RESPONSE] = np.append(history, np.full(steps, np.nan))
        self._simulated: dict[str, list[Array]] = {_RESPONSE: []}
        self._known: dict[str, Column] = {}
        self._dynamic: dict[str, tuple[str, int]] = {}
        self._memo: dict[tuple[str, int], Column] = {}
        self._lead: list[float] = []
        for term in formula.terms:
            if term.code not in self._known:
                self._known[term.code] = self._evaluate(term, term.code, self._columns)
            self._lead.append(min((lag for name, lag in term.reads if name in self._driven), default=np.inf))
            if self._lead[-1] < steps and term.code not in self._dynamic:
                code = ast.unparse(_Substitute(formula.response.code).visit(parse(term.code)))
                self._dynamic[term.code] = code, self._window(term, code)
        needs_level = any(name in self._driven for code, _ in self._dynamic.values() for name, _ in reads(code))
        self._undo = level_steps(formula, past) if level or needs_level else None
        if self._undo is not None:
            self._simulated[self._driven[0]] = []

    def _extend(self, name: str, column: Column, future: Future) -> Column:
        if name in self._driven or name not in future.columns:
            return take(column, np.append(np.arange(len(column)), np.full(len(future.labels), -1)))
        given = future.columns[name]
        return join(
            column,
            as_numbers(Term(f"exog column {name!r}", f"Q({name!r})"), given) if is_numeric(column) else given,
        )

    def _evaluate(self, term: Term, code: str, columns: dict[str, Column]) -> Column:
        return evaluate(code, term.name, columns, self._formula.scope)[0]

    def _window(self, term: Term, code: str) -> int:
        """How many rows the code needs, found by checking that windows reproduce its values in the past."""
        if bare_column(code) is not None:
            return 1
        known = self._known[term.code]
        for extra in (0, 4, 16, 64, 512):
            width = 1 + extra + max(lag for _, lag in reads(code))
            ends = np.arange(max(self._origin - 40, 0), self._origin)[::-1]  # unlike the true order, on purpose
            rows = (ends[:, None] + np.arange(1 - width, 1)).ravel()
            windows = {name: take(self._columns[name], rows) for name, _ in reads(code)}
            if reproduces(
                replace(term, code=code),
                windows,
                self._formula.scope,
                slice(width - 1, None, width),
                known[ends],
            ):
                return width
        raise ForecastError(
            f"{term.name} depends on more of the past than its last 512 rows, so it cannot be simulated forward. "
            "Write it with lag() and diff(), or forecast no further than its lag."
        )

    def _on_paths(self, term: Term, time: int, paths: int) -> Column:
        """The value of a term's code at one time, on every path."""
        code, width = self._dynamic[term.code]
        windows = {}
        for name in {name for name, _ in reads(code)}:
            rows = np.arange(time + 1 - width, time + 1)
            if name not in self._simulated:
                windows[name] = take(self._columns[name], np.tile(rows, paths))
                continue
            window = np.tile(as_numbers(term, take(self._columns[name], rows)), (paths, 1))
            for k, ahead in enumerate(rows - self._origin):
                if 0 <= ahead < len(self._simulated[name]):
                    window[:, k] = self._simulated[name][ahead]
            windows[name] = window.ravel()
        return self._evaluate(term, code, windows)[width - 1 :: width]

    def predictors(self, step: int, paths: int) -> Predictors:
        """The predictors `step` + 1 steps ahead: one row if all paths share them, else one row for each."""
        count, columns = paths if step >= min(self._lead, default=np.inf) else 1, []
        for term, lead in zip(self._formula.terms, self._lead, strict=True):
            time = self._origin + step - term.shift
            if step < lead:
                column = take(self._known[term.code], np.full(count, time))
            elif self._dynamic[term.code][0] == f"Q({_RESPONSE!r})":
                column = self._simulated[_RESPONSE][time - self._origin]
            else:
                if (term.code, time) not in self._memo:
                    self._memo[term.code, time] = self._on_paths(term, time, paths)
                column = self._memo[term.code, time]
            if (~np.isfinite(column) if is_numeric(column) else pd.isna(column)).any():
                raise ForecastError(self._explain(term, step))
            columns.append(column)
        return encode(self._formula, columns, count)

    def record(self, responses: Array) -> Array:
        """Feed back one step's simulated responses. Returns their level if that is tracked, else themselves."""
        self._simulated[_RESPONSE].append(responses)
        if self._undo is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                for undo in self._undo:
                    responses = undo(responses)
            self._simulated[self._driven[0]].append(responses)
        return responses

    def _explain(self, term: Term, step: int) -> str:
        """Why a term has no usable value."""
        for name, lag in term.reads:
            times = self._origin + np.arange(step, len(self._labels)) - lag
            values = take(self._columns[name], times)
            missing = times[np.asarray(pd.isna(values)) & ((times < self._origin) | (name not in self._driven))]
            if len(missing) and missing[0] == times[0] and missing[0] < self._origin:
                return (
                    f"{term.name} needs {name} at {self._timeline.describe(int(missing[0]))}, which is missing. Fill "
                    "it in, or end the data at the last complete row and pass later outside values as exog."
                )
            if len(missing) and missing[0] == times[0]:
                prefix = "step " if self._labels.name == "step" else ""
                dates = ", ".join(prefix + show(label) for label in self._labels[missing[:3] - self._origin])
                more = f" and {len(missing) - 3} more" if len(missing) > 3 else ""
                return f"{term.name} needs the future of {name!r}, which exog lacks at {dates}{more}."
        return (
            f"{term.name} is infinite or undefined at step {step + 1}, in exog or on a simulated path. If paths "
            "leave its domain, as with a logarithm, put the same transform on the response."
        )
