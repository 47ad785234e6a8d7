"""The columns that a simulation begins with: each start's past, followed by what is known of its future."""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.design.table import Table
from spbk_ts.forecasting.future import Shock, Starts
from spbk_ts.formula.expression import evaluate_series
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.inverse import driven_columns
from spbk_ts.formula.syntax import SERIES, STEP, columns_in
from spbk_ts.formula.terms import Term, as_numbers
from spbk_ts.inputs.columns import Column, is_numeric, join, naming_cells, take
from spbk_ts.runs import ranges
from spbk_ts.timeline.dates import show

RESPONSE = "~response"


def _later(name: str, past: Column, formula: Formula, table: Table, starts: Starts, shock: Shock) -> Column:
    future, steps = starts.future, starts.steps
    if name == STEP:
        return table.steps_ahead(starts.origins, steps)
    if name == SERIES:
        return np.repeat(table.number + 1.0 * starts.series, steps)
    if name in (RESPONSE, *driven_columns(formula)) or name not in future.columns:
        return take(past, np.full(len(future.labels), -1))
    if not is_numeric(past):
        return future.columns[name]
    with naming_cells(future.columns, lambda step: f"{show(future.labels[step])} in exog"):
        given = as_numbers(Term(f"exog column {name!r}", f"Q({name!r})"), future.columns[name])
    return given + np.tile(shock.on(name, steps), len(starts))


def starting_columns(formula: Formula, table: Table, starts: Starts, shock: Shock) -> tuple[dict[str, Column], Array]:
    """The columns, with the starts end to end and the response as one more; and the offsets at which each begins."""
    firsts, response, steps = table.offsets[starts.series], formula.response, starts.steps
    lengths = table.entries_at(starts.series, starts.origins) - firsts
    rows = ranges(firsts, lengths)
    rows[rows >= table.offsets[starts.series + 1].repeat(lengths)] = -1
    stored = table.read(name for term in formula.all_terms for name in columns_in(term.code))
    pasts, ends = {name: take(column, rows) for name, column in stored.items()}, np.append(0, lengths.cumsum())
    values = evaluate_series(response.code, response.name, pasts, ends, formula.scope)[0]
    pasts[RESPONSE] = values if response.levels else as_numbers(response, values)
    sources = np.column_stack([ends[:-1], len(rows) + steps * np.arange(len(starts))]).ravel()
    order = ranges(sources, np.column_stack([lengths, 0 * lengths + steps]).ravel())
    columns = {name: join(past, _later(name, past, formula, table, starts, shock)) for name, past in pasts.items()}
    offsets = ends + steps * np.arange(len(ends))
    return columns if len(starts) == 1 else {name: column[order] for name, column in columns.items()}, offsets
