"""The columns of a simulation, by series and path, and the predictors that they give at each step."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.builder import as_weights
from spbk_ts.design.new_data import after_past
from spbk_ts.design.table import Table
from spbk_ts.exceptions import ForecastError
from spbk_ts.forecasting.future import Shock, Start
from spbk_ts.forecasting.limits import OVERFLOW, Limit, Limits
from spbk_ts.forecasting.missing import MissingValues
from spbk_ts.forecasting.random_inputs import RandomInputs
from spbk_ts.formula.encoding import encode
from spbk_ts.formula.expression import evaluate, evaluate_series
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.incremental import PathColumns
from spbk_ts.formula.inverse import Undo, driven_columns
from spbk_ts.formula.syntax import STEP, columns_in, substituted
from spbk_ts.formula.terms import Term, as_numbers
from spbk_ts.inputs.columns import Column, clean, is_numeric, join, naming_cells, take
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.state import Fit
from spbk_ts.timeline.dates import show
from spbk_ts.timeline.timeline import Timeline

_RESPONSE = "~response"


def _with_future(formula: Formula, past: Table, start: Start, shock: Shock) -> Table:
    """One series up to its origin, and then what is known of its future. The response is a column of its own."""
    response, origin, steps = formula.response, start.origin, len(start.future.labels)
    unknown, driven, later = np.full(steps, -1), driven_columns(formula), {}
    stored = past.read(name for term in formula.all_terms for name in columns_in(term.code))
    for name, column in stored.items():
        if name == STEP:
            later[name] = past.steps_ahead(origin, steps)
        elif name in driven or name not in start.future.columns:
            later[name] = take(column, unknown)
        elif is_numeric(column):
            with naming_cells(start.future.columns, lambda step: f"{show(start.future.labels[step])} in exog"):
                given = as_numbers(Term(f"exog column {name!r}", f"Q({name!r})"), start.future.columns[name])
            later[name] = given + shock.on(name, steps)
        else:
            later[name] = start.future.columns[name]
    known = {name: stored[name][:origin] for name in columns_in(response.code)}
    values = evaluate(response.code, response.name, known, formula.scope)[0]
    values = values if response.levels else as_numbers(response, values)
    columns = after_past(past, origin, later) | {_RESPONSE: join(values, take(values, unknown))}
    return Table.single(columns, Timeline.of_rows(pd.RangeIndex(origin + steps)))


def _future_weights(formula: Formula, starts: Sequence[Start]) -> Array | None:
    """By series and step, if they were given."""
    if (name := formula.weights) is None or any(name not in start.future.columns for start in starts):
        return None
    weights = np.array([as_weights(name, start.future.columns[name]) for start in starts])
    if (weights < 0).any() or np.isinf(weights).any():
        raise ForecastError(f"The weights {name!r} in exog must be finite, and not negative.")
    return weights


class Workspace:
    """Gives the predictors of one step after another, as the simulated responses are recorded.

    Each of the `starts` is a series here, with its share of the `inputs`.
    What no simulated value enters is computed once.
    """

    def __init__(
        self,
        fit: Fit,
        table: Table,
        starts: Sequence[Start],
        inputs: RandomInputs,
        level: bool,
        shock: Shock,
        limits: Limits,
    ) -> None:
        formula, paths = fit.formula, len(inputs) // len(starts)
        self._formula, self._paths, self._steps = formula, paths, len(starts[0].future.labels)
        self._limits = limits
        own = [_with_future(formula, table.series(start.series), start, shock) for start in starts]
        self._table, self._weights, driven = Table.stack(own), _future_weights(formula, starts), driven_columns(formula)
        self._missing = [
            MissingValues(formula, series.columns, table.timelines[start.series], start)
            for series, start in zip(own, starts, strict=True)
        ]
        # For each term, the first step at which it reads a simulated value.
        self._first_simulated = [
            min(
                (span.nearest for span in formula.spans(term) if span.column in (*driven, *inputs.outside)),
                default=np.inf,
            )
            for term in formula.terms
        ]
        self._codes = {
            term.code: substituted(term.code, formula.response.code, _RESPONSE)
            for term, first in zip(formula.terms, self._first_simulated, strict=True)
            if first < self._steps
        }
        self._columns = PathColumns(dict(self._table.columns), self._table.offsets, self._steps, paths, formula.scope)
        self._columns.simulated[_RESPONSE] = []
        for name, values in inputs.outside.items():
            shocked = values + shock.on(name, self._steps)[:, None] if name == shock.column else values
            self._columns.simulated[name] = list(shocked)
        self._known_values, self._path_values = dict[str, Column](), dict[tuple[str, int], Column]()
        needs_level = any(name in driven for code in self._codes.values() for name in columns_in(code))
        self._undo = fit.level_steps if level or needs_level else None
        if self._undo is not None:
            self._level = driven[0]
            self._columns.shared[self._level] = as_numbers(formula.response, self._table.columns[self._level])
            self._columns.simulated[self._level] = []
        for missing in self._missing:
            for term in formula.terms:
                missing.require_future(replace(term, code=self._codes.get(term.code, term.code)))

    def _known(self, term: Term, step: int) -> Column:
        """The term in each series, where no simulated value enters. One that may fill gaps sees no later row."""
        formula, reading = self._formula, self._formula.reading(term)
        if reading.fills_from_later or reading.opaque:
            found = []
            for missing in self._missing:
                stop = missing.start.origin + step + 1
                columns = {name: missing.columns[name][:stop] for name in columns_in(term.code)}
                values = evaluate(term.code, term.name, columns, formula.scope)[0]
                found.append(take(values, np.array([stop - 1 - term.shift])))
            return join(*found)
        if term.code not in self._known_values:
            given = self._table.read(columns_in(term.code)), self._table.offsets
            self._known_values[term.code] = evaluate_series(term.code, term.name, *given, formula.scope)[0]
        return take(self._known_values[term.code], self._columns.rows(step - term.shift))

    def _simulated(self, term: Term, step: int) -> Column:
        """The term on every path. All lags of one expression share its values."""
        if (key := (term.code, step - term.shift)) not in self._path_values:
            column = self._columns.value(self._codes[term.code], term.name, key[1])
            self._path_values[key] = (
                clean(pd.Series(column)) if is_numeric(column) and column.dtype.kind in "Ob" else column
            )
        return self._path_values[key]

    def _refuse_missing(self, term: Term, step: int, missing: Array) -> None:
        if missing.any():
            series = int(missing.argmax()) * len(self._missing) // len(missing)
            raise ForecastError(self._missing[series].explain(term, step))

    def predictors(self, step: int) -> Predictors:
        """A row for each series while all its paths share their predictors, and then a row for each path."""
        repeats, columns = self._paths if step >= min(self._first_simulated, default=np.inf) else 1, []
        for term, first in zip(self._formula.terms, self._first_simulated, strict=True):
            column = self._known(term, step) if step < first else self._simulated(term, step)
            unusable = np.asarray(pd.isna(column))
            if is_numeric(column):
                unusable |= term.is_infinite(column) if self._formula.family.takes_exposure else np.isinf(column)
            self._refuse_missing(term, step, unusable)
            column = self._among_levels(term, column, step >= first) if first < np.inf else column
            columns.append(column.repeat(repeats) if step < first else column)
        weights = None if self._weights is None else self._weights[:, step].repeat(repeats)
        return encode(self._formula, columns, repeats * len(self._missing), weights)

    def _among_levels(self, term: Term, column: Column, simulated: bool) -> Column:
        """A count that no dummy was fitted for is taken for the nearest one that has one."""
        if not term.levels or not is_numeric(column):
            return column
        if self._formula.family.discrete:
            levels = np.sort(np.array(term.levels, dtype=float))
            nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, column)]
            return self._limits.clip(Limit.FITTED_RANGE, column, nearest, nearest)
        if simulated and term.code == self._formula.response.code:
            raise ForecastError(
                f"{term.name} needs the response to keep to its few values, which paths of least squares do not. Fit "
                "with family='binomial', or with a family of counts."
            )
        return column

    def record(self, responses: Array) -> Array:
        """Feed back one step's simulated responses. Returns their level if that is tracked, else themselves."""
        simulated, levels = self._columns.simulated, self._formula.response.levels
        labels = np.array(levels, dtype=bool if levels == (False, True) else object)
        simulated[_RESPONSE].append(labels[responses.astype(int)] if levels else responses)
        if self._undo is not None:
            for undo in self._undo:
                responses = self._undone(undo, responses, len(simulated[_RESPONSE]) - 1)
            simulated[self._level].append(responses := np.clip(responses, -OVERFLOW, OVERFLOW))
        return responses

    def _undone(self, undo: Undo, values: Array, step: int) -> Array:
        name = self._formula.response.name
        other = undo.operand(self._formula, lambda code: self._columns.value(code, name, step))
        if undo.other is not None:
            self._refuse_missing(Term(f"The level behind {name}", undo.other), step, np.atleast_1d(np.isnan(other[0])))
        with np.errstate(all="ignore"):
            return undo.function(values, *other)
