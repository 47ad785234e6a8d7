"""Statistics of the whole sample, such as x.mean() or t.iloc[0]: computed at the fit, and kept as constants."""

import ast
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.table import Table
from spbk_ts.design.time_windows import with_dates
from spbk_ts.exceptions import DataError, FormulaError
from spbk_ts.formula.constants import static_value
from spbk_ts.formula.expression import run
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.names import STATEFUL
from spbk_ts.formula.operations import operation
from spbk_ts.formula.reading import reading_of
from spbk_ts.formula.scope import Scope, is_constant
from spbk_ts.formula.syntax import (
    SERIES,
    TIME,
    bound_names,
    called,
    column_of,
    columns_in,
    parse,
    reads_columns,
    substituted,
)
from spbk_ts.formula.terms import Term, as_numbers

# What may give several statistics at once. Other short results, as of x.dropna(), are rows and must not be kept.
_SUMMARIES = set(
    "quantile percentile nanquantile nanpercentile unique mode describe value_counts polyfit histogram_bin_edges "
    "mean median std var min max sum".split()
)
_SCALES = "_scales_"  # begins the name of a constant that has a scale for each series


def _is_row_count(node: ast.AST) -> bool:
    """len(x), x.size or x.shape[0]."""
    if isinstance(node, ast.Call) and called(node) == "len":
        return len(node.args) == 1 and column_of(node.args[0]) is not None
    size = node.value if isinstance(node, ast.Subscript) else node
    wanted = "size" if size is node else "shape"
    return isinstance(size, ast.Attribute) and size.attr == wanted and column_of(size.value) is not None


class _Freezer(ast.NodeTransformer):
    """Replaces each sample statistic in one term by a constant of the scope."""

    def __init__(self, term: Term, table: Table, scope: Scope, names: dict[str, str]) -> None:
        self.term, self.table, self.scope, self.names = term, table, scope, names
        self.tree, self.inside_call = parse(term.code), False
        self.bound = bound_names(self.tree)

    def visit(self, node: ast.AST) -> ast.AST:
        if column_of(node) is not None or not reads_columns(node) or called(node) == "_window":
            return node
        if not isinstance(node, ast.Call | ast.Subscript | ast.Attribute) or operation(node, self.scope) is not None:
            return self.generic_visit(node)
        if self.inside_call and _is_row_count(node):  # as in np.arange(len(x)): it must grow with the data
            return parse(f"_row_count(Q({TIME!r}))")
        if isinstance(node, ast.Call) and called(node) in STATEFUL and called(node) not in self.scope.objects:
            return self._standardised(node)
        if (constant := self._statistic(node)) is not None:
            return constant
        before, self.inside_call = self.inside_call, self.inside_call or isinstance(node, ast.Call)
        self.generic_visit(node)
        self.inside_call = before
        return self._with_edges(node) if isinstance(node, ast.Call) else node

    def _run(self, node: ast.AST) -> Any:
        """In a panel, the parts that read other rows are first worked out within each series."""
        code, table = ast.unparse(node), self.table
        for part in ast.walk(node) if table.panel is not None else ():
            if part is not node and operation(part, self.scope) is not None and reading_of(part, self.scope).furthest:
                own = ast.unparse(part)
                if (changed := substituted(code, own, f"~{own}")) != code:
                    values = {f"~{own}": table.evaluate(own, self.term.name, self.scope)}
                    code, table = changed, replace(table, columns=table.columns | values)
        with np.errstate(all="ignore"):
            return run(code, self.term.name, table.read(columns_in(code)), self.scope)

    def _keep(self, node: ast.AST, value: Any) -> ast.expr:
        name = self.names.setdefault(ast.unparse(node), f"_figure_{len(self.names)}")
        self.scope.remember(name, value)
        return ast.Name(name, ast.Load())

    def _statistic(self, node: ast.expr) -> ast.expr | None:
        if node is self.tree or any(isinstance(part, ast.Name) and part.id in self.bound for part in ast.walk(node)):
            return None
        try:
            value = self._run(node)
        except (
            FormulaError
        ):  # it may work once the statistics inside it are frozen; if not, the term itself will say so
            return None
        if pd.api.types.is_scalar(value) and pd.isna(value):
            raise DataError(
                f"{self.term.name} holds a statistic of the whole sample that is missing, as np.median is of a column "
                "with gaps. Use a method of pandas, such as x.median(), which skips them."
            )
        name = getattr(getattr(node, "func", None), "attr", None)
        several = name in _SUMMARIES and np.ndim(value) == 1 and len(value) < len(self.table)
        return self._keep(node, value) if (several or pd.api.types.is_scalar(value)) and is_constant(value) else None

    def _standardised(self, node: ast.Call) -> ast.expr:
        if len(node.args) != 1 or node.keywords:
            raise FormulaError(f"{self.term.name}: {called(node)}() takes one variable.")
        code = ast.unparse(self.visit(node.args[0]))
        values = as_numbers(self.term, self.table.evaluate(code, self.term.name, self.scope))
        if called(node) == "scaled":
            return self._scaled(node, code, values)
        values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        unit = 1.0 if called(node) == "center" else float(values.std()) or 1.0
        return parse(f"(({code}) - {float(values.mean())!r}) / {unit!r}")

    def _scaled(self, node: ast.Call, code: str, values: Array) -> ast.expr:
        """Over each series' mean absolute value. One that is 0 throughout stays so, and one without values has none."""
        known, count = np.isfinite(values), len(self.table.offsets) - 1
        series = np.repeat(np.arange(count), np.diff(self.table.offsets))[known]
        rows, sums = np.bincount(series, minlength=count), np.bincount(series, np.abs(values[known]), count)
        sizes = np.where(rows > 0, np.where(sums > 0, sums / np.maximum(rows, 1), 1), np.nan)
        if self.table.panel is None:
            return parse(f"({code}) / {float(np.nan_to_num(sizes[0], nan=1))!r}")
        name = self.names.setdefault(ast.unparse(node), f"{_SCALES}{len(self.names)}")
        self.scope.remember(name, sizes)
        return parse(f"({code}) / _of_series(Q({SERIES!r}), {name})")

    def _with_edges(self, node: ast.Call) -> ast.expr:
        """pd.cut(x, 4) and pd.qcut(x, 4) with the sample's edges; the outer bins take in whatever lies beyond."""
        function = static_value(node.func, self.scope)
        if not (function is pd.cut or function is pd.qcut) or not isinstance(node.func, ast.Attribute) or not node.args:
            return node
        asked = ast.Call(node.func, node.args, [*node.keywords, ast.keyword("retbins", ast.Constant(True))])
        edges = self._keep(asked, np.r_[-np.inf, self._run(asked)[1][1:-1], np.inf])
        words = [word for word in node.keywords if word.arg in ("labels", "right", "precision")]
        return ast.Call(ast.Attribute(node.func.value, "cut", ast.Load()), [node.args[0], edges], words)


