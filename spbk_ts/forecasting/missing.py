"""Saying which value a forecast lacks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import ForecastError
from spbk_ts.forecasting.future import Start
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.inverse import driven_columns
from spbk_ts.formula.syntax import TIME, columns_in
from spbk_ts.formula.terms import Term
from spbk_ts.inputs.columns import Column, take
from spbk_ts.timeline.dates import show
from spbk_ts.timeline.timeline import Timeline


@dataclass(frozen=True)
class MissingValues:
    """For one series: its `columns`, which hold the past and what is known of the future, and its `timeline`."""

    formula: Formula
    columns: dict[str, Column]
    timeline: Timeline
    start: Start

    def require_future(self, term: Term) -> None:
        """A term that makes something of a missing value must not do so of a future that was never given.

        A NaN in exog is taken as meant if the column had such values in the data too.
        """
        origin, future = self.start.origin, self.start.future
        for span in self.formula.spans(term):
            if span.needed or span.column.startswith("~") or span.column in driven_columns(self.formula):
                continue
            missing, past = np.asarray(pd.isna(self.columns[span.column])), self.timeline.steps.array
            ahead = np.flatnonzero(missing[origin : max(len(missing) - span.nearest, 0)])
            if span.column in future.columns and missing[past[past < origin]].any():
                ahead = np.intersect1d(ahead, future.absent)
            if len(ahead):
                raise ForecastError(self._not_in_exog(term, span.column, ahead))

    def _not_in_exog(self, term: Term, name: str, steps: Array) -> str:
        if name == TIME:
            return f"{term.name} needs the dates ahead, and the data follow no calendar. Give them as steps."
        labels = self.start.future.labels
        dates = ", ".join("step " * (labels.name == "step") + show(label) for label in labels[steps[:3]])
        more = f" and {len(steps) - 3} more" if len(steps) > 3 else ""
        return f"{term.name} needs the future of {name!r}, which exog lacks at {dates}{more}."

    def explain(self, term: Term, step: int) -> str:
        """Why a term has no usable value at a step."""
        origin, driven = self.start.origin, driven_columns(self.formula)
        if TIME in columns_in(term.code) and TIME not in self.start.future.columns and step >= term.shift:
            return self._not_in_exog(term, TIME, np.array([step]))
        for span in sorted(self.formula.spans(term), key=lambda span: not span.needed):
            column, newest = self.columns[span.column], origin + step - span.nearest
            rows = np.arange(newest, max(origin + step - span.furthest, min(newest, -1)) - 1, -1).astype(int)
            rows = rows[np.asarray(pd.isna(take(column, rows))) & ((rows < origin) | (span.column not in driven))]
            if len(rows) and rows[0] >= origin:
                ahead = pd.isna(column[origin:])[: len(self.start.future.labels) - span.nearest]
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
