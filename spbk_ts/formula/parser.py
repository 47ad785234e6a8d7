"""Reading a formula. patsy splits and spells the terms; Python's own parser looks inside them."""

import ast
import builtins
import keyword
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalFactor, ModelDesc, PatsyError

from spbk_ts.exceptions import FormulaError
from spbk_ts.formula.expression import FUNCTIONS, bound_names, called, column_of, order_of, parse
from spbk_ts.formula.kinds import CATEGORICAL, LINEAR
from spbk_ts.formula.scope import DEFAULTS, Scope
from spbk_ts.formula.terms import Formula, Term, columns_of
from spbk_ts.inputs.columns import plain
from spbk_ts.inputs.frames import column_key, missing_column

MAX_TERMS = 500
STATEFUL = ("center", "standardize", "scale")
_QUOTING = 'Write a name with spaces or symbols as Q("name").'
_ALLOWED = "The model is an intercept plus a sum of terms: smooth ones such as lag(y, 1), linear(x) and C(g)."


def quote(name: Any) -> str:
    """A column's name as a formula must spell it."""
    name = str(name)
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f'Q("{name}")' if name.isprintable() and not set(name) & set('"\\') else f"Q({name!r})"


def _describe(text: str) -> ModelDesc:
    try:
        return ModelDesc.from_formula(text)
    except (PatsyError, SyntaxError, AssertionError) as error:
        reason = getattr(error, "message", None) or "it is not valid syntax"
        raise FormulaError(f"The formula {text!r} cannot be read: {reason}. {_QUOTING}") from None


def _summands(text: str) -> list[str]:
    """The pieces between the outermost plus signs right of the tilde: patsy drops repeats without a word."""
    pieces, depth, quoted = [""], 0, ""
    for mark in text:
        if quoted or mark in "\"'":
            quoted = "" if mark == quoted else quoted or mark
        else:
            depth += (mark in "([{") - (mark in ")]}")
        if not quoted and depth == 0 and mark in "+~":
            pieces = [*pieces, ""] if mark == "+" else [""]
        else:
            pieces[-1] += mark if quoted else mark.strip()
    return [piece for piece in pieces if piece not in ("", "1")]