def freeze_statistics(formula: Formula, table: Table) -> Formula:
    """The formula with the statistics and the spacing of this table in it, in place of any that it had."""
    terms = [replace(t, code=t.written, written=None) if t.written else t for t in formula.all_terms]
    scope, names, frozen = formula.scope.copy(), dict[str, str](), dict[str, str]()
    for term in terms:
        if term.code not in frozen and formula.reading(term).opaque:
            freezer = _Freezer(replace(term, code=with_dates(term, table, scope)), table, scope, names)
            with table.naming_cells():
                frozen[term.code] = ast.unparse(freezer.visit(freezer.tree))
            if not columns_in(frozen[term.code]):
                raise FormulaError(f"{term.name} must give one value for each row, not one number for them all.")
    changed = {code: new for code, new in frozen.items() if new != code}
    response, *terms = (replace(t, code=changed[t.code], written=t.code) if t.code in changed else t for t in terms)
    return replace(formula, response=response, terms=tuple(terms), scope=scope)


def with_scales_of_new_series(formula: Formula, table: Table) -> Formula:
    """The formula, in which scaled() also knows those of the table's series that it had no values of."""
    old = {name: sizes for name, sizes in formula.scope.constants.items() if name.startswith(_SCALES)}
    if all(len(sizes) >= len(table.offsets) - 1 and not np.isnan(sizes).any() for sizes in old.values()):
        return formula
    scope, fresh = formula.scope.copy(), freeze_statistics(formula, table).scope.constants
    for name, sizes in old.items():
        known = np.flatnonzero(~np.isnan(sizes))
        scope.constants[name] = fresh[name]
        scope.constants[name][known] = sizes[known]
    return replace(formula, scope=scope)
