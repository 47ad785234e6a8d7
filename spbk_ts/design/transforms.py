"""Keeping figures of the fitted sample inside a term, so that the term means the same on later data."""

import ast
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.design.table import Table
from spbk_ts.exceptions import FormulaError
from spbk_ts.formula.expression import bare_column, called, evaluate, parse
from spbk_ts.formula.parser import STATEFUL
from spbk_ts.formula.scope import Scope
from spbk_ts.formula.terms import Term, as_numbers
from spbk_ts.inputs.columns import Column, is_numeric, plain


class _Freezer(ast.NodeTransformer):
    """Writes the sample's mean and standard deviation into center() and standardize(), for later data."""

    def __init__(self, term: Term, columns: Mapping[str, Column], scope: Scope) -> None:
        self.term, self.columns, self.scope = term, columns, scope

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        function = called(node)
        if function not in STATEFUL or function in self.scope.objects:
            return node
        if len(node.args) != 1 or node.keywords:
            raise FormulaError(f"{self.term.name}: {function}() takes one variable.")
        code = ast.unparse(node.args[0])
        values = as_numbers(self.term, evaluate(code, self.term.name, self.columns, self.scope)[0])
        values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        unit = 1.0 if function == "center" else float(values.std()) or 1.0
        return parse(f"(({code}) - {float(values.mean())!r}) / {unit!r}")


def _same_values(first: Column, second: Column) -> bool:
    if is_numeric(first) and is_numeric(second):
        size = np.abs(first[np.isfinite(first)]).max(initial=0)
        return np.allclose(first, second, rtol=0, atol=1e-9 * size, equal_nan=True)
    return [str(plain(v)) for v in first] == [str(plain(v)) for v in second]


def reproduces(term: Term, columns: Mapping[str, Column], scope: Scope, rows: Array | slice, expected: Column) -> bool:
    """Whether the term's code, run on these columns, gives the expected values at these rows."""
    try:
        return _same_values(expected, evaluate(term.code, term.name, columns, scope)[0][rows])
    except FormulaError:
        return False


def freeze_transforms(term: Term, table: Table, scope: Scope) -> Term:
    """The term with its transforms frozen. It is refused if a row's value depends on later rows."""
    if bare_column(term.code) is not None:
        return term
    term = replace(term, code=ast.unparse(_Freezer(term, table.columns, scope).visit(parse(term.code))))
    whole = evaluate(term.code, term.name, table.columns, scope)[0]
    for length in {min(len(whole) // 2, 200), min(2 * len(whole) // 3, 301)} - {0}:
        early = {name: column[:length] for name, column in table.columns.items()}
        if not reproduces(term, early, scope, slice(None), whole[:length]):
            raise FormulaError(
                f"{term.name} depends on later rows, as a mean of the whole column or a lead does, so predictions "
                "would use the future. Use center() or standardize(), or compute it as a column beforehand."
            )
    return term
