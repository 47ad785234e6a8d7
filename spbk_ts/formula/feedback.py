"""The terms through which a link feeds the response back into itself."""

import ast

import numpy as np

from spbk_ts.formula.operations import static_value
from spbk_ts.formula.syntax import column_of, parse
from spbk_ts.formula.terms import Formula, Term, columns_of

_LOGARITHMS = (np.log, np.log1p, np.log2, np.log10, np.arcsinh)


def _is_logged(node: ast.AST, formula: Formula) -> bool:
    """Whether the response is read only inside logarithms."""
    if isinstance(node, ast.Call) and any(static_value(node.func, formula.scope) is log for log in _LOGARITHMS):
        return True
    if (name := column_of(node)) is not None:
        return name not in columns_of([formula.response])
    return all(_is_logged(child, formula) for child in ast.iter_child_nodes(node))


def explosive_terms(formula: Formula) -> list[Term]:
    """The terms in the response's past that would explode through the link, if they went on as lines."""
    logs = formula.family.link == "log"
    feeding = formula.own_lags if formula.family.amplifies else []
    return [term for term in feeding if not (logs and _is_logged(parse(term.code), formula))]
