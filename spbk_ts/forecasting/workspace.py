"""The columns of a simulation, by series and path, and the predictors that they give at each step."""

from dataclasses import replace

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.builder import as_weights
from spbk_ts.design.table import Table
from spbk_ts.exceptions import ForecastError
from spbk_ts.forecasting.columns import RESPONSE, starting_columns
from spbk_ts.forecasting.future import Shock, Starts
from spbk_ts.forecasting.limits import OVERFLOW, Limit, Limits
from spbk_ts.forecasting.missing import MissingValues
from spbk_ts.forecasting.random_inputs import RandomInputs
from spbk_ts.formula.encoding import from_encoded
from spbk_ts.formula.expression import by_series, evaluate, evaluate_series
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.incremental import PathColumns
from spbk_ts.formula.inverse import Undo, driven_columns
from spbk_ts.formula.syntax import columns_in, substituted
from spbk_ts.formula.terms import Term, as_numbers
from spbk_ts.inputs.columns import Column, clean, is_numeric, join, take
from spbk_ts.smoothing.predictors import Dummies, Predictors
from spbk_ts.state import Fit


def _future_weights(formula: Formula, starts: Starts) -> Array | None:
    """By start and step, if they were given."""
    if (name := formula.weights) is None or name not in starts.future.columns:
        return None
    weights = as_weights(name, starts.future.columns[name]).reshape(len(starts), -1)
    if (weights < 0).any() or np.isinf(weights).any():
        raise ForecastError(f"The weights {name!r} in exog must be finite, and not negative.")
    return weights


def _repeated(encoded: Array | Dummies, times: int) -> Array | Dummies:
    return (
        Dummies(encoded.codes.repeat(times), encoded.width) if isinstance(encoded, Dummies) else encoded.repeat(times)
    )


class Workspace:
    """Gives the predictors of one step after another, as the simulated responses are recorded.

    Each of the `starts` is a series here, with its share of the `inputs`.
    What no simulated value enters is computed once.
    """

    def __init__(
        self,
        fit: Fit,
        table: Table,
        starts: Starts,
        inputs: RandomInputs,
        level: bool,
        shock: Shock,
        limits: Limits,
    ) -> None:
        formula, paths = fit.formula, len(inputs) // len(starts)
        self._formula, self._paths, self._steps, self._limits = formula, paths, starts.steps, limits
        self._shared, self._offsets = starting_columns(formula, table, starts, shock)
        self._weights, driven = _future_weights(formula, starts), driven_columns(formula)
        self._missing = MissingValues(formula, table, starts, self._shared, self._offsets)
        self._count, self._series = len(starts), (table.number + starts.series if formula.by else None)
        # For each term, the first step at which it reads a simulated value.
        self._first_simulated = [
            min(
                (span.nearest for span in formula.spans(term) if span.column in (*driven, *inputs.outside)),
                default=np.inf,
            )
            for term in formula.terms
        ]
        self._codes = {
            term.code: substituted(term.code, formula.response.code, RESPONSE)
            for term, first in zip(formula.terms, self._first_simulated, strict=True)
            if first < self._steps
        }
        self._columns = PathColumns(dict(self._shared), self._offsets, self._steps, paths, formula.scope)
        self._columns.simulated[RESPONSE] = []
        for name, values in inputs.outside.items():
            shocked = values + shock.on(name, self._steps)[:, None] if name == shock.column else values
            self._columns.simulated[name] = list(shocked)
        self._known_values, self._path_values = dict[str, Column](), dict[tuple[str, int], Column]()
        needs_level = any(name in driven for code in self._codes.values() for name in columns_in(code))
        self._undo = fit.level_steps if level or needs_level else None
        if self._undo is not None:
            self._level = driven[0]
            self._columns.shared[self._level] = as_numbers(formula.response, self._shared[self._level])
            self._columns.simulated[self._level] = []
        for term in formula.terms:
            self._missing.require_future(replace(term, code=self._codes.get(term.code, term.code)))

    def largest_levels(self) -> Array:
        """The largest size that the response's column has had before each start."""
        return np.fmax.reduceat(np.abs(self._columns.shared[self._level]), self._offsets[:-1])

    def _known(self, term: Term, step: int) -> Column:
        """The term in each series, where no simulated value enters. One that may fill gaps sees no later row."""
        formula, reading = self._formula, self._formula.reading(term)
        if reading.fills_from_later or reading.opaque:
            found = []
            for own in by_series({name: self._shared[name] for name in columns_in(term.code)}, self._offsets):
                columns = {name: column[: len(column) - self._steps + step + 1] for name, column in own.items()}
                values = evaluate(term.code, term.name, columns, formula.scope)[0]
                found.append(take(values, np.array([len(values) - 1 - term.shift])))
            return join(*found)
        if term.code not in self._known_values:
            self._known_values[term.code] = evaluate_series(
                term.code, term.name, self._shared, self._offsets, formula.scope
            )[0]
        return take(self._known_values[term.code], self._columns.rows(step - term.shift))

    def _simulated(self, term: Term, step: int) -> Column:
        """The term on every path. All lags of one expression share its values."""
        if (key := (term.code, step - term.shift)) not in self._path_values:
            column = self._columns.value(self._codes[term.code], term.name, key[1])
            self._path_values[key] = (
                clean(pd.Series(column)) if is_numeric(column) and column.dtype.kind in "Ob" else column
            )
        return self._path_values[key]

    def predictors(self, step: int) -> Predictors:
        """A row for each series while all its paths share their predictors, and then a row for each path."""
        repeats, columns = self._paths if step >= min(self._first_simulated, default=np.inf) else 1, []
        for term, first in zip(self._formula.terms, self._first_simulated, strict=True):
            column = self._known(term, step) if step < first else self._simulated(term, step)
            unusable = np.asarray(pd.isna(column))
            if is_numeric(column):
                unusable |= term.is_infinite(column) if self._formula.family.takes_exposure else np.isinf(column)
            self._missing.refuse(term, step, unusable)
            column = self._among_levels(term, column, step >= first) if first < np.inf else column
            columns.append(
                _repeated(self._missing.encoded(term, column), repeats) if step < first else term.encode(column)
            )
        weights = None if self._weights is None else self._weights[:, step].repeat(repeats)
        series = None if self._series is None else self._series.repeat(repeats)
        return from_encoded(self._formula, columns, repeats * self._count, weights, series)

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
        simulated[RESPONSE].append(labels[responses.astype(int)] if levels else responses)
        if self._undo is not None:
            for undo in self._undo:
                responses = self._undone(undo, responses, len(simulated[RESPONSE]) - 1)
            simulated[self._level].append(responses := np.clip(responses, -OVERFLOW, OVERFLOW))
        return responses

    def _undone(self, undo: Undo, values: Array, step: int) -> Array:
        name = self._formula.response.name
        other = undo.operand(self._formula, lambda code: self._columns.value(code, name, step))
        if undo.other is not None:
            self._missing.refuse(Term(f"The level behind {name}", undo.other), step, np.atleast_1d(np.isnan(other[0])))
        with np.errstate(all="ignore"):
            return undo.function(values, *other)
