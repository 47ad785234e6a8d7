"""Rows of a panel that come after the fit. They answer the same questions as `NewData`, for all series at once."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.builder import Design, assemble, build, checked_values
from spbk_ts.design.new_data import NewData, in_zones_of
from spbk_ts.design.prepare import make_table, order_matters, terms_need_order
from spbk_ts.design.sample_statistics import with_scales_of_new_series
from spbk_ts.design.table import Table
from spbk_ts.exceptions import DataError
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.terms import Term, columns_of
from spbk_ts.inputs.columns import clean, join, take
from spbk_ts.inputs.frames import as_frame, column_names, select
from spbk_ts.smoothing.arma.whitening import positions_of
from spbk_ts.timeline.long_frames import (
    Extended,
    extended,
    follows_row_order,
    later_dates,
    ranks_within,
    series_of,
    with_key_columns,
)
from spbk_ts.timeline.panel import Panel
from spbk_ts.timeline.steps import Steps
from spbk_ts.timeline.timeline import Timeline


class NewPanel:
    """A long frame, beside the `stored` design of a fit's data. Its series keep their numbers, and new ones follow."""

    def __init__(self, data: Any, formula: Formula, stored: Design) -> None:
        assert stored.table.panel is not None
        self._formula, self._stored, self._past, self._old = formula, stored, stored.table, stored.table.panel
        self.frame = in_zones_of(stored.table, as_frame(data, []))
        frame = with_key_columns(self.frame, formula.by)
        absent = [name for name in formula.optional_columns if name not in (*column_names(frame), *formula.columns)]
        self._frame = frame.assign(**dict.fromkeys(absent, np.nan))
        self._series, self._keys = series_of(self._frame, formula.by, self._old.keys)

    @cached_property
    def _dates(self) -> pd.Index | None:
        dates = later_dates(self._frame, self._formula.by, self._series, self._past.timeline)
        if dates is None and not follows_row_order(line := self._past.timeline):
            raise DataError(
                f"The rows need their dates, as in the fitted data's {line.column or line.labels.name or 'index'!r}."
            )
        return dates

    def _placed(self, follow_on: bool) -> Extended:
        """Rows without dates either `follow_on` from their series' last row, or are that series from its start."""
        dates = self._dates
        if dates is None:
            ends = np.append(self._old.first_steps + self._old.lengths, 0)[
                np.minimum(self._series, len(self._old.keys))
            ]
            dates = pd.Index(ranks_within(self._series) + follow_on * ends, name=self._past.timeline.labels.name)
        return extended(self._past.timeline, dates, self._series, self._keys, order_matters(self._formula))

    def _table(self, names: Sequence[str]) -> Table:
        placed = self._placed(follow_on=False)
        panel = Panel.of(placed.timeline, self._keys, self._series, placed.steps)
        return Table.of(select(self._frame, names), panel, self._past.first_step + placed.first_step)

    def _joined(self, columns: Mapping[str, pd.Series], follow_on: bool) -> Table:
        """The stored rows and these. Unless these `follow_on`, they replace all from their series' first on."""
        placed, old, held = self._placed(follow_on), self._old, self._old.steps.array
        series, dates, named = old.series[held], placed.old_steps[old.dates[held]], self._series >= 0
        firsts = np.full(len(self._keys), len(placed.timeline))
        np.minimum.at(firsts, self._series[named], placed.steps[named])
        if not (kept := dates < firsts[series]).all() and follow_on:
            last = int(np.flatnonzero(~kept)[-1])
            raise DataError(
                f"The new rows begin at {placed.timeline.describe(firsts[series[last]])}, but must come after "
                f"{old.describe(held[last])}. To replace the data, use apply."
            )
        panel = Panel.of(
            placed.timeline, self._keys, np.append(series[kept], self._series), np.append(dates[kept], placed.steps)
        )
        both = {name: join(self._past.columns[name][held[kept]], clean(values)) for name, values in columns.items()}
        first_step = self._past.first_step + placed.first_step
        return Table(
            {name: panel.to_steps(column) for name, column in both.items()}, panel.timeline, first_step, panel=panel
        )

    def _design(self, terms: Sequence[Term], table: Table) -> Design:
        """A term that remembers earlier rows goes on from the stored ones."""
        formula, values = self._formula, {}
        for term in {term.code: term for term in reversed(terms)}.values():
            if formula.reading(term).depends_on_start:
                whole = self._joined(select(self._frame, columns_of([term])), follow_on=False)
                rows = _positions(whole).searchsorted(_positions(table))
                values[term.code] = take(checked_values(term, whole, formula.scope), rows)
            else:
                values[term.code] = checked_values(term, table, formula.scope)
        return assemble(terms, table, values)

    def design_of(self, terms: Sequence[Term]) -> Design:
        """Some terms at these rows, with their lags taken from these rows."""
        names = self._formula.with_weights(columns_of(terms))
        if terms_need_order(self._formula):
            return self._design(terms, self._table(names))
        cases = Panel.of(
            Timeline.of_rows(pd.RangeIndex(len(self.frame))), self._keys, self._series, ranks_within(self._series)
        )
        return build(terms, Table.of(select(self._frame, names), cases), self._formula.scope)

    def with_past(self) -> tuple[Design, Array] | None:
        """A design of all that is known before and at these rows, and the position of each of the caller's rows."""
        try:
            placed = self._placed(follow_on=False)
        except DataError:  # mere cases
            return None
        if not set(self._past.columns) <= set(column_names(self._frame)):
            return self._stored, positions_of(self._series, placed.steps + placed.first_step)
        table = self._joined(select(self._frame, self._past.columns), follow_on=False)
        return build(self._formula.all_terms, table, self._formula.scope), positions_of(self._series, placed.steps)

    def appended(self) -> Table:
        """The stored rows followed by these."""
        return self._joined(select(self._frame, self._past.columns), follow_on=True) if len(self.frame) else self._past

    def alone(self) -> Table:
        """These rows in the place of the stored ones, to be fitted anew."""
        return make_table(self._formula, self._frame, self._past.timeline.column)

    def applied(self, noise_remembers: bool) -> tuple[Formula, Design]:
        """The design of these rows, and the formula with the scales of any new series."""
        self._formula = with_scales_of_new_series(self._formula, table := self._table(list(self._past.columns)))
        return self._formula, self._design(self._formula.all_terms, table)


def _positions(table: Table) -> Array:
    """Of all entries."""
    return Design(table, {}, Steps.first(len(table))).positions


def new_rows(data: Any, formula: Formula, stored: Design, with_response: bool) -> NewData | NewPanel:
    return (
        NewData(data, formula, stored, with_response) if stored.table.panel is None else NewPanel(data, formula, stored)
    )
