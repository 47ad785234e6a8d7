"""How the predictors move with the response's own past, which the correction for fixed levels must know."""

import ast
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.design.builder import Design
from spbk_ts.design.variables import Change, Variable, of_term
from spbk_ts.exceptions import DataError
from spbk_ts.formula.encoding import compose
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.inverse import driven_columns, with_given
from spbk_ts.formula.operations import operation
from spbk_ts.formula.syntax import column_of, columns_in, columns_under, parse
from spbk_ts.formula.terms import Term
from spbk_ts.inputs.columns import Column, is_numeric, take
from spbk_ts.smoothing.spline.debiasing import Feedback, Scenario

_RESPONSE = "~response"
_STEP = 0.05  # of the usual change from row to row. Curves are straight over it, and enough rows cross a jump


def _variables(formula: Formula, design: Design) -> Iterator[Variable]:
    """The parts of the response, from the whole inwards, through which alone the terms read its past."""
    driven = set(driven_columns(with_given(formula)))
    both = replace(formula, terms=(*formula.terms, replace(formula.response, name=_RESPONSE, alone=False)))
    for node in ast.walk(parse(formula.response.code)):
        if driven & set(columns_under(node)) and (
            column_of(node) or operation(node, formula.scope) or ast.unparse(node) == formula.response.code
        ):
            found = of_term(Term("", ast.unparse(node)), both, design, formula.response.name)
            if found and not any((driven - {found.column}) & set(columns_in(t.code)) for t in found.formula.terms):
                yield found


def _ends(variable: Variable) -> tuple[Array, bool]:
    """The high and the low value, and whether they are added. Stein's lemma holds for steps of 1 in a count."""
    formula, values = variable.formula, variable.values
    if not is_numeric(values):
        return np.array([list(values.categories).index(level) for level in formula.response.levels[::-1]]), False
    if np.isin(known := variable.known, (0, 1)).all():
        return np.array([1.0, 0.0]), False
    if formula.family.discrete and (known % 1 == 0).all():
        return np.array([1.0, 0.0]), True
    step = _STEP * (np.median(changes := np.abs(np.diff(known))) or changes.mean())
    return np.array([step, -step if known.min() < 0 or known.min() > 2 * step else 0]), True


def _at_ends(variable: Variable, term: Term, change: Change) -> list[Column]:
    """A term that remembers the whole past takes all of the change at once. A level that has no dummy stays."""
    steps, count = variable.design.rows.array, variable.design.nobs
    found = variable.term_values(term, change if variable.splits_by_lag(term) else change._replace(lags=None), steps)
    ends = [
        take(found, np.arange(count) + start) if not is_numeric(found) else found[start : start + count]
        for start in (0, count)
    ]
    if term.levels and is_numeric(found):
        return [np.where(term.can_encode(end), end, variable.design.column(term)) for end in ends]
    return ends


def _feedback(variable: Variable) -> Feedback:
    *terms, response = variable.formula.terms
    formula, design, (ends, added) = replace(variable.formula, terms=tuple(terms)), variable.design, _ends(variable)
    step, scenarios = float(ends[0] - ends[1]) if added else 1.0, []
    actual = {(t.name, t.shift): t.encode(design.column(t)) for t in terms if not t.is_grouping or formula.interactions}

    def of_response(lag: int) -> Array | float:
        if variable.code == formula.response.code or lag not in variable.lags_of(response):
            return float(variable.code == formula.response.code and not lag)
        high, low = _at_ends(variable, response, Change(ends, added, (lag,)))
        return np.asarray((high - low) / step)

    for lag in filter(None, variable.lags_read):
        values: list[dict[Any, Any]] = [dict(actual), dict(actual)]
        for term in (t for t in variable.terms if t is not response and lag in variable.lags_of(t)):
            for own, column in zip(values, _at_ends(variable, term, Change(ends, added, (lag,))), strict=True):
                own[term.name, term.shift] = term.encode(column)
        high, low = (compose(formula.effects, own, design.nobs) for own in values)
        scenarios.append(Scenario(lag, high, low, step, of_response(lag)))
    return Feedback(scenarios, of_response(0), design.rows.array)


def feedback_of(formula: Formula, design: Design) -> Feedback | None:
    """None if the response does not tell the past that the terms read, as I(y > 0) does not tell y."""
    for variable in _variables(formula, design):
        if variable.code == formula.response.code or (is_numeric(variable.values) and not formula.family.discrete):
            try:
                found = _feedback(variable)
            except DataError:  # a term is undefined so near to the data
                continue
            if found.scenarios and np.all(found.of_response):
                return found
    return None