class _Reader:
    """Turns the text of one factor into terms."""

    def __init__(self, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> None:
        self.labels, self.nobs = frame.columns, len(frame)
        self.columns = {column_key(label) for label in frame.columns}
        self.namespace = {**vars(builtins), **DEFAULTS, **namespace}
        self.scope = Scope()

    def terms(self, name: str) -> list[Term]:
        """One term, or one for each lag of a list."""
        try:
            tree = parse(name)
        except SyntaxError:
            raise FormulaError(f"The term {name} is not a valid expression. {_QUOTING}") from None
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and called(node) in ("lag", "diff"):
                given = [*node.args[1:], *(word.value for word in node.keywords)]
                if not node.args or len(given) > 1 or any(word.arg != "k" for word in node.keywords):
                    raise FormulaError(f"{name}: write {called(node)}(x) or {called(node)}(x, k).")
                orders = self._orders(name, given[0], least=int(called(node) == "diff")) if given else [1]
                if given and not isinstance(given[0], ast.Constant):
                    raw = name.encode()  # the parser counts bytes
                    head, tail = raw[: given[0].col_offset].decode(), raw[given[0].end_col_offset :].decode()
                    return [term for k in orders for term in self.terms(EvalFactor(f"{head}{k}{tail}").code)]
                node.args, node.keywords = [node.args[0], ast.Constant(orders[0])], []
        return [self._unwrap(name, tree)]

    def _value(self, name: str, node: ast.expr) -> Any:
        try:
            return eval(ast.unparse(node), self.namespace) if not isinstance(node, ast.Constant) else node.value
        except Exception as error:  # the caller's own code can raise anything
            raise FormulaError(f"{name}: {ast.unparse(node)} cannot be evaluated: {error}") from error

    def _orders(self, name: str, node: ast.expr, least: int) -> list[int]:
        value = self._value(name, node)
        several = isinstance(value, list | tuple | range | pd.Index) or np.ndim(value) == 1
        orders = value if several else [value]
        if not 0 < len(orders) <= MAX_TERMS:
            raise FormulaError(f"{name} asks for {len(orders):,} lags; the limit is 1 to {MAX_TERMS} terms.")
        for k in orders:
            if isinstance(k, bool) or not isinstance(k, Integral) or int(k) < least:
                raise FormulaError(f"{name}: a lag must be a whole number of at least {least}, not {k!r}.")
        return [int(k) for k in orders]

    def _unwrap(self, name: str, node: ast.expr) -> Term:
        """Peel lag(), linear() and C() off the outside, so that all lags of one expression share its values."""
        term = Term(name, "")
        while isinstance(node, ast.Call) and (function := called(node)) in ("lag", "linear", "C", "I"):
            extra = [*node.args[1:], *(word.value for word in node.keywords)]
            if function == "lag":
                term = replace(term, shift=term.shift + order_of(node))
            elif function == "C" and node.args and len(extra) == 1 and called(extra[0]) == "Treatment":
                baseline = list(ast.iter_child_nodes(extra[0]))[1:]
                values = (child.value if isinstance(child, ast.keyword) else child for child in baseline)
                levels = tuple(plain(self._value(name, v)) for v in values if isinstance(v, ast.expr))
                term = replace(term, kind=CATEGORICAL, baseline=levels[0] if levels else None)
            elif extra or not node.args:
                also = ", and optionally Treatment(baseline)" if function == "C" else ""
                raise FormulaError(f"{name}: {function}() takes one variable{also}.")
            elif function != "I":
                term = replace(term, kind=LINEAR if function == "linear" else CATEGORICAL)
            node = node.args[0]
        bound = bound_names(list(ast.walk(node)))
        term = replace(term, code=ast.unparse(self._resolve(name, node, bound)))
        if not term.reads:
            raise FormulaError(f"The term {name} uses no column of the data. {missing_column(name, self.labels)}")
        return term

    def _resolve(self, name: str, node: Any, bound: set[str], as_function: bool = False) -> Any:
        """Write every column as Q('name'), and remember what else the expression needs."""
        if called(node) == "Q":
            if len(node.args) != 1 or not isinstance(node.args[0], ast.Constant):
                raise FormulaError(f"{name}: Q() takes one column name in quotes.")
            column = column_key(column_of(node))
            if column not in self.columns:
                raise FormulaError(missing_column(column, self.labels))
            return parse(f"Q({column!r})")
        if isinstance(node, ast.Name) and node.id not in bound:
            if node.id in self.columns and not as_function:
                return parse(f"Q({node.id!r})")
            if not (as_function and node.id in (*FUNCTIONS, *STATEFUL) and self._is_ours(node.id)):
                self._borrow(name, node.id, as_function)
            return node
        for field, value in ast.iter_fields(node):
            if isinstance(value, list):
                setattr(
                    node,
                    field,
                    [self._resolve(name, v, bound) if isinstance(v, ast.AST) else v for v in value],
                )
            elif isinstance(value, ast.AST):
                setattr(node, field, self._resolve(name, value, bound, as_function=field == "func"))
        return node

    def _is_ours(self, function: str) -> bool:
        return function in FUNCTIONS or not callable(self.namespace.get(function))

    def _borrow(self, name: str, variable: str, as_function: bool) -> None:
        if as_function and variable in ("linear", "C"):
            raise FormulaError(f"{name}: {variable}() goes around a whole term, not inside one. {_ALLOWED}")
        if variable not in self.namespace:
            if not as_function:
                raise FormulaError(missing_column(variable, self.labels))
            hint = f"Did you mean np.{variable}?" if variable in vars(np) else "A plain variable is already smooth."
            raise FormulaError(f"{name}: there is no function {variable!r}. {hint}")
        value = self.namespace[variable]
        if isinstance(value, pd.Series | pd.DataFrame | pd.Index | np.ndarray | list) and len(value) >= self.nobs:
            raise FormulaError(
                f"{missing_column(variable, self.labels)} Your variable {variable} cannot stand in, since it has no "
                "dates to lag or predict by: add it to the data as a column."
            )
        self.scope.remember(variable, value)


def _refuse_repeats(names: Iterable[str], keys: Iterable[Any]) -> None:
    seen = set()
    for name, key in zip(names, keys, strict=True):
        if key in seen:
            raise FormulaError(f"The term {name} appears twice in the formula. Keep one.")
        seen.add(key)


def parse_formula(text: str, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> Formula:
    """Read a formula, resolving its names among the frame's columns and then in the namespace."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text such as 'y ~ lag(y, 1) + x', not {type(text).__name__}.")
    description, reader = _describe(" ".join(text.splitlines())), _Reader(frame, namespace)
    left, right = (
        [[f.code for f in t.factors] for t in side] for side in (description.lhs_termlist, description.rhs_termlist)
    )
    if len(left) != 1 or len(left[0]) != 1:
        raise FormulaError("The formula needs exactly one response left of ~. Put arithmetic inside I(...).")
    if [] not in right:
        raise FormulaError(f"The intercept cannot be removed, since the components are centred. {_ALLOWED}")
    for factors in right:
        if len(factors) > 1:
            raise FormulaError(
                f"The interaction {':'.join(factors)} is not additive. {_ALLOWED} A product can enter as one "
                "term, I(a * b) or linear(a * b)."
            )
    responses = reader.terms(left[0][0])
    if len(responses) > 1 or responses[0].shift or not responses[0].kind.provisional:
        raise FormulaError(f"The response must be one numeric series without lag(), not {left[0][0]}.")
    terms = [term for factors in right if factors for term in reader.terms(factors[0])]
    if len(terms) > MAX_TERMS:
        raise FormulaError(f"The formula has {len(terms):,} terms; the limit is {MAX_TERMS}.")
    _refuse_repeats((term.name for term in terms), ((term.code, term.shift) for term in terms))
    for piece in _summands(text):
        if re.search(r"\*\*\d+$", piece):
            raise FormulaError(f"In a formula, {piece} is no power: write I({piece}). A smooth term needs none.")
    _refuse_repeats(_summands(text), _summands(text))
    own = {(column, 0) for column in columns_of(responses)}
    for term in terms:
        if own <= set(term.reads):
            raise FormulaError(f"The term {term.name} holds the response itself, at lag 0. Use lag 1 or more.")
    return Formula(text, responses[0], tuple(terms), reader.scope)
