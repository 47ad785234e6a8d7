"""The response under its family, and the rows' weights."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.builder import Design
from spbk_ts.exceptions import DataError
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.syntax import bare_column
from spbk_ts.inputs.columns import categories, is_numeric, refuse_numbers_as_text
from spbk_ts.inputs.frames import as_pandas, column_key, column_names, select
from spbk_ts.timeline.steps import Steps


def with_weights(frame: pd.DataFrame, weights: Any, name: str = "weights") -> tuple[pd.DataFrame, str | None]:
    """The frame with the weights, or another argument of this `name`, as one of its columns; and that column's name."""
    if weights is None:
        return frame, None
    if isinstance(weights, str):
        return frame, next(iter(select(frame, [column_key(weights)])))
    values = as_pandas(weights)
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        if values.index.is_unique and frame.index.isin(values.index).any():
            values = values.reindex(frame.index)
        elif not isinstance(values.index, pd.RangeIndex) and not isinstance(frame.index, pd.RangeIndex):
            raise DataError(f"The {name} and the data are on different indexes. Give them the same dates, each once.")
    if np.ndim(values) != 1 or len(values) != len(frame):
        raise DataError(f"{name} must name a column, or hold a value for each of the {len(frame)} rows.")
    while name in column_names(frame):
        name += "_"
    return frame.assign(**{name: pd.Series(values).array}), name


def _refuse(design: Design, wrong: Array, values: Array, message: str) -> None:
    """`message` has places for the first wrong value and for where it is."""
    if wrong.any():
        row, more = int(wrong.argmax()), f" (and {wrong.sum() - 1:,} more)" * int(wrong.sum() > 1)
        where = design.table.describe(design.rows[row]) + more
        raise DataError(message.replace("{value}", f"{values[row]:.10g}").replace("{where}", where))


def _exposed(formula: Formula, design: Design) -> Design:
    if not (closed := design.unexposed(formula)).any():
        return design
    y, name = design.response(formula), formula.response.name
    rule = "no exposure gives no events" if formula.family.takes_exposure else "that needs a log link"
    wrong = closed & ((y != 0) | (not formula.family.takes_exposure))
    _refuse(
        design, wrong, y, f"The offset is infinite at {{where}}, where {name} is {{value}}; but {rule}. Correct it."
    )
    return replace(design, rows=Steps.of(design.rows.array[~closed]))


def weighed(formula: Formula, design: Design, needed: bool) -> Design:
    """Without the rows of weight or exposure 0, which stay as lags. Weights may be missing unless `needed`."""
    design = _exposed(formula, design)
    if (weights := design.weights(formula)) is None:
        return design
    what = f"The weights {formula.weights!r}"
    _refuse(design, (weights < 0) | np.isinf(weights), weights, f"{what} are {{value}} at {{where}}. Correct them.")
    advice = "Give every row a weight; 0 leaves it out of the fit."
    _refuse(design, np.isnan(weights) & needed, weights, f"{what} are missing at {{where}}. {advice}")
    if len(weights) and not weights.any():
        raise DataError(f"{what} are 0 in every complete row.")
    return design if weights.all() else replace(design, rows=Steps.of(design.rows.array[weights != 0]))


def with_levels(formula: Formula, design: Design) -> Formula:
    """The formula, knowing which two values of a binomial response stand for 0 and 1 if they are no numbers."""
    response, column = formula.response, design.values[formula.response.code]
    if not formula.family.bounded or is_numeric(column) or response.levels:
        return formula
    levels = categories(column[~pd.isna(column)])[1]
    if all(isinstance(level, bool) for level in levels):
        levels = [False, True]
    if len(levels) != 2:
        with design.table.naming_cells():
            refuse_numbers_as_text(bare_column(response.code) or response.name, column)
        shown = ", ".join(map(repr, levels[:5])) + ", ..." * (len(levels) > 5)
        raise DataError(f"The binomial family needs a response with two values, but {response.name} has {shown}.")
    return replace(formula, response=replace(response, levels=tuple(levels)))


def check_values(formula: Formula, design: Design) -> None:
    """Refuse a response that the family cannot have."""
    y = design.response(formula)
    for wrong, rule, advice in formula.family.impossible(y, design.weights(formula)):
        _refuse(design, wrong, y, f"{rule}, but {formula.response.name} is {{value}} at {{where}}. {advice}".strip())
