"""Saying which value a forecast lacks."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.table import Table
from spbk_ts.exceptions import DataError, ForecastError
from spbk_ts.forecasting.future import Future, Starts
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.inverse import driven_columns
from spbk_ts.formula.reading import Span
from spbk_ts.formula.syntax import TIME, columns_in
from spbk_ts.formula.terms import Term
from spbk_ts.inputs.columns import Column, take
from spbk_ts.smoothing.predictors import Dummies
from spbk_ts.timeline.dates import show
from spbk_ts.timeline.panel import show_key
from spbk_ts.timeline.timeline import Timeline


@dataclass(frozen=True, eq=False)
class MissingValues:
    """For the `starts` in a table, whose pasts and futures lie end to end in some `columns`, at the `offsets`."""

    formula: Formula
    table: Table
    starts: Starts
    columns: dict[str, Column]
    offsets: Array

    def _of(self, k: int) -> "_OneStart":
        start, rows = self.starts.take(np.array([k])), slice(*self.offsets[k : k + 2])
        columns, timeline = {n: c[rows] for n, c in self.columns.items()}, self.table.series(start.series[0]).timeline
        return _OneStart(self.formula, columns, timeline, rows.stop - rows.start - start.steps, start.future)

    def _fail(self, starts: Array, message: str) -> NoReturn:
        panel = self.table.panel
        error = ForecastError(
            message if panel is None else f"In {show_key(panel.keys[self.starts.series[starts[0]]])}: {message}"
        )
        error._starts = starts
        raise error

    def refuse(self, term: Term, step: int, missing: Array) -> None:
        """`missing` has an entry for each start, or for each of their paths."""
        if missing.any():
            starts = np.unique(np.flatnonzero(missing) * len(self.starts) // len(missing))
            self._fail(starts, self._of(starts[0]).explain(term, step))

    def require_future(self, term: Term) -> None:
        """A term that makes something of a missing value must not do so of a future that was never given."""
        driven = driven_columns(self.formula)
        for span in self.formula.spans(term):
            if span.needed or span.column.startswith("~") or span.column in driven:
                continue
            ahead = self.offsets[1:, None] - np.arange(1, self.starts.steps + 1)
            suspects = np.flatnonzero(np.asarray(pd.isna(self.columns[span.column]))[ahead].any(axis=1)).tolist()
            if lacking := {k: message for k in suspects if (message := self._of(k).lacks(term, span))}:
                self._fail(np.array(list(lacking)), next(iter(lacking.values())))

    def encoded(self, term: Term, column: Column) -> Array | Dummies:
        """The term's value at each start, which must be one that the fit has an estimate for."""
        try:
            return term.encode(column)
        except DataError as error:
            if term.is_grouping:
                self._fail(np.flatnonzero(~np.asarray(term.can_encode(column))), str(error))
            if term.has_level_per_date:
                raise ForecastError(
                    f"{term.name} has a level for each date of the data, and none for later ones, so this model cannot "
                    f"forecast. Use trend() in its place, or random() for shocks that all series share."
                ) from None
            raise


@dataclass(frozen=True)
class _OneStart:
    """`columns` hold the past of a series on its `timeline`, and from the `origin` on what is known of its `future`."""

    formula: Formula
    columns: dict[str, Column]
    timeline: Timeline
    origin: int
    future: Future

    def lacks(self, term: Term, span: Span) -> str | None:
        """A NaN in exog is taken as meant if the column had such values in the data too."""
        missing, past = np.asarray(pd.isna(self.columns[span.column])), self.timeline.steps.array
        ahead = np.flatnonzero(missing[self.origin : max(len(missing) - span.nearest, 0)])
        if span.column in self.future.columns and missing[past[past < self.origin]].any():
            ahead = np.intersect1d(ahead, self.future.absent)
        return self._not_in_exog(term, span.column, ahead) if len(ahead) else None

    def _not_in_exog(self, term: Term, name: str, steps: Array) -> str:
        if name == TIME:
            return f"{term.name} needs the dates ahead, and the data follow no calendar. Give them as steps."
        labels = self.future.labels
        dates = ", ".join("step " * (labels.name == "step") + show(label) for label in labels[steps[:3]])
        more = f" and {len(steps) - 3} more" if len(steps) > 3 else ""
        return f"{term.name} needs the future of {name!r}, which exog lacks at {dates}{more}."

    def explain(self, term: Term, step: int) -> str:
        """Why a term has no usable value at a step."""
        origin, driven = self.origin, driven_columns(self.formula)
        if TIME in columns_in(term.code) and TIME not in self.future.columns and step >= term.shift:
            return self._not_in_exog(term, TIME, np.array([step]))
        for span in sorted(self.formula.spans(term), key=lambda span: not span.needed):
            column, newest = self.columns[span.column], origin + step - span.nearest
            rows = np.arange(newest, max(origin + step - span.furthest, min(newest, -1)) - 1, -1).astype(int)
            rows = rows[np.asarray(pd.isna(take(column, rows))) & ((rows < origin) | (span.column not in driven))]
            if len(rows) and rows[0] >= origin:
                ahead = pd.isna(column[origin:])[: len(self.future.labels) - span.nearest]
                return self._not_in_exog(term, span.column, np.flatnonzero(ahead))
            if len(rows) and (span.needed or rows[0] >= 0):
                return (
                    f"{term.name} needs {span.column.lstrip('~')} at {self.timeline.describe(int(rows[0]))}, which is "
                    "missing. Fill it in, or end the data at the last complete row and pass later values as exog."
                )
        return (
            f"{term.name} is infinite or undefined at step {step + 1}, in exog or on a simulated path. If paths "
            "leave its domain, as with a logarithm, put the same transform on the response."
        )
