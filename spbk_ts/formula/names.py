"""Binding the names in a term: to columns, to the data's time, or to the caller's values as they are now."""

import ast
import random
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts.exceptions import FormulaError
from spbk_ts.formula.constants import by_name
from spbk_ts.formula.expression import FUNCTIONS
from spbk_ts.formula.operations import operation
from spbk_ts.formula.reading import reading_of
from spbk_ts.formula.scope import Scope, is_constant
from spbk_ts.formula.syntax import (
    STEP,
    TIME,
    arguments_of,
    bound_names,
    called,
    column_node,
    column_of,
    method_call,
    parse,
)
from spbk_ts.formula.text import ALLOWED
from spbk_ts.inputs.columns import plain
from spbk_ts.inputs.frames import column_key, column_names, missing_column
from spbk_ts.timeline.cycles import CYCLE_DAYS
from spbk_ts.timeline.holidays import holiday_calendar

STATEFUL = ("center", "standardize", "scale", "scaled")
_GENERATORS = (random.Random, np.random.RandomState)  # a random() that was imported from these takes no column


class Names(ast.NodeTransformer):
    """Writes every column as Q('name'), and remembers in `scope` what else the terms need."""

    def __init__(self, frame: pd.DataFrame, namespace: Mapping[str, Any], time: str | None) -> None:
        self.labels, self.scope = frame.columns, Scope()
        self._nobs, self._namespace, self._term, self._bound = len(frame), namespace, "", set[str]()
        self._columns = {name: name for name in column_names(frame)}
        if time is not None:
            self._columns[time] = TIME

    def value(self, term: str, node: ast.expr) -> Any:
        """The value of a part of a term that reads no column."""
        try:
            return node.value if isinstance(node, ast.Constant) else eval(ast.unparse(node), dict(self._namespace))
        except Exception as error:  # the caller's own code can raise anything
            raise FormulaError(f"{term}: {ast.unparse(node)} cannot be evaluated: {error}") from error

    def reads_a_column(self, node: ast.expr) -> bool:
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        return any(name in self._columns and name not in self._namespace for name in names)

    def resolve(self, term: str, node: ast.expr) -> ast.expr:
        self._term, self._bound = term, bound_names(node)
        return self.visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._bound:
            return node
        if node.id in self._columns:
            return column_node(self._columns[node.id])
        if node.id not in self._namespace:
            raise FormulaError(missing_column(node.id, self.labels))
        self._remember(node.id, self._namespace[node.id], node.id)
        return node

    def visit_Attribute(self, node: ast.Attribute | ast.Subscript) -> ast.AST:
        if (name := self._setting(node)) is not None:
            return ast.Name(name, ast.Load())
        self.generic_visit(node)
        if isinstance(node, ast.Attribute) and node.attr == "index" and column_of(node.value) is not None:
            return parse(f"_as_index(Q({TIME!r}))")
        return node

    visit_Subscript = visit_Attribute

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = called(node)
        if function == "Q":
            if len(node.args) != 1 or not isinstance(node.args[0], ast.Constant):
                raise FormulaError(f"{self._term}: Q() takes one column name in quotes.")
            if (column := column_key(column_of(node))) not in self._columns:
                raise FormulaError(missing_column(column, self.labels))
            return column_node(self._columns[column])
        if function in ("trend", "season") and self.is_ours(function):
            return self._of_time(node)
        if function == "holiday" and self.is_ours(function):
            return self._holiday(node)
        if library := self._hidden_library(node.func):
            self._remember(library, self._namespace[library], library)
        elif function is None:
            node.func = self.visit(node.func)
        elif function not in self._bound:
            self._function(function)
        aligns = getattr(node.func, "attr", "") in ("Series", "reindex", "set_axis")
        node.args = [self._argument(argument, aligns) for argument in node.args]
        for word in node.keywords:
            word.value = self._argument(word.value, aligns)
        return self._one_spelling(node)

    def _hidden_library(self, function: ast.expr) -> str | None:
        """The np of np.log, where a column is called np too. A column has no method log, so NumPy's is meant."""
        if not (isinstance(function, ast.Attribute) and isinstance(function.value, ast.Name)):
            return None
        name = function.value.id
        is_hidden = name in self._columns and name not in self._bound and self._namespace.get(name) is np
        return name if is_hidden and not hasattr(pd.Series, function.attr) else None

    def is_ours(self, function: str | None) -> bool:
        """Whether a function of the formula language keeps its meaning, since the caller has none of that name."""
        own = self._namespace.get(str(function))
        return not callable(own) or isinstance(getattr(own, "__self__", None), _GENERATORS)

    def _of_time(self, node: ast.Call) -> ast.expr:
        given = [self.value(self._term, argument) for argument in arguments_of(node)]
        if called(node) == "trend":
            if given:
                raise FormulaError(f"{self._term}: trend() takes no arguments. Write linear(trend()) for a line.")
            return column_node(STEP)
        cycle = plain(given[0]) if len(given) == 1 else None
        if not (cycle in CYCLE_DAYS or (type(cycle) in (int, float) and 2 <= float(str(cycle)) < np.inf)):
            raise FormulaError(
                f"{self._term}: season() takes 'year', 'month', 'week', 'day', or a number of steps of 2 or more."
            )
        return parse(f"_season(Q({TIME if cycle in CYCLE_DAYS else STEP!r}), {cycle!r})")

    def _holiday(self, node: ast.Call) -> ast.expr:
        given = {name: self.value(self._term, part) for name, part in (by_name(node, "country region") or {}).items()}
        if "country" not in given or not all(isinstance(code, str) for code in given.values()):
            raise FormulaError(f"{self._term}: write holiday('US'), or with a region, holiday('DE', 'BY').")
        holiday_calendar(country := given["country"].upper(), region := given.get("region"))
        return parse(f"_holiday(Q({TIME!r}), {country!r}, {region!r})")

    def _argument(self, node: ast.expr, aligns: bool) -> ast.expr:
        """Where x.index only lines a result up with x, it stays the index that x has inside a formula."""
        if aligns and isinstance(node, ast.Attribute) and node.attr == "index":
            node.value = self.visit(node.value)
            return node
        return self.visit(node)

    def _one_spelling(self, node: ast.Call) -> ast.expr:
        """x.shift(k) and x.diff(k) as lag(x, k) and diff(x, k)."""
        if (method_call(node) or (None, ""))[1] not in ("shift", "diff"):
            return node
        known = operation(node, self.scope)
        if known is None or known.name not in ("shift", "diff") or known.optional or known.needs[-1][0] < 1:
            return node
        if known.name == "diff" and reading_of(node, self.scope).compares:  # pandas has its own for truth values
            return node
        function = "lag" if known.name == "shift" else "diff"
        return ast.Call(ast.Name(function, ast.Load()), [known.operands[0], ast.Constant(known.needs[-1][0])], [])

    def _setting(self, node: ast.expr) -> str | None:
        """A name for a constant inside one of the caller's objects, such as config.threshold, which may change."""
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        if not names or names & {*self._columns, *self._bound, "Q"} or not names <= set(self._namespace):
            return None
        if all(self._namespace[name] is np or self._namespace[name] is pd for name in names):
            return None
        if not is_constant(value := self.value(self._term, node)):
            return None
        name = f"_setting_{ast.unparse(node).encode().hex()}"
        self._remember(name, value, ast.unparse(node))
        return name

    def _function(self, name: str) -> None:
        if name in FUNCTIONS or (name in STATEFUL and self.is_ours(name)):
            return
        if name in ("linear", "C") or (name in ("cyclic", "offset", "random") and self.is_ours(name)):
            raise FormulaError(f"{self._term}: {name}() goes around a whole term, not inside one. {ALLOWED}")
        if name in ("ar", "ma") and self.is_ours(name):
            raise FormulaError(
                f"{self._term}: {name}() describes the errors and stands by itself, as in y ~ x + {name}(1). It cannot "
                "be inside another term, or interact with one."
            )
        if name not in self._namespace:
            hint = f"Did you mean np.{name}?" if name in vars(np) else "A plain variable is already smooth."
            raise FormulaError(f"{self._term}: there is no function {name!r}. {hint}")
        self.scope.remember(name, self._namespace[name])

    def _remember(self, name: str, value: Any, shown: str) -> None:
        sized = isinstance(value, pd.Series | pd.DataFrame | pd.Index | np.ndarray | list)
        if sized and getattr(value, "shape", None) != () and len(value) >= self._nobs:
            raise FormulaError(
                f"{missing_column(shown, self.labels)} Your variable {shown} cannot stand in, since it has no "
                "dates to lag or predict by: add it to the data as a column."
            )
        self.scope.remember(name, value)
