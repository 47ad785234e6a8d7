"""Fitting season() and holiday() to the data's calendar, and recognising a trend or a cycle in the user's columns."""

import ast
from dataclasses import replace

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.table import Table
from spbk_ts.exceptions import DataError
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.kinds import CATEGORICAL
from spbk_ts.formula.syntax import STEP, TIME, bare_column, called, parse
from spbk_ts.formula.terms import Term
from spbk_ts.smoothing.grid import LEAST_DISTINCT
from spbk_ts.timeline.cycles import MEASURES, place, place_name, spacing, ways_to_count

_MOST_PLACES = 400
_LONGEST_DAILY_GAP = 4  # days. Rows that are further apart stand for whole weeks or months


def _require_days(term: Term, table: Table) -> None:
    days = spacing(table.timeline)
    if days is None:
        raise DataError(f"{term.name} needs dates, and the rows have only numbers or names. Pass time=.")
    if days > _LONGEST_DAILY_GAP:
        raise DataError(
            f"{term.name} marks single days, and these rows are about {days:.3g} days apart. Make a column that counts "
            "the holidays in each row's period."
        )


def _resolved(term: Term, table: Table) -> Term:
    """The term with each season as a place, or as its name if the term is a set of dummies."""
    if bare_column(term.code) is not None:
        return term
    tree = parse(term.code)

    class Resolver(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            nonlocal term
            if called(node) != "_season":
                return self.generic_visit(node)
            cycle = ast.literal_eval(node.args[1])
            if isinstance(cycle, str):
                measure, naming = ways_to_count(table.timeline, cycle, term.name)
                dates, period = table.timeline.by_date.index, MEASURES[measure].period
                places = place_name(dates, naming) if naming.startswith("parts") else place(dates, measure)
                term = replace(term, season=measure) if node is tree else term
                number, name = (f"_place{how}(Q({TIME!r}), {way!r})" for how, way in (("", measure), ("_name", naming)))
            else:
                places, period = np.arange(len(table.timeline)) % cycle, cycle
                number, name = f"Q({STEP!r}) % {cycle!r}", f"Q({STEP!r}) % {cycle!r} // 1 + 1"
            if node is tree and term.kind.is_periodic:
                few = len(pd.unique(places)) < LEAST_DISTINCT
                term = replace(term, kind=CATEGORICAL) if few else replace(term, period=float(period))
            if node is tree and len(pd.unique(places)) == 1:
                raise DataError(f"{term.name}: all rows lie at the same place in that cycle. Drop it.")
            return parse(name if node is tree and term.kind.dummies else number)

    calls = set(map(called, ast.walk(tree)))
    if "_holiday" in calls:
        _require_days(term, table)
    if "_season" not in calls:
        return term
    code = ast.unparse(Resolver().visit(tree))
    return replace(term, code=code)


def resolve_seasons(formula: Formula, table: Table) -> Formula:
    return replace(formula, terms=tuple(_resolved(term, table) for term in formula.terms))


def is_time(x: Array, steps: Array) -> bool:
    """Whether a column rises in step with time, as a row number or a date in years does."""
    if len(x) < 3 or not x[1] > x[0] or not (np.diff(x[:64]) > 0).all():
        return False
    line = x[0] + (x[-1] - x[0]) * (steps - steps[0]) / (steps[-1] - steps[0])
    return bool((np.diff(x) > 0).all() and np.abs(x - line).max() <= 0.02 * (x[-1] - x[0]))


def clock_period(x: Array) -> float | None:
    """The period of a column that runs through the same evenly spaced values again and again, such as an hour."""
    values, codes = np.unique(x, return_inverse=True)
    moves = np.diff(codes)
    moves = moves[moves != 0]
    if not 2 < len(values) <= _MOST_PLACES or np.sum(moves < 0) < 1:
        return None
    onwards = (moves == 1) | (moves <= 2 - len(values))
    return float(np.ptp(values) + np.median(np.diff(values))) if onwards.mean() > 0.9 else None
