"""The future of each series of a panel: its dates, and its share of the outside variables."""

from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.new_data import in_zones_of
from spbk_ts.design.table import Table
from spbk_ts.exceptions import ForecastError
from spbk_ts.forecasting.future import Future, make_future, outside_columns, outside_series
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.syntax import TIME
from spbk_ts.inputs.columns import Column, clean, join, take
from spbk_ts.inputs.frames import as_frame, column_names, select
from spbk_ts.smoothing.arma.whitening import positions_of
from spbk_ts.timeline.alignment import is_undated
from spbk_ts.timeline.long_frames import extended, later_dates, ranks_within, series_of, with_key_columns
from spbk_ts.timeline.panel import Panel


def _standing_rows(panel: Panel, column: Column) -> Array | None:
    """If a column never changes within a series, an entry of each that has its value, or -1."""
    codes, rows = pd.factorize(column)[0], np.full(len(panel.keys), -1)
    known = np.flatnonzero(codes >= 0)
    rows[panel.series[known]] = known
    return rows if np.array_equal(codes[rows[panel.series[known]]], codes[known]) else None


class PanelFuture:
    """From the arguments `steps` and `exog`. Each series goes on from its last row, by some steps or to a date."""

    def __init__(self, formula: Formula, table: Table, steps: Any, exog: Any) -> None:
        assert table.panel is not None
        self._formula, self._table, self._panel = formula, table, table.panel
        self._common = make_future(formula, Table({}, table.timeline), steps, None)
        self.series = np.flatnonzero(table.panel.lengths)
        self.origins = (table.panel.first_steps + table.panel.lengths)[self.series]
        counted = isinstance(steps, int | np.integer) and steps == len(self._common.labels)
        self.counts = len(self._common.labels) + (0 if counted else 1) * (len(table.timeline) - self.origins)
        self._given, self._shared, self._dated, self._positions = dict[str, Column](), True, False, np.zeros(0, int)
        names = outside_columns(formula)
        if exog is not None and (names or formula.weights):
            self._read(
                in_zones_of(
                    table,
                    as_frame(exog, [name for name in names if name not in formula.by] or formula.with_weights([])),
                )
            )
        rows = {name: _standing_rows(table.panel, table.columns[name]) for name in names if name not in self._given}
        self._standing = {name: take(table.columns[name], own) for name, own in rows.items() if own is not None}

    def _read(self, frame: pd.DataFrame) -> None:
        formula, line = self._formula, self._table.timeline
        self._shared = not set(formula.by) & set(column_names(frame))
        series, keys = np.zeros(len(frame), int), pd.Index(["exog"])
        if not self._shared:
            series, keys = series_of(frame := with_key_columns(frame, formula.by), formula.by, self._panel.keys)
        known = [*formula.stored_columns, *formula.by, str(line.column)]
        names = [name for name in outside_columns(formula) if name not in formula.by]
        wanted = [
            n for n in names if n in column_names(frame) or _standing_rows(self._panel, self._table.columns[n]) is None
        ]
        given = outside_series(frame, wanted, known) | select(
            frame, set(formula.with_weights([])) & set(column_names(frame))
        )
        by_row = line.column not in column_names(frame) and frame.index.name is None and frame.index.dtype.kind in "iu"
        dates = (
            None
            if by_row and (is_undated(frame.index) or not self._shared)
            else later_dates(frame, formula.by, series, line)
        )
        steps, self._dated = ranks_within(series), dates is not None
        if dates is not None:
            placed = extended(line, dates, series, keys, keep_steps=True)
            Panel.of(placed.timeline, keys, series, placed.steps)  # which refuses repeated dates
            steps = placed.steps + placed.first_step
        elif self._shared and np.ptp(self.origins):
            raise ForecastError(
                "The series end at different dates, so exog needs its dates, or a row for each series and step."
            )
        order = np.argsort(positions := positions_of(series, steps))
        self._positions, self._given = positions[order], {name: clean(values)[order] for name, values in given.items()}

    def labels(self, dates: Array) -> pd.Index:
        """Of steps on the timeline and beyond, with a row for each series. Without a calendar, they count the steps."""
        past, ahead = pd.Index(self._table.of_dates(TIME)), self._common.labels
        if ahead.name == "step":
            return pd.Index(np.tile(np.arange(1, dates.shape[1] + 1), len(dates)), name="step")
        past = past.astype(ahead.dtype) if ahead.dtype.kind in "iu" and not past.hasnans else past
        return past.append(ahead)[dates.ravel()].rename(self._table.timeline.labels.name)

    def of(self, chosen: Array) -> Future:
        """That of some of the series, which go on for equally many steps."""
        series, steps = self.series[chosen], np.arange(self.counts[chosen[0]])
        dates, absent = self.origins[chosen, None] + steps, np.zeros(0, int)
        columns = {name: values[series.repeat(len(steps))] for name, values in self._standing.items()}
        if self._given:
            wanted = positions_of(
                series[:, None] * (not self._shared), dates if self._dated else 0 * dates + steps
            ).ravel()
            rows = np.minimum(self._positions.searchsorted(wanted), len(self._positions) - 1)
            rows[absent := np.flatnonzero(np.append(self._positions, -1)[rows] != wanted)] = -1
            columns |= {name: take(values, rows) for name, values in self._given.items()}
        if TIME in self._common.columns:
            columns[TIME] = join(self._table.of_dates(TIME), self._common.columns[TIME])[dates.ravel()]
        return Future(self.labels(dates), columns, tuple(absent))
