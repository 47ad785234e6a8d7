"""Deciding from the data whether a term is a curve, a trend, a line or a set of dummies."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.builder import Design
from spbk_ts.design.seasons import is_time
from spbk_ts.exceptions import DataError
from spbk_ts.formula.kinds import SMOOTH, TOO_FEW_VALUES, TREND
from spbk_ts.formula.terms import Term, columns_of
from spbk_ts.inputs.columns import categories, is_numeric, refuse_numbers_as_text
from spbk_ts.smoothing.grid import can_curve

_MOST_IMPLIED_LEVELS = 60  # text with more is likelier a column of names or of misread numbers than a factor
_MOST_LEVELS = 1_000


def _follows_time(column: Array, design: Design) -> bool:
    """In a panel it must also be the same in all series."""
    if design.table.panel is None:
        return bool(column[1] > column[0] and is_time(column, design.rows.array))
    rows, dates = design.one_per_date, design.dates
    return is_time(column[rows], dates[rows]) and np.array_equal(column[rows][dates[rows].searchsorted(dates)], column)


def decide_kind(term: Term, design: Design) -> Term:
    """The term with its kind, and with its levels if it is a set of dummies."""
    column = design.column(term)
    if term.is_grouping:
        return _with_levels(term, categories(column)[1])
    if not (term.kind.smooth or term.kind.dummies or term.kind.provisional):
        return term
    if not term.kind.dummies:
        if is_numeric(column) and can_curve(column):
            timed = _follows_time(column, design)
            return term if term.kind.is_periodic else replace(term, kind=TREND if timed else SMOOTH)
        if is_numeric(column):
            return (
                decide_kind(term.as_dummies(), design) if term.kind.is_periodic else replace(term, kind=TOO_FEW_VALUES)
            )
        if not isinstance(column, pd.Categorical):
            raise DataError(f"{term.name} holds dates. Make them the index, or turn them into numbers.")
        for name in columns_of([term]):
            with design.table.naming_cells():
                refuse_numbers_as_text(name, design.table.columns[name])
    levels = categories(column)[1]
    limit = _MOST_LEVELS if term.kind.dummies else _MOST_IMPLIED_LEVELS
    if len(levels) > limit:
        remedy = "Group them." if term.kind.dummies else "If each deserves a dummy, write C(...) around it."
        raise DataError(
            f"{term.name} has {len(levels):,} categories, such as {levels[0]!r}; the limit is {limit}. {remedy}"
        )
    return _with_levels(term.as_dummies(), levels)


def _with_levels(term: Term, levels: list[Any]) -> Term:
    if len(levels) == 1:
        raise DataError(f"{term.name} is constant: it is {levels[0]!r} in every row used. Drop it.")
    if term.baseline is not None and term.baseline not in levels:
        raise DataError(f"{term.name}: the baseline {term.baseline!r} does not occur in the data.")
    baseline = levels[0] if term.baseline is None else term.baseline
    return replace(term, levels=tuple(sorted(levels, key=lambda level: level != baseline)))
