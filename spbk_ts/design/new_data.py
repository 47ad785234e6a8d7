"""Rows that come after the fit: the one place where they are read, dated and joined to the stored past."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.builder import Design, assemble, build, checked_values
from spbk_ts.design.prepare import for_table, make_table, order_matters, reads_other_rows, terms_need_order
from spbk_ts.design.table import Table
from spbk_ts.design.user_functions import rows_to_settle
from spbk_ts.exceptions import DataError
from spbk_ts.formula.expression import evaluate
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.syntax import STEP, TIME, columns_in
from spbk_ts.formula.terms import Term, columns_of
from spbk_ts.inputs.columns import Column, clean, is_numeric, join, take
from spbk_ts.inputs.frames import as_frame, column_key, column_names, select
from spbk_ts.timeline.alignment import Placed, followed_by, is_undated, place
from spbk_ts.timeline.clock import Clock
from spbk_ts.timeline.source import is_numbered, with_time
from spbk_ts.timeline.steps import Steps
from spbk_ts.timeline.timeline import Timeline

_ROWS_COMPARED = 10  # to see whether new rows repeat stored ones


def after_past(past: Table, start: int, later: Mapping[str, Column]) -> dict[str, Column]:
    """Each later column, after the past's steps before `start`. Steps that the past does not reach are missing."""
    gap = np.full(max(start - len(past), 0), -1)
    return {
        name: join(old[:start], take(old, gap), later[name]) if len(gap) else join(old[:start], later[name])
        for name, old in past.read(later).items()
    }


def _repeats(table: Table, frame: pd.DataFrame, rows: Array, steps: Array) -> bool:
    """Whether some rows of the frame show the table's values at these steps."""
    shared = select(frame, [name for name in table.columns if name in column_names(frame)])
    return table.holds({name: clean(v.iloc[rows]) for name, v in shared.items() if v.notna().any()}, steps)


def rows_after(table: Table, frame: pd.DataFrame, count: int) -> Array:
    """The rows of an undated frame that come next: its first, or those after a copy of the table. -1 is none."""
    line = table.timeline
    numbered = line.index.dtype.kind in "iu" and 0 <= line.index[0] <= line.index[-1] < len(frame)
    copies = [line.index.to_numpy()] * int(numbered) + [np.arange(len(line.labels))]
    starts = (
        rows[-1] + 1 for rows in copies if rows[-1] < len(frame) and _repeats(table, frame, rows, line.steps.array)
    )
    rows = next(starts, 0) + np.arange(count)
    return np.where(rows < len(frame), rows, -1)


