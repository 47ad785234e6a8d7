"""The terms through which the response's past feeds back into it."""

import ast
from dataclasses import replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.formula.constants import static_value
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.syntax import column_of, parse
from spbk_ts.formula.terms import columns_of
from spbk_ts.smoothing.predictors import Predictors

_LOGARITHMS = (np.log, np.log1p, np.log2, np.log10, np.arcsinh)


def _is_logged(node: ast.AST, formula: Formula) -> bool:
    """Whether the response is read only inside logarithms."""
    if isinstance(node, ast.Call) and any(static_value(node.func, formula.scope) is log for log in _LOGARITHMS):
        return True
    if (name := column_of(node)) is not None:
        return name not in columns_of([formula.response])
    return all(_is_logged(child, formula) for child in ast.iter_child_nodes(node))


def amplifies(formula: Formula) -> bool:
    """Whether a linear term in the response's own past would make the mean grow faster than that past."""
    return formula.family.feedback in ("exponential", "power")


def explosive_keys(formula: Formula) -> set[tuple[str, int]]:
    """Of the variables in the response's past that would explode through the link, if they went on as lines."""
    logs = formula.family.feedback == "exponential"
    feeding = formula.own_lags if amplifies(formula) else []
    return {term.key for term in feeding if not (logs and _is_logged(parse(term.code), formula))}


def with_log_scales(formula: Formula, given: Predictors) -> Predictors:
    """Under a log link, a curve in the response's own past is expected to bend as log(x + shift) does."""
    own = explosive_keys(formula) if formula.family.feedback == "exponential" else set()
    shifts = {
        j: float(x[x > 0].min()) * (1 if x.min() == 0 else 0.1)
        for j, (term, x) in enumerate(zip(formula.smooth, given.smooth, strict=True))
        if term.key in own and x.min() >= 0
    }
    return replace(given, logarithmic=shifts)


def explosive_lines(formula: Formula) -> list[int]:
    """The places of the linear terms that would explode: through the link, or by a product of two past values.

    The factors of such a product count too, since their coefficients offset the product's.
    """
    past = {term.key for term in formula.own_lags}
    lines = [{line.key for line in term.lines} if term.factors else {term.key} for term in formula.linear]
    explosive = explosive_keys(formula).union(*(keys & past for keys in lines if len(keys & past) > 1))
    return [k for k, keys in enumerate(lines) if keys & explosive]


def own_lag_columns(formula: Formula) -> tuple[Array, Array]:
    """The lags at which the response itself is a term, and their places among the curves and then the coefficients.

    There are none under a link, or if the response's past interacts, since these then make no autoregression.
    """
    past = {term.key for term in formula.own_lags} if formula.interactions else set()
    plain = formula.family.feedback == "linear" and not any(f.key in past for fs in formula.products for f in fs)
    places = {name: k for k, name in enumerate(formula.column_names) if plain}
    own = [(t.shift, places[t.name]) for t in formula.effects if t.code == formula.response.code and t.name in places]
    lags, columns = np.array(own, dtype=int).reshape(-1, 2).T
    return lags, columns


def other_feedback(formula: Formula) -> set[str]:
    """The names of the terms that read the response's past, but not as the lags of an autoregression."""
    past, names = {term.key for term in formula.own_lags}, formula.column_names
    lags = {names[k] for k in own_lag_columns(formula)[1]}
    return {term.name for term in formula.effects if past.intersection(term.keys)} - lags
