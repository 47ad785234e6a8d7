"""Checks on terms that call a user's function, or anything else of which it is not known which rows it reads.

Such a term is always given the whole past. These checks can only refuse it, or warn about it.
"""

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.builder import Design
from spbk_ts.design.table import Table
from spbk_ts.exceptions import FormulaError
from spbk_ts.formula.expression import borrowed_names, evaluate
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.syntax import PROVIDED, columns_in
from spbk_ts.formula.terms import Term
from spbk_ts.inputs.columns import Column, differences, is_numeric

_GAPS_TRIED = 4  # each costs one more evaluation of the term
_CUTS_TRIED, _ROWS_TRIED = 6, 300


def _on_rows(formula: Formula, term: Term, table: Table, rows: slice) -> Column | None:
    return _values(formula, term, {name: column[rows] for name, column in table.read(columns_in(term.code)).items()})


def _values(formula: Formula, term: Term, columns: dict[str, Column]) -> Column | None:
    try:
        return evaluate(term.code, term.name, columns, formula.scope)[0]
    except FormulaError:
        return None


def _follows_later_rows(formula: Formula, term: Term, design: Design, gaps: Array) -> bool:
    """Whether early values change when the rows that they may not read are made the column's largest or smallest.

    Cutting those rows off can miss a look ahead, as in a comparison whose answer happens to stay the same.
    """
    whole, columns = design.values[term.code], design.table.read(columns_in(term.code))
    nearest = {name: min(s.nearest for s in formula.reading(term).spans if s.column == name) for name in columns}
    reach = max(nearest.values()) + 1
    for stop in np.linspace(0, min(len(whole), _ROWS_TRIED), _CUTS_TRIED + 2)[1:-1].astype(int):
        for extreme in (np.nanmin, np.nanmax) if stop > reach and not gaps[stop - reach : stop].any() else ():
            changed = {name: column[: stop + _ROWS_TRIED // 10].copy() for name, column in columns.items()}
            for name in (name for name in columns if is_numeric(columns[name]) and name not in PROVIDED):
                changed[name][stop - nearest[name] :] = extreme(columns[name])
            found = _values(formula, term, changed)
            if found is not None and differences(whole[:stop], found[:stop]).any():
                return True
    return False


def fills_from_later(formula: Formula, term: Term, design: Design) -> bool:
    """Whether the term's values at gaps come from later rows. It is refused if its other values do."""
    design = design.longest_series()
    whole, table = design.values[term.code], design.table
    length = len(whole)
    gaps = np.any([pd.isna(column) for column in table.read(columns_in(term.code)).values()], axis=0)
    ends = np.flatnonzero(gaps[:-1] & ~gaps[1:]) + 1
    at_gaps = ends[np.linspace(0, len(ends) - 1, min(len(ends), _GAPS_TRIED)).astype(int)].tolist()
    fills, leads = False, _follows_later_rows(formula, term, design, gaps)
    for stop in sorted({min(length // 2, 200), min(2 * length // 3, 301), length - 1, *at_gaps} - {0}):
        early = _on_rows(formula, term, table, slice(stop))
        if stop in at_gaps or gaps[stop - 1]:
            fills |= early is not None and bool(differences(whole[:stop], early).any())
        else:
            leads |= early is None or bool(differences(whole[:stop], early).any())
    if leads:
        raise FormulaError(
            f"{term.name} depends on later rows, as a lead does, or a mean of the whole column inside a function, "
            "so predictions would use the future. Write such a statistic in the formula itself, as in "
            "I(x - x.mean()), where it becomes a constant of the fit."
        )
    return fills


def rows_to_settle(formula: Formula, term: Term, design: Design) -> float:
    """How many of its first values differ when the term is computed from a later start. Infinite if they all may."""
    whole, most = design.values[term.code], 0
    for start in sorted({1, len(whole) // 5, len(whole) // 3, len(whole) // 2} - {0}):
        late = _on_rows(formula, term, design.table, slice(start, None))
        if late is None:
            return np.inf
        wrong = np.flatnonzero(differences(whole[start:], late) & ~np.asarray(pd.isna(late)))
        if len(wrong) and wrong[-1] >= 0.75 * len(late):
            return np.inf
        most = max(most, wrong[-1] + 1 if len(wrong) else 0)
    return most


def check_functions(formula: Formula, design: Design) -> None:
    """Refuse to go on if one of the user's functions no longer gives the values that the fit was made from."""
    for term in {term.code: term for term in formula.all_terms}.values():
        if names := [name for name in borrowed_names(term.code) if not formula.scope.is_saved(name)]:
            design = design.longest_series()
            stored, now = design.values[term.code], design.table.evaluate(term.code, term.name, formula.scope)
            if (differences(stored, now) & ~np.asarray(pd.isna(stored))).any():
                raise FormulaError(
                    f"{term.name} no longer gives the values that were fitted: {' or '.join(names)} is not what it "
                    "was then. Restore it, pass the original to SPBKResults.load as namespace=, or fit again."
                )