def in_zones_of(table: Table, frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with each column of dates in the time zone that it has in the table."""
    zones = {name: getattr(column, "tz", None) for name, column in table.columns.items()}
    for j, (label, dtype) in enumerate(frame.dtypes.items() if any(zones.values()) else ()):
        if zones.get(column_key(label)) and isinstance(dtype, pd.DatetimeTZDtype):
            frame = frame.copy(deep=False)
            frame.isetitem(j, frame.iloc[:, j].dt.tz_convert(zones[column_key(label)]))
    return frame


def _as_frame(data: Any, formula: Formula, fitted: Timeline, with_response: bool) -> pd.DataFrame:
    """An array holds the model's columns in order. Absent weights or groups are missing, which only a fit minds."""
    whole = isinstance(data, np.ndarray) and data.ndim == 2 and data.shape[1] == len(formula.columns)
    needed = [name for name in formula.columns if with_response or whole or name in columns_of(formula.terms)]
    one_value = isinstance(data, Real) and len(needed) == 1 and not terms_need_order(formula)
    if not with_response and pd.api.types.is_scalar(data) and not one_value:
        raise DataError(
            f"predict takes a table of data, with the earlier rows that its lags need, not {data!r}. For the sample "
            "from some row on, slice predict(); for the future, use forecast(steps)."
        )
    frame = pd.DataFrame(index=data) if isinstance(data, pd.Index) and not needed else as_frame(data, needed)
    if absent := [name for name in formula.optional_columns if name not in (*column_names(frame), *needed)]:
        frame = frame.assign(**dict.fromkeys(absent, np.nan))
    return with_time(frame, fitted.column)[0] if fitted.column in {*map(column_key, frame.columns)} else frame


class NewData:
    """Rows to predict at, to append or to apply a fit to, beside the `stored` design of that fit's data."""

    def __init__(self, data: Any, formula: Formula, stored: Design, with_response: bool) -> None:
        self._formula, self._stored, self._past = formula, stored, stored.table
        self.frame = in_zones_of(self._past, _as_frame(data, formula, self._past.timeline, with_response))
        needed = self._past.columns if with_response else formula.with_weights(columns_of(formula.terms))
        self._series, self._with_response = select(self.frame, needed), with_response

    # Where the rows lie

    @cached_property
    def _placed(self) -> Placed:
        ordered = order_matters(self._formula) or not self._with_response
        return place(self.frame, self._series, self._past.timeline, gaps=True, ordered=ordered)

    @cached_property
    def _is_series(self) -> bool:
        """Rows for a model without lags may be mere cases, with repeated or unreadable dates."""
        if order_matters(self._formula):
            return True
        try:
            return self._placed is not None
        except DataError:
            return False

    def _repeats_from(self, start: int) -> bool:
        """Whether the rows that would then be stored ones show the stored values."""
        line = self._placed.timeline
        steps = start + line.steps.array
        ranks = np.flatnonzero((steps >= 0) & (steps < len(self._past)))[:_ROWS_COMPARED]
        return _repeats(self._past, self.frame, line.in_order(np.arange(len(self.frame)))[ranks], steps[ranks])

    @cached_property
    def _position(self) -> tuple[int | None, bool]:
        """The stored step at which the rows begin, if it is known; and whether they are later rows of this series."""
        shared = select(self.frame, [name for name in self._past.columns if name in column_names(self.frame)])
        comparable = any(values.notna().any() for values in shared.values())
        if not self._placed.undated:
            start = self._placed.first_step
            overlaps = start is not None and 0 < start < len(self._past) and comparable
            return (None, False) if overlaps and not self._repeats_from(start or 0) else (start, self._placed.is_later)
        # Rows 0, 1, 2, ... may be numbered as the stored ones are, or may have lost their labels.
        labels = self._past.timeline.index
        starts = [-int(labels[0]), 0] if labels.dtype.kind in "iu" else [0]
        unchecked = starts[0] if not comparable and len(starts) > 1 and labels[0] < len(self.frame) else None
        return next(filter(self._repeats_from, starts), unchecked), False

    def _on_the_clock(self, table: Table) -> Table:
        """A table of these rows, told where on the fit's clock they lie."""
        past, placed, line = self._past, self._placed, table.timeline
        if STEP not in self._formula.clocks or not len(table):
            return table
        if placed.undated and past.clock is None and self._position[0] is not None:
            return Table(table.columns, line, past.first_step + self._position[0])
        clock = past.clock or Clock(placed.reference, past.first_step)
        steps = None if placed.undated or placed.timeline.times is None else clock.steps_at(placed.timeline.times)
        if steps is not None and not steps[0] % 1 and (steps - steps[0] == line.steps.array).all() and not past.clock:
            return Table(table.columns, line, int(steps[0]))
        counted = [term for term in self._formula.terms if STEP in columns_in(term.code)]
        counted.sort(key=lambda term: term.counts_steps)  # a trend can bear an estimate, where a cycle cannot
        estimated = steps is not None and (steps % 1).any() and clock.line.calendar.is_irregular
        if steps is None or (estimated and not counted[0].counts_steps) or clock.steps_at(line.by_date.index) is None:
            raise DataError(
                f"{counted[0].name} counts steps from the first row of the fit, and it cannot be told where these rows "
                "lie. Give them their dates or row numbers. For another series, use apply with refit=True."
            )
        return Table(table.columns, line, clock=clock)

    def _require_pace(self, terms: Sequence[Term], line: Timeline, any_complete: bool = True) -> None:
        """Lags are steps of the fit, and mean nothing on rows that lie closer together or always further apart."""
        placed, lagged = self._placed, [term for term in terms if reads_other_rows(self._formula, [term])]
        if lagged and placed.steps is not None:
            gaps = np.diff(placed.steps)
            coarser = not any_complete and len(gaps) > 1 and gaps.min() > 1 and gaps.max() < 1.5 * gaps.min()
            if coarser or not placed.keeps_pace(line):
                raise DataError(
                    f"{lagged[0].name} reads earlier steps of the fit, but these rows lie about {np.mean(gaps):.2g} "
                    "of its steps apart. Give rows at the fit's spacing, or use apply with refit=True."
                )

    # The values of terms

    def _continued(self, term: Term, table: Table) -> Column:
        """A term that remembers earlier rows. A value that rows not seen would change is left missing."""
        formula, (start, later) = self._formula, self._position
        own = checked_values(term, table, formula.scope)
        if start is not None and 0 <= start <= len(self._past):
            joined = after_past(self._past, start, table.read(columns_in(term.code)))
            return evaluate(term.code, term.name, joined, formula.scope)[0][start:] if start else own
        reading = formula.reading(term)
        settles = reading.settles + (rows_to_settle(formula, term, self._stored) if reading.opaque else 0)
        if settles == np.inf:
            raise DataError(
                f"{term.name} depends on where the data start, and these rows do not join on to the fitted ones, "
                f"{self._past.describe(0)} to {self._past.describe(len(self._past) - 1)}. Date them and leave no gap, "
                "or give the series from its start. For another series, use apply with refit=True."
            )
        rows = np.arange(len(own))
        return take(own, np.where(rows < settles, -1, rows)) if later else own

    def _design(self, terms: Sequence[Term], table: Table) -> Design:
        formula, values = self._formula, dict[str, Column]()
        undated = is_numbered(table.timeline.by_date) != is_numbered(self._past.timeline.by_date)
        for term in {term.code: term for term in reversed(terms)}.values():
            if undated and TIME in columns_in(term.code) and not formula.reading(term).opaque:
                raise DataError(f"{term.name} needs the rows' dates, of the kind that the fitted data have.")
            remembers = formula.reading(term).depends_on_start and len(table)
            values[term.code] = (
                self._continued(term, table) if remembers else checked_values(term, table, formula.scope)
            )
        design = assemble(terms, table, values)
        self._require_pace(terms, table.timeline, design.nobs > 0)
        return design

    def design_of(self, terms: Sequence[Term]) -> Design:
        """Some terms at these rows, with their lags taken from these rows."""
        series = select(self.frame, self._formula.with_weights(columns_of(terms)))
        if not terms_need_order(self._formula):
            return build(terms, Table.of(series, Timeline.of_rows(self.frame.index)), self._formula.scope)
        return self._design(terms, self._on_the_clock(Table.of(series, self._placed.timeline)))

    # Together with the stored past

    def _observed(self, names: Iterable[str]) -> dict[str, pd.Series]:
        """In a column that predictions do not need, a cell that is no number counts as missing."""
        return {
            name: values
            if name in self._series or not is_numeric(self._past.columns[name])
            else pd.to_numeric(values, errors="coerce")
            for name, values in select(self.frame, names).items()
        }

    def with_past(self) -> tuple[Design, Array] | None:
        """A design of all that is known before and at these rows, and the step of each of the caller's rows in it.

        Rows without the response add nothing to the stored design. None if the rows have no past at all.
        """
        if not (len(self.frame) and self._is_series):
            return None
        formula, line, start = self._formula, self._placed.timeline, self._position[0]
        if start is not None and not (0 <= start <= 2 * len(self._past) and self._placed.keeps_pace(line)):
            start = None  # the stored past has faded, or is of another spacing
        steps = line.to_rows((start or 0) + np.arange(len(line)), len(self.frame))
        if not set(self._past.columns) <= set(column_names(self.frame)):
            return None if start is None else (self._stored, steps)
        own = self._on_the_clock(Table.of(self._observed(self._past.columns), line))
        columns = after_past(self._past, start or 0, own.read([*self._past.columns, *formula.clocks]))
        values = {
            term.code: _finite(formula, term, columns) for term in {t.code: t for t in formula.all_terms}.values()
        }
        table = Table(columns, Timeline.of_rows(pd.RangeIndex((start or 0) + len(line))))
        return assemble(formula.all_terms, table, values), steps

    def _after(self, past: Table) -> Table:
        """The rows of a table followed by these, on the timeline of them all."""
        if not len(self.frame):
            return past
        old, placed = past.timeline, place(self.frame, self._series, past.timeline)
        first = np.arange(len(old))
        repeats = is_undated(old.labels) and len(self.frame) >= len(old) and _repeats(past, self.frame, first, first)
        line, own = followed_by(old, placed, repeats), Table.of(self._series, placed.timeline)
        rows = np.append(old.steps.array, len(old) + placed.timeline.steps.array)
        columns = {name: line.to_steps(both[rows]) for name, both in after_past(past, len(old), own.columns).items()}
        return Table(columns, line, past.first_step, past.clock)

    def appended(self) -> Table:
        """The stored rows followed by these."""
        if len(self.frame) and order_matters(self._formula) and not self._past.clock:
            self._require_steps()
        return self._after(self._past)

    def _require_steps(self) -> None:
        """Rows between the fit's steps would change what a step is."""
        if not self._placed.keeps_pace(self._placed.timeline):
            raise DataError(
                "The new rows do not lie at the fit's spacing, so its lags and trends cannot go on over them. Give "
                "rows at that spacing, or use apply."
            )

    def alone(self) -> Table:
        """These rows in the place of the stored ones."""
        return make_table(self._formula, self.frame, self._past.timeline.column, self._past.timeline)

    def applied(self, noise_remembers: bool) -> tuple[Formula, Design]:
        """The formula, and the design of these rows. Stored rows before them stay if a term or the noise remembers."""
        formula, table = self._formula, self.alone()
        remembers = noise_remembers and table.timeline.times is not None
        remembers = remembers or any(formula.reading(term).depends_on_start for term in formula.all_terms)
        if not (remembers or order_matters(formula)):
            return formula, for_table(formula, table)
        if reads_other_rows(formula, formula.all_terms):
            table = Table.of(self._series, self._placed.aligned(table.timeline))
        table, start = self._on_the_clock(table), self._position[0]
        joins = start is not None and 0 < start <= len(self._past) and self._placed.keeps_pace(table.timeline)
        if not remembers or start is None or not joins:
            return formula, self._design(formula.all_terms, table)
        whole = for_table(formula, self._after(self._past.before(start)))
        rows = whole.rows.array
        return formula, replace(whole, rows=Steps.of(rows[rows >= start + formula.reach]))


def _finite(formula: Formula, term: Term, columns: Mapping[str, Column]) -> Column:
    """The term's values, missing where they are infinite."""
    values = evaluate(term.code, term.name, columns, formula.scope)[0]
    return np.where(np.isinf(values), np.nan, values) if is_numeric(values) else values
