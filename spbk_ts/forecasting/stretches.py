"""Paths of the outside variables that are stretches of their own past."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.table import Table
from spbk_ts.forecasting.future import outside_columns
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.terms import columns_of
from spbk_ts.inference.contrasts import error_of_average
from spbk_ts.inputs.columns import Column, is_numeric

_WANDERING = 0.1  # a column whose changes have less of its variance is like a price level


def goes_on_by_changes(formula: Formula, name: str, column: Column) -> bool:
    """Whether a stretch must join the history: the column wanders, and a term compares it with another value."""
    reads = (formula.spans(term) for term in formula.terms if name in columns_of([term]))
    compared = any(len(spans) > 1 or spans[0].furthest > spans[0].nearest for spans in reads)
    if not (compared and is_numeric(column)):
        return False
    known = column[~np.isnan(column)]
    return bool(np.diff(known).var() < _WANDERING * known.var())


class Stretches:
    """All outside variables take the same stretch, so that they move together as they did. Time goes on by itself,
    as do those that are `given`.

    The stretches begin at evenly spread quantiles of the variable that is shocked, and wrap around the data's end.
    """

    def __init__(self, formula: Formula, table: Table, shocked: str, steps: int, given: Collection[str]) -> None:
        timed = [*given, *columns_of(term for term in formula.terms if term.follows_time)]
        names = [name for name in outside_columns(formula) if name == shocked or name not in timed]
        self._columns = {n: c for n in names if is_numeric(c := table.columns[n]) or isinstance(c, pd.Categorical)}
        self._rows = np.flatnonzero(~np.any([pd.isna(column) for column in self._columns.values()], axis=0))
        self._joined = {name for name, column in self._columns.items() if goes_on_by_changes(formula, name, column)}
        own = self._columns[shocked][self._rows]
        self._order, self._steps = (
            np.argsort(np.diff(own, prepend=own[0]) if shocked in self._joined else own, kind="stable"),
            steps,
        )

    def _firsts(self, count: int) -> Array:
        return self._order[((np.arange(count) + 0.5) * len(self._order) / count).astype(int)]

    def errors(self, responses: Array, count: int) -> Array:
        """Draws of the error in the mean over paths, the last axis, that comes of having only this much of the past."""
        factor = error_of_average(responses, self._firsts(responses.shape[-1]), len(self._rows))
        return np.asarray(factor @ np.random.default_rng(0).standard_normal((factor.shape[-1], count)))

    def paths(self, count: int, origin: int) -> dict[str, Array]:
        """For each variable, a row for each step from the origin."""
        places, found = (self._firsts(count) + np.arange(self._steps)[:, None]) % len(self._rows), {}
        for name, column in self._columns.items():
            values = np.asarray(column)[self._rows]
            if name not in self._joined:
                found[name] = values[places]
                continue
            last, positive = values[max(int(self._rows.searchsorted(origin)) - 1, 0)], values.min() > 0
            scale = np.log(values) if positive else values
            moves = np.diff(scale, prepend=scale[0])[places].cumsum(axis=0)
            found[name] = last * np.exp(moves) if positive else last + moves
        return found
