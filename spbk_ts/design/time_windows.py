"""Giving rolling("7D") and shift(freq=) the rows' dates, and working out how many rows they can reach back."""

import ast
import datetime
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from spbk_ts.design.table import Table
from spbk_ts.exceptions import DataError, FormulaError
from spbk_ts.formula.constants import by_name
from spbk_ts.formula.expression import run
from spbk_ts.formula.scope import Scope
from spbk_ts.formula.syntax import TIME, bound_names, method_call, parse, reads_columns
from spbk_ts.formula.terms import Term
from spbk_ts.timeline.source import is_numbered
from spbk_ts.timeline.windows import TimeWindow, shift_sources

_STEPS_AHEAD = 800  # of the calendar are looked at too, to take in its longest months and its changes of the clock
_LENGTHS = str | datetime.timedelta | np.timedelta64 | pd.offsets.BaseOffset


class _Dater(ast.NodeTransformer):
    def __init__(self, term: Term, table: Table, scope: Scope, bound: set[str]) -> None:
        self._term, self._table, self._scope, self._bound = term, table, scope, bound

    def _settings(self, node: ast.Call, parameters: str) -> dict[str, Any]:
        given = by_name(node, parameters) or {}
        names = {part.id for value in given.values() for part in ast.walk(value) if isinstance(part, ast.Name)}
        if any(map(reads_columns, given.values())) or names & self._bound:
            return {}
        return {name: run(ast.unparse(value), self._term.name, {}, self._scope) for name, value in given.items()}

    def _dates(self) -> tuple[pd.Index, bool]:
        """Those of the steps, with some to come; and whether a calendar tells how closely later ones can lie."""
        line = self._table.timeline.by_date
        if is_numbered(line):
            raise DataError(f"{self._term.name} needs dates, and the rows have only numbers or names. Pass time=.")
        dates, ahead = pd.Index(self._table.of_dates(TIME)), line.following(_STEPS_AHEAD)
        return (dates, False) if ahead is None else (dates.append(ahead), True)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        owner, name = method_call(node) or (node, "")
        try:
            if name == "rolling":
                return self._rolling(owner, self._settings(node, "window min_periods center * closed")) or node
            if name in ("shift", "pct_change"):
                given = self._settings(node, "periods freq" if name == "shift" else "periods * freq")
                before = None if given.get("freq") is None else self._shifted(owner, given)
                return (
                    node
                    if before is None
                    else parse(before if name == "shift" else f"({ast.unparse(owner)}) / {before} - 1")
                )
        except (ValueError, TypeError, AttributeError) as error:
            if isinstance(error, DataError | FormulaError):
                raise
            raise FormulaError(f"{self._term.name} cannot be evaluated: {error}") from error
        return node

    def _rolling(self, owner: ast.expr, given: dict[str, Any]) -> ast.expr | None:
        if not isinstance(window := given.get("window"), _LENGTHS):
            return None
        length = str(pd.Timedelta(to_offset(window).nanos))
        closed, least = given.get("closed") or "right", 1 if given.get("min_periods") is None else given["min_periods"]
        if closed not in ("right", "left", "both", "neither"):
            raise ValueError("closed must be 'right', 'left', 'both' or 'neither'")
        dates, bounded = self._dates()
        near = -1 if given.get("center") else int(closed in ("left", "neither"))
        far = int(np.max(np.arange(len(dates)) - TimeWindow.of(dates, length, closed).start)) + 1 if bounded else None
        return parse(
            f"({ast.unparse(owner)}).rolling(_window(Q({TIME!r}), {length!r}, {closed!r}, {near}, {far}), {least!r})"
        )

    def _shifted(self, owner: ast.expr, given: dict[str, Any]) -> str:
        (dates, bounded), periods, freq = self._dates(), int(given.get("periods", 1)), given["freq"]
        if freq == "infer" and (freq := getattr(self._table.timeline.by_date.following(2), "freq", None)) is None:
            raise ValueError("the dates have no frequency to infer")
        if type(freq) is pd.DateOffset:
            freq = dict(freq.kwds) if freq.n == 1 else {unit: freq.n * size for unit, size in freq.kwds.items()}
        elif not isinstance(freq, str):
            freq = to_offset(freq).freqstr
        sources = shift_sources(dates, periods, freq)
        lags = (np.arange(len(dates)) - sources)[sources >= 0]
        if not len(lags):
            raise ValueError("the shift moves no row onto the date of another")
        near, far = min(int(lags.min()), 1), max(int(lags.max()), 1) + 1 if bounded else None
        return f"_shifted({ast.unparse(owner)}, Q({TIME!r}), {periods}, {freq!r}, {near}, {far})"


def with_dates(term: Term, table: Table, scope: Scope) -> str:
    """The term's code, in which each window or shift by a length of time reads the dates."""
    tree = parse(term.code)
    return ast.unparse(_Dater(term, table, scope, bound_names(tree)).visit(tree))
