"""Terms on other data than they were fitted to. Those that remember earlier rows go on from the stored past."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spbk_ts.design.builder import Design, assemble, checked_values
from spbk_ts.design.table import Table
from spbk_ts.design.user_functions import rows_to_settle
from spbk_ts.exceptions import DataError
from spbk_ts.formula.expression import evaluate
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.syntax import STEP, TIME, columns_in
from spbk_ts.formula.terms import Term
from spbk_ts.inputs.columns import Column, clean, join, take
from spbk_ts.inputs.frames import column_names, select
from spbk_ts.timeline.alignment import Placed
from spbk_ts.timeline.source import is_numbered

_COMPARED = 10  # rows that show whether other data overlap the stored ones


@dataclass(frozen=True)
class Past:
    """Stored data, and where other data begin on their timeline.

    `start` is None if that is not known. Then the others are `later` rows of the series, or another series.
    """

    design: Design
    start: int | None
    later: bool

    @classmethod
    def of(cls, design: Design, placed: Placed, frame: pd.DataFrame) -> "Past":
        table, line = design.table, placed.timeline
        shared = select(frame, [name for name in table.columns if name in column_names(frame)])
        shared = {name: values for name, values in shared.items() if values.notna().any()}

        def agrees(start: int) -> bool:
            """Whether the rows that would then be stored ones show the stored values."""
            steps = start + line.steps.array
            rows = np.flatnonzero((steps >= 0) & (steps < len(table.timeline)))[:_COMPARED]
            own = line.in_order(np.arange(len(frame)))[rows]
            return table.holds({name: clean(values.iloc[own]) for name, values in shared.items()}, steps[rows])

        if not placed.undated:
            start = placed.first_step
            another = start is not None and 0 < start < len(table.timeline) and shared and not agrees(start)
            return cls(design, None, False) if another else cls(design, start, placed.is_later)
        # Rows 0, 1, 2, ... may be numbered as the stored ones are, or may have lost their labels.
        labels = table.timeline.index
        starts = [-int(labels[0]), 0] if labels.dtype.kind in "iu" else [0]
        unchecked = starts[0] if not shared and len(starts) > 1 and labels[0] < len(frame) else None
        return cls(design, next(filter(agrees, starts), unchecked), False)


def in_step(formula: Formula, table: Table, placed: Placed, past: Past) -> Table:
    """The table of other data, told how many steps after the fit's first row they begin."""
    stored = past.design.table
    if STEP not in formula.clocks or not len(table.timeline):
        return table
    start = past.start if placed.undated else placed.first_step
    counted = [term for term in formula.terms if STEP in columns_in(term.code)]
    if start is None and all(term.counts_steps for term in counted):  # a trend can bear an estimate
        start = placed.estimated_step
    if start is None:
        raise DataError(
            f"{counted[0].name} counts steps from the first row of the fit, and it cannot be told where these rows "
            "lie. Give them their dates or row numbers. For another series, use apply with refit=True."
        )
    return replace(table, first_step=stored.first_step + start)


def _continued(formula: Formula, term: Term, table: Table, past: Past) -> Column:
    names, start, stored = columns_in(term.code), past.start, past.design.table
    own = checked_values(term, table, formula.scope)
    if start is not None and 0 <= start <= len(stored.timeline):
        if not start:
            return own
        before, after = stored.read(names), table.read(names)
        joined = {name: join(before[name][:start], after[name]) for name in names}
        return evaluate(term.code, term.name, joined, formula.scope)[0][start:]
    reading = formula.reading(term)
    settles = reading.settles + (rows_to_settle(formula, term, past.design) if reading.opaque else 0)
    if settles == np.inf:
        line = stored.timeline
        raise DataError(
            f"{term.name} depends on where the data start, and these rows do not join on to the fitted ones, "
            f"{line.describe(0)} to {line.describe(len(line) - 1)}. Date them and leave no gap, or give the series "
            "from its start. For another series, use apply with refit=True."
        )
    rows = np.arange(len(own))
    return take(own, np.where(rows < settles, -1, rows)) if past.later else own


def continued_design(formula: Formula, terms: Sequence[Term], table: Table, past: Past) -> Design:
    """The design of some of a fitted formula's terms. A value that rows not seen would change is left missing."""
    values = dict[str, Column]()
    undated = is_numbered(table.timeline.clock) != is_numbered(past.design.table.timeline.clock)
    for term in {term.code: term for term in reversed(terms)}.values():
        if undated and TIME in columns_in(term.code) and not formula.reading(term).opaque:
            raise DataError(f"{term.name} needs the rows' dates, of the kind that the fitted data have.")
        remembers = formula.reading(term).depends_on_start and len(table.timeline)
        values[term.code] = (
            _continued(formula, term, table, past) if remembers else checked_values(term, table, formula.scope)
        )
    return assemble(terms, table, values)
